"""What tap changers and capacitor banks have in common."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import pandas as pd
from pydantic import Field, model_validator

from socp_ems.devices.base import Device, Outcome
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.commands import AUTOMATIC, POSITION, Command
from socp_ems.devices.view import State, View
from socp_ems.errors import InputError

BAND_STEPS = 1.5  # the usual width of a band: below one step, a controller hunts
CAPACITOR_BAND_PU = 0.04
MAX_POSITIONS = 200


class Positioned(Device):
    """An element of the net with a whole position n[t], at a cost of cost_per_step |n[t] - n[t-1]|.

    A case fills in the positions that are left unset, from its net.
    """

    category: ClassVar[str] = "network"
    allows_long_steps: ClassVar[bool] = True

    cost_per_step: float = Field(0.0, ge=0)
    """The cost of moving by one position."""
    max_steps_per_day: int | None = Field(None, ge=0)
    """The most positions that it moves by between two midnights."""
    position: int | None = None
    """Where it starts. That in the net if unset."""
    min_position: int | None = None
    """Narrows the range that the net gives it."""
    max_position: int | None = None
    """Likewise."""
    vm_set_pu: float = Field(1.0, gt=0)
    """Under its rule: the middle of the voltage band."""
    band_pu: float | None = Field(None, gt=0)
    """The whole width of that band. If unset, 1.5 steps of a tap changer, or 0.04 for a capacitor."""
    measured_bus: int | str | None = None
    """The bus whose voltage it holds, if that is not its own."""
    level: float = 0.0
    """Controllers of a lower level come to rest first, as with a shorter time delay."""

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if self.bus is not None:
            raise ValueError("it acts where its element of the net is. Remove bus, or write measured_bus")
        return self

    @property
    def elements(self) -> tuple[str, tuple[Any, ...]]:
        """The table of the net and the rows in it that it moves."""
        raise NotImplementedError

    def within(self, low: int, high: int, in_net: int, elements: str, first: str | None = None) -> Self:
        """With the positions that are left unset taken from the net, where `elements` range from `low` to `high`."""
        stated, whose = {"min_position": low, "max_position": high, "position": in_net}, f"that of {elements}"
        filled = {key: value if (own := getattr(self, key)) is None else own for key, value in stated.items()}
        for key, value in filled.items():
            if key == "position":
                low, high, whose = filled["min_position"], filled["max_position"], "its own"
            if not low <= value <= high:
                origin = f", which {first or elements} has in the net," * (getattr(self, key) is None)
                raise InputError(
                    f"{self.name}.{key}: {value}{origin} is out of range; {whose} is {low} to {high}. Correct it."
                )
        if high - low > MAX_POSITIONS:
            raise InputError(
                f"{self.name} has over {MAX_POSITIONS} positions. Narrow min_position and max_position."
            )
        return self.model_copy(update=filled)

    @property
    def moves_once(self) -> bool:
        """It keeps the position of the first step for the whole run."""
        return False

    @property
    def electric(self) -> bool:
        return False

    @property
    def controls(self) -> tuple[str, ...]:
        return (POSITION,)

    def initial_state(self) -> State:
        return {POSITION: self.position or 0, "moves_today": 0, "day": None}

    def _moves_today(self, view: View) -> int:
        return view.state["moves_today"] if view.state["day"] in (None, view.clock.day[0]) else 0

    def moves_left(self, view: View) -> float:
        """On the day of the first step."""
        if self.moves_once and view.state["day"] is not None:
            return 0
        if self.max_steps_per_day is None:
            return math.inf
        return max(self.max_steps_per_day - self._moves_today(view), 0)

    @property
    def position_range(self) -> tuple[int, int]:
        return self.min_position or 0, self.max_position or 0

    def within_reach(self, now: View) -> tuple[int, int]:
        """The lowest and the highest position that it can take now."""
        here, left, (low, high) = now.state[POSITION], self.moves_left(now), self.position_range
        return int(min(max(low, here - left), here)), int(max(min(high, here + left), here))

    def formulate(self, builder: ModelBuilder) -> None:
        """Positions are chosen outside the cone program, by `optimization/positions`."""

    def step(self, command: Command, now: View) -> Outcome:
        here: int = now.state[POSITION]
        low, high = self.within_reach(now)
        position = here if command.get(AUTOMATIC) else min(max(round(command.get(POSITION, here)), low), high)
        moves = abs(position - here)
        state = {
            POSITION: position,
            "moves_today": self._moves_today(now) + moves,
            "day": int(now.clock.day[0]),
        }
        return Outcome(0.0, 0.0, self.cost_per_step * moves, state, {POSITION: position, "moves": moves})

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Its own controller acts, which takes the network's power flow."""
        return {POSITION: now.state[POSITION]} if self.moves_once else {AUTOMATIC: 1.0}

    def measured(self, values: Mapping[str, float], now: View) -> State:
        """A position that differs from the expected one counts as moves, unless `moves_today` is reported too."""
        position = float(values.get(POSITION, now.state[POSITION]))
        low, high = self.position_range
        if POSITION in values and not (position == round(position) and low <= position <= high):
            raise ValueError(f"its position {position:g} is no whole number from {low} to {high}")
        unexpected = 0 if now.state["day"] is None else abs(position - now.state[POSITION])
        moves = values.get("moves_today", float(self._moves_today(now) + unexpected))
        if moves < 0:
            raise ValueError("its moves_today is negative")
        day = None if now.state["day"] is None else int(now.clock.day[0])
        return {POSITION: round(position), "moves_today": round(moves), "day": day}

    def is_news(self, expected: State, measured: State) -> bool:
        return not self.by_rule and measured[POSITION] != expected[POSITION]


def positioned_of(devices: list[Device]) -> list[Positioned]:
    return [device for device in devices if isinstance(device, Positioned)]


def moved_elements(devices: list[Positioned]) -> pd.DataFrame:
    """One row for each element of the net that one of them moves."""
    rows = [(d.name, d.elements[0], element) for d in devices for element in d.elements[1]]
    return pd.DataFrame(rows, columns=["device", "table", "element"])
