"""Service restoration after one outage, for each of some steps.

1. The nearest switches isolate the fault.
2. Ties are closed, one for each part that has lost its supply.
3. While a limit is broken, a beam search exchanges branches. Each exchange costs two more operations.
   If that fails, it makes each exchange that relieves the broken limits most, whatever else that breaks, and
   descends from there.
4. In the steps that no state mends, devices are dispatched anew and load is shed. The state that leaves least
   unserved is taken.

A state's *strain* is the kVA that it would take to mend its broken limits. Switching comes before stored
energy, since a repair may outlast any battery.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from socp_ems.devices.base import ROUNDING_KW
from socp_ems.formulations.emergency import priority_weights
from socp_ems.network.switching import DEVICE, Configuration, Key, operations
from socp_ems.optimization.switching.exchanges import KEPT, Exchanges, exchanges, strain
from socp_ems.optimization.switching.redispatch import redispatch
from socp_ems.powerflow.switched import SwitchedFlow
from socp_ems.system.operation import Operation
from socp_ems.system.switched import SwitchedSystem

MAX_CONNECTIONS = 32
MAX_EXCHANGES = 4
MAX_DETOURS = 6
MAX_TARGETS = 3  # steps at which a search is aimed
BEAM_NODES = 600  # the width of the beam times the nodes
MIN_BEAM, MAX_BEAM = 2, 16
# Times the least strain: a state with more is not dispatched, unless devices might mend all of it.
RIVAL = 1.5
WORTHWHILE = 0.005  # of what is unserved or strained: further operations must gain so much


@dataclass(frozen=True)
class Restoration:
    """Lists and last axes run over the steps."""

    isolated: list[Configuration]
    restored: list[Configuration]
    kva: np.ndarray  # what each item then draws
    within_limits: np.ndarray
    needs_devices: np.ndarray  # switching is not enough, with storage at rest and plants curtailed

    def __getitem__(self, steps: np.ndarray) -> "Restoration":
        isolated, restored = ([own[step] for step in steps] for own in (self.isolated, self.restored))
        return Restoration(
            isolated, restored, self.kva[:, steps], self.within_limits[steps], self.needs_devices[steps]
        )


class _Dispatched(NamedTuple):
    state: Configuration
    kva: np.ndarray
    within_limits: bool
    lacking: float

    def beats(self, other: "_Dispatched") -> bool:
        """Clearly, since it takes more operations."""
        clearly_less = (1 - WORTHWHILE) * other.lacking - ROUNDING_KW
        return (not self.within_limits, self.lacking) < (not other.within_limits, clearly_less)


class Restorer:
    """For the outages of one stretch of steps."""

    def __init__(self, system: SwitchedSystem, steps: Operation, switching_only: bool = False) -> None:
        """With `switching_only`, the devices are dispatched only where that chooses between states."""
        self._system, self._switching_only = system, switching_only
        first, self._place = steps.distinct()
        self._steps = steps[first]
        self._groups = {
            normal: (own, self._steps[own]) for normal, own in system.normal_states(self._steps).items()
        }
        self._known: dict[Configuration, Restoration] = {}

    def restore(self, outage: Key) -> Restoration:
        parts, order = [], []
        for normal, (own, steps) in self._groups.items():
            isolated = self._system.gear.isolated(normal, outage)
            # All faults in one zone between switches have the same answer.
            zone = replace(isolated, lost=isolated.lost - {outage}) if isolated.faulted else isolated
            if zone not in self._known:
                self._known[zone] = _Search(self._system, steps, normal, zone).run(self._switching_only)
            found = self._known[zone] if isolated.faulted else self._known.pop(zone)
            named = {state: replace(state, lost=state.lost | {outage}) for state in set(found.restored)}
            parts.append(
                replace(
                    found, isolated=[isolated] * len(own), restored=[named[state] for state in found.restored]
                )
            )
            order.append(own)
        joined = Restoration(
            [state for part in parts for state in part.isolated],
            [state for part in parts for state in part.restored],
            *(
                np.hstack([getattr(part, name) for part in parts])
                for name in ("kva", "within_limits", "needs_devices")
            ),
        )
        return joined[np.argsort(np.concatenate(order))[self._place]]


class _Search:
    def __init__(
        self, system: SwitchedSystem, steps: Operation, normal: Configuration, isolated: Configuration
    ) -> None:
        self._system, self._gear, self._steps = system, system.gear, steps
        self._normal, self._isolated = system.flow(normal), isolated
        self._strain: dict[Configuration, np.ndarray] = {}
        self._stance: dict[Configuration, np.ndarray] = {}
        self._estimated: dict[tuple[Configuration, int], Exchanges] = {}
        self._width = int(np.clip(BEAM_NODES // system.network.size, MIN_BEAM, MAX_BEAM))
        # The stances of the devices that spend no stored energy: follow the plan, let storage rest, and curtail too.
        resting = steps.kva.copy()
        resting[[system.item_of[store.name] for store in system.stores]] = 0.0
        curtailed = resting.copy()
        curtailed[[system.item_of[device.name] for device in system.backups if device.can_curtail]] = 0.0
        self._stances = [steps.kva]
        for stance in (resting, curtailed):
            self._stances += [stance] * (not np.array_equal(stance, self._stances[-1]))

    def run(self, switching_only: bool) -> Restoration:
        system = self._system
        # A plant that is idle throughout is worth no operation.
        matters = system.is_load | self._steps.kva.any(axis=1)
        matters[[system.item_of[device.name] for device in system.backups]] = True
        ways = connections(system, self._normal, self._isolated, system.node[matters])
        for state in sorted(ways, key=self._operations):
            if not self._try(state).any():
                break
        searched = np.zeros(len(self._steps), bool)
        for _ in range(MAX_TARGETS):
            least = np.min(list(self._strain.values()), axis=0)
            if not (left := least * ~searched).any():
                break
            self._beam_search(target := int(left.argmax()))
            self._detour(target)
            # A step that lies far below the worst may still be mended by other switches.
            still = np.min(list(self._strain.values()), axis=0)
            searched |= still >= still[target] / 2 if still[target] else np.arange(len(still)) == target
        return self._choose(switching_only)

    def _operations(self, state: Configuration) -> int:
        return operations(self._isolated, state)

    def _try(self, state: Configuration) -> np.ndarray:
        """Its strain in each step, in the stance that suits that best."""
        if state not in self._strain:
            system, flow, steps = self._system, self._system.flow(state), self._steps
            connected = system.connected(flow)[:, None]
            least, stance = np.full(len(steps), np.inf), np.zeros(len(steps), int)
            for number, kva in enumerate(self._stances):
                differs = (kva != self._stances[number - 1]).any(axis=0) | (number == 0)
                if len(own := np.flatnonzero((least > 0) & differs)):
                    flowed = flow.solve(system.demand(kva[:, own] * connected))
                    found = strain(flow, flowed, steps.contract[:, own])
                    stance[own], least[own] = (
                        np.where(found < least[own], number, stance[own]),
                        np.minimum(found, least[own]),
                    )
            self._strain[state], self._stance[state] = least, stance
        return self._strain[state]

    def _beam_search(self, step: int) -> None:
        """Search for a state that keeps the limits in this step."""
        beam = sorted(self._strain, key=lambda state: self._strain[state][step])
        fewest = min(map(self._operations, beam))
        beam = [state for state in beam if self._operations(state) < fewest + 2][: self._width]
        best = self._strain[beam[0]][step]
        for _ in range(MAX_EXCHANGES):
            estimates = sorted(
                (pair for state in beam for pair in self._neighbours(state, step)), key=lambda pair: pair[0]
            )
            fresh = dict.fromkeys(state for _, state in estimates if state not in beam)
            tried = []
            for state in islice(fresh, self._width):
                tried.append(state)
                if not self._try(state)[step]:
                    return
            beam = sorted(tried, key=lambda state: self._strain[state][step])
            if not beam or self._strain[beam[0]][step] > (1 - WORTHWHILE) * best:
                return
            best = self._strain[beam[0]][step]

    def _detour(self, step: int) -> None:
        """For moves that help only together, as when two substations swap load. A beam finds none of those."""
        start = best = self._descend(min(self._strain, key=lambda state: self._strain[state][step]), step)
        if not self._strain[start][step]:
            return
        found = self._estimates(start, step)
        order = np.argsort(found.strain_left, kind="stable")
        order = order[found.strain_left[order] < (1 - WORTHWHILE) * self._strain[start][step]]
        first_of_tie = np.unique(found.close[order], return_index=True)[1]
        for number in order[np.sort(first_of_tie)[:MAX_DETOURS]]:
            other = self._descend(self._exchanged(start, found, number), step, found.open[number])
            other = self._descend(other, step)
            if self._strain[other][step] < (1 - WORTHWHILE) * self._strain[best][step]:
                best = other
                if not self._strain[best][step]:
                    break
        self._take_back(best, step, (1 + WORTHWHILE) * self._strain[best][step])

    def _descend(self, state: Configuration, step: int, kept_open: int = -1) -> Configuration:
        """By the exchanges that promise most. None of them closes the branch `kept_open`."""
        while enough := (1 - WORTHWHILE) * self._try(state)[step]:
            found = self._estimates(state, step)
            hopeful = np.flatnonzero((found.close != kept_open) & (found.strain < enough))
            others = (self._exchanged(state, found, number) for number in hopeful[:MIN_BEAM])
            if not (better := next((other for other in others if self._try(other)[step] < enough), None)):
                break
            state = better
        return state

    def _take_back(self, state: Configuration, step: int, most_strain: float) -> None:
        """Tries states with ever fewer operations."""
        found, was_closed = self._estimates(state, step), self._system.flow(self._isolated).closed
        undoing = was_closed[found.close] & ~was_closed[found.open] & (found.strain <= RIVAL * most_strain)
        others = (self._exchanged(state, found, number) for number in np.flatnonzero(undoing)[:MIN_BEAM])
        if fewer := next((other for other in others if self._try(other)[step] <= most_strain), None):
            self._take_back(fewer, step, most_strain)

    def _estimates(self, state: Configuration, step: int) -> Exchanges:
        """Of each exchange, with the least strain first."""
        if (state, step) not in self._estimated:
            system, flow = self._system, self._system.flow(state)
            kva = self._stances[self._stance[state][step]][:, [step]] * system.connected(flow)[:, None]
            flowed, contract = flow.solve(system.demand(kva)), self._steps.contract[:, [step]]
            found = exchanges(flow, flowed, contract, np.zeros(1, int))
            order = np.argsort(found.strain, kind="stable")
            self._estimated[state, step] = Exchanges(*(values[order] for values in vars(found).values()))
        return self._estimated[state, step]

    def _exchanged(self, state: Configuration, found: Exchanges, number: int) -> Configuration:
        return found.state_after(number, state, self._system.flow(state))

    def _neighbours(
        self, state: Configuration, step: int
    ) -> Iterator[tuple[tuple[float, int], Configuration]]:
        """The most promising states one exchange away, each after its estimated strain and its operations."""
        gear, flow = self._gear, self._system.flow(state)
        for spare in gear.ties(state, flow.closed).tolist():
            if gear.parallel(spare, flow.closed) and flow.supplied[gear.network.ends[spare, 0]]:
                closed = gear.switch(state, [spare])
                yield (self._try(closed)[step], self._operations(closed)), closed
        found = self._estimates(state, step)
        for number, estimate in enumerate(found.strain[: 4 * self._width].tolist()):
            other = self._exchanged(state, found, number)
            yield (estimate, self._operations(other)), other

    def _choose(self, switching_only: bool) -> Restoration:
        system, count = self._system, len(self._steps)
        states = sorted(self._strain, key=self._operations)
        strains = np.array([self._strain[state] for state in states])
        chosen, kva = strains.argmin(axis=0), self._steps.kva.copy()
        restored = [states[number] for number in chosen]
        needs_devices, moves = strains.min(axis=0) > 0, np.zeros(count, bool)
        for number in np.unique(chosen):
            own, flow = chosen == number, system.flow(states[number])
            kva[:, own] *= system.connected(flow)[:, None]
            needs_devices |= own & bool(flow.forest.formers)
            moves |= own & (self._stance[states[number]] > 0)
            if system.case.network.phases:
                needs_devices[own] = self._breaks_on_a_phase(states[number], kva[:, own], own)
        pairs = []
        for step in np.flatnonzero(needs_devices | moves).tolist():
            rivals = (
                self._rivals(states, strains[:, step], step) if strains[:, step].all() else [restored[step]]
            )
            has_new_island = bool(self._new_formers(rivals[0]))
            pairs += [(step, state) for state in rivals] * (
                len(rivals) > 1 or has_new_island or not switching_only
            )
        best = self._dispatch(pairs)
        # An island that cannot be held within the limits stays dark.
        dark = [
            (step, replace(own.state, lost=own.state.lost | lost))
            for step, own in best.items()
            if not own.within_limits and (lost := self._new_formers(own.state))
        ]
        best |= {step: own for step, own in self._dispatch(dark).items() if own.within_limits}
        within = np.ones(count, bool)
        for step, found in best.items():
            restored[step], kva[:, step], within[step] = found.state, found.kva, found.within_limits
        return Restoration([self._isolated] * count, restored, kva, within, needs_devices)

    def _breaks_on_a_phase(self, state: Configuration, kva: np.ndarray, steps: np.ndarray) -> np.ndarray:
        flow = self._system.after_outage(state)
        flowed, (bound, tolerance) = flow.solve(kva), flow.bounds(self._steps.contract[:, steps])
        return ~flowed.solved | (flow.values(flowed) > bound + KEPT * tolerance).any(axis=0)

    def _new_formers(self, state: Configuration) -> set[Key]:
        """The grid-forming units in the islands that the outage has made."""
        forest, usual = self._system.flow(state).forest, self._normal.forest
        return {
            (DEVICE, name)
            for name, node in self._gear.formers.items()
            if usual.on_grid[node] and forest.supplied[node] and not forest.on_grid[node]
        }

    def _rivals(self, states: list[Configuration], strains: np.ndarray, step: int) -> list[Configuration]:
        """The states that may leave least unserved, in the order of their operations."""
        fewest = {
            self._operations(states[number]): number
            for number in np.argsort(-strains, kind="stable").tolist()
        }
        nearly_best = np.argsort(strains, kind="stable")[: self._width // 2].tolist()
        room = self._steps.room[:, :, step]
        reach_kva = np.hypot(room[1] - room[0], room[3] - room[2]).sum()
        hopeful = strains <= max(RIVAL * strains.min(), reach_kva)
        return [states[number] for number in sorted({*fewest.values(), *nearly_best}) if hopeful[number]]

    def _dispatch(self, pairs: list[tuple[int, Configuration]]) -> dict[int, _Dispatched]:
        """For each step, the best of its states."""
        if not pairs:
            return {}
        system, columns = self._system, np.array([step for step, _ in pairs])
        steps = self._steps[columns]
        found, within_limits = redispatch(
            system, [state for _, state in pairs], steps, np.ones(len(pairs), bool)
        )
        weights = priority_weights(system.priority[system.is_load])
        unserved = weights @ (system.load_kw(steps.kva) - system.load_kw(found.kva))[system.is_load]
        best: dict[int, _Dispatched] = {}
        for column, (step, state) in enumerate(pairs):
            lacking = unserved[column] if within_limits[column] else found.lacking_kwh[column]
            own = _Dispatched(state, found.kva[:, column], bool(within_limits[column]), lacking)
            if step not in best or own.beats(best[step]):
                best[step] = own
        return best


def connections(
    system: SwitchedSystem, normal: SwitchedFlow, isolated: Configuration, nodes: np.ndarray
) -> list[Configuration]:
    """The ways to give each part that has lost its supply one tie: to a grid, or failing that to an island.

    Only parts with some of these `nodes` are worth an operation.
    """
    gear, flow = system.gear, system.flow(isolated)
    forest, ends = flow.forest, gear.network.ends
    lost_grid = set(forest.part[normal.forest.on_grid & ~forest.on_grid].tolist())
    neighbours: dict[int, list[tuple[int, int]]] = {}
    for tie in gear.ties(isolated, flow.closed).tolist():
        first, second = forest.part[ends[tie]].tolist()
        if first != second:
            neighbours.setdefault(first, []).append((second, tie))
            neighbours.setdefault(second, []).append((first, tie))
    islands = set(range(forest.grids, len(forest.slacks)))
    reached = islands - lost_grid  # those that were islands before stay so
    ties_of: dict[int, list[tuple[int, int]]] = {}
    for roots in (set(range(forest.grids)), islands):
        layer = roots - ties_of.keys()
        reached |= layer
        while layer:
            below = {other for part in layer for other, _ in neighbours.get(part, ()) if other not in reached}
            ties_of |= {
                part: [pair for pair in neighbours[part] if pair[0] in layer] for part in sorted(below)
            }
            reached, layer = reached | below, below
    used, found = set(forest.part[nodes].tolist()), []
    for choice in islice(product(*ties_of.values()), MAX_CONNECTIONS):
        needed, ties = set(used), []
        for part, (above, tie) in reversed(list(zip(ties_of, choice, strict=True))):
            if part in needed:  # an empty part gets a supply only to pass it on
                needed.add(above)
                ties.append(tie)
        found.append(gear.switch(isolated, ties))
    return list(dict.fromkeys(found))
