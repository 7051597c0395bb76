"""The switches of a pandapower net: read as `Switchgear`, and set to a `Configuration`."""

from collections.abc import Iterable, Mapping

import pandapower as pp

from socp_ems.io.networks.pandapower_net.convert import grid_rows
from socp_ems.io.networks.pandapower_net.copies import copy_net
from socp_ems.io.networks.pandapower_net.couplers import NEWTON_IMPEDANCE_PU, give_impedance
from socp_ems.io.networks.pandapower_net.elements import BRANCH_BUSES, DRAW_SIGN, column, in_service
from socp_ems.io.networks.pandapower_net.ratings import RATED, SWITCH_TYPES
from socp_ems.network.model import Network
from socp_ems.network.switching import DEVICE, Configuration, End, Key, Switchgear

EMERGENCY_COLUMN = "max_loading_percent_nminus1"  # as in pandapower.contingency


def has_switches(net: pp.pandapowerNet) -> bool:
    return len(net.switch) > 0


def closed_copy(net: pp.pandapowerNet, lines: bool, dark_buses: Iterable[int] = ()) -> pp.pandapowerNet:
    """With every switch closed, and with `lines` every line in service. Each coupler becomes a branch.

    Those of the `dark_buses` at which anything is connected are taken out of service, so that they stay dark.
    """
    net = copy_net(net)
    net.switch["closed"] = True
    couplers = (net.switch.et == "b") & (column(net.switch, "z_ohm", 0.0) <= 0)
    give_impedance(net, net.switch.index[couplers].tolist(), NEWTON_IMPEDANCE_PU / 10)
    if lines:
        net.line["in_service"] = True
    used = {bus for table in DRAW_SIGN for bus in net[table].bus[in_service(net[table])]}
    net.bus.loc[sorted(used.intersection(dark_buses)), "in_service"] = False
    return net


def set_emergency_limits(net: pp.pandapowerNet, limits: Mapping[str, float]) -> None:
    """In place. `limits` replace min_vm_pu, max_vm_pu or max_loading_percent everywhere."""
    for name in RATED:
        if (emergency := column(net[name], EMERGENCY_COLUMN, 0.0, name)).any():
            usual = column(net[name], "max_loading_percent", 100.0)
            net[name]["max_loading_percent"] = emergency.where(emergency != 0, usual)
    for field, value in limits.items():
        for name in RATED if field == "max_loading_percent" else ("bus",):
            net[name][field] = value


def switchgear_of(
    net: pp.pandapowerNet, closed: Network, lines: bool, formers: Mapping[str, int | str]
) -> Switchgear:
    """`closed` is the network of its `closed_copy`. `formers` has the bus of each grid-forming unit."""
    branches: dict[Key, list[int]] = {}
    for branch, key in enumerate(zip(closed.branches.table, closed.branches.element, strict=True)):
        branches.setdefault(key, []).append(branch)
    tables, node_of = {code: table for table, code in SWITCH_TYPES.items()}, closed.buses.node.to_dict()
    switches: dict[Key, list[End]] = {}
    opened: set[Key] = set()
    for row in net.switch[["et", "element", "bus", "closed"]].itertuples():
        own: Key = ("switch", row.Index)
        element = own if row.et == "b" else (tables.get(row.et, ""), row.element)
        ends = [
            (branch, side)
            for branch in branches.get(element, ())
            for side in (0, 1)
            if row.et == "b" or closed.ends[branch, side] == node_of[row.bus]
        ]
        if lines and row.et == "l":  # the line itself is the switch, and is open as the net has it
            if row.closed:
                continue
            own = element
        if ends:
            switches.setdefault(own, []).extend(ends)
            opened |= set() if row.closed else {own}
    for line, is_on in in_service(net.line).items() if lines else ():
        if (key := ("line", line)) in branches and not (is_on and key in opened):
            switches[key] = [(branches[key][0], side) for side in (0, 1)]
            opened |= set() if is_on else {key}
    nodes = {name: node_of[bus] for name, bus in formers.items()}
    return Switchgear(closed, switches, opened, grid_rows(net, closed.buses.node), nodes, lines)


def set_switches(net: pp.pandapowerNet, normal: Configuration, state: Configuration) -> None:
    """In place, on a net that stands in its `normal` state."""
    for table, index in normal.open ^ state.open:
        closes = (table, index) in normal.open
        if table == "switch":
            net.switch.loc[index, "closed"] = closes
            continue
        net.line.loc[index, "in_service"] = closes
        if closes:
            net.switch.loc[(net.switch.et == "l") & (net.switch.element == index), "closed"] = True
    for table, index in state.lost:
        if table != DEVICE:
            net[table].loc[index, "in_service"] = False


def switched_copy(net: pp.pandapowerNet, normal: Configuration, state: Configuration) -> pp.pandapowerNet:
    set_switches(net := copy_net(net), normal, state)
    return net


def scale_rows(net: pp.pandapowerNet, shares: Mapping[Key, float]) -> None:
    """In place: each of these loads and generators keeps this share of its power."""
    for (table, element), share in shares.items():
        net[table].loc[element, ["ps_mw", "qs_mvar"] if table.endswith("ward") else ["scaling"]] *= share


def outage_tables() -> list[str]:
    """Those whose rows can fail. A gen does only if it is a slack."""
    return [*BRANCH_BUSES, "ext_grid", "gen"]
