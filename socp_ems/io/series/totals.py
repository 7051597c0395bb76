"""From a meter's running total to what it counted in each step."""

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.series.dates import DAY, as_index
from socp_ems.io.series.notes import Notes, duration
from socp_ems.io.series.settings import ReadSettings
from socp_ems.io.series.steps import Readings, Stepped, calendar_days, even_steps, logger_edges, on_grid

# As multiples of the rate that nine in ten rises stay below:
ORDINARY = 3  # a first reading after a reset that is no larger was counted since the reset
SUDDEN = 10  # a larger move may be a glitch, the end of a stall or, if it is a fall, another meter
DOUBTFUL = 100  # a larger rise is kept, with a warning
IMPOSSIBLE = 1000  # a larger rise is another meter


def differences(readings: Readings, settings: ReadSettings, notes: Notes) -> Stepped:
    """E(t) = total(t + step) - total(t), with the total linear between its readings. This keeps the energy."""
    valued = readings.values.notna().any(axis=1).to_numpy()
    values, zone = readings.values[valued], readings.zone
    instants, step = on_grid(readings.instants[valued], settings, notes)
    if step >= DAY:
        edges = calendar_days(np.unique(instants), zone, values.shape[1]).as_unit("s").asi8
    elif step:
        edges = even_steps(instants[0], instants[-1] + 1, step, values.shape[1])
    else:
        edges = logger_edges(instants, zone, settings, values.shape[1])
    last_readings = values.groupby(instants).last()
    counted = {}
    for name in values:
        column = last_readings[name].dropna()
        if len(column) < 2:
            raise InputError(f"column '{name}' has fewer than two readings. Choose another.")
        meter = _Meter(column, readings, settings, notes)
        counted[name] = np.diff(np.interp(edges, *meter.clean_total(), left=np.nan, right=np.nan))
    notes.append(f"Values are the differences of a running total, over {duration(edges[1] - edges[0])}.")
    return Stepped(pd.DataFrame(counted, as_index(edges[:-1], zone)))


class _Meter:
    """One column's readings, which are cleaned in place."""

    def __init__(self, column: pd.Series, readings: Readings, settings: ReadSettings, notes: Notes) -> None:
        self.name, self.zone, self.notes = column.name, readings.zone, notes
        self.times, self.totals = column.index.to_numpy(), column.to_numpy()
        self.spacing = np.median(np.diff(self.times))
        self.max_pause = max(60 * settings.max_gap_minutes + self.spacing, 2 * self.spacing)
        rates = self._rates()
        self.high_rate = np.quantile(rates[rates > 0], 0.9, method="lower") if (rates > 0).any() else np.inf

    def clean_total(self) -> tuple[np.ndarray, np.ndarray]:
        """The times, and a total that runs on through resets and from one meter to the next."""
        self._drop(self._glitches(), "leaps away and back at {}. Those readings were dropped.")
        self._drop(self._stalls(), "stands still from {} and then catches up. The energy was spread evenly.")
        rises, pauses = self._rises(), np.diff(self.times)
        # Some loggers write only when the total changes, so not at all during a night.
        small = self.high_rate * self.spacing
        idle = (pauses > self.max_pause) & (rises <= small)
        if (refused := (pauses > self.max_pause) & ~idle).any():
            raise InputError(
                f"column '{self.name}' has no readings for {duration(pauses[refused][0])} from "
                f"{self._when(self.times[:-1][refused][:1])}. Add them, or raise `max_gap_minutes` to spread "
                "the energy of that time evenly."
            )
        if (spread := (pauses > max(1.5 * self.spacing, 900)) & (rises > small)).any():
            self._assume(self.times[:-1][spread], "lacks readings from {}. Their energy was spread evenly.")
        totals, at = np.r_[0, np.cumsum(rises)], np.flatnonzero(idle) + 1
        return np.insert(self.times, at, self.times[at] - self.spacing), np.insert(totals, at, totals[at - 1])

    def _rates(self) -> np.ndarray:
        # Two readings a moment apart would make any rise look fast.
        return np.diff(self.totals) / np.maximum(np.diff(self.times), self.spacing)

    def _glitches(self) -> np.ndarray:
        """Readings between a leap and the leap back, as when a logger writes zero for "unavailable"."""
        moves, dropped = np.diff(self.totals), np.zeros(len(self.totals), bool)
        leaps = np.flatnonzero(np.abs(moves) > SUDDEN * self.high_rate * self.spacing)
        for away, back in zip(leaps[:-1], leaps[1:], strict=True):
            rate = (self.totals[back + 1] - self.totals[away]) / (self.times[back + 1] - self.times[away])
            is_dip = moves[away] < 0 < moves[back] and np.ptp(self.totals[away + 1 : back + 1]) == 0
            is_spike = moves[away] > 0 > moves[back] and back == away + 1
            if (is_dip or is_spike) and 0 <= rate <= SUDDEN * self.high_rate and not dropped[away]:
                dropped[away + 1 : back + 1] = True
        return dropped

    def _stalls(self) -> np.ndarray:
        """Readings that repeat an old one before a leap which is ordinary for all that time."""
        moves, dropped = np.diff(self.totals), np.zeros(len(self.totals), bool)
        changed = np.maximum.accumulate(np.where(np.r_[True, moves != 0], np.arange(len(self.totals)), 0))
        for leap in np.flatnonzero(self._rates() > SUDDEN * self.high_rate):
            if moves[leap] <= ORDINARY * self.high_rate * (self.times[leap + 1] - self.times[changed[leap]]):
                dropped[changed[leap] + 1 : leap + 1] = True
        return dropped

    def _rises(self) -> np.ndarray:
        """What was counted from each reading to the next."""
        rises, pauses, rates = np.diff(self.totals), np.diff(self.times), self._rates()
        after, times = self.totals[1:], self.times[1:]
        resets = (rises < 0) & (after <= self.totals[:-1] / 2) & (self.totals[:-1] > 0)
        if resets.any() and np.count_nonzero(rises < 0) > max(len(rises) / 4, 2):
            raise InputError(
                f"column '{self.name}' falls in {(rises < 0).mean():.0%} of its rows, so it is no running total. "
                "Remove `cumulative`, or choose another column."
            )
        breaks = resets | (rates < -SUDDEN * self.high_rate) | (rates > IMPOSSIBLE * self.high_rate)
        if (backwards := (rises < 0) & ~breaks).any():
            self._assume(times[backwards], "runs backwards at {}, which gives negative values.")
        if (doubtful := (rates > DOUBTFUL * self.high_rate) & ~breaks).any():
            self.notes.warn(
                f"The total in '{self.name}' leaps by {rises[doubtful].max():,.6g} at "
                f"{self._when(times[doubtful])}. If the meter was replaced there, delete the rows on one side."
            )
        if not breaks.any():
            return rises
        self._assume(times[breaks], "starts anew at {}. Those steps were estimated.")
        usual = pd.Series(rises / pauses).mask(breaks)
        estimate = np.nan_to_num(np.fmin(usual.ffill(), usual.bfill()).to_numpy()) * pauses
        since_reset = resets & (after >= 0) & (after <= ORDINARY * self.high_rate * pauses)
        # A reading of zero says nothing of the time before the reset. After a long pause, nothing else does.
        is_known = since_reset & ((after > 0) | (pauses > self.max_pause))
        return np.where(is_known, after, np.where(breaks, estimate, rises))

    def _drop(self, dropped: np.ndarray, sentence: str) -> None:
        if dropped.any():
            self._assume(self.times[dropped & ~np.roll(dropped, 1)], sentence)
            self.times, self.totals = self.times[~dropped], self.totals[~dropped]

    def _assume(self, times: np.ndarray, sentence: str) -> None:
        self.notes.assume(f"The total in '{self.name}' {sentence.format(self._when(times))}")

    def _when(self, times: np.ndarray) -> str:
        return some(as_index(times, self.zone).strftime("%Y-%m-%d %H:%M"), most=3)
