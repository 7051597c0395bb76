"""Branch exchange: close a tie, and open another branch of the loop that it makes (Civanlar et al., 1988).

With the loads' currents held, to open branch m is to send a current J round the loop that cancels its own:

    ΔI_k = s_k J,  J = -s_m I_m,  Δlosses = 2 Re(conj(J) Σ s_k r_k I_k) + |J|² Σ r_k

s_k is 1 on the way from the source to the tie's first end, and -1 on the way to its second. So one power flow
gives an estimate for every exchange. The estimates only choose what is worth a power flow of its own.
"""

from dataclasses import dataclass

import numpy as np

from socp_ems.network.switching import Configuration
from socp_ems.powerflow.switched import State, SwitchedFlow

KEPT = 0.3  # of a limit's tolerance: what is passed by less is kept
COLLAPSE = 10.0  # times the strain of its linear estimate, for a flow without a solution
MIN_IMPEDANCE_PU = 1e-6


class Tree:
    """The supplied nodes in the forest's order. Each stands for the branches from its parent too."""

    def __init__(self, flow: SwitchedFlow) -> None:
        gear, forest, network = flow.shared.gear, flow.forest, flow.shared.network
        self.nodes = nodes = forest.order[: flow.supplied.sum()]
        self.place = np.full(len(forest.order), -1)
        self.place[nodes] = np.arange(len(nodes))
        self.is_root = forest.parent[nodes] < 0
        self.parent = np.where(self.is_root, -1, self.place[forest.parent[nodes]]).tolist()
        ends = list(range(1, len(nodes) + 1))
        for child in range(len(nodes) - 1, -1, -1):
            if (parent := self.parent[child]) >= 0 and ends[child] > ends[parent]:
                ends[parent] = ends[child]
        self.end = np.array(ends, int)  # the place after the last node below it
        self.branch = forest.branch[nodes].clip(0)
        self.impedance, self.share = np.zeros(len(nodes), complex), np.ones(len(nodes))
        if len(network.ends):
            own = np.abs(network.admittance[:, 1, 1])
            share = own / np.maximum(np.bincount(gear.pair, own * flow.closed)[gear.pair], 1e-300)
            self.share = np.where(self.is_root, 1.0, share[self.branch])  # of the current of its pair
            self.impedance = ~self.is_root * self.share / network.admittance[self.branch, 1, 1]
        self.kva_per_pu = network.base_kva / np.maximum(
            self.path_sums(np.abs(self.impedance)), MIN_IMPEDANCE_PU
        )

    def path_sums(self, values: np.ndarray) -> np.ndarray:
        """Over the way from each node to its root."""
        steps = np.append(values, 0)
        np.subtract.at(steps, self.end, values)
        return steps.cumsum()[:-1]

    def loop(self, first: int, second: int) -> tuple[list[int], list[int]]:
        """The ways up from two places, to where they meet or through their roots."""
        ways: tuple[list[int], list[int]] = ([], [])
        while first != second:
            if first > second:
                ways[0].append(first)
                first = self.parent[first]
            else:
                ways[1].append(second)
                second = self.parent[second]
        return ways


def strain(flow: SwitchedFlow, state: State, contract: np.ndarray) -> np.ndarray:
    """By column: zero within all limits, and otherwise the norm of the kVA that it would take to mend each.

    The balance of an island is left to its units.
    """
    shared, (bound, tolerance) = flow.shared, flow.bounds(contract)
    over = flow.values(state) - bound
    over[flow.first_meter :].reshape(4, -1, over.shape[1])[:, flow.forest.grids :] = 0.0
    broken, total = over > KEPT * tolerance, np.zeros(over.shape[1])
    if len(limits := np.flatnonzero(broken.any(axis=1))):
        kva = np.ones(len(over))
        kva[2 * shared.size : flow.first_meter] = shared.network.base_kva / shared.percent_per_pu
        if limits[0] < 2 * shared.size:
            tree = Tree(flow)
            kva[tree.nodes] = kva[shared.size + tree.nodes] = np.where(tree.is_root, 1.0, tree.kva_per_pu)
        # A branch counts once, by its worse end.
        owner = np.arange(len(over))
        owner[2 * shared.size : flow.first_meter] = len(over) + shared.rated[0]
        place = np.unique(owner[limits], return_inverse=True)[1]
        worst = np.zeros((len(limits), over.shape[1]))
        np.maximum.at(worst, place, np.where(broken[limits], over[limits], 0.0) * kva[limits, None])
        total = np.linalg.norm(worst, axis=0)
    return np.where(state.solved, total, COLLAPSE * (total + shared.network.base_kva))


@dataclass(frozen=True)
class Exchanges:
    """One entry for each, with its estimates."""

    close: np.ndarray
    open: np.ndarray
    strain: np.ndarray  # summed over the critical columns
    strain_left: np.ndarray  # the part of it on the limits that are broken now
    cost_change: np.ndarray

    def state_after(self, number: int, state: Configuration, flow: SwitchedFlow) -> Configuration:
        """`flow` has the switches of `state`. Parallel branches open together."""
        gear = flow.shared.gear
        return gear.switch(state, [self.close[number]], gear.parallel(self.open[number], flow.closed))


def exchanges(
    flow: SwitchedFlow,
    state: State,
    contract: np.ndarray,
    critical: np.ndarray,
    price: np.ndarray | None = None,
) -> Exchanges:
    """Limits are looked at in the `critical` columns. `price` is by slack bus and column, for a kW."""
    shared, gear, forest, tree = flow.shared, flow.shared.gear, flow.forest, Tree(flow)
    network, nodes, base_kva = shared.network, tree.nodes, shared.network.base_kva
    # Turned back by the transformers' phase shifts, so that currents of different places add up.
    turn = (np.abs(flow.no_load) / flow.no_load)[nodes]
    voltage = state.voltage[nodes] * turn
    lower_end = (network.ends[tree.branch, 1] == nodes).astype(int)
    current = -flow.end_currents(state, tree.branch, lower_end) * turn / tree.share[:, None]
    current[tree.is_root] = (state.supplied_kva / base_kva / voltage[tree.is_root]).conj()
    meters = flow.bounds(contract[:, critical])[0][flow.first_meter :].reshape(
        4, len(forest.slacks), len(critical)
    )
    p_range = np.full((2, len(nodes), len(critical)), np.inf)
    p_range[:, np.flatnonzero(tree.is_root)[: forest.grids]] = meters[:2, : forest.grids] / base_kva
    # From the room at its worse end: behind a tap changer, the two ends differ by percents.
    room = np.full((len(network.ends), len(critical)), np.inf)
    percent = shared.max_percent[:, None] - np.abs(flow.loading(state)[:, critical])
    np.minimum.at(room, shared.rated[0], percent / shared.percent_per_pu[:, None])
    max_current = np.abs(current[:, critical]) + room[tree.branch] / tree.share[:, None]
    max_current[tree.is_root] = np.inf
    min_vm, max_vm, kva_per_pu = (
        shared.min_vm[nodes, None],
        shared.max_vm[nodes, None],
        tree.kva_per_pu[:, None],
    )

    def of_voltages(phasor: np.ndarray, at: np.ndarray) -> np.ndarray:
        vm = np.abs(phasor)
        return (np.maximum(np.maximum(min_vm[at] - vm, vm - max_vm[at]), 0.0) * kva_per_pu[at]) ** 2

    def of_currents(phasor: np.ndarray, at: np.ndarray) -> np.ndarray:
        of_meter = np.maximum(-phasor.real - p_range[0, at], phasor.real - p_range[1, at])
        return (base_kva * np.maximum(np.maximum(np.abs(phasor) - max_current[at], of_meter), 0.0)) ** 2

    everywhere, can_open = np.arange(len(nodes)), gear.can_open(flow.closed)[tree.branch] & ~tree.is_root
    by_voltage = of_voltages(voltage[:, critical], everywhere) * ~tree.is_root[:, None]
    by_current = of_currents(current[:, critical], everywhere)
    squares, found = (by_voltage + by_current).sum(axis=0), []
    for tie in gear.ties(flow.configuration, flow.closed).tolist():
        ends = network.ends[tie]
        (first, second), parts = tree.place[ends].tolist(), forest.part[ends]
        joins_island = parts[0] != parts[1] and parts.max() >= forest.grids
        if min(first, second) < 0 or joins_island or gear.parallel(tie, flow.closed):
            continue
        ways = tree.loop(first, second)
        loop, sign = np.array(ways[0] + ways[1], int), np.repeat([1.0, -1.0], [len(way) for way in ways])
        if not len(opens := np.flatnonzero(can_open[loop])):
            continue
        opened, tie_impedance = loop[opens], 1 / network.admittance[tie, 1, 1]
        circling = -sign[opens, None] * current[opened]  # exchange x column
        cost_change = np.zeros(len(opens))
        if price is not None:
            resistance = tree.impedance[loop].real
            losses = 2 * (circling.conj() * ((sign * resistance) @ current[loop])).real
            losses += (resistance.sum() + tie_impedance.real) * np.abs(circling) ** 2
            first_price, second_price = price[parts]
            cost_change = base_kva * (
                losses @ (first_price + second_price) / 2 + circling.real @ (first_price - second_price)
            )
        after = np.zeros((2, len(opens), len(critical)))
        if len(critical):
            circling = circling[:, None, critical]
            below = np.concatenate(
                [np.arange(way[-1] + tree.is_root[way[-1]], tree.end[way[-1]]) for way in ways if way]
            )
            along = np.zeros(len(nodes), complex)
            along[loop] = sign * tree.impedance[loop]
            drop, at = tree.path_sums(along), voltage[:, critical]
            # What is moved to the other side takes the voltage that stood across the opened branch.
            gap = at[first] - at[second] - circling * (drop[first] - drop[second] + tie_impedance)
            moved = ((below >= opened[:, None]) & (below < tree.end[opened, None])) * sign[opens, None]
            before = np.concatenate([by_voltage[below], by_current[loop]])
            voltages = of_voltages(at[below] - circling * drop[below, None] - moved[:, :, None] * gap, below)
            currents = of_currents(current[loop][:, critical] + sign[:, None] * circling, loop)
            changed = np.concatenate([voltages, currents], axis=1)
            of_tie = (base_kva * np.maximum(np.abs(circling[:, 0]) - shared.max_current[tie], 0.0)) ** 2
            after += squares - before.sum(axis=0)
            after += [changed.sum(axis=1) + of_tie, (changed * (before > 0)).sum(axis=1)]
        strains = np.sqrt(after.clip(0)).sum(axis=2)
        found.append((np.full(len(opens), tie), tree.branch[opened], *strains, cost_change))
    return Exchanges(*(map(np.concatenate, zip(*found, strict=True)) if found else [np.zeros(0, int)] * 5))
