"""The time limit that the integer searches of one decision share."""

from __future__ import annotations

import math
from time import perf_counter

from socp_ems.errors import SolverError


class OutOfTime(SolverError):
    """The time limit came before the search had a schedule."""

    def __init__(self) -> None:
        super().__init__("The integer search found no schedule in time. Raise integer_seconds.")


class Deadline:
    """Its clock starts when it is first read, so a plan without integer choices never meets it."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._seconds = seconds
        self._end: float | None = None

    def start(self) -> float:
        """Start its clock, unless it runs already. Returns the time at which it ends."""
        if self._end is None:
            self._end = perf_counter() + self._length()
        return self._end

    def left(self) -> float:
        """In seconds."""
        return max(self.start() - perf_counter(), 0.0)

    def _length(self) -> float:
        return self._seconds

    @property
    def final(self) -> Deadline:
        """That of the whole decision. A search without any schedule yet may go on until then."""
        return self

    def check(self) -> None:
        if not self.left():
            raise OutOfTime

    def part(self, share: float) -> Deadline:
        """An earlier deadline: this share of the time that is left when its own clock starts."""
        return _Part(self, share)


class _Part(Deadline):
    def __init__(self, whole: Deadline, share: float) -> None:
        super().__init__()
        self._whole, self._share = whole, share

    def _length(self) -> float:
        return self._share * self._whole.left()

    @property
    def final(self) -> Deadline:
        return self._whole.final
