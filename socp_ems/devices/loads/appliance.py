"""An appliance that runs one cycle for each request."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import Command, Device, Outcome, PhaseNames, Port, Priority
from socp_ems.devices.builder import ModelBuilder, once
from socp_ems.devices.calendar import Event, Occurrence, occurrences, on_grid
from socp_ems.devices.carriers import CircuitName, heat_port
from socp_ems.devices.claims import Claim
from socp_ems.devices.commands import MISSED_KWH
from socp_ems.devices.loads.appliance_plan import Agenda, AppliancePlan
from socp_ems.devices.loads.cycle import EXACT, Cycle, Phase, Progress
from socp_ems.devices.view import Clock, State, View
from socp_ems.errors import InputError, suggest
from socp_ems.modelling.model import Expression


class Appliance(Device):
    """A load that runs one cycle for each request, such as a washing machine.

    A cycle starts and ends within the window of its request, and once started it runs to its end.

    It starts with a step. A plan chooses which. Of phases it also chooses durations, delays and powers, if
    the steps are even and each phase can last a whole number of them. Otherwise each is as short as it may be.

    Its readings in a result: `phase`, and `heat_kw` on a heat circuit.
    """

    kind: ClassVar[str] = "appliance"
    category: ClassVar[str] = "load"

    requests: tuple[Event, ...]
    """The windows, each from the earliest start to the latest end of one cycle."""
    profile_kw: tuple[Annotated[float, Field(ge=0)], ...] = ()
    """A fixed profile. Give this, or phases."""
    profile_minutes: float = Field(1.0, gt=0)
    """How long each value of the profile lasts."""
    phases: tuple[Phase, ...] = ()  # type: ignore[assignment]
    """In their order."""
    after: str | None = None
    """An appliance whose cycle goes first, for each request that opens or closes no later than this one's."""
    priority: Priority = 5
    """From 1 to 10. When not every need can be met, the lowest goes first."""
    heat: CircuitName | None = None
    """The heat circuit that its waste heat warms."""
    waste_heat_share: float = Field(0.7, ge=0, le=1)
    """The share of its power that does so."""

    supply_phases: PhaseNames = None
    """The phases of the network that it hangs on, such as "a". Beside a profile_kw, `phases` may name them too."""

    @model_validator(mode="before")
    @classmethod
    def _take_supply_phases(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and isinstance(keys.get("phases"), str):
            return keys | {"phases": (), "supply_phases": keys["phases"]}
        return keys

    @property
    def connected_phases(self) -> str | None:
        return self.supply_phases

    @model_validator(mode="after")
    def _check_programme(self) -> Self:
        if bool(self.phases) == any(self.profile_kw):
            raise ValueError("give either phases, or a profile_kw with some power in it")
        if self.phases and self.phases[0].stages(1)[0].longest:
            raise ValueError("the first phase has a delay. Remove it: the plan chooses the start")
        return self

    def check(self, peers: Mapping[str, Device]) -> None:
        others = {name: peer for name, peer in peers.items() if isinstance(peer, Appliance)}
        if self.after is None:
            return
        if self.after not in others:
            raise InputError(
                f"{self.name}.after: there is no appliance '{self.after}'. {suggest(self.after, others)}"
            )
        if others[self.after].by_rule != self.by_rule:
            raise InputError(f"{self.name}.after: only one of the two follows its rule. Set by_rule on both.")
        earlier: Appliance | None = self
        for _ in others:
            if (earlier := others.get(earlier.after or "") if earlier else None) is self:
                raise InputError(
                    f"{self.name}.after: it would wait for itself. Remove one `after` of the ring."
                )

    @property
    def ports(self) -> tuple[Port, ...]:
        return () if self.heat is None else (heat_port(self.heat, None),)

    @property
    def events(self) -> tuple[Event, ...]:
        return self.requests

    def news_seconds(self, clock: Clock) -> int:
        """A cycle starts with a row, so its news waits for one."""
        return 0 if clock.into_row[0] else clock.row_seconds

    @property
    def priority_level(self) -> int:
        return self.priority

    def reach_kw(self, view: View) -> tuple[float, float]:
        return -max(stage.max_kw for stage in self._cycle(view.clock.row_seconds).stages), 0.0

    def initial_state(self) -> State:
        """`running` holds the start, end and key of a request; `settled` the key and end of past ones."""
        return {"running": None, "times": [], "kwh": 0.0, "settled": []}

    def measured(self, values: Mapping[str, float], now: View) -> State:
        if values.get("running") or (
            values.get("phase") and not (now.state["running"] or now.state["settled"])
        ):
            raise ValueError("it reports a cycle that the controller has not started")
        return now.state | {"kwh": values.get("kwh", now.state["kwh"])}

    def _cycle(self, row_seconds: int) -> Cycle:
        return _cycle(self.phases, self.profile_kw, self.profile_minutes, row_seconds)

    def detail_seconds(self, row_seconds: int) -> int:
        """A phase's length may follow from its energy, and is taken to the minute."""
        unit, stages = 60 if self.phases else 1, self._cycle(row_seconds).stages
        return math.gcd(row_seconds, *(unit * round(stage.shortest / unit) for stage in stages))

    def _waiting(self, view: View, until: float = 0.0) -> list[Occurrence]:
        """By deadline."""
        settled, now = {key for key, _ in view.state["settled"]}, view.clock.seconds[0]
        length = self._cycle(view.clock.row_seconds).rest()
        requests = (
            on_grid(request, view.clock, view.clock.row_seconds)
            for request in occurrences(self.requests, view, until)
        )
        return sorted(
            (r for r in requests if r.key not in settled and _last_chance(r, length) >= now),
            key=lambda request: (request.end, request.key),
        )

    def _queue(self, view: View, until: float = 0.0) -> list[Occurrence]:
        running = [Occurrence._make([*view.state["running"], None])] if view.state["running"] else []
        return running + self._waiting(view, until)

    def _agenda(self, view: View) -> Agenda:
        progress = Progress(view.state["times"], view.state["kwh"]) if view.state["running"] else None
        return Agenda.of(self._queue(view), progress, self._cycle(view.clock.row_seconds), view)

    def _earlier(self, view: View) -> tuple["Appliance", View]:
        assert self.after is not None
        peer, state = view.peers[self.after]
        return peer, View(view.window, self.after, state, view.peers)

    def formulate(self, builder: ModelBuilder) -> None:
        cycle, agenda = self._cycle(builder.row_seconds), once(self._agenda)
        plan, energy_kwh = AppliancePlan(builder, cycle, agenda), sum(stage.kwh for stage in cycle.stages)
        kw = builder.variable(max(stage.max_kw for stage in cycle.stages))
        builder.require(kw == plan.kw)
        builder.penalise(
            lambda view: (1 + self.priority) * energy_kwh * agenda(view).last_chance, 1 - plan.begun
        )
        builder.bring_forward(lambda view: agenda(view).deadline > view.clock.end, kw)
        builder.inject(-kw)
        builder.command("start", plan.starts)
        builder.command("request", builder.given(lambda view: agenda(view).key))
        builder.command("known_at", builder.given(lambda view: min(view.window.known_at, 2.0**40)))
        builder.command(
            MISSED_KWH, builder.times(lambda view: energy_kwh * agenda(view).last_chance, 1 - plan.begun)
        )
        if plan.steered:
            builder.command("kw", kw)
        for port in self.ports:
            useful_kw = builder.variable(1.0, low=0.0)
            builder.require(useful_kw <= self.waste_heat_share * kw)
            builder.feed(port.balance, useful_kw)
        builder.publish(plan.finished)
        if self.after is not None:
            builder.with_peer(self.after, lambda finished: self._wait(builder, plan.begun, finished, agenda))

    def _wait(
        self, builder: ModelBuilder, begun: Expression, finished: Expression, agenda: Callable[[View], Agenda]
    ) -> None:
        @once
        def masks(view: View) -> np.ndarray:
            """The steps before the window of the last cycle that goes first, and those within it."""
            (peer, peer_view), seconds = self._earlier(view), view.clock.seconds
            queue, theirs = peer._queue(peer_view), peer._agenda(peer_view)
            before, within = np.zeros((2, len(seconds)), bool)
            for request in self._waiting(view):
                first = {other.key for other in queue if _goes_first(other, request)}
                if windows := [window for window in theirs.windows if window.key in first]:
                    own = agenda(view).key == request.key
                    before |= own & (seconds < windows[-1].start)
                    within |= own & (theirs.key == windows[-1].key)
            return np.array([before, within])

        builder.require(begun <= builder.given(lambda view: ~masks(view)[0]))
        builder.require(begun <= finished + 2 * builder.given(lambda view: ~masks(view)[1]))

    def _startable(self, now: View) -> list[Occurrence]:
        if now.state["running"] or now.clock.into_row[0]:
            return []
        second, length = now.clock.seconds[0], self._cycle(now.clock.row_seconds).rest()
        ready = [r for r in self._waiting(now) if r.start <= second <= r.end - length + EXACT]
        if ready and self.after is not None:
            peer, view = self._earlier(now)
            ready = [r for r in ready if not any(_goes_first(o, r) for o in peer._queue(view, r.end))]
        return ready

    def _chosen(self, command: Command, now: View) -> Occurrence | None:
        """A request that is newer than the plan starts at once, as by the rule."""
        for request in self._startable(now):
            notice = request.event.notice_hours
            new = notice is not None and request.opened - 3600 * notice > command.get("known_at", np.inf)
            if new or (command["start"] > 0.5 and command.get("request", request.key) == request.key):
                return request
        return None

    def step(self, command: Command, now: View) -> Outcome:
        cycle, second, end = self._cycle(now.clock.row_seconds), float(now.clock.seconds[0]), now.clock.end
        running, progress = now.state["running"], Progress(now.state["times"], now.state["kwh"])
        settled, kwh, phase = [item for item in now.state["settled"] if item[1] > second], 0.0, 0
        if (request := self._chosen(command, now)) is not None:
            running, progress = list(request[:3]), Progress([second])
            settled.append([request.key, request.end + now.clock.row_seconds])
        held = {}
        if cycle.row_seconds:  # its stages last whole rows, so the power of a row is fixed at its start
            end = second + cycle.row_seconds
        if cycle.row_seconds and now.clock.into_row[0]:
            kwh, phase = now.state.get("row", (0.0, 0))
        elif running:
            if "kw" in command and command["request"] == running[2]:
                kwh, progress = cycle.steer(progress, command["kw"], second, running[1])
            else:
                kwh, progress = cycle.coast(progress, second, end)
            phase = cycle.stages[sum(time <= second + EXACT for time in progress.times) - 1].phase
            if cycle.is_over(progress):
                running, progress = None, Progress([])
        if cycle.row_seconds and not now.clock.ends_row[0]:
            held = {"row": [kwh, phase]}
        missed = [
            r for r in self._waiting(now) if r != request and _last_chance(r, cycle.rest()) < now.clock.end
        ]
        kw = 3600 * kwh / (end - second)
        return Outcome(
            -kw,
            state={
                "running": running,
                "times": progress.times,
                "kwh": progress.kwh,
                "settled": settled,
                **held,
            },
            readings={"phase": phase} | ({"heat_kw": self.waste_heat_share * kw} if self.ports else {}),
            unmet={"request": len(missed)} if missed else {},
            flows={port.balance: self.waste_heat_share * kw for port in self.ports},
        )

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Start as soon as it may."""
        return {"start": 1.0}

    def claim(self, rule: Command, outcome: Outcome, now: View) -> Claim | None:
        if not (ready := self._startable(now)):
            return None
        deadline = ready[0].end
        latest_start = deadline - self._cycle(now.clock.row_seconds).rest()
        return Claim(
            self, rule, lambda kw: self.finishing_command, math.inf, deadline, latest_start, commits=True
        )

    @property
    def finishing_command(self) -> Command:
        return {"start": 0.0}

    def is_running(self, outcome: Outcome) -> bool:
        """It draws nothing in a pause between two phases."""
        return outcome.p_kw < 0 or bool(outcome.state["running"])

    def peak_draw_kw(self, outcome: Outcome, now: View) -> float:
        if not outcome.p_kw:
            return -outcome.p_kw
        second, state = float(now.clock.seconds[0]), now.state
        progress = Progress(state["times"], state["kwh"]) if state["running"] else Progress([second])
        times, kwh = self._cycle(now.clock.row_seconds).course(progress, second)
        within = (np.diff(times) > EXACT) & (times[:-1] < now.clock.end - EXACT)
        return float((3600 * np.diff(kwh)[within] / np.diff(times)[within]).max(initial=-outcome.p_kw))

    def turning_points(self, view: View) -> list[float]:
        clock = view.clock
        return np.arange(clock.seconds[0] - clock.into_row[0], clock.end, clock.row_seconds).tolist()


def _last_chance(request: Occurrence, length: float) -> float:
    """The latest start. A request that has none is named as missed when its window opens."""
    return max(request.end - length + EXACT, request.opened)


def _goes_first(other: Occurrence, request: Occurrence) -> bool:
    return other.start <= request.start or other.end <= request.end


@lru_cache(maxsize=1024)
def _cycle(
    phases: tuple[Phase, ...], profile_kw: tuple[float, ...], minutes: float, row_seconds: int
) -> Cycle:
    return Cycle.of_phases(phases, row_seconds) if phases else Cycle.of_profile(profile_kw, minutes)
