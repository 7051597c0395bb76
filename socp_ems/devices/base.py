"""The one interface through which the optimiser, the plant and the rules see every device."""

import math
from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field

from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.calendar import Event
from socp_ems.devices.capability import nearest_part, parts_within
from socp_ems.devices.checks import REQUIRED, add_checks, missing
from socp_ems.devices.claims import USUAL_PRIORITY, Claim
from socp_ems.devices.commands import CAP_KW, P_KW, Q_KVAR, Command
from socp_ems.devices.outcome import ROUNDING_KW, Balance, Headroom, Outcome
from socp_ems.devices.outcome import Carrier as Carrier
from socp_ems.devices.parameters import AnySignal, Parameters, Role, Varies
from socp_ems.devices.probing import probed_cap_range_kw, probed_headroom, probed_swing_kw
from socp_ems.devices.registry import check_labels, is_built_in, register_device
from socp_ems.devices.view import Clock, State, View
from socp_ems.errors import InputError


def _phase_names(names: str | None) -> str | None:
    if names is None:
        return None
    if not names or len(set(names := names.lower())) < len(names) or set(names) - set("abc"):
        raise ValueError(f'\'{names}\' names no phases. Write "a", "b", "c", or several, such as "abc"')
    return "".join(sorted(names))


PhaseNames = Annotated[str | None, AfterValidator(_phase_names)]
Priority = Annotated[int, Field(ge=1, le=10)]
Setpoint = Annotated[AnySignal, Varies(Role.GENERATION, minimum=-math.inf)]


class Rank(IntEnum):
    """The order in which devices close the gap in a balance."""

    SUPPLY = 1
    BOILER = 2
    STORE = 3
    HEAT_PUMP = 4
    CHP = 5
    ZONE = 6
    CONSUMER = 7


class Port(NamedTuple):
    """A device's tie to a balance of heat or gas, or to the output of a shared CHP unit."""

    balance: Balance
    key: str  # of the command that asks it to feed so many kW
    rank: Rank | None  # None if it does not help to close the gap


class Device(Parameters):
    """The base of all devices. docs/own-devices.md shows how to write one.

    A subclass sets `kind` and `category`, declares its parameters as annotated fields, and defines
    `reach_kw`, `formulate`, `step` and `rule`. Case files can then name it by its `kind`.

    Power is in kW, and positive power feeds the grid. A device holds parameters only: its state is passed in
    and handed back, so one device serves many runs.
    """

    kind: ClassVar[str]  # its `type` in a case file
    category: ClassVar[str]  # "storage", "generation" or "load", for totals and plots
    accepts: ClassVar[tuple[str, ...]] = ()  # what a live site may report besides its state and its readings
    allows_long_steps: ClassVar[bool] = False  # large MPC plans may take its far steps an hour at a time

    name: str = Field(min_length=1)
    """Unique in the case."""
    bus: int | str | None = None
    """The index of its bus in a pandapower net, or its name in an OpenDSS circuit. A site with one bus needs none."""
    phases: PhaseNames = None
    """Those that it hangs on, such as "a" or "abc", in equal shares. All of its bus if unset."""
    delta: bool | None = None
    """It lies between its phases, not against the neutral. If unset, only where the bus has no neutral or earth."""
    by_rule: bool = False
    """It follows its own rule under every policy, and plans work around it."""

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        super().__pydantic_init_subclass__(**keywords)
        for name in cls.model_fields:
            if name in ("kind", "category"):
                raise InputError(
                    f'{cls.__name__}.{name} is no parameter. Write {name} = "...", with no type.'
                )
            if name == "type" or name in vars(Device):
                raise InputError(f"{cls.__name__}.{name}: every device uses that name. Rename the parameter.")
        add_checks(cls)
        if "kind" in vars(cls):
            register_device(cls)

    def check_interface(self) -> None:
        """Raise an InputError if its class lacks something that every device needs."""
        check_labels(type(self))
        needless = {"reach_kw": not self.electric, "formulate": self.by_rule}
        lacking = [name for name in REQUIRED if getattr(type(self), name) is getattr(Device, name)]
        if lacking := [name for name in lacking if not needless.get(name)]:
            raise missing(self, *lacking)
        self.initial_state()

    @property
    def _is_probed(self) -> bool:
        """Built-in devices state their ranges and their swing. For others, `step` reveals them."""
        return self.electric and not self.ports and not is_built_in(type(self).step)

    @property
    def electric(self) -> bool:
        """If not, it has no bus and no power of its own."""
        return True

    @property
    def ports(self) -> tuple[Port, ...]:
        """Its ties to balances of heat and gas."""
        return ()

    @property
    def shed_order(self) -> int | None:
        """If not None, it obeys `cap_kw` in a command, and the lowest are capped first to keep a contract."""
        return None

    def detail_seconds(self, row_seconds: int) -> int:
        """The resolution at which its power can change of itself, in results with rows of this length."""
        return row_seconds

    def check(self, peers: Mapping[str, "Device"]) -> None:
        """Raise an InputError if it does not fit the other devices of its case."""

    @property
    def gives_reactive_power(self) -> bool:
        """Whether `q_kvar` is one of its controls."""
        return False

    @property
    def controls(self) -> tuple[str, ...]:
        """The setpoints through which it acts on the network, as keys of its command and fields of its outcome."""
        return (*((P_KW, Q_KVAR) if self.gives_reactive_power else (P_KW,)), *self.phase_controls)

    @property
    def connected_phases(self) -> str | None:
        return self.phases

    @property
    def phase_controls(self) -> dict[str, tuple[str, complex]]:
        """If its phases may differ: the keys of their powers, each with its port and 1 for P or j for Q."""
        return {}

    def on_ports(self, ports: list[str]) -> "Device":
        """Itself, once its case has found the ports that it lies on, such as "a" or "ab"."""
        return self

    @property
    def shared_inverter(self) -> tuple[str, float] | None:
        """If a solar array lies behind its inverter too: the name of that, and the rating in kVA."""
        return None

    @property
    def scaled_loads(self) -> str | list[int] | None:
        """If it has no bus but changes loads of the network: their indices, or a pattern for their name or type."""
        return None

    @property
    def can_curtail(self) -> bool:
        """Whether a cap keeps it from feeding more than planned, whatever the weather."""
        return False

    @property
    def tracks_meter(self) -> bool:
        """Whether plans send it `meter_kw`, to which `track` holds its meter second by second."""
        return False

    @property
    def takes_up_errors(self) -> bool:
        """Whether, under MPC, the real-time layer moves it to stop unplanned import or export."""
        return False

    @property
    def purchase(self) -> tuple[str, str] | None:
        """If it buys fuel: the key of its command that holds the kW, and the field that holds the price."""
        return None

    @property
    def events(self) -> tuple[Event, ...]:
        """Its requests. The plant's intervals end where they begin, end or are announced."""
        return ()

    def news_seconds(self, clock: Clock) -> int:
        """How long ago one of its events may have been announced, for MPC to plan again now. Zero for never."""
        return clock.tick_seconds

    def warnings(self) -> list[str]:
        """Likely mistakes in its parameters, for `socp-ems check`. Each follows its name in a sentence."""
        return []

    def reach_kw(self, view: View) -> tuple[float, float]:
        """The least and the most that it can feed in the steps of `view`, which holds no state."""
        raise missing(self, "reach_kw")

    def initial_state(self) -> State:
        """What it remembers from step to step, at the start. It is saved as JSON."""
        return {}

    def measured(self, values: Mapping[str, float], now: View) -> State:
        """Its state, given what a live site reports. Raises a ValueError that says why it cannot use that.

        A reading that is no state, such as the power of the step that is over, changes nothing.
        """
        return now.state | {key: value for key, value in values.items() if key in now.state}

    def is_news(self, expected: State, measured: State) -> bool:
        """Whether this measurement outdates a plan."""
        return False

    def formulate(self, builder: ModelBuilder) -> None:
        """Write its variables, constraints and cost, and call `builder.inject`."""
        raise missing(self, "formulate")

    def step(self, command: Command, now: View) -> Outcome:
        """Follow a command as far as physics allows. It may be tried with several commands on one state."""
        raise missing(self, "step")

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Its behaviour without an optimiser. `surplus_kw` is what its meter would export without it."""
        raise missing(self, "rule")

    def headroom(self, now: View) -> Headroom | None:
        """Where the real-time layer may move it. None if nowhere, as for a load, which has needs to meet."""
        if self._is_probed and self.category != "load" and not self.gives_reactive_power:
            return probed_headroom(self, now)
        return None

    @property
    def priority_level(self) -> int:
        """From 1 to 10. Under the priority rules, the needs of the lowest give way first."""
        return USUAL_PRIORITY

    @property
    def is_essential(self) -> bool:
        """Whether to hold it back is to shed load. Priority rules serve such loads before all others."""
        return False

    def claim(self, rule: Command, outcome: Outcome, now: View) -> Claim | None:
        """What it asks of a priority rule. None if it asks for nothing, or cannot wait.

        `rule` is the command of its own rule, and `outcome` what that would do.
        """
        if outcome.p_kw > -ROUNDING_KW:
            return None
        if self.shed_order is not None:
            return Claim(self, rule, lambda kw: rule | {CAP_KW: kw})
        if self.category == "load" and P_KW in rule:
            return Claim(self, rule, lambda kw: rule | {P_KW: -kw})
        return None

    @property
    def finishing_command(self) -> Command | None:
        """If it runs cycles that cannot stop: the command that ends the present one and starts no other."""
        return None

    def is_running(self, outcome: Outcome) -> bool:
        """Whether a cycle or a minimum run may go on after the step with this outcome."""
        return outcome.p_kw < 0

    def peak_draw_kw(self, outcome: Outcome, now: View) -> float:
        """The most that it draws within a step with this outcome."""
        return -outcome.p_kw

    def turning_points(self, view: View) -> list[float]:
        """The seconds that one call of `step` may not run across, since it looks only at a step's start."""
        return []

    def recharge_kw(self, now: View) -> float | None:
        """The power, not positive, that brings a store back to its target for the day. None if it has none."""
        return None

    def track(
        self,
        command: Command,
        now: View,
        errors_kw: np.ndarray,
        planned_kw: float,
        range_kw: tuple[float, float],
    ) -> tuple[np.ndarray, Outcome]:
        """With `tracks_meter`: its power in each second, and what that comes to over the step."""
        raise NotImplementedError

    def sun_kw(self, view: View) -> Any:
        """What the weather lets it feed at no cost."""
        return 0.0

    def cap_range_kw(self, view: View) -> tuple[Any, Any] | None:
        """The least and the most that it can feed in each step, if `p_kw` in its command acts as a cap."""
        return probed_cap_range_kw(self, view) if self._is_probed else None

    def kvar_range(self, view: View, p_kw: np.ndarray) -> tuple[Any, Any] | None:
        """The least and the most reactive power at this P in each step, if plans choose it and that is known."""
        return None

    def held_to(self, outcome: Outcome, p_kw: float, q_kvar: float, now: View) -> Outcome:
        """`outcome` with the powers that its inverter's curves have left of it."""
        return replace(outcome, p_kw=p_kw, q_kvar=q_kvar)

    def stored_kwh(self, start: View, end: View) -> float:
        """How much more energy it holds at the `end` of a run than it was given at the `start`."""
        return 0.0

    def heat_price(self, view: View, buy: float) -> float | None:
        """What a kWh of its heat costs in the first step, if it makes heat. `buy` is the price of electricity."""
        return None

    def swing_kw(self, expected: View, other: View) -> Any:
        """How much more it would feed in each step, were its varying values those of `other`."""
        return probed_swing_kw(self, expected, other) if self._is_probed else 0.0


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def spare(kva: float | None, used: Any) -> Any:
    """The P that a rating leaves beside a Q, or the Q beside a P."""
    return math.inf if kva is None else np.sqrt(np.maximum(kva**2 - used**2, 0.0))


def nearest(command: Command, room: Headroom) -> tuple[float, float]:
    """The commanded P and Q, brought within `room`. Active power has priority."""
    p_kw = clip(command.get("p_kw", 0.0), *room.p_kw)
    most = math.inf if room.kva is None else math.sqrt(max(room.kva**2 - p_kw**2, 0.0))
    q_kvar = clip(clip(command.get("q_kvar", 0.0), -most, most), *room.q_kvar)
    if room.curve is not None:
        part = nearest_part(parts_within(room.curve, room.p_kw), p_kw, q_kvar)
        p_kw = clip(p_kw, *part.p_kw)
        q_kvar = clip(q_kvar, *part.kvar_range(p_kw))
    return p_kw, q_kvar + room.kvar_per_kw * p_kw
