"""The envelopes of each step, what binds them, and whether they are safe on the true series."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socp_ems.studies.envelopes.equal_shares import UNLIMITED_KW, Fit, equal_shares
from socp_ems.studies.envelopes.greatest_total import greatest_total
from socp_ems.studies.envelopes.meter_room import LIMITS
from socp_ems.studies.envelopes.period import Period
from socp_ems.studies.envelopes.step import Step
from socp_ems.studies.envelopes.worst_case import highest, worst_points

logger = logging.getLogger(__name__)

WIDER, MIN_WIDER_KW = 1.02, 1e-3  # a direction is widened so, to see which limit breaks
MAX_AUDITS = 24
CAPS = ("max_export_kw", "max_import_kw")
BROKEN, REST, TOO_WIDE, DISAGREES = "broken", "may_break", "too_wide", "not_confirmed"


class Verdict(NamedTuple):
    """`problem` is empty if the envelopes are safe."""

    problem: str
    cause: str
    worst_kw: np.ndarray  # what each customer feeds at the worst point
    positions: np.ndarray  # of the regulators there


class Allocation(NamedTuple):
    """One step."""

    kw: np.ndarray  # (export, import) x customer
    binding: list[tuple[str, str]]  # the element and the limit, for each direction
    verdict: Verdict


def allocate(
    basis: Period, truth: Period, caps: np.ndarray, total: bool, on_step: Callable[[], None]
) -> list[Allocation]:
    """The envelopes come from `basis`, and are judged on `truth`. Those are the same without a forecast."""
    known: dict[bytes, tuple[Fit | None, list[tuple[str, str]]]] = {}
    judged: dict[tuple[bytes, bytes], Allocation] = {}
    allocations = []
    for number, time in enumerate(truth.added.times):
        if (key := basis.fingerprint(number)) not in known:
            known[key] = _envelopes(basis, number, caps, total)
        fit, binding = known[key]
        if (both := (key, truth.fingerprint(number))) not in judged:
            kw = 0 * caps if fit is None else fit.kw
            judged[both] = Allocation(
                kw, binding, _verdict(truth, number, kw, fit if basis is truth else None)
            )
        allocations.append(judged[both])
        logger.info("%s: %.1f kW of export and %.1f of import in all.", time, *allocations[-1].kw.sum(axis=1))
        on_step()
    return allocations


def _envelopes(
    period: Period, number: int, stated: np.ndarray, total: bool
) -> tuple[Fit | None, list[tuple[str, str]]]:
    """None where there is no room even for zero."""
    if breach := period.meter_breach(number, 0 * stated):
        return None, [breach[:2]] * 2
    step, caps = period.step(number, acting=False), np.minimum(stated, period.room(number))
    if step.holds and period.bands:
        step = period.step(number)
    if not step.holds:
        return None, [step.name(step.worst_limit(step.origin))] * 2
    fit = equal_shares(step, caps)
    if fit.worst.usage[0] > 1:
        return None, [step.name(fit.worst.limits[0])] * 2
    if total:
        fit = greatest_total(step, caps, fit)
    capped = [_cap(period, number, stated[side], caps[side], side) for side in range(2)]
    return fit, [_binding(step, fit, caps, side) or capped[side] for side in range(2)]


def _cap(period: Period, number: int, stated: np.ndarray, caps: np.ndarray, side: int) -> tuple[str, str]:
    """What holds back a direction that the network does not."""
    if not period.added.connected[:, number].any():
        return "grid", "outage"
    if (caps < stated).any():
        return "meters", LIMITS[side]
    return ("customers", CAPS[side]) if (caps < UNLIMITED_KW).any() else ("", "none")


def _binding(step: Step, fit: Fit, caps: np.ndarray, direction: int) -> tuple[str, str] | None:
    """The limit of the network that breaks first if this direction is widened. None if all are at their caps."""
    kw, own = fit.kw.copy(), caps[direction]
    if (kw[direction] >= np.minimum(own, UNLIMITED_KW / 2)).all():
        return None
    kw[direction] = np.minimum(WIDER * kw[direction] + MIN_WIDER_KW, own)
    found = highest(step, step.box(kw), np.hstack([fit.worst.patterns, step.usual_corners]))
    return step.name(found.limits[found.usage.argmax()])


def _verdict(period: Period, number: int, kw: np.ndarray, fit: Fit | None) -> Verdict:
    """`fit` is given if the envelopes were found on these very series."""
    step, point, problem = period.step(number, to_tolerance=True, acting=False), None, BROKEN
    if step.holds:
        step = period.step(number, to_tolerance=True) if period.bands else step
        problem = TOO_WIDE if kw.any() else REST
    if step.holds:
        box = step.box(kw)
        worst = fit.worst if fit else worst_points(step, box)
        point, problem = box.at(worst.patterns[:, :1])[:, 0], problem * bool(worst.usage[0] > 1)
    point = np.zeros(step.size) if point is None else point
    state = step.state(point[:, None])
    cause = step.breach(state) if problem else ""
    for own, at_meter in ((0 * kw, BROKEN), (kw, TOO_WIDE)):
        if not problem and (breach := period.meter_breach(number, own)):
            problem, cause = at_meter, breach[2]
    return Verdict(problem, cause, point[: step.customers], period.positions(state))


def audited(period: Period, allocations: list[Allocation]) -> tuple[list[Allocation], int, float | None]:
    """Solves the worst points of some steps again in pandapower or OpenDSS. With their number and voltage error."""
    added = period.added
    first = {
        id(own): number for number, own in reversed(list(enumerate(allocations))) if not own.verdict.problem
    }
    steps = np.array(sorted(first.values()), int)
    steps = steps[np.unique(np.linspace(0, len(steps) - 1, min(MAX_AUDITS, len(steps))).round().astype(int))]
    if not (len(steps) and len(added.case.network.branches)):
        return allocations, 0, None
    verdicts = [allocations[number].verdict for number in steps]
    kw = np.transpose([verdict.worst_kw for verdict in verdicts])
    kva = np.where(np.abs(kw) < UNLIMITED_KW / 2, kw, 0.0) - period.replaced_kva[:, steps]
    positions = np.reshape([verdict.positions for verdict in verdicts], (len(steps), -1)).T
    found = added.confirm(added.solve(steps, kva, positions, hold=True))
    doubted = {id(allocations[number]) for number in steps[~found.confirmed.to_numpy()]}
    cause = "the independent power flow differs from ours at the worst corner"
    allocations = [
        own._replace(verdict=own.verdict._replace(problem=DISAGREES, cause=cause))
        if id(own) in doubted
        else own
        for own in allocations
    ]
    error = found.voltage_error_pu.max()
    return allocations, len(steps), float(error) if np.isfinite(error) else None
