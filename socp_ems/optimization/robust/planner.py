"""Plans that withstand an uncertainty set.

Each limit is tightened, in each step, by the most that the set can add to it in the AC flow. That amount
depends a little on the setpoints, so planning and searching alternate until they agree.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from socp_ems.case.uncertainty import Uncertainty
from socp_ems.devices.commands import CURTAILED_KW
from socp_ems.devices.generation.solar import is_capped
from socp_ems.devices.view import State, View, Window
from socp_ems.errors import InputError
from socp_ems.modelling.deadline import Deadline
from socp_ems.optimization.planner import Planner, Schedule, Start
from socp_ems.optimization.robust.counterpart import Counterpart, count_prices
from socp_ems.optimization.robust.deviations import UncertainWindow
from socp_ems.optimization.robust.worst_case import worst_rise
from socp_ems.powerflow.limits import Bounds

MAX_ROUNDS = 12
FREE_ROUNDS = 5  # after these, a tightening may only grow, which ends any cycle
COVERED = 0.3  # tolerances
BISECTIONS = 9
ROUND_SHARE = 0.5  # of the time that is left, for the integer search of one round
HOLD_TO_PLAN_KW = 1e9  # a curtailment that tells a plant to give no more than planned


class RobustPlanner:
    def __init__(self, planner: Planner, uncertainty: Uncertainty) -> None:
        self._planner, self._system, self.uncertainty = planner, planner.system, uncertainty
        self._published = uncertainty.method == "published"
        self._budget = None if self._published else uncertainty.budget
        self._deadline, self._timed_out = Deadline(), False  # of the last plan

    def plan(
        self,
        window: Window,
        states: dict[str, State],
        start: Start | None = None,
        interval: tuple[np.ndarray, np.ndarray] | None = None,
        rolling: bool = False,
        bounds: Bounds | None = None,
        deadline: Deadline | None = None,
    ) -> Schedule:
        """The schedule's `covered` is false if no schedule withstands the whole set."""
        system, start = self._system, start or Start()
        self._deadline = deadline = deadline or Deadline(system.case.settings.integer_seconds)
        uncertain = UncertainWindow(system, self.uncertainty, window, interval)
        counterpart = Counterpart(self.uncertainty, uncertain.heat())
        bounds, rise = bounds or system.bounds(window), np.zeros((len(system.limits), len(window)))
        if start.controls is not None:
            demand = system.injections.at(window).demand(start.controls)
            deviations = uncertain.electrical(start.controls, {}, capped=True)
            rise = worst_rise(system, demand, deviations, self._budget, bounds)
        for attempt in range(MAX_ROUNDS):
            protect = partial(counterpart.protect, rise)
            schedule = self._planner.plan(
                window,
                states,
                start,
                extend=protect,
                rolling=rolling,
                bounds=bounds,
                deadline=deadline.part(ROUND_SHARE),
            )
            latest = self._rise(uncertain, schedule, bounds, capped=True)
            values = system.limits.values(schedule.solution.flow)
            working_set = frozenset(
                schedule.working_set
                | set(np.flatnonzero(latest.any(axis=1)).tolist() if self._published else ())
            )
            error = (latest - rise) / bounds.tolerance
            exposed = (error > COVERED / 2) & (bounds.excess(values + latest) > COVERED / 2)
            wasted = float((schedule.solution.limit_price * np.maximum(rise - latest, 0.0)).sum())
            free = attempt < FREE_ROUNDS
            if not exposed.any() and (
                wasted <= 10 * schedule.problem.negligible(schedule.solution.objective) or not free
            ):
                break
            rise = latest if free else np.maximum(rise, latest)
            start = Start(schedule.controls, working_set, schedule.binaries)

        self._timed_out = schedule.search.timed_out
        share = counterpart.protected_share(schedule)
        excess = np.nan_to_num(bounds.excess(values + share * latest), neginf=0.0)[system.limits.controllable]
        covered = excess.max(initial=0.0) <= 3 * COVERED and counterpart.holds(schedule)
        self._cap_where_needed(uncertain, schedule, bounds, values, share)
        return replace(
            schedule,
            tightening=share * latest,
            covered=bool(covered),
            price_risk=counterpart.price_risk(schedule),
            protected=share,
        )

    def rise_in_intervals(self, schedule: Schedule, controls: np.ndarray) -> np.ndarray:
        """Limit x interval: what the set adds to each value, at these `controls` (control x interval)."""
        system, window = self._system, schedule.problem.window
        assert schedule.protected is not None
        if window.intervals is None:  # each step is one interval
            window = replace(window, intervals=window)
        assert window.intervals is not None
        fine, step = window.intervals, window.step_of_interval
        if self.uncertainty.uses_forecast:  # its intervals are by step
            return schedule.tightening[:, step]
        curtailed, caps = {}, {}
        for device in system.case.electric_devices:
            if CURTAILED_KW in (command := schedule.commands[device.name]):
                sun_kw = device.sun_kw(View(fine, device.name, {}))
                curtailed[device.name] = sun_kw - controls[system.injections.control_of[device.name, "p_kw"]]
                caps[device.name] = is_capped(command["p_kw"], command[CURTAILED_KW])[step]
        deviations = UncertainWindow(system, self.uncertainty, fine, None).electrical(
            controls, curtailed, caps
        )
        demand = system.injections.at(fine).demand(controls)
        return schedule.protected[step] * worst_rise(
            system, demand, deviations, self._budget, system.bounds(fine)
        )

    def _rise(
        self, uncertain: UncertainWindow, schedule: Schedule, bounds: Bounds, capped: bool
    ) -> np.ndarray:
        curtailed = _curtailed(schedule)
        caps = {
            name: capped | is_capped(schedule.commands[name]["p_kw"], kw) for name, kw in curtailed.items()
        }
        deviations = uncertain.electrical(schedule.controls, curtailed, caps)
        demand = schedule.problem.injection.demand(schedule.controls)
        return worst_rise(self._system, demand, deviations, self._budget, bounds)

    def _cap_where_needed(
        self,
        uncertain: UncertainWindow,
        schedule: Schedule,
        bounds: Bounds,
        values: np.ndarray,
        share: np.ndarray,
    ) -> None:
        """The plan took each plant to be capped. Keep the cap only where more sun could break a limit."""
        if not (curtailed := _curtailed(schedule)) or not self.uncertainty.solar:
            return
        rise = share * self._rise(uncertain, schedule, bounds, capped=False)
        needed = ((rise > 0) & (bounds.excess(values + rise) > COVERED)).any(axis=0)
        for name, kw in curtailed.items():
            schedule.commands[name][CURTAILED_KW] = np.where(needed, HOLD_TO_PLAN_KW, kw)

    def check_budgets(self, window: Window, interval: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        set_, steps = self.uncertainty, len(window)
        prices = count_prices(self._system.case) * steps
        most, what = steps, "the steps of the horizon"
        if not self._published:
            quantities = UncertainWindow(self._system, set_, window, interval).quantities()
            most = max(quantities * steps, prices if set_.price and set_.price_budget is None else 0)
            what = f"all uncertain values over {steps} steps; the limits are as for a box from {quantities}"
        for name, value, limit, meaning in (
            ("budget", set_.budget, most, what),
            ("price_budget", set_.price_budget, prices, "all prices of the horizon"),
        ):
            if value is not None and value > limit:
                raise InputError(
                    f"uncertainty.{name} = {value:g} is above its range, 0 to {limit} ({meaning}). "
                    "Lower it, or leave it out for a box."
                )

    def refuse_uncovered(self, window: Window, states: dict[str, State]) -> None:
        """Raise an error that gives the largest shares that can be covered, unless not even the nominal case can.

        Its plans share the time limit of the last one. A search that was cut short proves nothing.
        """

        def covers(factor: float) -> bool:
            shrunk = RobustPlanner(self._planner, self.uncertainty.shrunk(factor))
            return shrunk.plan(window, states, deadline=self._deadline).covered

        if self._timed_out or self.uncertainty.uses_forecast or not covers(0.0):
            return
        low, high = 0.0, 1.0
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if covers(middle) else (low, middle)
        shares = self.uncertainty.stated_shares
        asked = ", ".join(f"{name} = {share:g}" for name, share in shares.items())
        largest = ", ".join(
            f"{name} = {np.floor(1e3 * low * share) / 1e3:g}" for name, share in shares.items()
        )
        raise InputError(
            f"uncertainty: no schedule keeps every limit for {asked}. The largest share that can be covered is "
            f"{largest}. Lower the shares, or give a budget."
        )


def robust_planner(planner: Planner) -> RobustPlanner | None:
    uncertainty = planner.system.case.settings.uncertainty
    return RobustPlanner(planner, uncertainty) if uncertainty and uncertainty.apply else None


def _curtailed(schedule: Schedule) -> dict[str, np.ndarray]:
    return {name: parts[CURTAILED_KW] for name, parts in schedule.commands.items() if CURTAILED_KW in parts}
