"""The devices that a net's own controllers become."""

from typing import Any

import pandapower as pp

from socp_ems.devices import Capacitor, Device, Generator, Solar, TapChanger
from socp_ems.devices.curves import Q_CURVES
from socp_ems.devices.signal_math import clipped, extremes, scaled
from socp_ems.errors import InputError
from socp_ems.io.networks.pandapower_case.adjustables import Fitter
from socp_ems.io.networks.pandapower_case.rows import Row
from socp_ems.io.networks.pandapower_net.controllers import local_control
from socp_ems.network.model import Network

KINDS = {"trafo": TapChanger, "trafo3w": TapChanger, "shunt": Capacitor}


def regulators_of(net: pp.pandapowerNet, network: Network) -> tuple[list[Device], list[str]]:
    """Its tap and shunt controllers, each named after its element, and the notes on them."""
    devices: list[Device] = []
    notes, fitter = [], Fitter(net, network, ())
    for (table, element), (origin, keys) in local_control(net).items():
        if table not in KINDS:
            continue
        if reason := fitter.why_unfit(table, element):
            notes.append(f"{origin} has no effect: {table} {element} {reason}.")
            continue
        if keys.pop("continuous", False):
            notes.append(f"{origin} is continuous, and is taken to move {table} {element} in whole steps.")
        try:
            devices.append(
                KINDS[table](**keys | {"name": f"{table} {element}", table: element, "by_rule": True})
            )
        except InputError as error:
            raise InputError(f"{origin} cannot become a device. {error}") from None
    return devices, notes


def curve_keys(row: Row, keys: dict[str, Any]) -> dict[str, Any]:
    """Those of a device for an sgen under local control. As in pandapower, `scaling` comes after its curves."""
    keys = dict(keys)
    if not (base_mva := keys.pop("curve_kva", 0.0) / 1000 or row.rating_mva):
        raise InputError("Its curves are in shares of its size. Give it sn_mva.")
    if row.scaling <= 0:
        raise InputError("Its scaling is not positive. Correct it, or take it out of service.")
    rating_mva = keys.pop("saturate_mva", row.rating_mva)
    if not any(name in keys for name in Q_CURVES):  # it keeps the net's own Q, within its area
        least, most = extremes(row.unscaled("q_mvar"))
        if least != most:
            raise InputError("Its q_mvar has a profile, and its control has no curve for Q. Give it one.")
        keys["volt_var"] = [[1.0, least / base_mva]]
    to_kva = 1000 * row.scaling
    return keys | {"curve_kva": to_kva * base_mva, "rating_kva": rating_mva and to_kva * rating_mva}


def following_curves(row: Row, is_solar: bool, keys: dict[str, Any]) -> Device:
    """For an sgen that is not dispatched. `keys` holds its name, bus and curves."""
    power_kw = scaled(clipped(row.power("p_mw"), 0.0, float("inf"), f"{row}.p_mw"), 1000.0)
    if is_solar:
        return Solar(**keys, available_kw=power_kw, curtailable=False)
    return Generator(**keys, min_kw=power_kw, max_kw=power_kw)
