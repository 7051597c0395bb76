"""Every varying value of a case on one time grid, with each distinct series stored once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.case.settings import Settings
from socp_ems.case.sources import Source, checked_series, daily_on_timeline
from socp_ems.case.timeline import REDUCERS, Timeline
from socp_ems.devices.calendar import Event, announcements
from socp_ems.devices.parameters import Daily, Over, Role, Scaled, Signal, Varying
from socp_ems.devices.view import Window
from socp_ems.errors import InputError
from socp_ems.io.series.running_totals import check_not_total

Key = tuple[str, str]  # owner, field
ColumnKey = tuple[object, Role, Over]
POWERS = (Role.LOAD, Role.HEAT, Role.SOLAR, Role.GENERATION)


class Signals:
    """`values` is column x tick, and column 0 is all ones. A field is a weighted sum of columns."""

    def __init__(
        self,
        varying: dict[Key, Varying],
        settings: Settings,
        until: int = 0,
        events: Sequence[Event] = (),
        detail_seconds: Callable[[int], int] = int,
        sampled: Mapping[str, Signal] | None = None,
    ) -> None:
        """The clock reaches to the second `until`, even if the data does not.

        The signals in `sampled` get no column, but the clock covers them, so that `sample` can read them.
        """
        self.notes: list[str] = []
        daily_labels: dict[ColumnKey, str] = {}
        sources: dict[ColumnKey, Source | Daily] = {}
        zone, self._events, self._naive_zone = settings.tz, events, settings.tz
        for (owner, field), item in varying.items():
            signal, key = item.signal, _column_key(item)
            if isinstance(signal, Daily):
                sources[key] = signal
                daily_labels.setdefault(key, f"{owner}.{field}")
            elif isinstance(signal, Scaled) and key not in sources:
                sources[key] = checked = checked_series(signal.series, f"{owner}.{field}", settings.tz)
                zone = zone or signal.series.index.tz
                if item.role in POWERS:
                    self.notes += check_not_total(signal.series, checked.label)
        others = {label: item.series for label, item in (sampled or {}).items() if isinstance(item, Scaled)}
        further = [checked_series(series, label, settings.tz) for label, series in others.items()]
        zone = zone or next((series.index.tz for series in others.values()), None)
        spans = [
            (source.first_second, source.first_second + source.step * len(source.values), source.step)
            for source in (*sources.values(), *further)
            if isinstance(source, Source)
        ]
        calendars: list[Event | Daily] = [
            *events,
            *(source for source in sources.values() if isinstance(source, Daily)),
        ]
        edges = {edge for calendar in calendars for edge in calendar.sample_edges(zone or "UTC")}
        self.timeline = timeline = Timeline(spans, zone or "UTC", settings, until, edges, detail_seconds)

        self.labels, self.roles = ["constant"], [Role.SCHEDULE]
        self.spans = [(0, timeline.length)]
        rows = [np.ones(len(timeline.seconds))]
        for key, source in sources.items():
            _, role, over = key
            if isinstance(source, Daily):
                label, role, span = daily_labels[key], _scheduled(role), self.spans[0]
                row = daily_on_timeline(source, timeline, over)
            else:
                label, (row, span) = source.label, source.on(timeline, over)
            self.labels.append(label if label not in self.labels else f"{label} {len(self.labels)}")
            self.roles.append(role)
            self.spans.append(span)
            rows.append(row)
        self.values, self.sources = np.array(rows), list(sources.values())
        self.dated = [False, *(isinstance(source, Source) for source in sources.values())]
        self._finer = {
            column: item
            for column, item in enumerate(sources.values(), start=1)
            if isinstance(item, Source) and item.step < timeline.tick_seconds
        }
        self._limits = [
            (column, key[2]) for column, key in enumerate(sources, start=1) if key[2] != Over.MEAN
        ]
        self.uncertain = np.flatnonzero([not role.known_ahead for role in self.roles])

        column_of = {key: column for column, key in enumerate(sources, start=1)}
        terms = [self._terms(key, item, column_of) for key, item in varying.items()]
        self.terms = pd.DataFrame(terms, pd.MultiIndex.from_tuples(varying), ["column", "scale", "offset"])
        self._weights = sparse.csr_matrix((0, len(rows)))
        self._minimum, self._prices = np.zeros(0), np.zeros(0, bool)
        self._varying, self.row_of, self.field_roles = varying, dict[Key, int](), list[Role]()

    def _terms(self, key: Key, item: Varying, column_of: dict[ColumnKey, int]) -> tuple[int, float, float]:
        signal = item.signal
        if isinstance(signal, Scaled):
            column, scale, offset = column_of[_column_key(item)], signal.scale, signal.offset
        else:
            column, scale, offset = (
                (column_of[_column_key(item)], 1.0, 0.0) if isinstance(signal, Daily) else (0, signal, 0.0)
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
        """Column x step. A limit takes its tightest value instead."""
        ticks, starts = self.values[:, edges[0] : edges[-1]], edges[:-1] - edges[0]
        columns = np.add.reduceat(ticks, starts, axis=1) / np.diff(edges)
        for column, over in self._limits:
            columns[column] = REDUCERS[over].reduceat(ticks[column], starts)
        return columns

    def intervals(self, edges: np.ndarray, known_only: bool = False) -> np.ndarray:
        """`edges`, and the ticks between them at which an input changes or an event is announced.

        With `known_only`, the series that are forecast are not looked at.
        """
        timeline, first, end = self.timeline, int(edges[0]), int(edges[-1])
        if end - first == len(edges) - 1:
            return edges
        values = self.values[:, first:end]
        values = np.delete(values, self.uncertain, axis=0) if known_only else values
        changes = first + 1 + np.flatnonzero((values[:, 1:] != values[:, :-1]).any(axis=0))
        begins, ends = timeline.seconds[first], timeline.seconds[end]
        seconds = [edge for e in self._events for span in e.spans(begins, ends, timeline.tz) for edge in span]
        seconds += [second for e in self._events for second in announcements(e, begins, ends, timeline.tz)]
        of_events = np.ceil((np.array(seconds) - timeline.first_second) / timeline.tick_seconds).astype(int)
        ticks = np.concatenate([edges, changes, of_events.clip(first, end)])
        if timeline.detail_seconds < timeline.row_seconds:
            every = max(timeline.detail_seconds // timeline.tick_seconds, 1)
            ticks = np.append(ticks, np.arange(first + -first % every, end, every))
        return np.unique(ticks)

    def plant_edges(self, first: int, end: int) -> np.ndarray:
        """The ticks between which the plant's intervals lie. `first` and `end` are starts of rows."""
        return self.intervals(np.arange(first, end + 1, self.timeline.ticks_per_row))

    def with_intervals(self, window: Window) -> Window:
        """Add what is known to change within its steps. A forecast holds for the whole of its step."""
        coarse = self.timeline.edges_of(window.clock)
        edges = self.intervals(coarse, known_only=not window.certain)
        if (long := np.diff(coarse) > self.timeline.ticks_per_step).any():  # later plans will look into these
            edges = np.union1d(coarse, edges[edges <= coarse[long.argmax()]])
        if len(edges) == len(coarse):
            return window
        step, columns = np.searchsorted(coarse, edges[:-1], side="right") - 1, self.mean(edges)
        if not window.certain:
            columns[self.uncertain] = window.columns[self.uncertain][:, step]
        day_ends = window.day_ends[step] & np.isin(edges[1:], coarse)
        clock, fields = self.timeline.clock(edges), self.fields(columns)
        return replace(
            window, intervals=replace(window, clock=clock, columns=columns, fields=fields, day_ends=day_ends)
        )

    def sample(self, signal: Signal, label: str) -> np.ndarray | float:
        """The value in each tick of something that is no column. NaN before its data."""
        if isinstance(signal, Scaled):
            values = checked_series(signal.series, label, self._naive_zone).on(self.timeline)[0]
            return signal.scale * values + signal.offset
        return daily_on_timeline(signal, self.timeline) if isinstance(signal, Daily) else signal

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
        """The truth in each second of one interval. Only its columns and fields tell the seconds apart."""
        seconds = now.clock.seconds[0] + np.arange(round(3600 * now.clock.hours[0]))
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
                    f"{time(end)}. Give a longer series, change the start or the length of the run, or move "
                    "a series to another `year`."
                )


def _scheduled(role: Role) -> Role:
    return role if role.known_ahead else Role.SCHEDULE


def _column_key(item: Varying) -> ColumnKey:
    if not isinstance(signal := item.signal, Scaled):
        return signal, item.role, item.over
    return id(signal.series), item.role, item.over if signal.scale >= 0 else Over(-item.over.value)
