"""What a controller expects: forecasts made from the past alone, beside the series known ahead."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from socp_ems import forecasting
from socp_ems.case.case import KNOWN, Case
from socp_ems.devices.parameters import Role
from socp_ems.devices.view import Window
from socp_ems.errors import InputError, suggest

PERFECT = "perfect"
SWING_DAYS = 7
KINDS = {Role.LOAD: "load", Role.HEAT: "load", Role.SOLAR: "solar"}


@dataclass(frozen=True)
class Forecast:
    window: Window
    # Low and high, each like `window.columns`, with the usual swings within a step. None for the truth.
    interval: tuple[np.ndarray, np.ndarray] | None = None


class ForecastProvider:
    """Holds its own copy of the series, in which the future is blank until it is observed."""

    def __init__(self, case: Case, forecast: Any, start: int) -> None:
        """`forecast` is a name, a scikit-learn regressor, a forecaster, or a dict of those by series or role."""
        self.signals = signals = copy.copy(case.signals)
        self.perfect = isinstance(forecast, str) and forecast == PERFECT
        self._level, self._per_step = case.settings.margin_level, signals.timeline.ticks_per_step
        self._first = signals.history_start // self._per_step
        self._times = signals.timeline.times[:: self._per_step]
        self._charges_peaks = any(tariff.demand_charge_per_kw for tariff in case.tariffs.values())
        self._groups: list[tuple[np.ndarray, Any]] = []
        signals.values = signals.values.copy()
        if self.perfect:
            return
        signals.values[signals.uncertain, start:] = np.nan
        self._by_step = np.full((len(signals.values), len(self._times)), np.nan)
        self._swings = np.zeros((2, *self._by_step.shape)) if self._per_step > 1 else None
        self._average(0, start // self._per_step)
        self._known = self._known_ahead()
        for columns, forecaster in _forecasters(forecast, signals.labels, signals.roles):
            if start // self._per_step <= self._first:
                raise InputError(
                    f"A forecast needs history, and {signals.labels[columns[0]]} has none before "
                    f"{signals.timeline.times[start]}. Start later, or use the forecast 'perfect'."
                )
            history = self._history(columns, start // self._per_step)
            self._groups.append((columns, forecaster.fit(history, known=self._known)))

    def _average(self, first: int, end: int) -> None:
        ticks = self.signals.values[:, first * self._per_step : end * self._per_step]
        ticks = ticks.reshape(len(ticks), end - first, self._per_step)
        self._by_step[:, first:end] = mean = ticks.mean(axis=2)
        if self._swings is not None:
            self._swings[:, :, first:end] = ticks.min(axis=2) - mean, ticks.max(axis=2) - mean

    def _usual_swings(self, steps: np.ndarray, now: int) -> np.ndarray:
        """(Down, up) x column x step: how far each series strayed from its mean at that time of the last days."""
        assert self._swings is not None
        per_day = self.signals.timeline.ticks_per_day // self._per_step
        past = (now + (steps - now) % per_day)[:, None] - per_day * np.arange(1, SWING_DAYS + 1)
        known, swings = past >= self._first, np.zeros((*self._swings.shape[:2], len(steps)))
        uncertain = self.signals.uncertain
        seen = np.where(known, self._swings[:, uncertain[:, None, None], np.maximum(past, 0)], 0.0)
        swings[:, uncertain] = seen.sum(axis=-1) / np.maximum(known.sum(axis=1), 1)
        return swings

    def _known_ahead(self) -> pd.DataFrame | None:
        rows = {field: row for (owner, field), row in self.signals.row_of.items() if owner == KNOWN}
        if not rows:
            return None
        edges = self._per_step * np.arange(len(self._times))
        fields = self.signals.window(edges, np.nan_to_num(self.signals.mean(edges))).fields
        return pd.DataFrame({field: fields[row] for field, row in rows.items()}, self._times[:-1])

    def _history(self, columns: np.ndarray, end: int) -> pd.DataFrame:
        run = slice(columns[0], columns[-1] + 1)
        adjacent = run.stop - run.start == len(columns)  # then a view will do
        values = self._by_step[run if adjacent else columns, self._first : end]
        labels = [self.signals.labels[column] for column in columns]
        return pd.DataFrame(values.T, self._times[self._first : end], labels, copy=False)

    def observe(self, first: int, columns: np.ndarray) -> None:
        """Learn the values (column x tick) of the ticks from `first` on."""
        if not self.perfect:
            uncertain, end = self.signals.uncertain, first + columns.shape[1]
            self.signals.values[uncertain, first:end] = columns[uncertain]
            self._average(first // self._per_step, end // self._per_step)

    def announce(self, column: int, ticks: np.ndarray, values: np.ndarray) -> None:
        """Learn new values of a series that is known ahead. Beyond all that is known, its last day repeats."""
        signals, row = self.signals, self.signals.values[column]
        row[ticks] = values
        if signals.dated[column] and (end := ticks.max() + 1) > signals.spans[column][1]:
            row[end:] = np.resize(row[max(end - signals.timeline.ticks_per_day, 0) : end], len(row) - end)
        if not self.perfect:
            self._known = self._known_ahead()

    def at(self, edges: np.ndarray) -> Forecast:
        """For the steps between `edges`, from what was observed before the first of them."""
        signals, mean = self.signals, self.signals.mean(edges)
        now = float(signals.timeline.seconds[edges[0]])  # no forecast tells of a request before it is made
        if self.perfect:
            return Forecast(
                signals.with_intervals(replace(signals.window(edges), known_at=now)), (mean, mean)
            )
        step, into_step = divmod(int(edges[0]), self._per_step)
        lead = edges[:-1] // self._per_step - step  # fine steps share the forecast of their whole step
        last = (edges[1:] - 1) // self._per_step - step  # a long step takes the mean of those within it
        low, high = mean.copy(), mean.copy()
        for columns, forecaster in self._groups:
            parts = forecaster.forecast(
                self._history(columns, step), int(last[-1]) + 1, self._level, known=self._known
            )
            mean[columns], low[columns], high[columns] = (
                np.add.reduceat(np.asarray(part)[: last[-1] + 1], lead).T / (last - lead + 1)
                for part in parts
            )
            if len(blank := columns[~np.isfinite(mean + low + high)[columns].all(axis=1)]):
                raise InputError(
                    f"forecast: {type(forecaster).__name__} gave no number for {signals.labels[blank[0]]} "
                    f"after {self._times[step]}. Correct it, or choose another forecast."
                )
        if into_step:  # for the rest of a step, its latest measurement beats a forecast made before it began
            change = np.zeros(len(mean))
            change[signals.uncertain] = (signals.values[:, edges[0] - 1] - mean[:, 0])[signals.uncertain]
            for part in (mean, low, high):
                part[:, lead == 0] += change[:, None]
        window = signals.with_intervals(replace(signals.window(edges, mean), known_at=now))
        if self._swings is not None and len(signals.uncertain):
            down, up = self._usual_swings(step + lead, step) * (np.diff(edges) > 1)
            low, high = low + down, high + up
            if self._charges_peaks:
                draws = np.array([role == Role.LOAD for role in signals.roles])[:, None]
                window = replace(window, heaviest=signals.window(edges, mean + np.where(draws, up, down)))
        return Forecast(window, (low, high))


def _forecasters(choice: Any, labels: list[str], roles: list[Role]) -> list[tuple[np.ndarray, Any]]:
    """Columns that share a role and a method share a forecaster."""
    choices = dict(choice) if isinstance(choice, Mapping) else {}
    if isinstance(choice, pd.DataFrame):
        choices = {label: choice[[label]] for label in choice}
    default = "krr" if choices else choice
    names = [label for label, role in zip(labels, roles, strict=True) if not role.known_ahead]
    names += sorted({role.value for role in roles if not role.known_ahead})
    if unknown := set(choices) - set(names):
        raise InputError(
            f"forecast: the case has no series '{(name := unknown.pop())}'. {suggest(name, names)}"
        )
    methods = [PERFECT, *forecasting.FORECASTERS]
    groups: dict[tuple[Role, str], list[int]] = {}
    if isinstance(default, str) and default not in methods:
        raise InputError(f"There is no forecast '{default}'. {suggest(default, methods)}")
    for column, (label, role) in enumerate(zip(labels, roles, strict=True)):
        if not role.known_ahead:
            groups.setdefault((role, label if label in choices else role.value), []).append(column)
    return [
        (np.array(columns), _forecaster(choices.get(key, default), KINDS.get(role, "other"), key))
        for (role, key), columns in groups.items()
    ]


def _forecaster(method: Any, kind: Any, key: str) -> Any:
    if isinstance(method, str):
        return forecasting.make_forecaster(method, kind)
    if isinstance(method, pd.Series | pd.DataFrame):
        return forecasting.TableForecaster(method.to_frame(key) if isinstance(method, pd.Series) else method)
    if hasattr(method, "forecast"):
        return copy.deepcopy(method)
    if hasattr(method, "fit") and hasattr(method, "predict"):
        return forecasting.KrrForecaster(kind=kind, regressor=method)
    raise InputError(
        f"forecast: a {type(method).__name__} cannot forecast. Give a name, a scikit-learn regressor or a table."
    )
