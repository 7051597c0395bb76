"""Every varying value of a case on one time grid, with each distinct series stored once."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.case.settings import Settings
from socp_ems.case.timeline import Timeline, seconds_of
from socp_ems.devices.parameters import Daily, Role, Scaled, Varying
from socp_ems.devices.view import Window
from socp_ems.errors import InputError

Key = tuple[str, str]  # owner, field


@dataclass(frozen=True)
class _Source:
    label: str
    role: Role
    values: np.ndarray
    first_second: int
    step: int


class Signals:
    """`values` is column x tick, and column 0 is all ones. A field is a weighted sum of columns."""

    def __init__(self, varying: dict[Key, Varying], settings: Settings, until: int = 0) -> None:
        """The clock reaches to the second `until`, even if the data does not."""
        daily_labels: dict[tuple[object, Role], str] = {}
        sources: dict[tuple[object, Role], _Source | Daily] = {}
        zone = settings.tz
        for (owner, field), (signal, role, _) in varying.items():
            if isinstance(signal, Daily):
                sources[signal, role] = signal
                daily_labels.setdefault((signal, role), f"{owner}.{field}")
            elif isinstance(signal, Scaled) and (id(signal.series), role) not in sources:
                label = f"{owner}.{field}"
                sources[id(signal.series), role] = _checked(signal.series, label, role, settings.tz)
                zone = zone or signal.series.index.tz
        spans = [
            (source.first_second, source.first_second + source.step * len(source.values), source.step)
            for source in sources.values()
            if isinstance(source, _Source)
        ]
        self.timeline = timeline = Timeline(spans, zone or "UTC", settings, until)

        self.labels, self.roles = ["constant"], [Role.SCHEDULE]
        self.spans = [(0, timeline.length)]
        rows = [np.ones(len(timeline.seconds))]
        for (identity, role), source in sources.items():
            if isinstance(source, Daily):
                label, role, row, span = (
                    daily_labels[identity, role],
                    _scheduled(role),
                    source.at(timeline.seconds, timeline.hour_of_day, timeline.tz),
                    self.spans[0],
                )
            else:
                label, (row, span) = source.label, _on_timeline(source, timeline)
            self.labels.append(label if label not in self.labels else f"{label} {len(self.labels)}")
            self.roles.append(role)
            self.spans.append(span)
            rows.append(row)
        self.values = np.array(rows)
        self.dated = [False, *(isinstance(source, _Source) for source in sources.values())]
        self._finer = {
            column: item
            for column, item in enumerate(sources.values(), start=1)
            if isinstance(item, _Source) and item.step < timeline.tick_seconds
        }
        self.uncertain = np.flatnonzero([not role.known_ahead for role in self.roles])

        column_of = {key: column for column, key in enumerate(sources, start=1)}
        terms = [self._terms(key, item, column_of) for key, item in varying.items()]
        self.terms = pd.DataFrame(terms, pd.MultiIndex.from_tuples(varying), ["column", "scale", "offset"])
        self._weights = sparse.csr_matrix((0, len(rows)))
        self._minimum, self._prices = np.zeros(0), np.zeros(0, bool)
        self._varying, self.row_of, self.field_roles = varying, dict[Key, int](), list[Role]()

    def _terms(
        self, key: Key, item: Varying, column_of: dict[tuple[object, Role], int]
    ) -> tuple[int, float, float]:
        signal = item.signal
        if isinstance(signal, Scaled):
            column, scale, offset = column_of[id(signal.series), item.role], signal.scale, signal.offset
        else:
            column, scale, offset = (
                (column_of[signal, item.role], 1.0, 0.0) if isinstance(signal, Daily) else (0, signal, 0.0)
            )
        if np.isfinite(item.minimum):
            values = scale * self.values[column] + offset
            # Meters record a little negative power at night, which is read as none.
            if np.nanmin(values) < item.minimum - 0.02 * max(np.nanmax(values), 0.0):
                worst = int(np.nanargmin(values))
                when = f" at {self.timeline.times[worst]}" if column else ""
                raise InputError(
                    f"{'.'.join(key)} is {values[worst]:g}{when}, and must be at least {item.minimum:g}. "
                    "Check its sign."
                )
        return column, scale, offset

    def weights(self, keys: list[Key]) -> sparse.csr_matrix:
        """Key x column."""
        terms, rows = self.terms.loc[keys], np.arange(len(keys))
        columns = np.concatenate([terms["column"], np.zeros(len(keys), int)])
        matrix = sparse.csr_matrix(
            (np.concatenate([terms.scale, terms.offset]), (np.tile(rows, 2), columns)),
            (len(keys), len(self.values)),
        )
        matrix.eliminate_zeros()
        return matrix

    def expose(self, keys: list[Key], weights: sparse.csr_matrix) -> None:
        """Make these weighted sums of columns readable by devices."""
        self.row_of |= {key: len(self.row_of) + row for row, key in enumerate(keys)}
        self._weights = sparse.vstack([self._weights, weights], format="csr")
        items = [self._varying.get(key, Varying(0.0, Role.LOAD)) for key in keys]
        self._minimum = np.append(self._minimum, [item.minimum for item in items])
        self._prices = np.append(self._prices, [item.role == Role.PRICE for item in items])
        self.field_roles = [*self.field_roles, *(item.role for item in items)]

    def mean(self, edges: np.ndarray) -> np.ndarray:
        """Column x step."""
        ticks = self.values[:, edges[0] : edges[-1]]
        return np.add.reduceat(ticks, edges[:-1] - edges[0], axis=1) / np.diff(edges)

    def fields(self, columns: np.ndarray) -> np.ndarray:
        return np.maximum(self._weights @ columns, self._minimum[:, None])

    def window(self, edges: np.ndarray, columns: np.ndarray | None = None, end: int | None = None) -> Window:
        """The truth between `edges`, or a forecast if `columns` is given.

        End-of-day rules apply at each midnight, or at the tick `end` alone if that is given.
        """
        clock, certain = self.timeline.clock(edges), columns is None
        columns = self.mean(edges) if columns is None else columns
        fields = self.fields(columns)
        day_ends = clock.ends_day if end is None else edges[1:] == end
        certain = certain or not len(self.uncertain)
        return Window(clock, columns, fields, self.row_of, certain, day_ends)

    def each_second(self, now: Window) -> Window:
        """The truth in each second of one tick. Only its columns and fields tell the seconds apart."""
        seconds = now.clock.seconds[0] + np.arange(self.timeline.tick_seconds)
        columns = np.repeat(now.columns, len(seconds), axis=1)
        for column, source in self._finer.items():
            columns[column] = source.values.take((seconds - source.first_second) // source.step, mode="clip")
        return replace(
            now, columns=columns, fields=np.maximum(self._weights @ columns, self._minimum[:, None])
        )

    def typical(self, first: int, end: int) -> Window:
        """One step that holds the largest size of each column in these ticks, for scaling."""
        return self.window(
            np.array([first, first + 1]), np.abs(self.values[:, first:end]).max(axis=1)[:, None]
        )

    def price_scale(self, window: Window) -> float:
        """The largest price, against which penalties are set."""
        return float(np.abs(window.fields[self._prices]).max(initial=0.0)) or 0.1

    @property
    def covered(self) -> tuple[int, int]:
        """The ticks for which every series has data."""
        return max(first for first, _ in self.spans), min(end for _, end in self.spans)

    @property
    def history_start(self) -> int:
        """The first whole step for which every series that is forecast has data."""
        first = max((self.spans[column][0] for column in self.uncertain), default=0)
        return first + -first % self.timeline.ticks_per_step

    def require(self, first: int, end: int) -> None:
        """Raise an error that names a series that does not cover these ticks."""

        def time(tick: int) -> str:
            second = self.timeline.first_second + tick * self.timeline.tick_seconds
            return f"{pd.Timestamp(second, unit='s', tz='UTC').tz_convert(self.timeline.tz):%Y-%m-%d %H:%M}"

        for label, (has_first, has_end) in [*zip(self.labels, self.spans, strict=True)][::-1]:
            if first < has_first or end > has_end:
                if (has_first, has_end) == self.spans[0]:
                    label = "The data"
                raise InputError(
                    f"{label} covers {time(has_first)} to {time(has_end)}, too short for {time(first)} to "
                    f"{time(end)}. Give a longer series, or change the start or the length of the run."
                )


def _scheduled(role: Role) -> Role:
    return role if role.known_ahead else Role.SCHEDULE


def _on_timeline(source: _Source, timeline: Timeline) -> tuple[np.ndarray, tuple[int, int]]:
    """Its values at each tick, and the ticks that it covers. Beyond its end, its last day repeats."""
    known = timeline.resample(source.values, source.first_second, source.step, timeline.length)
    ticks = np.flatnonzero(np.isfinite(known))
    if not len(ticks):
        raise InputError(f"{source.label} is too short: it does not fill one step. Give a longer series.")
    first, end = int(ticks[0]), int(ticks[-1]) + 1
    last_day = known[max(first, end - timeline.ticks_per_day) : end]
    return np.concatenate([known[:end], np.resize(last_day, len(timeline.seconds) - end)]), (first, end)


def _checked(series: pd.Series, field: str, role: Role, tz: str | None) -> _Source:
    label = series.attrs.get("label", field)
    index = series.index
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError(f"{label} has no time index. Give it a DatetimeIndex with a time zone.")
    if index.tz is None:
        if tz is None:
            raise InputError(
                f"{label} has no time zone. Call tz_localize on it, or pass tz='Europe/Berlin', say."
            )
        try:
            index = index.tz_localize(tz, ambiguous="infer")
        except Exception as error:  # the type depends on the library that holds the zones
            raise InputError(
                f"{label} does not follow the clock of {tz} at {error}. Give it its own zone."
            ) from None
    if not len(index) or index.hasnans:
        raise InputError(f"{label} is empty, or lacks a time stamp. Give it one value for each step.")
    try:
        values = series.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} holds something that is not a number ({error}). Correct it.") from None
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f"{label} has {len(bad)} values that are NaN or not numbers, the first at {index[bad[0]]}. "
            "Fill or remove them."
        )
    seconds = seconds_of(index)
    steps = np.diff(seconds)
    lone_step = pd.Timedelta(index.freq).total_seconds() if isinstance(index.freq, pd.offsets.Tick) else 3600
    step = int(np.median(steps) if len(steps) else lone_step)
    if len(uneven := np.flatnonzero((steps != step) | (steps <= 0))):
        raise InputError(
            f"{label} goes from {index[uneven[0]]} to {index[uneven[0] + 1]}. Its stamps must rise in even "
            "steps: sort it, and fill the gap or drop the repeat."
        )
    return _Source(label, role, values, int(seconds[0]), step)
