"""The order in which to go from one state of the switches to another, so that nobody is cut off."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.network.switching import Configuration, Key
from socp_ems.optimization.switching.exchanges import strain
from socp_ems.system.operation import Operation
from socp_ems.system.switched import SwitchedSystem


@dataclass(frozen=True)
class Switching:
    """One operation, and the network after it."""

    switch: Key
    closes: bool
    max_loading_percent: float
    within_limits: bool


def switching_order(system: SwitchedSystem, now: Operation, target: Configuration) -> list[Switching]:
    """Make before break: a switch opens only once another feeds what lies behind it.

    So at most one further loop is closed at a time. Of the ties, that one closes next which strains least in `now`.
    """
    gear, done = system.gear, list[Switching]()
    state = replace(gear.normal, positions=tuple(now.positions[:, 0].tolist()))
    needed = system.flow(replace(state, open=target.open)).supplied

    def after(state: Configuration, switch: Key) -> tuple[float, Switching, Configuration]:
        flow = system.flow(moved := replace(state, open=state.open ^ {switch}))
        flowed = flow.solve(system.demand(now.kva))
        loading = float(np.abs(flow.loading(flowed)).max(initial=0.0)) if flowed.solved.all() else np.nan
        strained = float(strain(flow, flowed, now.contract)[0])
        return strained, Switching(switch, switch in state.open, loading, not strained), moved

    def harmless(state: Configuration) -> Iterator[Key]:
        fed = system.flow(state).supplied & needed
        for switch in sorted(target.open - state.open):
            if system.flow(replace(state, open=state.open | {switch})).supplied[fed].all():
                yield switch

    while state.open != target.open:
        choices = list(harmless(state)) or sorted(state.open - target.open)
        _, step, state = min((after(state, switch) for switch in choices), key=lambda trial: trial[0])
        done.append(step)
    return done
