"""The devices and prices that a net prepared for pandapower's OPF already holds."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import pandapower as pp
import pandas as pd

from socp_ems.case.profiles import ElementKey
from socp_ems.devices import Battery, Device, Generator
from socp_ems.devices.parameters import Daily, Scaled, Signal
from socp_ems.devices.tariff import Tariff
from socp_ems.errors import InputError, some
from socp_ems.grid.elements import column

UNLIMITED_MW = 1e6


@dataclass
class NetDevices:
    devices: list[Device] = field(default_factory=list)
    origins: dict[str, tuple[str, int]] = field(default_factory=dict)  # the row behind each device
    notes: list[str] = field(default_factory=list)


def scaled(signal: Signal, factor: float) -> Signal:
    if isinstance(signal, Scaled):
        return replace(signal, scale=signal.scale * factor, offset=signal.offset * factor)
    if isinstance(signal, Daily):
        return signal.times(factor)
    return signal * factor


def net_devices(net: pp.pandapowerNet, supplied: pd.Index, signals: dict[ElementKey, Signal]) -> NetDevices:
    """`storage` rows become batteries, and controllable `sgen` and `load` rows generators."""
    found, kept_fixed = NetDevices(), []
    for table in ("storage", "sgen", "load"):
        rows = net[table][net[table].in_service.astype(bool) & net[table].bus.isin(supplied)]
        controllable = column(rows, "controllable", 0.0) > 0
        for element, row in rows[controllable | (table == "storage")].iterrows():
            values = row.dropna().to_dict()
            profile = signals.get((table, element, "p_mw"))
            if table == "storage" and not controllable[element] and (
                profile is not None or not values.get("max_e_mwh", 0) > 0
            ):  # fmt: skip
                kept_fixed.append(element)
                continue
            label = f"{table} {element}"
            name = values.get("name")
            unique = (
                isinstance(name, str)
                and sum((net[t].name == name).sum() for t in ("storage", "sgen", "load")) == 1
            )
            common = {"name": name if unique and name else label, "bus": int(row.bus)}
            costs = _costs(net, table, element)
            try:
                if table == "storage":
                    device: Device = _battery(common, values, costs, found.notes)
                else:
                    device = _generator(common, values, costs, profile, 1 if table == "sgen" else -1)
            except InputError as error:
                raise InputError(f"{label} cannot become a device. {error}") from None
            found.devices.append(device)
            found.origins[device.name] = (table, element)
    if kept_fixed:
        found.notes.append(
            f"storage {some(kept_fixed)} follows its p_mw, as it has a profile or no max_e_mwh. "
            "Give it max_e_mwh and set controllable to have it scheduled."
        )
    return found


def _costs(net: pp.pandapowerNet, table: str, element: int) -> dict[str, float]:
    if ((net.pwl_cost.et == table) & (net.pwl_cost.element == element)).any():
        raise InputError(f"The pwl_cost of {table} {element} cannot be modelled. Replace it by a poly_cost.")
    rows = net.poly_cost[(net.poly_cost.et == table) & (net.poly_cost.element == element)]
    return rows.filter(regex="^c[pq][012]_").sum().to_dict()


def _battery(
    common: dict[str, Any], row: dict[str, Any], costs: dict[str, float], notes: list[str]
) -> Battery:
    capacity = row.get("max_e_mwh", 0.0)
    rating = row.get("sn_mva") or abs(row.get("p_mw", 0.0))
    charge, discharge = row.get("max_p_mw", rating), -row.get("min_p_mw", -rating)
    if not (0 < capacity < math.inf and discharge > 0 and charge >= 0):
        raise InputError("Give it max_e_mwh, and sn_mva or a negative min_p_mw and a positive max_p_mw.")
    if any(costs.values()):
        notes.append(f"The poly_cost of battery {common['name']} is left out: the tariff prices its energy.")
    # SimBench stores a share under this name.
    efficiency = row.get("efficiency_percent", 100.0)
    efficiency = efficiency if efficiency <= 1 else efficiency / 100
    reactive = max(abs(row.get("min_q_mvar", math.inf)), abs(row.get("max_q_mvar", math.inf)))
    kva = row.get("sn_mva", 0.0)
    if 0 < reactive < kva:
        notes.append(
            f"Battery {common['name']} gives no reactive power, as its range is narrower than its sn_mva."
        )
    return Battery(
        **common,
        power_kw=1000 * discharge,
        charge_kw=1000 * charge,
        capacity_kwh=1000 * capacity,
        soc_initial=row.get("soc_percent", 50.0) / 100,
        soc_min=row.get("min_e_mwh", 0.0) / capacity,
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
        rating_kva=1000 * kva if 0 < kva <= reactive else None,
    )


def _generator(
    common: dict[str, Any], row: dict[str, Any], costs: dict[str, float], profile: Signal | None, sign: int
) -> Generator:
    """`sign` is -1 for a load. A profile takes the place of max_p_mw."""
    most = row.get("max_p_mw", math.inf)
    most = most if abs(most) < UNLIMITED_MW else row["p_mw"]
    most = most if profile is None else scaled(profile, row.get("scaling", 1.0))
    active = [scaled(signal, 1000.0 * sign) for signal in (row.get("min_p_mw", 0.0), most)][::sign]
    kva = row.get("sn_mva") if sign > 0 else None
    fixed_q = row.get("q_mvar", 0.0) * row.get("scaling", 1.0)
    reactive = sorted(
        1000.0 * sign * row.get(f"{end}_q_mvar", side * kva if kva else fixed_q)
        for end, side in (("min", -1), ("max", 1))
    )
    return Generator(
        **common,
        min_kw=active[0],
        max_kw=active[1],
        min_kvar=max(reactive[0], -1000.0 * (kva or UNLIMITED_MW)),
        max_kvar=min(reactive[1], 1000.0 * (kva or UNLIMITED_MW)),
        rating_kva=1000.0 * kva if kva else None,
        cost_per_hour=costs["cp0_eur"] + costs["cq0_eur"],
        fuel_per_kwh=sign * costs["cp1_eur_per_mw"] / 1e3,
        cost_per_kw2_h=costs["cp2_eur_per_mw2"] / 1e6,
        cost_per_kvar_h=sign * costs["cq1_eur_per_mvar"] / 1e3,
        cost_per_kvar2_h=costs["cq2_eur_per_mvar2"] / 1e6,
    )


def net_tariff(net: pp.pandapowerNet) -> Tariff | None:
    """The one linear price that the external grids have, for buying and selling alike, if they have one."""
    costs = net.poly_cost[net.poly_cost.et == "ext_grid"].filter(regex="^c[pq][12]_")
    if (
        not len(costs)
        or costs.cp1_eur_per_mw.nunique() > 1
        or costs.drop(columns="cp1_eur_per_mw").any(axis=None)
    ):
        return None
    price = float(costs.cp1_eur_per_mw.iloc[0]) / 1000
    return Tariff(buy=price, sell=price)


def unused_notes(net: pp.pandapowerNet, has_tariff: bool) -> list[str]:
    """What the net holds that has no effect on a schedule."""
    read = net.get("reader_notes", [])
    notes = [read] if isinstance(read, str) else list(read)  # pandapower unwraps a list of one
    free = net.gen.index[(column(net.gen, "controllable", 0.0) > 0) & ~net.gen.slack.astype(bool)]
    if len(free):
        notes.append(
            f"gen {some(free)} keeps its p_mw and vm_pu. To dispatch it, make it a controllable sgen."
        )
    if len(free := net.ext_grid.index[column(net.ext_grid, "controllable", 0.0) > 0]):
        notes.append(f"ext_grid {some(free)} keeps its vm_pu, though it is marked controllable.")
    for table in ("poly_cost", "pwl_cost"):
        unused = [
            f"{row.et} {row.element}"
            for row in net[table].itertuples()
            if row.et in net and (
                has_tariff if row.et == "ext_grid"
                else row.et == "gen" or not column(net[row.et], "controllable", 0.0).get(row.element, 0.0)
            )
        ]  # fmt: skip
        if unused:
            notes.append(
                f"The {table} of {some(unused)} is left out: only the tariff and devices have costs."
            )
    return notes
