"""Tap changers and capacitor banks in the cone program.

At given positions, they only change coefficients. For a lower bound, the positions are relaxed to their convex hull:
with shares λ_k >= 0 that add up to 1, the state of each node that a device changes is a sum of states s_k, one for each
position k. Each s_k obeys its own position's equations, lies in the cone, and has its voltages within λ_k times their
limits. A whole λ gives the exact equations (Balas, 1985).
"""

from typing import NamedTuple

import numpy as np

from socp_ems.formulations.problem import Problem
from socp_ems.formulations.travel import Travel
from socp_ems.modelling.problem import ConicProblem, Row
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.limits import VOLTAGE_TOLERANCE_PU, Kind
from socp_ems.powerflow.regulation import Setting

ANY_VOLTAGE_PU = (0.5, 1.5)  # of a node without limits, such as a star point
ACTIVE, REACTIVE, DROP = range(3)


class Terms(NamedTuple):
    """What a setting adds to the left sides of the equations. Arrays are by term."""

    equation: np.ndarray  # ACTIVE or REACTIVE balance, or voltage DROP
    at: np.ndarray  # the node whose equation it is
    node: np.ndarray  # the node whose state it multiplies
    coefficients: np.ndarray  # (v, l, P, Q) x term x column
    devices: np.ndarray  # device x term: those that change it


def terms_of(feeder: Feeder, setting: Setting) -> Terms:
    regulation = feeder.regulation
    assert regulation
    edges, shunts, (up_v, up_j) = regulation.edges, regulation.nodes, feeder.edge_probes(setting)
    given_v, given_j = (
        probes[edges - feeder.slacks].by_column for probes in (feeder.from_voltage, feeder.from_current)
    )
    leaving, above = (
        up_v.times_conjugate(up_j) - given_v.times_conjugate(given_j),
        feeder.from_node[edges - feeder.slacks],
    )
    taken, own = np.zeros((4, *setting.shunt.shape), complex), np.diag(regulation.largest_shunt > 0)
    taken[0] = setting.shunt.conj()
    return Terms(
        np.repeat([ACTIVE, REACTIVE, DROP, ACTIVE, REACTIVE], [len(edges)] * 3 + [len(shunts)] * 2),
        np.concatenate([above, above, edges, shunts, shunts]),
        np.concatenate([edges, edges, edges, shunts, shunts]),
        np.hstack([-leaving.real, -leaving.imag, up_v.squares - given_v.squares, -taken.real, -taken.imag]),
        np.hstack([regulation.moves] * 3 + [own] * 2),
    )


def can_relax(feeder: Feeder) -> bool:
    """Not if two devices change one edge, as separate controllers of parallel transformers do."""
    return bool(feeder.regulation and feeder.regulation.moves.sum(axis=0).max(initial=0) <= 1)


def fixed_limits(problem: Problem) -> np.ndarray:
    """By limit: whether it reads the same from a node's state at all positions. The relaxation has only those."""
    probes = problem.system.balanced.probes_at(_all_positions(problem)[1])
    alpha, beta = (np.abs(part - part[:, :1]).max(axis=1) for part in (probes.alpha, probes.beta))
    return np.maximum(alpha, beta) <= 1e-9 * (np.abs(probes.alpha) + np.abs(probes.beta))[:, 0]


def relax_positions(
    conic: ConicProblem, problem: Problem, columns: np.ndarray, units: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """`columns` and `units` are those of each node's state, and `rows` is equation x node x step.

    Returns the columns of the mean positions Σ k λ_k, device x step.
    """
    feeder, travel, steps = problem.system.balanced.feeder, problem.travel, len(problem.window)
    assert travel and feeder.regulation
    positions, setting = _all_positions(problem)
    terms, v_above, v_range = (
        terms_of(feeder, setting),
        feeder.edge_probes(setting)[0].squares,
        _v_range(problem),
    )
    means = conic.add_columns(np.zeros((len(positions), steps)))
    for device, count in enumerate(travel.high - travel.low + 1):
        shares = conic.add_columns(np.zeros((count, steps)))
        conic.bound(shares, 0.0, None)
        conic.put(conic.add_rows(np.ones(steps), Row.ZERO), shares, 1.0)
        mean = conic.add_rows(np.zeros(steps), Row.ZERO)
        conic.put(mean, shares, 1.0 * positions[device, :count, None])
        conic.put(mean, means[device], -1.0)
        _charge_moves(conic, travel, device, means[device])
        for node in np.unique(terms.node[terms.devices[device]]):
            edge = np.flatnonzero((feeder.regulation.edges == node) & feeder.regulation.moves[device])
            parts = 4 if len(edge) else 1  # a shunt needs v alone
            states, unit = conic.add_columns(np.zeros((parts, count, steps))), units[:parts, node, None]
            total = conic.add_rows(np.zeros((parts, 1, steps)), Row.ZERO)
            conic.put(total, states, 1.0)
            conic.put(total[:, 0], columns[:parts, node], -1.0)
            for term in np.flatnonzero(terms.devices[device] & (terms.node == node)):
                row = rows[terms.equation[term], terms.at[term]]
                conic.put(row, states, unit * terms.coefficients[:parts, term, :count, None])
            _keep_within(conic, shares, states[:1], np.ones(1), v_range[:, node])
            if len(edge):
                above = feeder.from_node[node - feeder.slacks]
                _keep_within(
                    conic, shares, states, unit * v_above[:, edge[0], :count, None], v_range[:, above]
                )
                _keep_in_cone(conic, states)
    return means


def _all_positions(problem: Problem) -> tuple[np.ndarray, Setting]:
    """Column k has each device at its k-th position, or at its last."""
    travel, regulation = problem.travel, problem.system.balanced.feeder.regulation
    assert travel and regulation
    positions = np.minimum(
        travel.low[:, None] + np.arange((travel.high - travel.low).max() + 1), travel.high[:, None]
    )
    return positions, regulation.at(positions - regulation.initial[:, None])


def _v_range(problem: Problem) -> np.ndarray:
    """(least, most) x node: the squared voltages that a secure schedule can have."""
    limits, feeder = problem.system.balanced, problem.system.balanced.feeder
    ends = np.repeat(np.array(ANY_VOLTAGE_PU)[:, None], feeder.size, axis=1)
    own = (limits.probes.alpha == 1) & (limits.probes.beta == 0)
    stated = limits.sign * (problem.bounds.bound.max(axis=1) + VOLTAGE_TOLERANCE_PU)
    for end, kind, tighten in zip(ends, (Kind.MIN_VM, Kind.MAX_VM), (np.maximum, np.minimum), strict=True):
        chosen = own & (limits.kind == kind)
        tighten.at(end, limits.probes.node[chosen], stated[chosen])
    given = np.setdiff1d(np.arange(feeder.slacks), feeder.floating_sources)
    ends[:, given] = np.abs(feeder.source[given])
    return ends**2


def _keep_within(
    conic: ConicProblem, shares: np.ndarray, states: np.ndarray, weights: np.ndarray, ends: np.ndarray
) -> None:
    """λ least <= weights . state <= λ most."""
    sides = (
        [(1.0, ends[1], Row.ZERO)]
        if ends[0] == ends[1]
        else zip((-1, 1), ends, [Row.NONNEGATIVE] * 2, strict=True)
    )
    for sign, end, kind in sides:
        rows = conic.add_rows(np.zeros(shares.shape), kind)
        conic.put(rows, states, sign * weights)
        conic.put(rows, shares, -sign * end)


def _keep_in_cone(conic: ConicProblem, states: np.ndarray) -> None:
    """|(v - l, 2P, 2Q)| <= v + l."""
    v, ell, p, q = states
    rows = conic.add_rows(np.zeros((*v.shape, 4)), np.array([Row.HEAD, *[Row.TAIL] * 3]))
    for row, columns, weight in ((0, v, 1), (0, ell, 1), (1, v, 1), (1, ell, -1), (2, p, 2), (3, q, 2)):
        conic.put(rows[:, :, row], columns, -float(weight))


def _charge_moves(conic: ConicProblem, travel: Travel, device: int, position: np.ndarray) -> None:
    """moves[t] >= |n[t] - n[t-1]|."""
    moves = conic.add_columns(np.full(len(position), travel.price[device]))
    for sign in (-1.0, 1.0):
        rows = conic.add_rows(sign * travel.start[device] * (np.arange(len(position)) == 0))
        conic.put(rows, position, sign)
        conic.put(rows[1:], position[:-1], -sign)
        conic.put(rows, moves, -1.0)
    conic.bound(moves, None, travel.may_move[device] * (1.0 + travel.high[device] - travel.low[device]))
    if np.isfinite(allowance := travel.allowance[device]).all():
        conic.put(conic.add_rows(allowance)[travel.day], moves, 1.0)
