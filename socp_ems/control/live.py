"""The policy of `simulate`, fed by messages from a real site."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.case.timeline import DAY, local_time
from socp_ems.control import measurements
from socp_ems.control.plant import advance
from socp_ems.control.policy import Memory, Policy
from socp_ems.control.summary import causes
from socp_ems.errors import InputError, some, suggest

CLOCK_AHEAD_DAYS = 45
LONGEST_JUMP_DAYS = 31  # a later time is believed only if the wall clock agrees
MOST_WARNINGS = 20


class LiveSite:
    """`saved` and `tables` are its whole state: plain JSON, and what it has measured and been told."""

    def __init__(self, case: Case, options: dict[str, Any]) -> None:
        self._case, self._options = case, options
        self.saved: dict[str, Any] = {}
        self.tables: dict[str, pd.DataFrame] = {}
        self._policy: Policy | None = None
        self._reach = 0  # the second up to which the policy's clock goes

    def restore(self, saved: dict[str, Any], tables: dict[str, pd.DataFrame]) -> None:
        if saved != self.saved:
            self.saved, self.tables, self._policy = saved, tables, None

    def step(self, message: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
        """The answer, and whether the state has changed."""
        if not isinstance(message, Mapping):
            raise InputError(f"A message is a JSON object with the keys {some(measurements.KEYS)}.")
        tick, last = self._tick_of(message.get("time")), self.saved.get("tick")
        if last is not None and tick <= last:
            answer = self.saved["answer"]
            late = f"This message is late: the step from {answer['time']} has begun. These are its setpoints."
            return (answer if tick == last else {**answer, "warnings": [late]}), False
        try:
            return self._decide(message, tick), True
        except BaseException:
            self._policy = None  # it may be half way through the step
            raise

    def _tick_of(self, time: Any) -> int:
        timeline, now = self._case.signals.timeline, pd.Timestamp.now("UTC")
        time = now if time is None else local_time(time, timeline.tz, "time")
        tick = (int(time.timestamp()) - timeline.first_second) // timeline.tick_seconds
        latest = self.saved.get("tick", timeline.length)
        if tick < self._case.signals.covered[0] or (
            tick > latest + LONGEST_JUMP_DAYS * timeline.ticks_per_day
            and abs(time - now) > pd.Timedelta(days=1)
        ):
            raise InputError(
                f"time: {time} lies before the case's data, or over {LONGEST_JUMP_DAYS} days after all that the "
                "controller knows. Check the sender's clock."
            )
        return tick

    def _policy_at(self, tick: int) -> Policy:
        """Rebuilt from the state when there is none, or when its clock runs out."""
        timeline, policy = self._case.signals.timeline, self._policy
        second = timeline.first_second + tick * timeline.tick_seconds
        if policy is None or second + 7 * DAY > self._reach:
            self._reach = second + CLOCK_AHEAD_DAYS * DAY
            start = self.saved.get("start", tick)
            policy = Policy(self._case.reaching(self._reach), start=start, **self._options)
            if self.saved:
                policy.memory = Memory.from_json(self.saved["memory"])
                policy.outlook.observe(start, self.tables["observed"].to_numpy().T)
                for column, told in self.tables["told"].groupby("column"):
                    policy.outlook.announce(column, told.tick.to_numpy(), told.value.to_numpy())
        self._policy = policy
        return policy

    def _decide(self, message: Mapping[str, Any], tick: int) -> dict[str, Any]:
        policy = self._policy_at(tick)
        case, outlook, signals = policy.case, policy.outlook, policy.outlook.signals
        timeline, start = signals.timeline, self.saved.get("start", tick)
        keys = measurements.KEYS
        warnings = [f"'{key}' was ignored. {suggest(key, keys)}" for key in message if key not in keys]
        self._bridge_gap(policy, tick, warnings)
        told = self._announce(policy, message, tick, warnings)

        edges = np.array([tick, tick + 1])
        expected = outlook.at(edges).window.columns[:, 0]
        columns = measurements.measured_columns(message, signals, tick, expected, warnings)
        states = measurements.measured_states(
            message, self.saved.get("states") or case.initial_states(), warnings
        )
        now = signals.window(edges, columns[:, None])
        action = policy.act(tick, states, now)
        happened = advance(policy.wiring, action.commands, states, now)
        outlook.observe(tick, now.columns)

        wiring, times = policy.wiring, timeline.times[tick : tick + 1]
        flow = wiring.sweep.run(wiring.injection(now).demand(happened.controls[:, None]))
        broken = causes(wiring.limits.violations(flow, wiring.bounds(now), times))
        outcomes = happened.outcomes
        broken += [
            f"{name}: {limit} is broken." for name, outcome in outcomes.items() for limit in outcome.broken
        ]
        warnings += [
            f"{name}: {need} is not met." for name, outcome in outcomes.items() for need in outcome.unmet
        ]
        warnings += [f"There is no new plan. It fell back to the {action.fallback}"] * bool(action.fallback)
        setpoints = {
            name: {"p_kw": outcomes[name].p_kw, "q_kvar": outcomes[name].q_kvar, **outcomes[name].readings}
            for name in case.device_names
        }
        answer = {
            "time": times[0].isoformat(),
            "until": timeline.times[tick + 1].isoformat(),
            "setpoints": {
                name: {k: float(v) for k, v in values.items()} for name, values in setpoints.items()
            },
            "secure": not broken,
            "causes": broken,
            "corrected": bool(action.corrected_kw),
            "warnings": warnings[:MOST_WARNINGS],
        }
        memory = policy.memory.to_json()
        self.saved = {
            "start": start,
            "tick": tick,
            "states": happened.states,
            "memory": memory,
            "answer": answer,
        }
        observed = pd.DataFrame(signals.values[:, start : tick + 1].T, columns=signals.labels)
        self.tables = {"observed": observed, "told": told}
        return answer

    def _bridge_gap(self, policy: Policy, tick: int, warnings: list[str]) -> None:
        """Steps that had no call take the values of a day earlier."""
        signals = policy.outlook.signals
        timeline, first = signals.timeline, self.saved.get("tick", tick - 1) + 1
        data_end = min((signals.spans[column][1] for column in signals.uncertain), default=tick)
        if not self.saved and data_end < tick:
            warnings.append(
                f"The case's history ends at {timeline.times[data_end]}. Its last day stands in for the rest."
            )
        if first < tick:
            day = signals.values[:, max(first - timeline.ticks_per_day, signals.history_start) : first]
            policy.outlook.observe(first, day[:, np.arange(tick - first) % day.shape[1]])
            warnings.append(
                f"{tick - first} steps passed without a call. The day before them stands in for them."
            )

    def _announce(
        self, policy: Policy, message: Mapping[str, Any], tick: int, warnings: list[str]
    ) -> pd.DataFrame:
        """Apply the message's prices. Returns all that have been told."""
        signals = policy.outlook.signals
        told = self.tables.get("told", pd.DataFrame({"column": [], "tick": [], "value": []}))
        for column, first, values in measurements.price_updates(message, signals, tick, warnings):
            new = pd.DataFrame({"column": column, "tick": first + np.arange(len(values)), "value": values})
            told = pd.concat([told, new] if len(told) else [new]).drop_duplicates(
                ["column", "tick"], keep="last"
            )
            own = told[told["column"] == column]
            policy.outlook.announce(column, own.tick.to_numpy(), own.value.to_numpy())
        for column, (label, role) in enumerate(zip(signals.labels, signals.roles, strict=True)):
            is_told = ((told["column"] == column) & (told.tick == tick)).any()
            if (
                role.known_ahead
                and signals.dated[column]
                and tick >= signals.spans[column][1]
                and not is_told
            ):
                warnings.append(
                    f"{label} is not known for this step. Its last day stands in. Send it under 'prices'."
                )
        return told.reset_index(drop=True)
