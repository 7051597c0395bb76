"""Capability curves: the reactive power that a unit can give at each active power.

A curve is a list of points (kW, least kvar, most kvar) in rising order of kW, joined by straight lines. Two
points at the same kW make a jump. The region between the two sides need not be convex, so it is cut along P
into convex parts, and a plan takes one of them in each step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.view import View
from socp_ems.modelling.model import Expression

Curve = tuple[tuple[float, float, float], ...]
Line = tuple[float, float]  # Q = slope P + intercept

EDGE_SHARE = 1e-5  # of the curve's size: a setpoint this near to a part counts as within it


@dataclass(frozen=True)
class Part:
    """A range of P in which Q lies above each of the `lower` lines and below each of the `upper` ones."""

    p_kw: tuple[float, float]
    lower: tuple[Line, ...]
    upper: tuple[Line, ...]

    def kvar_range(self, p_kw: float) -> tuple[float, float]:
        low, high = ([slope * p_kw + at_zero for slope, at_zero in side] for side in (self.lower, self.upper))
        return max(low), min(high)


def kvar_range(curve: Curve, p_kw: Any) -> tuple[Any, Any]:
    """The least and the most Q at each P. Beyond the curve, its end points hold."""
    p, low, high = np.array(curve).T
    return np.interp(p_kw, p, low), np.interp(p_kw, p, high)


def between(curve: Curve, first_kw: float, last_kw: float) -> Curve:
    """The curve, cut or continued so that it runs from `first_kw` to `last_kw`."""
    first, last = ((p, *map(float, kvar_range(curve, p))) for p in (first_kw, last_kw))
    inner = [point for point in curve if first_kw < point[0] <= last_kw]
    return tuple(dict.fromkeys([first, *inner, last]))  # type: ignore[list-item]


@lru_cache(maxsize=1024)
def convex_parts(curve: Curve) -> tuple[Part, ...]:
    parts: list[Part] = []
    joined = False  # whether the next segment starts where the last one ended
    for start, end in pairwise(curve):
        if start[0] == end[0]:
            joined = joined and start == end
            continue
        lower, upper = (_line(start[0], start[side], end[0], end[side]) for side in (1, 2))
        if joined and lower[0] >= parts[-1].lower[-1][0] - 1e-9 and upper[0] <= parts[-1].upper[-1][0] + 1e-9:
            last = parts.pop()
            parts.append(Part((last.p_kw[0], end[0]), (*last.lower, lower), (*last.upper, upper)))
        else:
            parts.append(Part((start[0], end[0]), (lower,), (upper,)))
        joined = True
    if not (parts and joined):  # a single point, or a jump at the very end
        p_kw, low, high = curve[-1]
        parts.append(Part((p_kw, p_kw), ((0.0, low),), ((0.0, high),)))
    return tuple(parts)


def _line(first_kw: float, first_kvar: float, last_kw: float, last_kvar: float) -> Line:
    slope = (last_kvar - first_kvar) / (last_kw - first_kw)
    return slope, first_kvar - slope * first_kw


def parts_within(curve: Curve, p_kw: tuple[float, float]) -> list[Part]:
    """The parts that this range of P reaches."""
    return [part for part in convex_parts(curve) if part.p_kw[0] <= p_kw[1] and p_kw[0] <= part.p_kw[1]]


def nearest_part(parts: list[Part], p_kw: float, q_kvar: float) -> Part:
    """The part that holds this P. Where two meet, it is the one that comes nearer to this Q."""
    edge = EDGE_SHARE * max(abs(parts[0].p_kw[0]), abs(parts[-1].p_kw[1]))

    def distance(part: Part) -> tuple[float, float]:
        low, high = part.kvar_range(p_kw)
        outside_kw = max(part.p_kw[0] - p_kw, p_kw - part.p_kw[1], edge)
        return outside_kw, max(low - q_kvar, q_kvar - high, 0.0)

    return min(parts, key=distance)


def keep_within(
    builder: ModelBuilder,
    curve: Curve,
    p_kw: Expression,
    q_kvar: Expression,
    range_kw: Callable[[View], tuple[np.ndarray, np.ndarray]],
    on: Any = 1.0,
) -> None:
    """(P, Q) = Σ (P_k, Q_k), where (P_k, Q_k) lies in z_k times part k, and Σ z_k = `on` for binary z_k.

    This is the convex hull of the parts. A convex curve has one part, and needs no binary.
    """
    parts = convex_parts(curve)
    if len(parts) == 1:
        _keep_between_lines(builder, parts[0], p_kw, q_kvar, on)
        return
    size = float(np.abs(curve).max())
    chosen = [builder.on_off() for _ in parts]
    active, reactive = ([builder.variable(size) for _ in parts] for _ in range(2))
    builder.require(sum(chosen) == on, sum(active) == p_kw, sum(reactive) == q_kvar)
    for part, z, p, q in zip(parts, chosen, active, reactive, strict=True):
        first, last = part.p_kw
        builder.require(
            p >= builder.times(lambda view, kw=first: np.maximum(range_kw(view)[0], kw), z),  # type: ignore[misc]
            p <= builder.times(lambda view, kw=last: np.minimum(range_kw(view)[1], kw), z),  # type: ignore[misc]
        )
        _keep_between_lines(builder, part, p, q, z)


def _keep_between_lines(
    builder: ModelBuilder, part: Part, p_kw: Expression, q_kvar: Expression, share: Any
) -> None:
    for sign, lines in ((-1, part.lower), (1, part.upper)):
        for slope, at_zero in dict.fromkeys(lines):
            builder.require(sign / math.hypot(1, slope) * (q_kvar - slope * p_kw - at_zero * share) <= 0)
