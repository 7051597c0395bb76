"""Steps without a value: zero where nothing flowed, filled where they are few, and else refused."""

import re
from collections.abc import Collection
from datetime import tzinfo

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.series.dates import DAY, HOUR
from socp_ems.io.series.notes import Notes, duration
from socp_ems.io.series.settings import ReadSettings
from socp_ems.io.series.steps import Stepped
from socp_ems.io.series.years import NIGHT_HOURS, fades, is_dark_at_night

LONGEST_NIGHT = 20 * HOUR
_GENERATION_NAME = re.compile(
    r"(?i)pv|solar|sun|inverter|yield|ertrag|gener|produ|erzeug|irradi|power|leistung|energ"
    r"|(?<![a-z])(pac|[gd][hn]i|k?wh?)(?![a-z])"
)
_OTHER_NAME = re.compile(
    r"(?i)load|(?<![a-z])last|demand|consum|usage|verbrau|bezug|import|offtake|pri[cx]|preis|/[km]wh|temp(?!o|s)"
    r"|°|volt(?!a[ií])|freq|\[(v|hz)]"
)


def fill_gaps(
    stepped: Stepped, site_zone: tzinfo, totals: Collection[str], settings: ReadSettings, notes: Notes
) -> pd.DataFrame:
    """`totals` names the columns that are running totals. They may rest through a long gap."""
    frame = stepped.frame.tz_convert(site_zone)
    if frame.isna().all(axis=None):
        raise InputError("has no values in the chosen columns. Choose others.")
    step = round((frame.index[1] - frame.index[0]).total_seconds()) if len(frame) > 1 else 60
    if settings.gaps == "zero":
        if count := int(frame.isna().any(axis=1).sum()):
            notes.assume(f"{count:,} steps without a value are zero, as `gaps` says.")
        return frame.fillna(0.0)
    if settings.gaps is None and not settings.cumulative and step <= 2 * HOUR:
        frame = _zero_nights(frame, totals, step, notes)
    frame = _with_leap_days(frame, stepped.frame.index, notes)

    valued = np.flatnonzero(frame.notna().any(axis=1))
    if empty := len(frame) - (valued[-1] + 1 - valued[0]):
        notes.append(f"{empty} empty steps at the start or the end were dropped.")
    frame = frame.iloc[valued[0] : valued[-1] + 1].copy()
    filled: dict[str, list[str]] = {}
    for name in frame.columns[frame.isna().any()]:
        starts, ends = _runs(frame[name].isna().to_numpy())
        seconds = (ends - starts) * step
        if (too_long := seconds > 60 * settings.max_gap_minutes).any():
            if name not in totals or not _rests(frame[name], ends[too_long]):
                raise _refusal(frame[name], starts[too_long], seconds[too_long], name in totals, settings)
            frame[name] = frame[name].ffill()
        gaps = [
            f"{duration(n)} from {at:%Y-%m-%d %H:%M}"
            for at, n in zip(frame.index[starts[:5]], seconds, strict=False)
        ]
        filled.setdefault(some(gaps + [""] * (len(starts) - 5), most=5), []).append(repr(name))
    if stepped.held is not None:
        return frame.fillna(stepped.held.tz_convert(site_zone))
    for listed, names in filled.items():
        notes.assume(f"Gaps in {some(names)} were filled by interpolation: {listed}.")
    return frame.interpolate(limit_direction="both")


def _with_leap_days(frame: pd.DataFrame, rows: pd.DatetimeIndex, notes: Notes) -> pd.DataFrame:
    """Modelled years often have 365 days, whatever the calendar says. `rows` are on the file's own clock."""
    leap_days = rows[(rows.month == 2) & (rows.day == 29)]
    if not len(leap_days) or frame.loc[leap_days].notna().any(axis=None):
        return frame
    beside = [leap_days[0] - pd.Timedelta(days=1), leap_days[0] + pd.Timedelta(days=1)]
    if frame.reindex(beside).isna().any(axis=None):
        return frame
    notes.assume("The file leaves out 29 February, which repeats the 28th.")
    return frame.fillna(frame.reindex(leap_days - pd.Timedelta(days=1)).set_axis(leap_days))


def _runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    edges = np.flatnonzero(np.diff(np.r_[0, mask, 0]))
    return edges[::2], edges[1::2]


def _rests(total: pd.Series, ends: np.ndarray) -> bool:
    """Whether a running total has hardly risen in the gaps that end at these rows."""
    rises = total.ffill().diff().to_numpy()
    return not (rises[ends[ends < len(total)]] > 2 * np.median(rises[rises > 0])).any()


def _refusal(
    column: pd.Series, starts: np.ndarray, seconds: np.ndarray, is_total: bool, settings: ReadSettings
) -> InputError:
    problem = (
        f"column '{column.name}' has no values for {duration(seconds.max())} "
        f"from {column.index[starts[seconds.argmax()]]:%Y-%m-%d %H:%M}"
    )
    zero = "If nothing flowed then, set `gaps` to 'zero'."
    if is_total:
        zero = "If it is a running total, as it seems, set `cumulative` to true."
    span = (column.index[-1] - column.index[0]).total_seconds()
    # A line across gaps that are the file's habit would invent energy on every day.
    if seconds.sum() > 0.15 * span or len(starts) > max(1, span / (4 * DAY)):
        share = f"nor in {column.isna().mean():.0%} of all its steps"
        return InputError(
            f"{problem}, {share}. {zero} Otherwise add the values, or cut the file to a whole part."
        )
    return InputError(
        f"{problem}. Only gaps up to {settings.max_gap_minutes:g} minutes are filled. Add the values. {zero} "
        "If the values went on as before and after, raise `max_gap_minutes` to estimate them."
    )


def _zero_nights(frame: pd.DataFrame, totals: Collection[str], step: int, notes: Notes) -> pd.DataFrame:
    """Inverters write nothing while they sleep."""
    solar = [
        name for name in frame.columns[frame.isna().any()] if name not in totals and _is_sun(frame[name])
    ]
    if not solar:
        return frame
    rows = frame.index
    first, last = rows[0].tz_localize(None).normalize(), rows[-1].tz_localize(None).normalize()
    if len(solar) == frame.shape[1] and last > first:  # the first and the last night may have no rows at all
        before = (rows[0].tz_localize(None) - first).total_seconds() // step
        after = (DAY - (rows[-1].tz_localize(None) - last).total_seconds()) // step - 1
        steps = np.arange(-before, len(rows) + after)
        frame = frame.reindex(rows[0] + pd.to_timedelta(steps * step, unit="s"))
    dark = pd.DataFrame({name: _dark_steps(frame[name], step) for name in solar}, frame.index)
    for added in (frame.index < rows[0], frame.index > rows[-1]):
        dark.loc[added] = dark.loc[added].all(axis=None)  # unless the file begins or ends in broad daylight
    if changed := [repr(name) for name in solar if dark[name].any()]:
        notes.assume(f"{some(changed)} has no values at night, like an inverter. They were taken as zero.")
    return frame.assign(**{name: frame[name].mask(dark[name], 0.0) for name in solar})


def _is_sun(column: pd.Series) -> bool:
    name = str(column.name)
    if _OTHER_NAME.search(name) or not is_dark_at_night(column):
        return False
    return bool(_GENERATION_NAME.search(name)) or fades(column)


def _dark_steps(column: pd.Series, step: int) -> np.ndarray:
    """The empty steps of whole nights, and of other gaps those at times of day that have no sun that month."""
    empty, index = column.isna().to_numpy(), column.index
    at_night = index.hour.isin(NIGHT_HOURS)
    time_of_day, lit = index.hour * 60 + index.minute, (column > 0).to_numpy()
    sunny = pd.Series(time_of_day).where(lit).groupby(index.month)
    dawn, dusk = sunny.transform("min").to_numpy(), sunny.transform("max").to_numpy()
    dark = empty & ((time_of_day < dawn) | (time_of_day > dusk))
    if empty[at_night].mean() > 0.5:
        # Dawn and dusk move with the weather. A gap that reaches far into the day is an outage.
        by_day = (time_of_day > dawn + 150) & (time_of_day < dusk - 150)
        for start, end in zip(*_runs(empty), strict=True):
            if at_night[start:end].any():
                is_night = (end - start) * step <= LONGEST_NIGHT and not by_day[start:end].any()
                dark[start:end] |= is_night
    return dark
