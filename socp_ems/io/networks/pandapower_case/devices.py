"""The devices that a net prepared for pandapower's OPF already holds."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import pandapower as pp
import pandas as pd

from socp_ems.devices import Battery, Device, Generator
from socp_ems.devices.base import clip
from socp_ems.devices.capability import between
from socp_ems.devices.parameters import Signal
from socp_ems.devices.signal_math import clipped, extremes, leaves, scaled
from socp_ems.errors import InputError, some
from socp_ems.io.networks.contents import ElementKey
from socp_ems.io.networks.pandapower_case.controlled import curve_keys, following_curves
from socp_ems.io.networks.pandapower_case.rows import UNLIMITED_MW, Row, rows_of
from socp_ems.io.networks.pandapower_net.controllers import local_control
from socp_ems.io.networks.pandapower_net.injections import solar_sgens

DEVICE_TABLES = ("storage", "sgen", "load")
FEED_SIGN = {"storage": -1, "sgen": 1, "load": -1}

# Each follows the table's name and the indices of its rows.
UNSCHEDULED = (
    "follows its p_mw, as it has a profile or no max_e_mwh, and its charge is not tracked. "
    "Give it max_e_mwh and set controllable to have it scheduled."
)
UNPAID = (
    "draws its own p_mw, since no poly_cost pays for what it draws. "
    "To have it dispatched, give it the value of its energy as a negative cost."
)
RESCHEDULED = "is controllable, so its schedule takes the place of its p_mw profile."
CUT = "has a {} that its limits do not allow, and is held within them."
OUTSIDE = "follows its own {0}, which leaves its min_{0} to max_{0}."
OVERRATED = "follows its own power, which exceeds its sn_mva."
UNSCALED = "has a scaling, which applies to its power and profiles but not to its limits, as in runopp."
ONE_SIDED = "has only one limit of q_mvar. On the other side it goes no further than its own q_mvar."
UNBOUNDED = "has no finite max_p_mw, so its p_mw is taken as its most."
HALF_FULL = "has no soc_percent, and starts half full."
COST_UNUSED = "has a poly_cost that is left out: the tariff prices its energy."
ON_CURVES = "takes its reactive power from its curves, whatever range of q_mvar the net gives it."
CONSTANT_POWER = "is dispatched at constant power, whatever its const_z and const_i shares."


@dataclass
class NetDevices:
    signals: dict[ElementKey, Signal]  # the profiles, and the values that a limit has changed
    devices: list[Device] = field(default_factory=list)
    origins: dict[str, tuple[str, int]] = field(default_factory=dict)  # the row behind each device
    remarks: dict[tuple[str, str], list[int]] = field(default_factory=lambda: defaultdict(list))

    def remark(self, row: Row, text: str) -> None:
        self.remarks[row.table, text].append(row.element)

    @property
    def notes(self) -> list[str]:
        return [f"{table} {some(rows)} {text}" for (table, text), rows in self.remarks.items()]

    def within(self, row: Row, name: str, signal: Signal, low: float, high: float) -> Signal:
        """`signal` within these bounds, with a remark if that changes it."""
        if (held := clipped(signal, low, high, f"{row}.{name}")) is not signal:
            self.remark(row, CUT.format(name))
        return held


def net_devices(net: pp.pandapowerNet, supplied: pd.Index, signals: dict[ElementKey, Signal]) -> NetDevices:
    """`storage` rows become batteries, controllable `sgen` and `load` rows generators, and sgens on curves plants."""
    found = NetDevices(dict(signals))
    names = Counter(name for table in DEVICE_TABLES for name in net[table].name if isinstance(name, str))
    controls = local_control(net)
    solar = solar_sgens(net) if controls else ()
    for table in (*DEVICE_TABLES, "gen"):
        for row in rows_of(net, table, signals, supplied):
            origin, control = (
                controls.get((table, row.element), ("", None)) if table == "sgen" else ("", None)
            )
            if control is None and not _is_dispatched(row):
                _keep_fixed(row, found)
                continue
            name = row.cells.get("name")
            unique = isinstance(name, str) and name and names[name] == 1
            common = {"name": name if unique else str(row), "bus": int(row.cells["bus"])}
            try:
                if control is not None:
                    device = _on_curves(row, common | curve_keys(row, control), row.element in solar, found)
                else:
                    device = (_battery if table == "storage" else _generator)(row, common, found)
            except InputError as error:
                raise InputError(
                    f"{row}{origin and f' with {origin}'} cannot become a device. {error}"
                ) from None
            if row.scaling != 1 and any(map(math.isfinite, (*row.limits("p_mw"), *row.limits("q_mvar")))):
                found.remark(row, UNSCALED)
            found.devices.append(device)
            found.origins[device.name] = (table, row.element)
    return found


def _is_dispatched(row: Row) -> bool:
    if row.table == "storage":
        has_energy = row.cells.get("max_e_mwh", 0) > 0
        return row.controllable or (has_energy and row.profile("p_mw") is None)
    if row.table == "gen" or not row.controllable:
        return False
    return row.table == "sgen" or not _is_unpaid_load(row) or _chooses_reactive_power(row)


def _is_unpaid_load(row: Row) -> bool:
    """The cheapest plan would switch it off. An sgen that can only draw is a load too, as in MATPOWER."""
    low, high = row.limits("p_mw")
    is_load = row.table == "load" or (-math.inf < low < 0 and high <= 0)
    return is_load and FEED_SIGN[row.table] * row.costs["cp1_eur_per_mw"] <= 0


def _chooses_reactive_power(row: Row) -> bool:
    """Whether plans set its Q, unless a profile does."""
    low, high = row.limits("q_mvar")
    stated = "min_q_mvar" in row.cells or "max_q_mvar" in row.cells or row.curve is not None
    return (
        row.controllable and low < high and (stated or (row.table != "load" and row.rating_mva is not None))
    )


def _keep_fixed(row: Row, found: NetDevices) -> None:
    """A row that follows its own power. An inverter cannot pass its reactive limits; a load is never cut."""
    if row.table == "gen" and row.cells.get("slack"):
        return
    if row.table == "storage":
        found.remark(row, UNSCHEDULED)
    if row.table == "load" and row.controllable:
        found.remark(row, UNPAID)
        for name, bounds in (("p_mw", (row.limits("p_mw")[0], math.inf)), ("q_mvar", row.limits("q_mvar"))):
            power = row.power(name)
            if row.scaling and (held := found.within(row, name, power, *bounds)) is not power:
                found.signals[row.table, row.element, name] = scaled(held, 1 / row.scaling)
    elif row.table in ("sgen", "storage") and (held := row.reactive_within_limits()) != row.unscaled(
        "q_mvar"
    ):
        found.remark(row, CUT.format("q_mvar"))
        found.signals[row.table, row.element, "q_mvar"] = held
    row = Row(row.net, row.table, row.element, row.cells, found.signals)
    for name in ("p_mw", "q_mvar") if row.table != "gen" else ("p_mw",):
        if row.exceeds(name):
            found.remark(row, OUTSIDE.format(name))
    if row.table != "load" and row.exceeds_rating():
        found.remark(row, OVERRATED)


def _reactive(row: Row, rating_mva: float | None, found: NetDevices) -> dict[str, Any]:
    """The fields of a device that say what reactive power it feeds."""
    (low, high), own, to_kvar = row.limits("q_mvar"), row.power("q_mvar"), 1000.0 * FEED_SIGN[row.table]
    if row.profile("q_mvar") is not None:
        own = found.within(row, "q_mvar", own, low, high)
        if not isinstance(own, float) or row.curve:
            return {"q_kvar": scaled(own, to_kvar)}
        low = high = own
    elif row.curve:
        low = max(low, min(point[1] for point in row.curve) / 1000)
        high = min(high, max(point[2] for point in row.curve) / 1000)
        if low > high:
            raise InputError("Its capability curve lies outside min_q_mvar to max_q_mvar. Widen that range.")
    elif rating_mva is None or row.table == "load":
        has_low, has_high = "min_q_mvar" in row.cells, "max_q_mvar" in row.cells
        if has_low != has_high:
            found.remark(row, ONE_SIDED)
        nearest = clip(extremes(own)[0], low, high)
        low, high = low if has_low else nearest, high if has_high else nearest
    most = rating_mva or UNLIMITED_MW
    least_kvar, most_kvar = sorted(to_kvar * clip(end, -most, most) for end in (low, high))
    return {"min_kvar": least_kvar, "max_kvar": most_kvar}


def _battery(row: Row, common: dict[str, Any], found: NetDevices) -> Device:
    cells, (low, high) = row.cells, row.limits("p_mw")
    capacity = cells.get("max_e_mwh", 0.0)
    rating = row.rating_mva or abs(cells.get("p_mw", 0.0) * row.scaling)
    discharge, charge = (limit if math.isfinite(limit) else rating for limit in (-low, high))
    if not (0 < capacity < math.inf and discharge > 0 and charge >= 0):
        raise InputError("Give it max_e_mwh, and sn_mva or a negative min_p_mw and a positive max_p_mw.")
    for applies, text in (
        (any(row.costs.values()), COST_UNUSED),
        (row.profile("p_mw") is not None, RESCHEDULED),
        ("soc_percent" not in cells, HALF_FULL),
    ):
        if applies:
            found.remark(row, text)
    # SimBench stores a share under this name.
    efficiency = cells.get("efficiency_percent", 100.0)
    efficiency = efficiency if efficiency <= 1 else efficiency / 100
    lost_per_day = clip(cells.get("self-discharge_percent_per_day", 0.0) / 100, 0.0, 1.0)
    kva = row.rating_mva and 1000 * row.rating_mva
    reactive = _reactive(row, row.rating_mva, found)
    if reactive == {"min_kvar": -(kva or 0.0), "max_kvar": kva or 0.0}:  # the rating says as much
        reactive = {}
    return Battery(
        **common,
        **reactive,
        power_kw=1000 * discharge,
        charge_kw=1000 * charge,
        capacity_kwh=1000 * capacity,
        soc_initial=cells.get("soc_percent", 50.0) / 100,
        soc_min=cells.get("min_e_mwh", 0.0) / capacity,
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
        self_discharge_per_hour=1 - (1 - lost_per_day) ** (1 / 24),
        rating_kva=kva,
    )


def _active_range(row: Row, found: NetDevices) -> tuple[Signal, Signal]:
    """In MW, with the table's sign. A profile is the most, and so is p_mw where there is no max_p_mw."""
    (low, high), own = row.limits("p_mw"), row.power("p_mw")
    if _is_unpaid_load(row):
        found.remark(row, UNPAID)
        own = found.within(row, "p_mw", own, *((low, math.inf) if row.table == "load" else (-math.inf, high)))
        if leaves(own, low, high):
            found.remark(row, OUTSIDE.format("p_mw"))
        return own, own
    if row.profile("p_mw") is not None:
        most = found.within(row, "p_mw", own, -math.inf, high)
    elif math.isfinite(high):
        most = high
    else:
        most = max(extremes(own)[1], low)
        if "max_p_mw" in row.cells:
            found.remark(row, UNBOUNDED)
    return low if math.isfinite(low) else min(0.0, most if isinstance(most, float) else 0.0), most


def _generator(row: Row, common: dict[str, Any], found: NetDevices) -> Device:
    sign, costs = FEED_SIGN[row.table], row.costs
    least, most = [scaled(end, 1000.0 * sign) for end in _active_range(row, found)][::sign]
    rating_mva = None if _is_unpaid_load(row) else row.rating_mva
    if any(value for name, value in row.cells.items() if str(name).startswith(("const_z_", "const_i_"))):
        found.remark(row, CONSTANT_POWER)
    reactive, curve = _reactive(row, rating_mva, found), row.curve
    if curve is not None:
        # Live data may go beyond a profile, so the curve is not cut there.
        last_kw = most if isinstance(most, float) else max(extremes(most)[1], curve[-1][0])
        curve = between(curve, min(extremes(least)[0], extremes(most)[0]), last_kw)
        if reactive == {"min_kvar": 0.0, "max_kvar": 0.0}:
            curve = None
    return Generator(
        **common,
        **reactive,
        min_kw=least,
        max_kw=most,
        capability_curve=curve,
        rating_kva=rating_mva and 1000.0 * rating_mva,
        cost_per_hour=costs["cp0_eur"] + costs["cq0_eur"],
        fuel_per_kwh=sign * costs["cp1_eur_per_mw"] / 1e3,
        cost_per_kw2_h=costs["cp2_eur_per_mw2"] / 1e6,
        cost_per_kvar_h=sign * costs["cq1_eur_per_mvar"] / 1e3,
        cost_per_kvar2_h=costs["cq2_eur_per_mvar2"] / 1e6,
    )


def _on_curves(row: Row, keys: dict[str, Any], is_solar: bool, found: NetDevices) -> Device:
    if _chooses_reactive_power(row) or row.curve or any(map(math.isfinite, row.limits("q_mvar"))):
        found.remark(row, ON_CURVES)
    if not _is_dispatched(row):
        return following_curves(row, is_solar, keys)
    free = _generator(row, {"name": keys["name"]}, found)
    kept = (name for name in type(free).model_fields if name.endswith(("_kw", "_kwh", "_h", "_hour")))
    return Generator(**keys, **{name: getattr(free, name) for name in kept})


def rows_choosing_reactive_power(net: pp.pandapowerNet, table: str) -> set[int]:
    return {row.element for row in rows_of(net, table, {}, net.bus.index) if _chooses_reactive_power(row)}
