"""What devices do, and what load is shed, to keep the limits after an outage.

    minimise    Σ Δt (weight x load shed + generation tripped) + a little for each device's move
    subject to  the limits, linearised about an AC flow
                each backup's range of P and Q, and its rating
                soc_min <= soc[t] <= soc_max, along each chain of steps

It is solved again about the AC flow of its answer, until that keeps the limits and the answer stands still.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from socp_ems.devices.base import ROUNDING_KW
from socp_ems.errors import SolverError
from socp_ems.formulations.emergency import Dispatch, EmergencyProgram, Linearised
from socp_ems.modelling.conic import ConicSolver
from socp_ems.network.switching import Configuration
from socp_ems.optimization.switching.exchanges import KEPT
from socp_ems.powerflow.limits import Kind
from socp_ems.system.after_outage import AfterOutage
from socp_ems.system.operation import Operation
from socp_ems.system.switched import SwitchedSystem

MAX_ROUNDS = 25
MAX_HALVINGS = 10
SETTLED = 1e-4  # of the objective
FIRST_DAMPING = 0.05  # loads that act almost alike would be shed by turns for ever
FREE_ROUNDS = 2  # in which a generator may feed less than its minimum


@dataclass
class _Group:
    """The columns that share a configuration."""

    flow: AfterOutage
    columns: np.ndarray
    bound: np.ndarray
    tolerance: np.ndarray
    limits: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # the working set
    state: Any = None
    over: np.ndarray = field(default_factory=lambda: np.zeros(0))  # value - bound, in that state


def redispatch(
    system: SwitchedSystem,
    states: list[Configuration],
    steps: Operation,
    begins: np.ndarray,
    coarse: bool = False,
    any_charge: bool = False,
    leeway: float = 0.0,
) -> tuple[Dispatch, np.ndarray]:
    """Each column has its state. A chain `begins` at the columns that are marked, from the charge that they have.

    If `coarse`, all load is shed in one proportion, which is enough to tell whether any must be. With `any_charge`,
    stores start as suits them best. Limits may be passed by `leeway` times their tolerance.

    Returns also, by column, whether the AC flow keeps the limits.
    """
    groups, connected = [], np.zeros(steps.kva.shape, bool)
    holders = np.zeros((len(system.backups), len(steps)), bool)
    for state in dict.fromkeys(states):
        columns, flow = np.flatnonzero([own == state for own in states]), system.after_outage(state)
        bound, tolerance = flow.bounds(steps.contract[:, columns])
        groups.append(_Group(flow, columns, bound + leeway * tolerance, tolerance))
        connected[:, columns] = system.connected(switched := system.flow(state))[:, None]
        holders[:, columns] = np.isin([device.name for device in system.backups], switched.forest.formers)[
            :, None
        ]
    program = EmergencyProgram(system, steps, connected, begins, coarse, any_charge)
    program.keep_running(holders)
    solver, found, priced = ConicSolver(), program.as_planned(), list[_Group]()
    safe = np.zeros(steps.kva.shape, complex)  # powers that have a flow
    for round_ in range(MAX_ROUNDS + 1):
        kva, excess = _flow_near(groups, found.kva, safe)
        excess[(kva != found.kva).any(axis=0) | program.is_below_minimum(kva).any(axis=0)] = np.inf
        # What a limit is off its bound, at its price, is what the linearisation got wrong.
        error = sum(
            np.abs(g.over[g.limits][own > 0]) @ own[own > 0]
            for g, own in zip(priced, found.prices, strict=True)
        )
        settled = error <= SETTLED * found.lacking_kwh.sum() + ROUNDING_KW
        mended = (excess <= KEPT) | (found.is_beyond & (round_ > FREE_ROUNDS) & (excess < np.inf))
        if (round_ and settled and mended.all()) or round_ == MAX_ROUNDS:
            break
        if round_ >= FREE_ROUNDS:
            program.round_to_minimum(kva)
        parts = [_linearised(group, every=round_ > 2 * FREE_ROUNDS) for group in groups]
        try:
            damping = FIRST_DAMPING * 2.0 ** min(round_ - 1, 10) if round_ else 0.0
            found = program.solve(solver, kva, [part for part in parts if len(part.bound)], damping)
        except SolverError:
            if not round_:
                raise
            break
        safe, priced = kva, [group for group in groups if len(group.limits)]
    return found, excess <= 1 - leeway - KEPT / 3


def _flow_near(groups: list[_Group], kva: np.ndarray, safe: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the voltage collapses, go half the way to `safe`. Returns the powers, and the excess in tolerances."""
    kva, excess = kva.copy(), np.zeros(kva.shape[1])
    for group in groups:
        own, start = group.columns, group.state if group.state and group.state.solved.all() else None
        for _ in range(MAX_HALVINGS):
            group.state = state = group.flow.solve(kva[:, own], start)
            if state.solved.all():
                break
            collapsed = own[~state.solved]
            kva[:, collapsed] = (kva[:, collapsed] + safe[:, collapsed]) / 2
        group.over = group.flow.values(state) - group.bound
        excess[own] = np.where(state.solved, (group.over / group.tolerance).max(axis=0, initial=0.0), np.inf)
    return kva, excess


def _linearised(group: _Group, every: bool) -> Linearised:
    """The working set gains each column's worst limit of each kind, which mostly holds its neighbours too."""
    flow, over = group.flow, np.nan_to_num(group.over / group.tolerance, nan=-np.inf)
    over[group.limits] = -np.inf
    broken = np.flatnonzero((over > KEPT / 3).any(axis=1))
    kinds = [broken[flow.kind[broken] == kind] for kind in np.unique(flow.kind[broken])]
    added = kinds if every else [own[over[own].argmax(axis=0)] for own in kinds]
    group.limits = limits = np.unique(np.concatenate([group.limits, flow.balances, *added]))
    value, slope = flow.values(group.state)[limits], flow.slopes(group.state, limits)
    return Linearised(group.columns, value, slope, group.bound[limits], flow.kind[limits] == Kind.LOADING)
