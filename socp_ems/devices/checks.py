"""Holds the methods of a device from outside the package to the interface.

A mistake would otherwise surface far from its cause, or give a wrong schedule. Built-in methods skip these
checks, since `step` runs many times for each decision.
"""

from __future__ import annotations

import inspect
import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from socp_ems.devices.commands import Command
from socp_ems.devices.outcome import ROUNDING_KW, Headroom, Outcome
from socp_ems.devices.registry import is_built_in
from socp_ems.devices.view import State, View
from socp_ems.errors import InputError, some

if TYPE_CHECKING:
    from socp_ems.devices.base import Device

REACH_TOLERANCE = 1e-3  # a share of its reach
SIGNS = "Positive power feeds the grid, so a load's is negative."
REQUIRED = {
    "reach_kw": "`reach_kw(self, view)`, which returns the least and the most kW that it can feed",
    "formulate": "`formulate(self, builder)`, which writes its equations and calls builder.inject",
    "step": "`step(self, command, now)`, which returns the ems.Outcome of a command",
    "rule": '`rule(self, now, surplus_kw)`, which returns its command without a plan, such as {"p_kw": 0.0}',
}


class MissingKey(InputError):
    """A method has read a key that its command or its state does not hold."""


def fault(device: Device, method: str, problem: str) -> InputError:
    return InputError(f"{_label(device)}: `{method}` {problem}")


def _label(device: Device) -> str:
    return f"{type(device).__name__} '{device.name}'"


def missing(device: Device, *methods: str) -> InputError:
    return InputError(f"{_label(device)} lacks {', and '.join(REQUIRED[m] for m in methods)}. Add that.")


@contextmanager
def blaming(device: Device, method: str) -> Iterator[None]:
    """The author's own error keeps its traceback, and gains the name of the device."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, InputError):
            error.add_note(f"Raised in `{method}` of {_label(device)}.")
        raise


def add_checks(cls: type[Device]) -> None:
    """Wrap the methods that the author has written, so that every caller gets the checks."""
    for name, check in CHECKS.items():
        method = getattr(cls, name)
        if not is_built_in(method) and not hasattr(method, "is_checked"):
            arguments = ["self", *list(inspect.signature(check).parameters)[2:]]
            try:
                inspect.signature(method).bind(*arguments)
            except TypeError:
                raise InputError(
                    f"{cls.__name__}.{name} has other arguments. Write `def {name}({', '.join(arguments)})`."
                ) from None
            setattr(cls, name, _checked(name, method, check))


def _checked(name: str, method: Callable[..., Any], check: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def checked(device: Device, *args: Any, **keywords: Any) -> Any:
        if getattr(type(device), name) is not checked:  # reached through super(): the caller is checked
            return method(device, *args, **keywords)
        with blaming(device, name):
            return check(device, method, *args, **keywords)

    checked.is_checked = True  # type: ignore[attr-defined]
    return checked


class _Keys(dict):
    """A dict that explains a key that it lacks."""

    def __init__(self, values: Mapping[str, Any], explain: Callable[[Any], str]) -> None:
        super().__init__(values)
        self._explain = explain

    def __missing__(self, key: Any) -> Any:
        raise MissingKey(self._explain(key))


def _own_view(device: Device, method: str, view: View) -> View:
    """With a copy of the state: the engine tries several commands on one state, so none may change it."""

    def explain(key: Any) -> str:
        remedy = "It gets no state: use parameters." if method == "reach_kw" else "Add it to `initial_state`."
        return f"{_label(device)}: `{method}` reads the state {key!r}, which is not there. {remedy}"

    return replace(view, state=_Keys(_plain(device, method, view.state), explain))


def _plain(device: Device, method: str, value: Any, key: str = "state") -> Any:
    """A copy as JSON would give it back, so that a run goes on from a checkpoint as it would have."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_plain(device, method, item, key) for item in value]
    if isinstance(value, dict) and all(isinstance(name, str) for name in value):
        return {
            name: _plain(device, method, item, f"{key}[{json.dumps(name)}]") for name, item in value.items()
        }
    raise fault(
        device,
        method,
        f"gives {key} the {type(value).__name__} {value!r:.40}, which JSON cannot hold. "
        "Use numbers, text, lists, and dicts with text as keys.",
    )


def _state(device: Device, method: str, state: Any) -> State:
    if not isinstance(state, dict):
        raise fault(device, method, f"gives the state {state!r:.40}. Give a dict.")
    return _plain(device, method, state)


def _number(device: Device, method: str, key: str, value: Any, may_be_nan: bool = False) -> float:
    if isinstance(value, Real | np.bool_) and (math.isfinite(value) or may_be_nan):
        return float(value)
    hint = (
        ' now["field"] is an array, and now.now("field") a number.' if isinstance(value, np.ndarray) else ""
    )
    raise fault(device, method, f"gives {key} = {value!r:.40}. Give a finite number.{hint}")


def _numbers(
    device: Device, method: str, what: str, table: Any, may_be_nan: bool = False
) -> dict[str, float]:
    if not isinstance(table, Mapping) or not all(isinstance(key, str) for key in table):
        raise fault(device, method, f"gives {table!r:.40} as its {what}. Give a dict of numbers by name.")
    return {key: _number(device, method, key, value, may_be_nan) for key, value in table.items()}


def _range(device: Device, method: str, key: str, ends: Any) -> tuple[float, float]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise fault(device, method, f"gives {ends!r:.40} for {key}. Give a pair: (least, most).")
    low, high = (_number(device, method, key, end) for end in ends)
    if low > high + ROUNDING_KW:
        raise fault(device, method, f"gives ({low:g}, {high:g}) for {key}. Put the least first. {SIGNS}")
    return low, high


def _initial_state(device: Device, method: Callable[..., Any]) -> State:
    return _state(device, "initial_state", method(device))


def _reach_kw(device: Device, method: Callable[..., Any], view: View) -> tuple[float, float]:
    stateless = _own_view(device, "reach_kw", replace(view, state={}))
    return _range(device, "reach_kw", "its power", method(device, stateless))


def _rule(device: Device, method: Callable[..., Any], now: View, surplus_kw: float) -> Command:
    return _numbers(device, "rule", "command", method(device, _own_view(device, "rule", now), surplus_kw))


def _headroom(device: Device, method: Callable[..., Any], now: View) -> Headroom | None:
    if (room := method(device, _own_view(device, "headroom", now))) is None:
        return None
    if not isinstance(room, Headroom):
        raise fault(device, "headroom", f"returns {room!r:.40}. Return an ems.Headroom, or None.")
    _range(device, "headroom", "p_kw", room.p_kw)
    _range(device, "headroom", "q_kvar", room.q_kvar)
    return room


def _step(device: Device, method: Callable[..., Any], command: Command, now: View) -> Outcome:
    def explain(key: Any) -> str:
        return (
            f"{_label(device)}: `step` reads {key!r} from a command that holds {some(command) or 'nothing'}. "
            "Give that key in both `formulate` and `rule`. The real-time layer sends setpoints alone, so "
            "read any other key with command.get."
        )

    outcome = method(device, _Keys(command, explain), _own_view(device, "step", now))
    if not isinstance(outcome, Outcome):
        raise fault(device, "step", f"returns {outcome!r:.40}. Return an ems.Outcome, such as Outcome(p_kw).")
    fields = ("p_kw", "q_kvar", "cost", "unserved_kw")
    numbers: dict[str, Any] = {key: _number(device, "step", key, getattr(outcome, key)) for key in fields}
    outcome = replace(
        outcome,
        **numbers,
        state=_state(device, "step", outcome.state),
        readings=_numbers(device, "step", "readings", outcome.readings, may_be_nan=True),
        unmet={k: v for k, v in _numbers(device, "step", "unmet", outcome.unmet).items() if v > 0},
    )
    if lost := device.initial_state().keys() - outcome.state.keys():
        raise fault(device, "step", f"returns a state without {some(sorted(lost))}. Pass Outcome(state=...).")
    if dotted := [name for name in outcome.readings if "." in name]:
        raise fault(device, "step", f"names a reading '{dotted[0]}'. Leave out the dot.")
    if outcome.q_kvar and not device.gives_reactive_power:
        raise fault(device, "step", "gives q_kvar. Add the property `gives_reactive_power`, which is true.")
    if device.electric and device.scaled_loads is None:
        _check_reach(device, outcome.p_kw, now)
    return outcome


def _check_reach(device: Device, p_kw: float, now: View) -> None:
    """Plans bound each meter by the reach of its devices, so one that is too narrow would cut them off."""
    low, high = device.reach_kw(now)
    slack = REACH_TOLERANCE * max(-low, high) + ROUNDING_KW
    if not low - slack <= p_kw <= high + slack:
        raise fault(
            device,
            "step",
            f"gives {p_kw:g} kW, outside the {low:g} to {high:g} kW of `reach_kw`. "
            f"Limit the command in `step`, or widen the reach. {SIGNS}",
        )


CHECKS: dict[str, Callable[..., Any]] = {
    "initial_state": _initial_state,
    "reach_kw": _reach_kw,
    "rule": _rule,
    "headroom": _headroom,
    "step": _step,
}
