"""What can become of something that a network file states."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any


class Treatment(Enum):
    HONOURED = "honoured"
    REFUSED = "refused"
    LISTED = "listed"  # in the notes, where it is set
    NO_BEARING = "no bearing"  # on a power flow or a schedule


class Empty(Enum):
    """What an empty cell means, where it does not stand for a number."""

    NOT_STATED = "not stated"
    REFUSED = "refused"
    NEEDS_PROFILE = "needs a profile"
    FALSE = "false"


@dataclass(frozen=True)
class Decision:
    """`text` is a remedy for what is refused, a note for what is listed, and otherwise a reason."""

    treatment: Treatment
    text: str = ""
    empty: Empty | float = Empty.NOT_STATED
    is_set: Callable[..., Any] | None = None  # where it applies; if None, wherever the value is not 0
    numeric: bool = True


Decisions = dict[str, Decision]


def honoured(names: str, empty: Empty | float = Empty.NOT_STATED, *, numeric: bool = True) -> Decisions:
    return dict.fromkeys(names.split(), Decision(Treatment.HONOURED, empty=empty, numeric=numeric))


def refused(names: str, remedy: str, is_set: Callable[..., Any] | None = None) -> Decisions:
    return dict.fromkeys(names.split(), Decision(Treatment.REFUSED, remedy, is_set=is_set))


def listed(names: str, note: str, is_set: Callable[..., Any] | None = None) -> Decisions:
    return dict.fromkeys(names.split(), Decision(Treatment.LISTED, note, is_set=is_set))


def no_bearing(names: str, reason: str, *, numeric: bool = False) -> Decisions:
    return dict.fromkeys(names.split(), Decision(Treatment.NO_BEARING, reason, numeric=numeric))
