"""The radial state of the switches that costs least, with every setpoint held.

Branch exchange descends to a local optimum. A few random exchanges then kick the best state so far, and it descends
again, until many kicks in a row have gained nothing. Plain descent stops 1% above the best on `case70da`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from socp_ems.network.switching import Configuration, operations
from socp_ems.optimization.switching.exchanges import Exchanges, exchanges, strain
from socp_ems.powerflow.switched import State, SwitchedFlow
from socp_ems.system.operation import Operation
from socp_ems.system.switched import SwitchedSystem

TRIES = 3  # of the exchanges that promise most, before a descent gives up
MAX_KICK = 5  # exchanges
KICKS, KICKS_PER_TIE = 30, 8  # without a gain
MAX_FLOW_ENTRIES = 1.5e8  # node x (step + tie), over all descents. It bounds the search on a large net
FLOW_TOLERANCE_PU = 1e-8
GAIN = 1e-9  # of the cost: less is rounding

# From the kW of each slack bus in each step: their cost, and its slope.
Bill = Callable[[np.ndarray], tuple[float, np.ndarray]]


class RadialSearch:
    def __init__(
        self,
        system: SwitchedSystem,
        steps: Operation,
        bill: Bill,
        strain_price: float,
        max_operations: int | None,
    ) -> None:
        """`strain_price` is for each kVAh that it would take to keep the limits."""
        self._system, self._gear, self._bill, self._price = system, system.gear, bill, strain_price
        self._most = np.inf if max_operations is None else max_operations
        first, self._place = steps.distinct()
        self._steps, self._hours = steps[first], np.bincount(self._place, steps.hours)
        self._demand = system.demand(self._steps.kva)
        positions, group = np.unique(self._steps.positions.T, axis=0, return_inverse=True)
        self._groups = [
            (tuple(own), np.flatnonzero(group.ravel() == n)) for n, own in enumerate(positions.tolist())
        ]
        self.costs: dict[Configuration, float] = {}  # of all that were tried
        self._optimum: dict[Configuration, Configuration] = {}  # where a descent from each has ended
        self._effort = 0

    def flow(self, state: Configuration) -> SwitchedFlow:
        """At the positions of some step."""
        return self._system.flow(replace(state, positions=self._groups[0][0]))

    def _solve(self, state: Configuration) -> tuple[State, np.ndarray]:
        """With the strain of each step."""
        flows = [self._system.flow(replace(state, positions=positions)) for positions, _ in self._groups]
        columns = [own for _, own in self._groups]
        parts = [
            flow.solve(self._demand[:, own], tolerance=FLOW_TOLERANCE_PU)
            for flow, own in zip(flows, columns, strict=True)
        ]
        strains = [
            strain(flow, part, self._steps.contract[:, own])
            for flow, part, own in zip(flows, parts, columns, strict=True)
        ]
        order = np.argsort(np.concatenate(columns))
        joined = (np.hstack([getattr(part, name) for part in parts])[..., order] for name in vars(parts[0]))
        self._effort += self._system.network.size * len(order)
        return State(*joined), np.concatenate(strains)[order]

    def cost(self, state: Configuration) -> float:
        if state not in self.costs:
            flowed, strains = self._solve(state)
            # The losses of a flow that has not converged can look like a record.
            bill = self._bill(flowed.supplied_kva.real[:, self._place])[0]
            collapse = 0.0 if flowed.solved.all() else 1e9 * self._price
            self.costs[state] = bill + self._price * float(strains @ self._hours) + collapse
        return self.costs[state]

    def _exchanges(self, state: Configuration) -> tuple[Exchanges, np.ndarray]:
        """With the change of cost that each promises."""
        flowed, strains = self._solve(state)
        slopes = self._bill(flowed.supplied_kva.real[:, self._place])[1]
        price = np.array([np.bincount(self._place, slope) for slope in slopes])
        load = self._demand.real.sum(axis=0)
        critical = np.unique([load.argmax(), load.argmin(), *[strains.argmax()] * bool(strains.any())])
        found = exchanges(self.flow(state), flowed, self._steps.contract, critical, price)
        self._effort += 10 * self._system.network.size * len(set(found.close.tolist()))
        at_critical = float(strains[critical].sum())
        hours = strains @ self._hours / at_critical if at_critical else self._hours[critical].mean()
        return found, found.cost_change + self._price * hours * (found.strain - at_critical)

    def _exchanged(self, state: Configuration, found: Exchanges, number: int) -> Configuration | None:
        """None if that takes too many operations."""
        other = found.state_after(number, state, self.flow(state))
        return other if operations(self._gear.normal, other) <= self._most else None

    def descend(self, state: Configuration) -> Configuration:
        passed = []
        while state not in self._optimum:
            passed.append(state)
            (found, promised), cost, tries = self._exchanges(state), self.cost(state), 0
            self._optimum[state] = state
            for number in np.argsort(promised, kind="stable").tolist():
                if tries == TRIES or (tries and promised[number] > 0):
                    break
                if other := self._exchanged(state, found, number):
                    tries += 1
                    if self.cost(other) < cost - GAIN * abs(cost):
                        state = other
                        break
        self._optimum |= dict.fromkeys(passed, self._optimum[state])
        return self._optimum[state]

    def run(self, start: Configuration, seed: int = 0, patience: float = 1.0) -> Configuration:
        random, best, idle = np.random.default_rng(seed), self.descend(start), 0
        ties = len(self._gear.ties(start, self.flow(start).closed))
        while ties and idle < patience * (KICKS + KICKS_PER_TIE * ties) and self._effort < MAX_FLOW_ENTRIES:
            state = best
            for _ in range(random.integers(1, MAX_KICK + 1)):
                state = self._kicked(state, random)
            found, idle = self.descend(state), idle + 1
            if self.cost(found) < self.cost(best) - GAIN * abs(self.cost(best)):
                best, idle = found, 0
        return best

    def _kicked(self, state: Configuration, random: np.random.Generator) -> Configuration:
        """Exchanges that shift little load are the likelier: a wild one is only undone again."""
        flowed, none = self._solve(state)[0], np.zeros(0, int)
        price = np.ones(flowed.supplied_kva.shape)
        found = exchanges(self.flow(state), flowed, self._steps.contract, none, price)
        rank = np.argsort(np.argsort(found.cost_change))
        for number in np.argsort((1 + rank) * random.exponential(size=len(rank)) ** 2).tolist():
            if other := self._exchanged(state, found, number):
                return other
        return state

    def radial(self, state: Configuration) -> Configuration | None:
        """With each loop opened where least current flows (Shirmohammadi and Hong, 1989). None if one has no switch."""
        gear = self._gear
        while len(loops := gear.loop_branches((flow := self.flow(state)).forest, flow.closed)):
            forest, on_loops = flow.forest, set(loops.tolist())
            for ends in gear.network.ends[loops].tolist():
                ways: list[set[int]] = [set(), set()]
                for way, node in zip(ways, ends, strict=True):
                    while forest.parent[node] >= 0:
                        way.add(forest.branch[node])
                        node = forest.parent[node]
                on_loops |= ways[0] ^ ways[1]
            if not len(choices := np.intersect1d(list(on_loops), np.flatnonzero(gear.can_open(flow.closed)))):
                return None
            currents = np.abs(flow.end_currents(self._solve(state)[0], choices, np.zeros(len(choices), int)))
            state = gear.switch(
                state, [], gear.parallel(choices[(currents @ self._hours).argmin()], flow.closed)
            )
        return state
