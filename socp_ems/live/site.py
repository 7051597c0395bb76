"""The policy of `simulate`, fed by messages from a real site."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.assumptions import assumptions_of
from socp_ems.case.case import Case
from socp_ems.case.own_series import shared_names, with_own_series
from socp_ems.case.timeline import DAY
from socp_ems.control.policies import Action, LivePolicy, make_policy
from socp_ems.devices.view import State, Window
from socp_ems.errors import InputError, some
from socp_ems.live import clock as live_clock
from socp_ems.live import measurements
from socp_ems.live.device_reports import measured_states
from socp_ems.live.message import Message
from socp_ems.live.state import LiveState
from socp_ems.results.summary import HUNTING, causes
from socp_ems.simulation.audit import step_violations
from socp_ems.simulation.plant import Interval, advance
from socp_ems.system.response import DeviceResponse

CLOCK_AHEAD_DAYS = 45
LONGEST_JUMP_DAYS = 31  # a later time is accepted only if the wall clock agrees
MAX_WARNINGS = 20

Answer = dict[str, Any]


class LiveSite:
    """`state` is all that it carries from one call to the next."""

    def __init__(self, case: Case, options: dict[str, Any]) -> None:
        self._case, self._options, self._shared = case, options, shared_names(case)
        self.state = LiveState()
        self._policy: LivePolicy | None = None
        self._reach = 0  # the second up to which the policy's clock goes

    def restore(self, state: LiveState) -> None:
        state = state.on(self._case.signals) if state.saved else state
        if state.saved != self.state.saved:
            self.state, self._policy = state, None

    def step(self, content: Mapping[str, Any]) -> tuple[Answer, bool]:
        """The answer, and whether the state has changed."""
        message, state, timeline = Message(content), self.state, self._case.signals.timeline
        last, call = state.saved.get("tick", -math.inf), state.saved.get("call", {})
        repeats = message.repeats(call)
        second = live_clock.time_of_call(content.get("time"), timeline, call.get("second"), repeats)
        tick = self._checked_tick(second)
        if tick == last and (repeats or not (message.digest or message.discarded)):
            return state.saved["answer"], False
        if tick < last or (tick == last and "states" not in call):
            return _too_late(state.saved["answer"], message), False
        try:
            return self._decide(message, second), self.state is not state
        except BaseException:
            self._policy = None  # it may be half way through the step
            raise

    def _checked_tick(self, second: int) -> int:
        signals, timeline = self._case.signals, self._case.signals.timeline
        tick = live_clock.tick_at(timeline, second)
        saved = self.state.saved
        has_rolled_past = saved and saved["start"] is None  # the data begins after the last call
        latest = signals.covered[1] if has_rolled_past else saved.get("tick", timeline.length)
        if tick < signals.covered[0] or (
            tick > latest + LONGEST_JUMP_DAYS * timeline.ticks_per_day
            and abs(second - live_clock.wall_clock()) > DAY
        ):
            raise InputError(
                f"time: {live_clock.local(second, timeline.tz)} lies before the case's data, or over "
                f"{LONGEST_JUMP_DAYS} days after all that the controller knows. Check the sender's clock."
            )
        return tick

    def _policy_at(self, tick: int, own: set[str], message: Message) -> LivePolicy:
        """Rebuilt from the state when there is none, when its clock runs out, or when it lacks a series."""
        timeline, policy, saved = self._case.signals.timeline, self._policy, self.state.saved
        second = timeline.first_second + tick * timeline.tick_seconds
        if policy and second + 7 * DAY <= self._reach and own == self._shared & {*policy.case.signals.labels}:
            return policy
        self._reach = second + CLOCK_AHEAD_DAYS * DAY
        case, start = with_own_series(self._case, own).reaching(self._reach), self._start(tick)
        self.state.write_observed(case.signals)
        try:
            self._policy = policy = make_policy(case, start=start, live=True, **self._options)
        except InputError:
            raise
        except Exception as error:  # a forecaster that cannot be fitted; the next call tries it again
            self._policy = None
            policy = make_policy(case, start=start, live=True, **self._options | {"forecast": "persistence"})
            message.warn(f"The forecast failed ({_describe(error)}). It fell back to the day before.")
        if saved:
            policy.restore(saved["memory"])
            policy.forecasts.observe(start, case.signals.values[:, start : max(saved["tick"] + 1, start)])
            _announce(policy, self.state.told)
        return policy

    def _start(self, tick: int) -> int:
        return tick if (start := self.state.saved.get("start")) is None else start

    def _decide(self, message: Message, second: int) -> Answer:
        saved, tick = self.state.saved, live_clock.tick_at(self._case.signals.timeline, second)
        own = self._shared & {*saved.get("own", ()), *message.names()}
        policy = self._policy_at(tick, own, message)
        case, signals = policy.case, policy.forecasts.signals
        # A further call within a step adds to the one before it, and the step is decided again.
        earlier = saved["call"] if saved.get("tick") == tick else {}
        self._bridge_gap(policy, tick, message)
        told = self._with_prices(policy, message, tick)

        series = earlier.get("series", {}) | measurements.measured_series(
            message, signals, tick, lambda series: _has_power_flow(policy, _present(policy, tick, series))
        )
        now = _present(policy, tick, series)
        if missing := [signals.labels[c] for c in signals.uncertain if signals.labels[c] not in series]:
            message.assume(f"There is no measurement of {some(missing)}. The forecast was used.")
        stored = earlier.get("states") or saved.get("states", {})
        estimates = {name: state | stored.get(name, {}) for name, state in case.initial_states().items()}
        readings = self._reading_names(policy, estimates, now) if "devices" in message.content else {}
        since = second if earlier else int(now.clock.seconds[0])
        states = measured_states(message, case, estimates, readings, now, since)
        message.inherit(earlier.get("lacking", {}))

        new_prices = not told.equals(self.state.told)
        if earlier and not new_prices and self._still_holds(policy, message, series, states, now):
            return saved["answer"]
        has_news = any(device.is_news(estimates[device.name], states[device.name]) for device in case.devices)
        if has_news or (policy.rolling and (new_prices or states != earlier.get("states", states))):
            policy.replan_at(tick)
        action = _act(policy, tick, states, now)
        uncovered = policy.uncovered_outages(tick, states)
        happened = advance(policy.system, action.commands, states, now)
        policy.forecasts.observe(tick, measurements.as_history(now.columns, signals, tick))

        answer = _answer(policy, tick, now, action, happened, message, uncovered)
        call = {"second": second, "digest": message.digest, "series": series, "states": states}
        saved = {
            "origin": signals.timeline.first_second,
            "start": self._start(tick),
            "tick": tick,
            "answer": answer,
            "call": call | {"commands": action.commands, "lacking": message.lacking},
            "states": happened.states,
            "memory": policy.state(),
            "own": sorted(own & {*saved.get("own", ()), *series, *told.series}),
        }
        self.state = self.state.followed_by(saved, signals, told)
        return answer

    def _still_holds(
        self,
        policy: LivePolicy,
        message: Message,
        series: dict[str, float],
        states: dict[str, State],
        now: Window,
    ) -> bool:
        """Whether only the values of series differ from the last call's, and its answer is secure on them."""
        answer, call = self.state.saved["answer"], self.state.saved["call"]
        if message.discarded or not answer["secure"]:
            return False
        if states != call["states"] or series.keys() != call["series"].keys():
            return False
        return not _broken_limits(policy, now, advance(policy.system, call["commands"], states, now))

    def _reading_names(
        self, policy: LivePolicy, states: dict[str, State], now: Window
    ) -> dict[str, list[str]]:
        """All that an answer reports for each device."""
        happened = advance(policy.system, DeviceResponse(policy.system, states, now).rules(), states, now)
        last = self.state.saved.get("answer", {}).get("setpoints", {})
        return {name: [*values, *last.get(name, ())] for name, values in _setpoints(policy, happened).items()}

    def _bridge_gap(self, policy: LivePolicy, tick: int, message: Message) -> None:
        """Steps that had no call take the case's data, and beyond it the values of a day earlier."""
        signals, saved = policy.forecasts.signals, self.state.saved
        timeline, first = signals.timeline, saved.get("tick", tick - 1) + 1
        data_end = min((signals.spans[column][1] for column in signals.uncertain), default=tick)
        if not saved and data_end < tick:
            message.warn(
                f"The case's history ends at {timeline.times[data_end]}. Its last day stands in for the rest."
            )
        if first >= tick:
            return
        message.warn(
            f"{tick - first} steps passed without a call. The case's data, or the day before, stands in for them."
        )
        first = max(first, self._start(tick))
        beyond = min(max(first, data_end), tick)
        policy.forecasts.observe(first, policy.case.signals.values[:, first:beyond])
        if beyond < tick:
            day = signals.values[:, max(beyond - timeline.ticks_per_day, signals.history_start) : beyond]
            policy.forecasts.observe(beyond, day[:, np.arange(tick - beyond) % day.shape[1]])

    def _with_prices(self, policy: LivePolicy, message: Message, tick: int) -> pd.DataFrame:
        """Apply the message's prices. Returns all that have been told."""
        signals, told = policy.forecasts.signals, self.state.told
        for label, first, values in measurements.price_updates(message, signals, tick):
            new = pd.DataFrame({"series": label, "tick": first + np.arange(len(values)), "value": values})
            told = pd.concat([told, new] if len(told) else [new]).drop_duplicates(
                ["series", "tick"], keep="last"
            )
            told = told.sort_values(["series", "tick"], ignore_index=True)
            _announce(policy, told[told.series == label])
        present = set(told.series[told.tick == tick])
        for column, (label, role) in enumerate(zip(signals.labels, signals.roles, strict=True)):
            has_ended = signals.dated[column] and tick >= signals.spans[column][1]
            if role.known_ahead and has_ended and label not in present:
                message.warn(
                    f"{label} is not known for this step. Its last day stands in. Send it under 'prices'."
                )
        return told


def _announce(policy: LivePolicy, told: pd.DataFrame) -> None:
    labels = policy.forecasts.signals.labels
    for label, rows in told[told.series.isin(labels)].groupby("series"):
        policy.forecasts.announce(labels.index(label), rows.tick.to_numpy(), rows.value.to_numpy())


def _present(policy: LivePolicy, tick: int, series: dict[str, float]) -> Window:
    """This step, as measured. The forecast stands in for what is not."""
    signals, edges = policy.forecasts.signals, np.array([tick, tick + 1])
    columns = signals.mean(edges)
    if len(series) < len(signals.uncertain):
        try:
            columns = policy.forecasts.at(edges).window.columns.copy()
        except Exception:  # the plan meets the same failure, and reports it
            day_before = max(tick - signals.timeline.ticks_per_day, signals.history_start)
            columns[signals.uncertain, 0] = signals.values[signals.uncertain, day_before]
    for column in signals.uncertain:
        columns[column] = series.get(signals.labels[column], columns[column])
    return signals.window(edges, columns)


def _has_power_flow(policy: LivePolicy, now: Window) -> bool:
    """With every device idle."""
    system = policy.system
    return bool(
        system.power_flow.solve(system.injections.at(now).demand(system.injections.idle(1))).solved.all()
    )


def _act(policy: LivePolicy, tick: int, states: dict[str, State], now: Window) -> Action:
    try:
        return policy.act(tick, states, now)
    except InputError:
        raise
    except Exception as error:  # the site needs setpoints even if the real-time layer fails
        return Action(
            DeviceResponse(policy.system, states, now).rules(), fallback=f"rule: {_describe(error)}"
        )


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _broken_limits(policy: LivePolicy, now: Window, happened: Interval) -> list[str]:
    system, timeline = policy.system, policy.case.signals.timeline
    tick = live_clock.tick_at(timeline, int(now.clock.seconds[0]))
    flow = system.power_flow.solve(system.injections.at(now).demand(happened.controls[:, None]))
    broken = causes(system.limits.violations(flow, system.bounds(now), timeline.times[tick : tick + 1]))
    broken += causes(step_violations(policy.case, now, happened.outcomes, timeline.times[tick]))
    outcomes = happened.outcomes.items()
    broken += [f"{name}: {kw:.2f} kW of load is cut off." for name, kw in happened.unserved_kw.items()]
    return broken + [f"{name}: {limit} is broken." for name, outcome in outcomes for limit in outcome.broken]


def _setpoints(policy: LivePolicy, happened: Interval) -> dict[str, dict[str, float | None]]:
    outcomes = {name: happened.outcomes[name] for name in policy.case.device_names}
    return without_nan(
        {name: {"p_kw": o.p_kw, "q_kvar": o.q_kvar, **o.readings} for name, o in outcomes.items()}
    )


def without_nan(setpoints: dict[str, dict[str, float]]) -> dict[str, dict[str, float | None]]:
    """JSON has null for a reading that does not exist, such as the charge of a car that is away."""
    return {
        name: {key: float(value) if math.isfinite(value) else None for key, value in values.items()}
        for name, values in setpoints.items()
    }


def _answer(
    policy: LivePolicy,
    tick: int,
    now: Window,
    action: Action,
    happened: Interval,
    message: Message,
    uncovered: list[str],
) -> Answer:
    times, outcomes = policy.case.signals.timeline.times, happened.outcomes.items()
    reasons = _broken_limits(policy, now, happened) + message.discarded[:MAX_WARNINGS]
    reasons += [f"The loss of {some(uncovered)} is not covered now."] * bool(uncovered)
    warnings = [f"There is no new plan. It fell back to the {action.fallback}"] if action.fallback else []
    warnings += message.warnings
    warnings += [
        f"{d.name} hunts. {HUNTING}"
        for d in policy.case.positioned
        if happened.outcomes[d.name].readings["hunting"]
    ]
    warnings += [f"{name}: {need} is not met." for name, outcome in outcomes for need in outcome.unmet]
    return {
        "time": times[tick].isoformat(),
        "until": times[tick + 1].isoformat(),
        "setpoints": _setpoints(policy, happened),
        "secure": not reasons,
        "causes": reasons,
        "assumptions": message.assumed + assumptions_of(policy.case, live=True),
        "corrected": bool(action.corrected_kw),
        "warnings": warnings[:MAX_WARNINGS],
    }


def _too_late(answer: Answer, message: Message) -> Answer:
    late = f"This message is late: the step from {answer['time']} has begun. These are its setpoints."
    if not message.digest and not message.discarded:
        return answer | {"warnings": [late]}
    unused = "The values of this late message were not used. Send them again with the present time."
    return answer | {"secure": False, "causes": [*answer["causes"], unused], "warnings": [late, unused]}
