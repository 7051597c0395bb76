"""Plans that can ride through outages, by Benders decomposition.

For an outage c from the step s, the energy θ that would lack is convex in the charge of the stores at s and in the
powers of the other devices. A plan is tried against every (c, s). Each that fails gives the next plan a cut,

    θ_cs >= lacking + slope . (x - x tried),  θ_cs >= 0,

with a penalty on θ_cs. So an outage enters the problem only where it binds, and as one row.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from socp_ems.devices.base import ROUNDING_KW
from socp_ems.devices.builder import SHORTFALL_PENALTY
from socp_ems.devices.commands import MISSED_KWH, P_KW, Q_KVAR
from socp_ems.devices.view import State, View, Window
from socp_ems.formulations import soft_limits
from socp_ems.formulations.devices import DeviceProgram
from socp_ems.formulations.problem import Problem
from socp_ems.network.switching import Key, label
from socp_ems.optimization.planner import Schedule, Start
from socp_ems.optimization.playback import play
from socp_ems.optimization.switching.restoration import Restoration
from socp_ems.optimization.switching.ride_through import ROUNDING_KWH, RideThrough, Trial
from socp_ems.system.operation import Operation
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.swings import swing_of

logger = logging.getLogger(__name__)

MAX_ROUNDS = 30
RESERVE_PENALTY = SHORTFALL_PENALTY / 2  # times the largest price, for each kWh of each start
SPARE_SHARE = 2e-5  # of the stores' capacity: cuts near the answer from outside, so each asks a little more
UNCHANGED = 1e-3  # of what lacks anyway

Extend = Callable[[Problem, DeviceProgram], Problem]


@dataclass(frozen=True)
class Scenario:
    """What the series may do over a plan's steps, and over the `further` ones that a late outage runs into."""

    window: Window  # in the intervals of the steps, where those are known
    further: Window


@dataclass(frozen=True)
class _Cut:
    """θ >= constant + Σ per_soc soc + Σ per_control controls, with the soc at the start of `step`."""

    key: tuple[Key, int]  # the outage, and the step at which it starts
    constant: float
    per_soc: np.ndarray  # by store
    per_control: np.ndarray  # control x step

    def at(self, soc: np.ndarray, controls: np.ndarray) -> float:
        return self.constant + self.per_soc @ soc[:, self.key[1]] + float((self.per_control * controls).sum())


class PreventivePlanner:
    def __init__(self, system: PowerSystem) -> None:
        """`system` is the true one, whatever model the plans use."""
        self._system, self.ride = system, RideThrough(system.case)
        self._stores = self.ride.system.stores
        self._spare_kwh = ROUNDING_KWH + SPARE_SHARE * sum(
            store.reservoir.capacity_kwh for store in self._stores if store.reservoir
        )

    def plan(
        self,
        solve: Callable[[Start, Extend | None], Schedule],
        start: Start,
        states: dict[str, State],
        scenarios: list[Scenario],
    ) -> Schedule:
        plain = schedule = solve(start, None)
        window, cuts = plain.problem.window, list[_Cut]()
        further = [self.idle_operation(scenario.further) for scenario in scenarios]
        known: list[tuple[np.ndarray, dict[Key, Restoration]] | None] = [None] * len(scenarios)
        penalty = RESERVE_PENALTY
        for _ in range(MAX_ROUNDS):
            soc, new = self.levels(window, schedule.controls, states), []
            for number, scenario in enumerate(scenarios):
                steps, step_of = self.operation(
                    window, scenario.window, schedule.controls, soc, further[number]
                )
                kva = self.ride.at_rest(steps).kva
                if (last := known[number]) is None or not np.allclose(last[0], kva, 1e-4, ROUNDING_KW):
                    known[number] = last = kva, self.ride.restorations(steps)
                starts = np.searchsorted(step_of, np.arange(len(window) + 1))
                for outage, restoration in last[1].items():
                    if trial := self.ride.attempt(
                        steps, restoration, starts, restoration.needs_devices, coarse=True
                    ):
                        new += self._cuts(
                            outage, trial, step_of, scenario.window, soc, schedule.controls, cuts
                        )
            if new:
                cuts += new
                logger.info("%d starts of outages lack reserve. Planning again with their cuts.", len(new))
            elif penalty == RESERVE_PENALTY and _harms(schedule, plain):
                logger.info("The reserve would cost a limit or a need now. It gives way.")
                penalty /= len({cut.key for cut in cuts})
            else:
                break
            start = Start(schedule.controls, schedule.working_set, schedule.binaries)
            schedule = solve(start, partial(self._extended, cuts, penalty))
        return replace(schedule, reserved_for=tuple(dict.fromkeys(label(cut.key[0]) for cut in cuts)))

    def idle_operation(self, window: Window) -> Operation:
        """Beyond a plan, devices follow their rules. A later plan will place the loads that can wait."""
        course = play(
            self._system, window, self._system.case.initial_states(), lambda _, devices: devices.idle()
        )
        soc = np.zeros((len(self._stores), len(window)))
        steps = self.ride.system.of_controls(self._system.injections, window, course.controls, soc)
        return self.ride.without_waiting_loads(steps)

    def levels(self, window: Window, controls: np.ndarray, states: dict[str, State]) -> np.ndarray:
        """Store x edge of the steps: the state of charge."""
        soc, hours = np.zeros((len(self._stores), len(window) + 1)), window.clock.hours
        for level, store in zip(soc, self._stores, strict=True):
            assert (cells := store.reservoir)
            p_kw, level[0] = (
                controls[self._system.injections.control_of[store.name, P_KW]],
                states[store.name]["soc"],
            )
            drained = hours * np.maximum(p_kw / cells.discharge_efficiency, p_kw * cells.charge_efficiency)
            for step, kept in enumerate((1 - cells.self_discharge_per_hour) ** hours):
                level[step + 1] = kept * level[step] - drained[step] / cells.capacity_kwh
        return soc

    def operation(
        self, planned: Window, window: Window, controls: np.ndarray, soc: np.ndarray, further: Operation
    ) -> tuple[Operation, np.ndarray]:
        """A plan's controls in a scenario's `window`, and then `further`. With the plan's step of each."""
        injections = self._system.injections
        step = np.searchsorted(planned.clock.seconds, window.clock.seconds, side="right") - 1
        held = controls[:, step]
        expected = replace(window, columns=planned.columns[:, step], fields=planned.fields[:, step])
        for name, swing in swing_of(self._system.case, expected, window).items():
            held[injections.control_of[name, P_KW]] += swing
        own = self.ride.system.of_controls(injections, window, held, soc[:, step])
        further = replace(further, soc=np.repeat(soc[:, -1:], len(further), axis=1))
        return self.ride.system.within_rooms(own.followed_by(further)), np.append(
            step, [len(planned)] * len(further)
        )

    def _cuts(
        self,
        outage: Key,
        trial: Trial,
        step_of: np.ndarray,
        window: Window,
        soc: np.ndarray,
        controls: np.ndarray,
        known: list[_Cut],
    ) -> list[_Cut]:
        """For the starts that lack more than the `known` cuts have told the plan."""
        lacking, cuts = trial.by_chain(trial.dispatch.lacking_kwh), []
        can_plan = np.array([not store.by_rule for store in self._stores], bool)
        per_control = self._per_control(trial, window)
        for chain in np.flatnonzero(lacking > ROUNDING_KWH / 2).tolist():
            key = outage, int(step_of[trial.starts[chain]])
            told = max((cut.at(soc, controls) for cut in known if cut.key == key), default=0.0)
            own = (trial.chain == chain) & (trial.step < len(window))
            slopes = np.zeros(controls.shape)
            np.add.at(slopes.T, step_of[trial.step[own]], per_control[:, own].T)
            cut = _Cut(key, 0.0, trial.dispatch.per_soc[:, chain] * can_plan * bool(key[1]), slopes)
            can_help = (
                np.abs(cut.per_soc).sum() > 10 * self._spare_kwh or np.abs(slopes).max(initial=0.0) > 1e-3
            )
            if can_help and lacking[chain] > (1 + UNCHANGED) * max(told, 0.0) + ROUNDING_KWH / 2:
                cuts.append(replace(cut, constant=lacking[chain] + self._spare_kwh - cut.at(soc, controls)))
        return cuts

    def _per_control(self, trial: Trial, window: Window) -> np.ndarray:
        """Control x column: the slope of what lacks, for the devices that keep their schedule in an outage."""
        switched, injections, per_kva = self.ride.system, self._system.injections, trial.dispatch.per_kva
        case, slopes = switched.case, np.zeros((len(injections.controls), len(trial.step)))
        step = trial.step.clip(max=len(window) - 1)
        for device in case.electric_devices:
            if device.by_rule or device.is_essential:  # no load is shed now to spare it later
                continue
            if device.scaled_loads is not None:
                members = np.flatnonzero(case.draws.load_class == device.name)
                base_kw = View(window, device.name, {})["base_kw"][step]
                drawn = case.drawn_kva[members] @ window.columns[:, step]
                slope = (per_kva[members] * drawn).sum(axis=0) / np.where(base_kw == 0, np.inf, base_kw)
            else:
                slope = per_kva[switched.item_of[device.name]]
            for key, part in ((P_KW, 1), (Q_KVAR, 1j)):
                if key in device.controls:
                    slopes[injections.control_of[device.name, key]] = -(part * slope).real
        return slopes

    def _extended(
        self, cuts: list[_Cut], penalty: float, problem: Problem, devices: DeviceProgram
    ) -> Problem:
        conic, keys = problem.conic.copy(), list(dict.fromkeys(cut.key for cut in cuts))
        unit_kwh = soft_limits.SLACK_SHARE * problem.scales.site_kva
        lacking = conic.add_columns(np.full(len(keys), penalty * problem.price_scale * unit_kwh))
        conic.bound(lacking, 0.0, None)
        rows = conic.add_rows(-np.array([cut.constant for cut in cuts]))
        conic.put(rows, lacking[[keys.index(cut.key) for cut in cuts]], -unit_kwh)
        before = np.array([cut.key[1] - 1 for cut in cuts])
        for store, slopes in zip(self._stores, np.transpose([cut.per_soc for cut in cuts]), strict=True):
            if (used := slopes != 0).any():
                conic.put(rows[used], devices.tracked[store.name, "soc"][before[used]], slopes[used])
        per_control = np.array([cut.per_control for cut in cuts]) * problem.scales.control_kva[:, None]
        cut, control, step = used = np.nonzero(per_control)
        conic.put(
            rows[cut], problem.power_columns[problem.system.feeder.slacks + control, step], per_control[used]
        )
        return replace(problem, conic=conic)


def _harms(secured: Schedule, plain: Schedule) -> bool:
    """Whether it breaks a limit or misses a need for the sake of an outage that may never come."""

    def missed_kwh(schedule: Schedule) -> float:
        return sum(float(own[MISSED_KWH].sum()) for own in schedule.commands.values() if MISSED_KWH in own)

    def violation(schedule: Schedule) -> float:
        problem, flow = replace(schedule.problem, margin=None, ceiling=None), schedule.solution.flow
        return soft_limits.penalty(problem, problem.system.limits.values(flow)) * soft_limits.breaks(
            problem, flow
        )

    return secured is not plain and any(
        measure(secured) > 1.01 * measure(plain) + ROUNDING_KWH for measure in (missed_kwh, violation)
    )
