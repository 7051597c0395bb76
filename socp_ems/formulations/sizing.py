"""Several days as one problem, tied together by the sizes of devices and by the peaks that are billed.

    minimise  Σ_k price_k share_k  +  Σ_d weight_d cost_d  +  Σ_p charge_p peak_p

    subject to  0 <= share_k <= 1,  each day's own constraints at these shares,  peak_p >= the peak of each day of p

Each day is the ordinary problem of the devices and the tariff. Their steps are laid end to end in one window, whose
hours carry the weights, so that the network models take them for one long horizon.

Penalties carry no weights: a limit or a need counts as if it were missed on every day of the year. Otherwise the
penalty of one rare day would not pay for the device that it calls for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.devices.view import State, Window
from socp_ems.formulations.devices import DeviceProgram, Pairs
from socp_ems.formulations.problem import Problem, Scales
from socp_ems.formulations.travel import Travel
from socp_ems.modelling.problem import ConicProblem, Entries
from socp_ems.powerflow.limits import Bounds
from socp_ems.system.power_system import PowerSystem

Size = tuple[str, str]  # a device, and "power_kw" or "capacity_kwh"


@dataclass(frozen=True)
class BilledPeak:
    """One billing period of one meter."""

    meter: str
    price_per_kw: float  # each time that it is billed
    weight: float  # how often that is in a year
    days: Sequence[int]  # those whose peaks it must cover


@dataclass(frozen=True)
class JointProblem:
    problem: Problem
    pairs: Pairs
    share_columns: np.ndarray
    days: list[Window]
    money: ConicProblem  # its objective is the cost of operation alone, without the sizes and any penalty
    unit: float  # what 1 in the objectives comes to in a year

    def operation_per_year(self, x: np.ndarray) -> float:
        problem = self.problem
        cost = self.money.offset + self.money.q @ x[: len(self.money.q)]
        if problem.travel:
            cost += problem.travel.cost(problem.powers(x)[1][problem.system.injections.position_controls])
        return float(self.unit * cost)


class JointDays:
    """Compiles the devices once for each shape of day that it meets. Every day starts from `states`."""

    def __init__(
        self, system: PowerSystem, scales: Scales, states: dict[str, State], sizes: Sequence[Size]
    ) -> None:
        self._system, self._scales, self._states, self._sizes = system, scales, states, sizes
        self._programs: dict[tuple[int, int, bool, bool], DeviceProgram] = {}

    @property
    def has_binaries(self) -> bool:
        """Whether a problem so far has had on/off choices, which it takes as shares of the time."""
        return any(len(program.binaries) for program in self._programs.values())

    def _program(self, day: Window) -> DeviceProgram:
        timeline = self._system.case.signals.timeline
        short_steps = timeline.short_steps(day.clock)
        even = not (short_steps or timeline.is_graded(day.clock))
        if (shape := (len(day), short_steps, even, day.intervals is not None)) not in self._programs:
            self._programs[shape] = DeviceProgram(self._system, self._scales, *shape, self._sizes)
        return self._programs[shape]

    def problem(
        self, days: list[Window], weights: np.ndarray, prices: np.ndarray, peaks: Sequence[BilledPeak]
    ) -> JointProblem:
        """`weights` says how often each day counts in a year, and `prices` what each whole size costs in one."""
        system, case, unit = self._system, self._system.case, float(weights.mean())
        states, price_scale = self._states, max(map(case.price_scale, days))
        conic, power_columns = ConicProblem.empty(), list[np.ndarray]()
        pairs, last_peaks, penalties = list[Pairs](), [], []
        shares = conic.add_columns(np.zeros(len(prices)))
        conic.bound(shares, 0.0, 1.0)
        for day, weight in zip(days, weights / unit, strict=True):
            devices, injection = self._program(day), system.injections.at(day)
            # Penalties are in proportion to the scale of prices, so at zero only money is left.
            (plain, own), (penalised, _) = (
                devices.instance(day, states, injection, s) for s in (0.0, price_scale)
            )
            columns = _add_day(conic, plain.problem, weight, devices.share_columns, shares)
            penalties.append((columns, penalised.problem.q - plain.problem.q))
            first_step = sum(part.shape[1] for part in power_columns)
            power_columns.append(columns[devices.power_columns])
            groups = own.group + sum(len(earlier.group) for earlier in pairs)  # no group spans two days
            pairs.append(Pairs(columns[own.columns], weight * own.surcharge, groups, first_step + own.step))
            last_peaks.append({name: (columns[at], kw) for name, (at, kw) in devices.last_peaks.items()})
        _bill_peaks(conic, peaks, last_peaks, weights, unit)
        conic.unpriced, money = len(conic.b), conic.copy()
        conic.add_cost(shares, prices / unit)
        for columns, costs in penalties:
            conic.add_cost(columns, len(days) * costs)

        steps = [len(day) for day in days]
        step_weights = np.repeat(weights / unit, steps)
        window = _end_to_end(days, step_weights)
        bounds = [system.islands.for_plans(system.bounds(day), day, self._scales.node_kva) for day in days]
        problem = Problem(
            conic, np.hstack(power_columns), system, self._scales, window, system.injections.at(window),
            Bounds(np.hstack([own.bound for own in bounds]), np.hstack([own.tolerance for own in bounds])),
            None, price_scale,
            travel=Travel.of(case.positioned, window, states, 1.0) if system.feeder.regulation else None,
            limit_weight=len(days) / step_weights,
        )  # fmt: skip
        joined = Pairs(
            *(np.hstack(parts) for parts in zip(*(vars(own).values() for own in pairs), strict=True))
        )
        return JointProblem(problem, joined, shares, days, money, unit)


def _add_day(
    conic: ConicProblem, day: ConicProblem, weight: float, own_shares: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Returns where the day's columns went."""
    columns, is_own = np.zeros(len(day.q), int), ~np.isin(np.arange(len(day.q)), own_shares)
    columns[is_own], columns[own_shares] = conic.add_columns(weight * day.q[is_own]), shares
    rows = conic.add_rows(day.b, day.kinds)
    conic.a += [Entries(rows[part.rows], columns[part.columns], part.values) for part in day.a]
    conic.offset += weight * day.offset
    return columns


def _bill_peaks(
    conic: ConicProblem,
    peaks: Sequence[BilledPeak],
    last_peaks: list[dict[str, tuple[int, float]]],
    weights: np.ndarray,
    unit: float,
) -> None:
    """Each day has paid for a peak of its own. That is refunded, and each billing period pays for its highest."""
    for meter, price in {peak.meter: peak.price_per_kw for peak in peaks}.items():
        columns, kw = np.array([own[meter][0] for own in last_peaks]), last_peaks[0][meter][1]
        conic.add_cost(columns, -price * kw * weights / unit)
        for peak in (peak for peak in peaks if peak.meter == meter):
            highest = conic.add_columns(np.array([price * kw * peak.weight / unit]))
            rows = conic.add_rows(np.zeros(len(peak.days)))
            conic.put(rows, columns[list(peak.days)], 1.0)
            conic.put(rows, highest, -1.0)


def _end_to_end(days: list[Window], step_weights: np.ndarray) -> Window:
    first = days[0]
    arrays = {
        name: np.concatenate([getattr(day.clock, name) for day in days])
        for name, value in vars(first.clock).items()
        if isinstance(value, np.ndarray)
    }
    clock = replace(first.clock, **arrays | {"hours": step_weights * arrays["hours"]})  # type: ignore[arg-type]
    columns, fields, day_ends = (
        np.hstack([getattr(day, name) for day in days]) for name in ("columns", "fields", "day_ends")
    )
    return Window(clock, columns, fields, first.row_of, True, day_ends)
