"""The parts of a case's network whose grid a device forms: always, or in the tariff's outages."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.phases import states_phases
from socp_ems.case.placing import bus_id
from socp_ems.case.settings import Settings
from socp_ems.devices import Device
from socp_ems.devices.backup import GridForming, formers_of
from socp_ems.devices.parameters import Signal
from socp_ems.errors import InputError, some
from socp_ems.io.networks.contents import Contents, ElementKey, Reader
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.pandapower_net.islands import Slack, first_without_a_grid, with_slacks
from socp_ems.network.islands import Reference, setpoint_buses, without_setpoints
from socp_ems.network.model import Network
from socp_ems.network.topology import nearest_sources
from socp_ems.tariffs.tariff import Tariff

FALLBACK_PRICE = 0.30  # per kWh, in a case with neither a tariff nor fuel


@dataclass(frozen=True)
class Island:
    holder: GridForming  # the unit that holds its voltage
    meters: tuple[int, ...]  # among the network's sources. Nothing may pass them while it is an island
    always: bool  # no grid reaches it. Otherwise it is an island in outages only


def read_with_islands(
    reader: Reader, net: Any, signals: dict[ElementKey, Signal], has_tariff: bool, devices: list[Device]
) -> Contents:
    """Each part that no grid supplies, and that has a grid-forming unit, gets a source that can supply nothing."""
    formers = formers_of(devices)
    slacks = [] if isinstance(net, Circuit) or not formers else _slacks(net, formers)
    if not slacks:
        return reader(net, signals, has_tariff)
    formed, rows = with_slacks(net, slacks)
    _refuse_gens_beside(formed, slacks)
    contents, holders = (
        reader(formed, signals, has_tariff),
        {f"gen {row}": name for name, row in rows.items()},
    )
    sources = [
        replace(source, name=f"island {name}", p_range_kw=(0.0, 0.0), q_range_kvar=(0.0, 0.0), former=name)
        if (name := holders.get(source.name))
        else source
        for source in contents.network.sources
    ]
    network = replace(contents.network, sources=sources)
    formed_areas = np.array([bool(source.former) for source in sources])[nearest_sources(network)[0]]
    cut_off = (network.buses.node >= 0) & formed_areas[network.buses.node]
    return replace(
        contents,
        network=replace(network, buses=without_setpoints(network.buses, cut_off)),
        notes=contents.notes + _setpoint_notes(network, cut_off),
    )


def _slacks(net: Any, formers: list[GridForming]) -> list[Slack]:
    buses, candidates = net.bus.index[net.bus.in_service.astype(bool)], []
    for former in formers:
        if former.bus is None and len(buses) > 1:
            if not net.ext_grid.in_service.any():
                raise InputError(f"{former.name}.bus is missing. Give the index of its bus in the net.")
            continue
        if (
            bus := buses[0] if former.bus is None and len(buses) else bus_id(former.bus or 0, False)
        ) in buses:
            candidates.append(Slack(former.name, int(bus), former.vm_pu))
        elif not net.ext_grid.in_service.any():
            raise InputError(
                f"{former.name}.bus: bus {bus} does not exist, or is out of service. Move the unit."
            )
    return first_without_a_grid(net, candidates)


def _refuse_gens_beside(net: Any, slacks: list[Slack]) -> None:
    held = net.gen.bus[net.gen.in_service.astype(bool) & ~net.gen.slack.astype(bool)]
    for slack in slacks:
        if slack.bus in set(held):
            raise _two_holders(slack.name, slack.bus)


def _two_holders(name: str, bus: Any) -> InputError:
    return InputError(
        f"{name}.grid_forming: a gen of the net holds the voltage of bus {bus} too. Make that gen an sgen, "
        "or move the unit."
    )


def _setpoint_notes(network: Network, cut_off: pd.Series) -> list[str]:
    buses = network.buses.index[setpoint_buses(network.buses) & cut_off]
    note = (
        f"The equal voltage limits of bus {some(buses)} are taken for a grid's setpoint. In an island, the median "
        "limits of the other buses hold there."
    )
    return [note] * bool(len(buses))


def find_islands(
    network: Network, devices: list[Device], has_outages: bool, settings: Settings
) -> tuple[list[Island], Network, list[str]]:
    """The islands, the network with the voltage references of its outages, and notes. The devices have their buses."""
    formers = formers_of(devices)
    notes = [
        f"{former.name} states no rating and no range of kvar, so it is taken to give as many kvar as its size in kW."
        for former in formers
        if former.assumes_kvar
    ]
    holders = {source.former for source in network.sources}
    if not (formers := [former for former in formers if has_outages or former.name in holders]):
        return [], network, notes
    _refuse_unsupported(formers[0].name, network, devices, settings)
    (area, first_source), islands = nearest_sources(network), dict[int, Island]()
    for former in formers:
        if (first := first_source[area[network.buses.node[former.bus]]]) not in islands:
            meters = tuple(np.flatnonzero(first_source == first).tolist())
            islands[first] = Island(former, meters, former.name in holders)
    references = []
    for island in islands.values():
        holder = island.holder
        if holder.by_rule:
            raise InputError(
                f"{holder.name}.by_rule: it must take up its island's imbalance. Remove by_rule."
            )
        if network.buses.node[holder.bus] in network.pv_vm:
            raise _two_holders(holder.name, holder.bus)
        if not island.always:
            assert holder.bus is not None
            references.append(Reference(holder.bus, holder.vm_pu))
            nodes = [network.sources[meter].node for meter in island.meters]
            notes += _setpoint_notes(network, network.buses.node.isin(nodes))
    return list(islands.values()), replace(network, references=tuple(references)), notes


def _refuse_unsupported(name: str, network: Network, devices: list[Device], settings: Settings) -> None:
    if states_phases(network, devices):
        raise InputError(
            f"{name}.grid_forming: islands are modelled on balanced nets only, and not on a net with phases or an "
            "OpenDSS circuit. Remove grid_forming."
        )
    if settings.uncertainty and settings.uncertainty.apply:
        raise InputError(
            f"uncertainty: no plan can be guaranteed for the island of {name}, whose units leave their setpoints. "
            "Remove the set: with margins, plans keep a reserve."
        )


def implicit_tariff(devices: list[Device]) -> tuple[Tariff, str]:
    """For a case without any grid, and its note. The dearest fuel stands in for the price of electricity."""
    prices = [getattr(d, d.purchase[1]) for d in devices if d.purchase and d.purchase[0] == "p_kw"]
    fixed = max((price for price in prices if isinstance(price, float)), default=0.0)
    price = fixed or next((price for price in prices if not isinstance(price, float)), None)
    said = f"the price of fuel{f', {fixed:g}' * bool(fixed)}" if price is not None else f"{FALLBACK_PRICE:g}"
    return (
        Tariff(buy=FALLBACK_PRICE if price is None else price),
        f"There is no tariff, so a stored kWh is valued at {said}, and a kWh of lost load at ten times that.",
    )


def island_assumptions(islands: list[Island], has_outages: bool, meters: int, on_means: bool) -> list[str]:
    """`on_means`: an outage may begin or end within an interval of the plant."""
    lines = [f"{describe(island)}." for island in islands]
    if islands:
        lines.append(
            "An island is judged in its steady state. Frequency dynamics, protection, and the moments of "
            "islanding and reconnection are not modelled."
        )
    if has_outages and sum(len(island.meters) for island in islands) < meters:
        where = " where no unit forms the grid" * bool(islands)
        lines.append(f"In an outage{where}, the site keeps the voltage and the frequency at its meter.")
    if on_means and not all(island.always for island in islands):
        lines.append(
            "In a step that an outage covers only in part, the voltage is taken to be held at the meter."
        )
    return lines


def describe(island: Island) -> str:
    holder, when = island.holder, "which no grid supplies" if island.always else "in outages"
    return f"{holder.name} forms the grid of its island, {when}, and holds {holder.vm_pu:g} pu at bus {holder.bus}"


def island_table(islands: list[Island]) -> dict[str, pd.DataFrame]:
    """For a result: by holder, its voltage, and whether its island never has a grid."""
    index = pd.Index([island.holder.name for island in islands], object, name="device")
    rows = [(island.holder.vm_pu, island.always) for island in islands]
    return {"islands": pd.DataFrame(rows, index, ["vm_pu", "always"])} if islands else {}
