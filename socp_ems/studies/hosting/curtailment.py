"""The capacity where a share of the added energy may be curtailed.

Each step t allows a size of room[t]. A size s gives shape[t] min(s, room[t]), and so loses the share

    c(s) = Σ e[t] max(1 - room[t] / s, 0) / Σ e[t],    e[t] = shape[t] Δt.

That rises with s. The capacity is the s at which it reaches the share that is allowed.
"""

import numpy as np

from socp_ems.studies.hosting.crossing import MAX_KW, Crossing
from socp_ems.studies.hosting.steps_apart import StepsApart
from socp_ems.studies.hosting.steps_in_turn import StepsInTurn, played
from socp_ems.studies.hosting.trials import Trials

MAX_ROUNDS = 20


def with_curtailment(
    trials: Trials, candidates: np.ndarray, search: StepsApart | StepsInTurn, firm: Crossing
) -> tuple[Crossing, np.ndarray]:
    """Also the size that is in use, step x candidate. `firm` is the capacity without curtailment."""
    energy, allowed = trials.shape * trials.added.hours, trials.question.options.curtailment
    ceiling = np.clip(1.5 * firm.kw / (1 - allowed), 1.0, MAX_KW)  # no room above the capacity matters
    while True:
        rooms = search.rooms(ceiling)
        kw = _largest(rooms.kw, energy, allowed, ceiling)
        if not (higher := (kw >= ceiling) & (ceiling < MAX_KW)).any():
            break
        ceiling = np.where(higher, np.minimum(4 * ceiling, MAX_KW), ceiling)

    holds = np.ones(len(kw), bool)
    for attempt in range(MAX_ROUNDS if trials.added.regulated else 0):
        # The curtailed power leaves the regulators elsewhere than the rooms took them to be.
        assert isinstance(search, StepsInTurn)
        path, shares = played(trials, candidates, trials.shape[:, None] * np.minimum(kw, rooms.kw))
        if (holds := shares.max(axis=0) <= 1).all() or attempt == MAX_ROUNDS - 1:
            break
        np.minimum(rooms.kw, kw, out=rooms.kw, where=shares > 1)
        search.narrow(rooms, (shares > 1) & (trials.shape > 0)[:, None], path)
        lower = _largest(rooms.kw, energy, allowed, kw)
        # No curtailment mends a step that breaks a limit through the position that it inherits.
        kw = np.where(~holds & (lower == kw), 0.98 * kw, lower)

    own, step = np.arange(len(kw)), rooms.kw.argmin(axis=0)
    gains = holds & (kw > firm.kw) & (rooms.row[step, own] >= 0) | (kw >= MAX_KW)
    found = Crossing(kw, np.where(kw >= MAX_KW, -1, rooms.row[step, own]), step)
    found = Crossing(*(np.where(gains, *parts) for parts in zip(found, firm, strict=True)))
    return found, np.where(gains, np.minimum(kw, rooms.kw), firm.kw)


def _largest(rooms_kw: np.ndarray, energy: np.ndarray, allowed: float, ceiling_kw: np.ndarray) -> np.ndarray:
    """With the k lowest rooms in force, c(s) = allowed is linear in 1 / s. The true root is the least of those."""
    order = np.argsort(rooms_kw, axis=0)
    energies = energy[order] / energy.sum()
    kept = np.cumsum(energies * np.take_along_axis(rooms_kw, order, axis=0), axis=0)
    beyond = np.cumsum(energies, axis=0) - allowed
    roots = np.divide(kept, beyond, out=np.full(kept.shape, np.inf), where=beyond > 1e-12)
    return np.minimum(roots.min(axis=0), ceiling_kw)
