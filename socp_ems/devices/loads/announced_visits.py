"""A vehicle's visits as a live site announces them, beside those that its case lists.

They are part of its state. `visits` holds the announced ones, which replace any listed visit that they overlap.
`void_until` is a second: a visit that began by then is over, since the vehicle has left or has not come.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from socp_ems.devices.calendar import Event, Occurrence, occurrences
from socp_ems.devices.view import State, View


class Stay(NamedTuple):
    start: float  # seconds since 1970
    end: float
    soc_arrival: float
    soc_target: float

    @property
    def occurrence(self) -> Occurrence:
        return Occurrence(self.start, self.end, self.start // 1 + 0.5, self)  # no listed visit has this key


def announced(state: State) -> list[Occurrence]:
    return [Stay(*stay).occurrence for stay in state.get("visits", ())]


def expected(listed: Sequence[Event], view: View, until: float = 0.0) -> Iterator[Occurrence]:
    """The visits that touch the steps of `view`, or the time up to `until`."""
    void_until, first, end = view.state.get("void_until", -1e18), view.clock.seconds[0], view.clock.end
    told = [visit for visit in announced(view.state) if visit.start > void_until]
    yield from (visit for visit in told if visit.start < max(end, until) and visit.end > first)
    for visit in occurrences(listed, view, until):
        if visit.start > void_until and not any(_overlap(visit, other) for other in told):
            yield visit


def visit_near(listed: Sequence[Event], now: View, second: float, within: float) -> Occurrence | None:
    """The visit that would be in progress at `second`, had the vehicle come, or else the next."""
    told = [visit for visit in announced(now.state) if visit.end > second]
    others = [v for v in occurrences(listed, now, second + within) if not any(_overlap(v, t) for t in told)]
    near = [visit for visit in (*told, *others) if visit.end > second and visit.start <= second + within]
    return min(near, key=lambda visit: visit.start, default=None)


def visit_of_last_step(listed: Sequence[Event], now: View) -> Occurrence | None:
    """None if the vehicle was away, or if calls have lapsed beyond the end of its visit."""
    key, second = now.state["request"], float(now.clock.seconds[0])
    spans = ((*span, event) for event in listed for span in event.spans(key // 1, key // 1 + 1, now.clock.tz))
    visits = [v for v in announced(now.state) if v.key == key] or [
        Occurrence(a, b, key, e) for a, b, e in spans
    ]
    return visits[0] if key and visits and visits[0].end >= second else None


def with_stay(state: State, stay: Stay, now: float) -> State:
    """`stay` takes the place of the visits that it overlaps. Past ones are forgotten."""
    visits = announced(state)
    void_until = max([state.get("void_until", 0.0), *(visit.end - 1 for visit in visits if visit.end <= now)])
    kept = [list(visit.event) for visit in visits if visit.end > now and not _overlap(visit, stay.occurrence)]
    return state | {"visits": sorted([list(stay), *kept]), "void_until": min(void_until, stay.start - 1)}


def without_present(listed: Sequence[Event], now: View) -> State:
    """The vehicle is not there. Visits that begin in later steps stand."""
    state, second = now.state, float(now.clock.seconds[0])
    if "visits" in state:  # an arrival within this step is taken back
        state = state | {"visits": [stay for stay in state["visits"] if not second < stay[0] < now.clock.end]}
    has_begun = any(visit.start <= second for visit in expected(listed, now))
    return state | {"void_until": second} if has_begun else state


def _overlap(one: Occurrence, other: Occurrence) -> bool:
    return one.start < other.end and other.start < one.end
