"""The envelopes with the greatest sum, by cutting planes from equal shares.

A limit with the usage u and the slopes g at a point y gives a row of a linear programme that covers the whole box:

    u - g y + Σ (max(g, 0) up + max(-g, 0) down) <= 1

Each answer is scaled until it is safe in the AC flow, and the limits that come near there give further rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from socp_ems.studies.envelopes.equal_shares import UNLIMITED_KW, Fit, largest
from socp_ems.studies.envelopes.step import Step
from socp_ems.studies.envelopes.worst_case import Suspects, unlike_limits

MAX_ROUNDS = 40
MIN_GAIN = 1e-3  # of the total
ROWS_FROM = 0.5  # the usage from which a limit gives a row
SHORTFALL_WEIGHT = 20.0  # of each kW that a direction has less in all than with equal shares
ABOVE_EQUAL = 1.002  # scaling takes a little off each answer
SHRINK = 0.7


class Rows(NamedTuple):
    """usage = offset + weights . (export and import of each customer)"""

    limits: np.ndarray
    offset: np.ndarray
    weights: np.ndarray


def greatest_total(step: Step, caps: np.ndarray, equal: Fit) -> Fit:
    """The sum is that of export and import. Neither gets less in all than with equal shares."""
    free = _never_limited(step, caps, equal.kw)
    caps, best = np.where(free, 0.0, caps), Fit(equal.kw * ~free, equal.worst)
    floors = ABOVE_EQUAL * best.kw.sum(axis=1)

    def merit(kw: np.ndarray) -> float:
        return kw.sum() - SHORTFALL_WEIGHT * np.maximum(floors - kw.sum(axis=1), 0.0).sum()

    rows, latest = Rows(np.zeros(0, int), np.zeros(0), np.zeros((0, caps.size))), best
    radius = np.maximum(floors, 0.1 * floors.sum())[:, None]
    for _ in range(MAX_ROUNDS if floors.any() else 0):
        rows = _with_rows_at(step, latest, rows)
        wanted = _planned(rows, np.maximum(best.kw - radius, 0.0), np.minimum(best.kw + radius, caps), floors)
        if wanted is None or merit(wanted) - merit(best.kw) <= MIN_GAIN * best.kw.sum():
            break
        latest = largest(step, wanted, caps, latest.worst, 1.0, thorough=False)
        if merit(latest.kw) > merit(best.kw):
            best = latest
        else:
            radius = SHRINK * np.minimum(radius, np.abs(wanted - best.kw).max())
    if best.worst is not equal.worst:
        best = largest(step, best.kw, caps, best.worst, 1.0)
    if merit(best.kw) < merit(equal.kw * ~free):
        best = equal
    return Fit(np.where(free, UNLIMITED_KW, best.kw), best.worst)


def _never_limited(step: Step, caps: np.ndarray, equal_kw: np.ndarray) -> np.ndarray:
    """Such as a customer at the grid's own bus, without any contract. It would swamp the sum."""
    free, slopes = equal_kw >= UNLIMITED_KW, step.linear.slopes.real[:, : step.customers]
    for direction, sign in enumerate((1.0, -1.0)):
        faint = (sign * slopes).max(axis=0, initial=0.0) * equal_kw.sum() < 0.01
        for customer in np.flatnonzero(faint & (caps[direction] >= UNLIMITED_KW)):
            point = sign * UNLIMITED_KW * (np.arange(step.size) == customer)
            free[direction, customer] = step.usage(point[:, None]).max() < 0.01
    return free


def _with_rows_at(step: Step, fit: Fit, old: Rows) -> Rows:
    box = step.box(fit.kw)
    points = box.at(np.hstack([fit.worst.patterns, Suspects(step, box).patterns]))
    usage = step.usage(points)[:-1]
    where, usage = usage.argmax(axis=1), usage.max(axis=1)
    limits = unlike_limits(step, box, usage, ROWS_FROM)
    # A tangent overstates a concave limit elsewhere, and would block the way. It is replaced, or else lowered.
    stated = old.offset + old.weights @ fit.kw.ravel()
    too_high = (stated > 0.99) * np.maximum(stated - usage[old.limits], 0.0)
    kept = ~((too_high > 0) & np.isin(old.limits, limits))
    old = Rows(old.limits[kept], (old.offset - too_high)[kept], old.weights[kept])
    if not len(limits):
        return old
    points = points[:, where[limits]]
    slopes = step.slopes(points, limits)
    own, others = np.split(slopes, [step.customers])
    new = Rows(
        limits,
        np.minimum(usage[limits] - (slopes * points).sum(axis=0) + np.abs(others).sum(axis=0), 1.0),
        np.maximum(np.vstack([own, -own]), 0.0).T,
    )
    # These envelopes are safe, whatever a slope promises at another corner.
    new = new._replace(offset=np.minimum(new.offset, 1 - new.weights @ fit.kw.ravel()))
    return Rows(*map(np.concatenate, zip(old, new, strict=True)))


def _planned(rows: Rows, low: np.ndarray, high: np.ndarray, floors: np.ndarray) -> np.ndarray | None:
    """The variables are the envelopes, and then each direction's shortfall."""
    unit = floors.sum() / low.size  # so that they are near 1
    totals = np.hstack([np.kron(np.eye(2), np.ones(low.shape[1])), np.eye(2)])
    found = linprog(
        np.append(-np.ones(low.size), [SHORTFALL_WEIGHT] * 2),
        np.vstack([np.pad(unit * rows.weights, ((0, 0), (0, 2))), -totals]),
        np.append(1 - rows.offset, -floors / unit),
        bounds=[*zip(low.ravel() / unit, high.ravel() / unit, strict=True), *[(0, None)] * 2],
    )
    return np.clip(unit * found.x[:-2].reshape(low.shape), low, high) if found.success else None
