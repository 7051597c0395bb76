"""The cone program of `optimization/switching/redispatch.py`: backups, shedding and limits after an outage.

An item draws S (1 - x), where x is the share of it that is shed or tripped. A backup draws -(P + jQ).
"""

from dataclasses import dataclass, replace

import numpy as np

from socp_ems.devices.base import ROUNDING_KW
from socp_ems.modelling.conic import ConicSolver
from socp_ems.modelling.problem import ConicProblem, Entries, Row
from socp_ems.system.operation import Operation
from socp_ems.system.switched import SwitchedSystem

MOVE_WEIGHT = 1e-3
TRIP_WEIGHT = 0.1  # generation is tripped before any load is shed
PRIORITY_FACTOR, MAX_WEIGHT = 30.0, 1e4  # from each priority to the next, and from the lowest to the highest
BEYOND_WEIGHT = 100.0  # times the highest
FAINT = 1e-4  # of a limit's largest slope: what acts less is left out
ROUNDING_SHARE = 1e-6
CONE = np.array([Row.HEAD, Row.TAIL, Row.TAIL])


@dataclass(frozen=True)
class Linearised:
    """Some limits in some `columns`: value + Re Σ slope[0] conj(ΔS) <= bound, over the items.

    A current also moves across itself, by slope[1], and the norm of both parts is bounded.
    """

    columns: np.ndarray
    value: np.ndarray  # limit x column
    slope: np.ndarray  # 2 x limit x item x column, per kVA
    bound: np.ndarray
    is_current: np.ndarray


@dataclass(frozen=True)
class Dispatch:
    """The column is the last axis of each array, but for those by chain."""

    kva: np.ndarray  # what each item then draws
    connected: np.ndarray  # by item. Without a supply, it draws nothing
    lacking_kwh: (
        np.ndarray
    )  # the objective without the moves: what is shed, tripped or beyond a limit, weighted
    is_beyond: np.ndarray  # some limit cannot be kept
    per_soc: np.ndarray  # store x chain: the slope of a chain's `lacking_kwh`
    per_kva: np.ndarray  # by item: more of S raises it by Re(per_kva S)
    prices: list[np.ndarray]  # of each `Linearised`, for a unit of its limits


def priority_weights(priority: np.ndarray) -> np.ndarray:
    levels, rank = np.unique(priority, return_inverse=True)
    return min(PRIORITY_FACTOR, MAX_WEIGHT ** (1 / max(len(levels) - 1, 1))) ** rank


class EmergencyProgram:
    def __init__(
        self,
        system: SwitchedSystem,
        steps: Operation,
        connected: np.ndarray,
        begins: np.ndarray,
        coarse: bool,
        any_charge: bool,
    ) -> None:
        self._system, self._steps, self._begins, self._any_charge = system, steps, begins, any_charge
        self._items = items = np.array([system.item_of[device.name] for device in system.backups], int)
        self._kva, self._connected = steps.kva * connected, connected
        self._room = steps.room[:5] * connected[items]
        self._size = np.maximum(np.abs(steps.room[:4]).max(axis=(0, 2), initial=0.0), ROUNDING_KW)[:, None]
        self._unit = float(np.abs(steps.kva).sum(axis=0).max(initial=0.0)) / 10 or 1.0  # kVA
        self._hours = float(steps.hours.max())
        self._last_share: np.ndarray | None = None

        fixed = np.ones(len(self._kva), bool)
        fixed[items] = False
        self._sheddable = self._kva * fixed[:, None]
        is_load = system.is_load & fixed
        # With `coarse`, one share for all the loads and one for all generation.
        self._group = np.where(is_load, 0, 1) if coarse else np.arange(len(fixed))
        weight = np.full(len(fixed), 1.0 if coarse else TRIP_WEIGHT)
        if not coarse:
            weight[is_load] = priority_weights(system.priority[is_load])
        self._per_kw = weight[:, None] * np.sign(self._sheddable.real) * steps.hours
        self._beyond_weight = BEYOND_WEIGHT * weight.max(initial=1.0)
        # Load that draws only reactive power is worth something too.
        kw = np.maximum(np.abs(self._sheddable.real), 0.01 * np.abs(self._sheddable))
        self._shed_kwh = self._by_group(weight[:, None] * kw * steps.hours)

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        """Sums the last axis but one."""
        if len(self._group) and (self._group != np.arange(len(self._group))).any():
            return np.stack([values[..., self._group == group, :].sum(axis=-2) for group in (0, 1)], axis=-2)
        return values

    def as_planned(self) -> Dispatch:
        count, per_soc = len(self._steps), np.zeros((len(self._system.stores), self._begins.sum()))
        return Dispatch(
            self._kva, self._connected, np.zeros(count), np.zeros(count, bool), per_soc, 0 * self._kva, []
        )

    def keep_running(self, running: np.ndarray) -> None:
        """Backup x column."""
        self._room[0] = np.where(running & (self._room[4] > 0), self._room[4], self._room[0])

    def is_below_minimum(self, kva: np.ndarray) -> np.ndarray:
        own, rounding = kva[self._items], ROUNDING_KW + 1e-4 * self._size
        return (np.abs(own) > rounding) & (self._room[4] > 0) & (-own.real < self._room[4] - rounding)

    def round_to_minimum(self, kva: np.ndarray) -> None:
        """A generator below its minimum stops if it has come down by over half, and otherwise rises to it."""
        below, p_kw = self.is_below_minimum(kva), -kva[self._items].real
        stops = below & (2 * p_kw < np.minimum(self._room[4], -self._kva[self._items].real))
        self.keep_running(below & ~stops)
        self._room[:, stops] = 0.0

    def solve(
        self, solver: ConicSolver, near: np.ndarray, limits: list[Linearised], damping: float
    ) -> Dispatch:
        """`limits` are linearised about the powers `near`. `damping` holds the shedding near the last answer's."""
        conic, scale = ConicProblem.empty(), self._unit * self._hours
        p, q = self._add_backups(conic)
        first_rows = self._add_stores(conic, p)
        in_kva = [self._kva_per_unit(part) for part in limits]
        acts = np.zeros(self._shed_kwh.shape, bool)
        for part, factor in zip(limits, in_kva, strict=True):
            acts[:, part.columns] = (
                self._by_group((np.abs(part.slope[0]) * factor[:, None]).max(axis=0)) > FAINT
            )
        acts &= self._shed_kwh > 0
        shed, cost = np.full(acts.shape, -1), self._shed_kwh[acts] / scale
        shed[acts] = conic.add_columns(cost)
        conic.bound(shed[acts], 0.0, 1.0)
        if damping and self._last_share is not None:
            conic.p.append(Entries.of(shed[acts], shed[acts], damping * cost))
            conic.add_cost(shed[acts], -damping * cost * self._last_share[acts])
        columns = np.concatenate([shed, p, q])
        placed = [self._add_limits(conic, *own, near, columns) for own in zip(limits, in_kva, strict=True)]
        found = self.as_planned()
        if not len(conic.q):
            return found
        solved = solver.solve(conic, 1.0)

        x, kva = solved.x, self._kva.copy()
        share = np.where(acts, x[shed], 0.0)
        self._last_share = share = np.select(
            [share < ROUNDING_SHARE, share > 1 - ROUNDING_SHARE], [0.0, 1.0], share
        )
        kva *= 1 - share[self._group]
        kva[self._items] = -self._size * (x[p] + 1j * x[q]) * self._connected[self._items]
        found.lacking_kwh[:] = (share * self._shed_kwh).sum(axis=0)
        for part, factor, (beyond, heads, rows) in zip(limits, in_kva, placed, strict=True):
            own, over_kw = part.columns, self._unit * np.where(x[beyond] > ROUNDING_SHARE, x[beyond], 0.0)
            found.is_beyond[own] = over_kw.any(axis=0)
            found.lacking_kwh[own] += self._beyond_weight * over_kw.sum(axis=0) * self._steps.hours[own]
            found.prices.append(self._hours * factor * solved.duals[heads] * (over_kw == 0))
            found.per_kva[:, own] = (
                self._hours * np.einsum("alc,alic->ic", factor * solved.duals[rows], part.slope).conj()
            )
        found.per_kva[:] *= (1 - share[self._group]) * self._connected
        found.per_kva[self._items] = 0.0
        # More of a load that is partly shed is more shed too.
        found.per_kva[:] += share[self._group] * self._per_kw
        for number, (low, high) in enumerate(first_rows):
            found.per_soc[number] = scale * (solved.duals[high] - solved.duals[low])
        return replace(found, kva=kva)

    def _add_backups(self, conic: ConicProblem) -> tuple[np.ndarray, np.ndarray]:
        """Their P and Q, in units of their size."""
        system, planned = self._system, -self._kva[self._items] / self._size
        weight = MOVE_WEIGHT * self._size / self._unit * self._steps.hours / self._hours
        p, q = (conic.add_columns(-weight * part) for part in (planned.real, planned.imag))
        ranges = self._room[:4] / self._size
        kvar_per_kw = self._steps.room[5]
        for columns, (low, high) in ((p, ranges[:2]), (q, ranges[2:])):
            conic.p.append(Entries.of(columns, columns, weight))
            free = high - low > 1e-9
            for chosen, sign, limit, kind in (
                (free, -1.0, low, Row.NONNEGATIVE),
                (free, 1.0, high, Row.NONNEGATIVE),
                (~free, 1.0, high, Row.ZERO),
            ):
                rows = conic.add_rows(sign * limit[chosen], kind)
                conic.put(rows, columns[chosen], sign)
                if columns is q and kvar_per_kw.any():
                    conic.put(rows, p[chosen], -sign * kvar_per_kw[chosen])
        number_of = {device.name: number for number, device in enumerate(system.backups)}
        for number, device in enumerate(system.backups):
            solar, kva = device.shared_inverter or (device.name, self._steps.room[6, number, 0])
            if kva < np.inf:
                rows = conic.add_rows(np.tile([kva, 0.0, 0.0], (len(self._steps), 1)), CONE)
                for own in {number, number_of[solar]}:
                    conic.put(rows[:, 1], p[own], self._size[own, 0])
                conic.put(rows[:, 2], q[number], self._size[number, 0])
        return p, q

    def _add_stores(self, conic: ConicProblem, p: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Two levels enclose the true one, so that no store can waste a surplus by charging and discharging at once.

        low[t] <= kept low[t-1] - Δt max(P / η_d, η_c P)  and  high[t] = high[t-1] - Δt η_c P
        """
        steps, begins, first_rows = self._steps, self._begins, []
        later, chain = np.flatnonzero(~begins), np.cumsum(begins) - 1
        for number, store in enumerate(self._system.stores):
            own, cells = [d.name for d in self._system.backups].index(store.name), store.reservoir
            assert cells
            start = steps.soc[number, begins]
            most = np.maximum(start, cells.soc_max)
            kept = (1 - cells.self_discharge_per_hour) ** steps.hours
            # An empty store goes on losing charge, which is no fault of the dispatch.
            lost = np.cumsum(np.log(kept))
            idle = start[chain] * np.exp(lost - (lost - np.log(kept))[begins][chain])
            per_kw = self._size[own, 0] * steps.hours / cells.capacity_kwh
            first_low, first_high, low, high = (
                conic.add_columns(np.zeros(count))
                for count in (len(start), len(start), len(steps), len(steps))
            )
            given = [np.full(len(start), cells.soc_max), np.full(len(start), cells.soc_min)]
            low_rows, high_rows = (
                conic.add_rows(sign * (best if self._any_charge else start))
                for sign, best in zip((1, -1), given, strict=True)
            )
            conic.put(low_rows, first_low, 1.0)
            conic.put(high_rows, first_high, -1.0)
            first_rows.append((low_rows, high_rows))
            for level, first, sign, keeps, factor in (
                (low, first_low, 1.0, kept, 1 / cells.discharge_efficiency),
                (low, first_low, 1.0, kept, cells.charge_efficiency),
                (high, first_high, -1.0, np.ones(len(steps)), cells.charge_efficiency),
            ):
                rows = conic.add_rows(np.zeros(len(steps)))
                conic.put(rows, level, sign)
                conic.put(rows, p[own], sign * factor * per_kw)
                conic.put(rows[begins], first, -sign * keeps[begins])
                conic.put(rows[later], level[later - 1], -sign * keeps[later])
            conic.bound(low, np.minimum(cells.soc_min, idle), None)
            conic.bound(high, None, most[chain])
        return first_rows

    def _kva_per_unit(self, part: Linearised) -> np.ndarray:
        """Of each limit: how much of the power that acts on it most moves it by one."""
        largest = np.abs(part.slope[0]).max(axis=(1, 2), initial=0.0)
        return 1 / np.where(largest > 1e-12, largest, 1 / self._unit)[:, None]

    def _add_limits(
        self,
        conic: ConicProblem,
        part: Linearised,
        kva_per_unit: np.ndarray,
        near: np.ndarray,
        columns: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the columns of the excess, the rows of the bounds, and those of the two slopes."""
        own, round_, factor = part.columns, part.is_current, kva_per_unit / self._unit
        slope, sheddable, columns = (
            factor[:, None] * part.slope,
            self._sheddable[:, own].conj(),
            columns[:, own],
        )
        # With nothing shed, and the backups at zero.
        constant = np.einsum("alic,ic->alc", slope, sheddable - near[:, own].conj()).real
        constant[0] += factor * part.value
        on_backups = -slope[:, :, self._items] * self._size
        gains = np.concatenate(
            [-self._by_group((slope * sheddable).real), on_backups.real, on_backups.imag], axis=2
        )
        reach = self._unit * np.abs(slope)
        reach = np.concatenate([self._by_group(reach), *[reach[:, :, self._items]] * 2], axis=2)

        bound = np.where(np.isfinite(part.bound), factor * part.bound, 1e3)
        heads, rows = np.zeros(bound.shape, int), np.zeros(constant.shape, int)
        heads[~round_] = rows[:, ~round_] = conic.add_rows(bound[~round_])
        cones = conic.add_rows(bound[round_, :, None] * np.array([1.0, 0.0, 0.0]), CONE)
        heads[round_], rows[:, round_] = cones[:, :, 0], np.moveaxis(cones[:, :, 1:], 2, 0)
        conic.add_constant(rows, constant)
        axis, limit, variable, column = used = np.nonzero((reach > FAINT) & (columns >= 0))
        conic.put(rows[axis, limit, column], columns[variable, column], gains[used])
        hours = np.broadcast_to(self._steps.hours[own] / self._hours, heads.shape)
        beyond = conic.add_columns(self._beyond_weight * hours)
        conic.put(heads, beyond, -1.0)
        conic.bound(beyond, 0.0, None)
        return beyond, heads, rows
