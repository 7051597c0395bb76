"""The feeder in one step, as a function of a point in the box.

The coordinates of a point are the kW that each customer feeds, then each uncertain load or plant, and then each
regulator's place in its band. All but the customers' run from -1 to 1.

The *usage* of a limit is the share of its room that a point takes: 0 at the origin, and 1 at the limit.
"""

from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from socp_ems.network.matrices import incidence
from socp_ems.powerflow.limits import NAMES, Bounds, Kind
from socp_ems.powerflow.solver import Flow
from socp_ems.studies.envelopes.bands import Bands, Effects
from socp_ems.studies.envelopes.box import Box, LinearLimits, corner_for
from socp_ems.system.power_system import PowerSystem

BATCH_ENTRIES = 400_000  # limit x column
NUDGE_SHARE, MIN_NUDGE_KW = 1e-3, 0.1  # the difference that gives a slope: of the feeder's load, and at least
NUDGE_OF_ERROR = 0.1
NEARBY, MAX_DIFFERENCES = 0.15, 16
MAX_TAP_ROUNDS = 12
# In tolerances. Envelopes keep a little clear of each limit, so that another power flow finds it kept too.
CLEARANCE, CLEARANCE_SHARE, NOISE = 0.1, 0.002, 1e-3


class Coordinates(NamedTuple):
    """One unit of each adds this per-unit `demand` at its `terminal`. The first `customers` are those."""

    terminal: np.ndarray
    demand: np.ndarray
    customers: int


class State(NamedTuple):
    """Some points in the AC flow. That has whole positions, from which the regulators still make `moves`."""

    demand: np.ndarray
    flow: Flow
    values: np.ndarray
    moves: np.ndarray | None = None
    effects: Effects | None = None


class Step:
    def __init__(
        self,
        system: PowerSystem,
        demand: np.ndarray,
        bounds: Bounds,
        coordinates: Coordinates,
        bands: Bands | None,
        to_tolerance: bool = False,
    ) -> None:
        """`demand` is that at the origin. With `to_tolerance`, the room ends where the verdict sees a violation."""
        self._system, self._demand, self._coordinates, self.bands = system, demand, coordinates, bands
        self.customers, self._powers = coordinates.customers, len(coordinates.terminal)
        self.size = self._powers + len(bands or ())
        self._to_demand = incidence(coordinates.terminal, len(demand))
        self.limits = np.flatnonzero(np.isfinite(bounds.bound))
        self._bound, self._tolerance = bounds.bound[self.limits], bounds.tolerance[self.limits]
        self._batch = max(BATCH_ENTRIES // len(system.limits), 16)
        self._differences: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MAX_DIFFERENCES)
        self.origin = self.state(np.zeros((self.size, 1)))
        with np.errstate(invalid="ignore"):
            excess = (self.origin.values[:, 0] - self._bound) / self._tolerance
        self.holds = bool(self.origin.flow.solved[0] and (excess <= 1).all())
        allowed = np.maximum(excess, np.clip(CLEARANCE_SHARE * excess, -CLEARANCE, 0.0)) + NOISE
        self._room = self._tolerance * np.maximum((1.0 if to_tolerance else allowed) - excess, NOISE)

    def box(self, kw: np.ndarray) -> Box:
        """`kw` holds the export and the import of each customer."""
        return Box(*np.pad(kw, ((0, 0), (0, self.size - self.customers)), constant_values=1.0))

    def name(self, limit: int) -> tuple[str, str]:
        """The element and the limit of a row of `usage`."""
        if limit == len(self.limits):
            return "network", "power_flow"
        limits, row = self._system.limits, self.limits[limit]
        return limits.element[row], str(NAMES[limits.kind[row]])

    def worst_limit(self, state: State) -> int:
        """The one that is furthest beyond its bound in the first column."""
        if not state.flow.solved[0]:
            return len(self.limits)
        return int(((state.values[:, 0] - self._bound) / self._tolerance).argmax())

    def breach(self, state: State) -> str:
        """That limit in words."""
        if (worst := self.worst_limit(state)) == len(self.limits):
            return "the power flow has no solution"
        (element, limit), sign = self.name(worst), self._system.limits.sign[self.limits[worst]]
        value, bound = sign * state.values[worst, 0], sign * self._bound[worst]
        return f"{element} has {value:z.5g} against its {limit} of {bound:z.5g}"

    def usage(self, points: np.ndarray) -> np.ndarray:
        """Limit x column. The last row is infinite where the flow has no solution, and stands for that."""
        usage = np.full((len(self.limits) + 1, points.shape[1]), -np.inf)
        for part in self._batches(points.shape[1]):
            state = self.state(points[:, part])
            with np.errstate(all="ignore"):
                own = (state.values - self.origin.values) / self._room[:, None]
            usage[:-1, part] = np.where(state.flow.solved, own, -np.inf)
            usage[-1, part] = np.where(state.flow.solved, -np.inf, np.inf)
        return usage

    def slopes(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Coordinate x column: of the usage of one limit at each point."""
        if self.bands:  # the adjoint holds the positions, and would miss how the regulators answer
            pairs = zip(points.T, limits, strict=True)
            return np.array([self._slopes_near(point)[limit] for point, limit in pairs]).T
        system, (terminal, unit, _) = self._system, self._coordinates
        demand, flow = self.state(points)[:2]
        with np.errstate(all="ignore"):
            columns, weights = np.arange(len(limits)), 1 / self._room[limits]
            gradient = system.limits.gradient(flow, self.limits[limits], columns, weights)
            at_nodes = system.power_flow.adjoint(demand, flow, gradient, 1e-5)
        terminals, change = system.feeder.terminals, np.repeat(unit[:, None], len(limits), axis=1)
        if terminals.voltage_dependent:
            change = terminals.moved(demand, np.abs(flow.voltage), change, terminal)
        return np.nan_to_num((at_nodes[terminals.node[terminal]] * change).real)

    def _slopes_near(self, point: np.ndarray) -> np.ndarray:
        """Limit x coordinate. Differences take a flow for each coordinate, so those at a nearby point will do."""
        power = np.abs(self._coordinates.demand) * point[: self._powers]
        for known, slopes in self._differences:
            if np.abs(power - known).sum() <= NEARBY * np.abs(power).sum():
                return slopes
        slopes = self._linearised(point)[0].slopes.real.astype(np.float32)
        self._differences.appendleft((power, slopes))
        return slopes

    @property
    def linear(self) -> LinearLimits:
        return self._at_origin[0]

    @cached_property
    def usual_corners(self) -> np.ndarray:
        """All export and all import, and the corners that drive each regulator to an end of its range."""
        feeds = np.pad(
            corner_for(-self._coordinates.demand.real), (0, self.size - self._powers), constant_values=1
        )
        corners = np.vstack([feeds, corner_for(self._at_origin[1])]).T
        return np.unique(np.hstack([corners, -corners]), axis=1)

    @cached_property
    def _at_origin(self) -> tuple[LinearLimits, np.ndarray]:
        return self._linearised(np.zeros(self.size))

    def state(self, points: np.ndarray) -> State:
        demand = self._demand_at(points, self._demand[:, None])
        if not self.bands:
            flow = self._system.power_flow.solve(demand)
            return State(demand, flow, self._values(flow))
        bands, places = self.bands, points[self._powers :]
        flow, effects = self._system.power_flow.solve(demand), self._usual_effects
        for _ in range(MAX_TAP_ROUNDS):
            moves = bands.moves(demand[bands.rows].real, self._readings(flow), effects.readings, places)
            if not (far := flow.solved & (np.abs(moves) > 0.75)).any():
                break
            demand[bands.rows] += np.rint(moves) * far
            flow = self._solve(demand, flow)
        effects = self._effects(demand, flow, moves)
        moves = bands.moves(demand[bands.rows].real, self._readings(flow), effects.readings, places)
        return State(demand, flow, self._values(flow) + _moved(effects, moves), moves, effects)

    def _demand_at(self, points: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return origin + self._to_demand @ (self._coordinates.demand[:, None] * points[: self._powers])

    def _solve(self, demand: np.ndarray, near: Flow) -> Flow:
        return self._system.power_flow.solve(demand, (near.voltage, near.pv_q) if near.solved.all() else None)

    def _values(self, flow: Flow) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._system.limits.values(flow)[self.limits]

    def _readings(self, flow: Flow) -> np.ndarray:
        assert self.bands
        with np.errstate(all="ignore"):
            return self.bands.readings(flow)

    def _batches(self, count: int) -> list[slice]:
        return [slice(first, first + self._batch) for first in range(0, count, self._batch)]

    @cached_property
    def _usual_effects(self) -> Effects:
        demand = self._demand[:, None]
        return self._effects(
            demand, self._system.power_flow.solve(demand), np.zeros((len(self.bands or ()), 1))
        )

    def _effects(self, demand: np.ndarray, flow: Flow, towards: np.ndarray) -> Effects:
        """From one step of each regulator, the way that it is heading."""
        assert self.bands
        bands, count = self.bands, demand.shape[1]
        positions, steps = demand[bands.rows].real, np.where(towards < 0, -1, 1)
        steps = np.where((positions + steps < bands.first) | (positions + steps > bands.last), -steps, steps)
        steps = steps.T * (bands.first < bands.last).T
        columns = np.repeat(np.arange(count), len(bands))
        stepped = demand[:, columns]
        stepped[np.tile(bands.rows, count), np.arange(len(columns))] += steps.ravel()
        near = self._solve(stepped, flow.in_columns(columns))
        with np.errstate(all="ignore"):
            return Effects(
                *(
                    (read(near).reshape(-1, count, len(bands)) - read(flow)[:, :, None]) * steps
                    for read in (self._readings, self._values)
                )
            )

    def _linearised(self, point: np.ndarray) -> tuple[LinearLimits, np.ndarray]:
        """The limits around a point, by differences, and the slopes of the regulators' positions."""
        limits, rows, count = self._system.limits, self.limits, len(self.bands or ())
        here = self.state(point[:, None]) if point.any() else self.origin
        load_kw = np.abs(self._demand[: self._system.feeder.terminals.positions.start]).sum()
        nudges = np.full(self._powers, NUDGE_OF_ERROR)
        nudges[: self.customers] = max(NUDGE_SHARE * load_kw * self._system.feeder.base_kva, MIN_NUDGE_KW)
        nudges = np.where(point[: self._powers] > 0, -nudges, nudges)  # into the box
        phasors, on_meter = limits.phasors(here.flow, rows), limits.on_meter[rows]
        along = limits.sign[rows, None] * np.exp(-1j * np.angle(phasors))
        metered = self._values(here.flow)[on_meter]
        slopes, readings = np.zeros((len(rows), self.size), complex), np.zeros((count, self._powers))
        for part in self._batches(self._powers):
            own = np.arange(self._powers)[part]
            demand = self._demand_at((np.arange(self._powers)[:, None] == own) * nudges[own], here.demand)
            flow = self._solve(demand, here.flow.in_columns(0 * own))
            change = along * (limits.phasors(flow, rows) - phasors)
            if on_meter.any():
                change[on_meter] = self._values(flow)[on_meter] - metered
            slopes[:, own] = np.nan_to_num(change) / nudges[own]
            if count:
                readings[:, own] = self._readings(flow)
        positions = np.zeros((0, self.size))
        if here.effects:
            positions = self._position_slopes(here, point[self._powers :], readings, nudges)
            slopes += here.effects.values[:, 0] @ positions
        room, is_round = self._room, np.isin(limits.kind[rows], (Kind.LOADING, Kind.UNBALANCE))
        slopes /= room[:, None]
        return LinearLimits(slopes, np.abs(phasors[:, 0]) / room, is_round), positions

    def _position_slopes(
        self, here: State, places: np.ndarray, readings: np.ndarray, nudges: np.ndarray
    ) -> np.ndarray:
        """`readings` are those after each nudge. A place is tried at both ends, since a range may hide one."""
        assert self.bands and here.effects
        own, tried = np.eye(len(places), dtype=bool), places[:, None]
        ends = [np.repeat(tried, len(nudges), axis=1), np.where(own, 1.0, tried), np.where(own, -1.0, tried)]
        readings = np.hstack([readings, np.repeat(self._readings(here.flow), 2 * len(places), axis=1)])
        positions = here.demand[self.bands.rows].real
        moves = self.bands.moves(positions, readings, here.effects.readings, np.hstack(ends))
        nudged, top, bottom = np.split(moves, [len(nudges), len(nudges) + len(places)], axis=1)
        return np.hstack([(nudged - here.moves) / nudges, (top - bottom) / 2])


def _moved(effects: Effects, moves: np.ndarray) -> np.ndarray:
    return np.einsum("lck,kc->lc", effects.values, moves)
