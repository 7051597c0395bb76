"""Where a solar plant stands and how cloudy it is there, read from its own output."""

from dataclasses import dataclass

import numpy as np

from socp_ems.forecasting.window import DAY, Window

CLEAR_SKY_DAYS = 14
NIGHT_SHARE = 0.02  # Meters report a trickle at night; below this share of the mean output it is dark.
_TILT = np.radians(23.44)
_YEAR_DAYS = 365.2422
_SEASON_POWER = 0.7  # Tilted panels feel the seasons less than level ground does.
# Day length gives (tan of latitude, offset). The penalties are the ratios of its noise to their variances.
_DAY_LENGTH_PENALTIES = (0.005, 0.2)
_COMMON_CLEARNESS, _CLEARNESS_SPREAD = 0.62, 0.05
_SPELL_DAYS = 3


@dataclass(frozen=True)
class Site:
    latitude: float  # radians; it need only explain the seasons, and a shaded plant's is not its true one
    clearness: float  # the long-run output as a share of the clear-sky output

    @classmethod
    def estimate(cls, window: Window) -> "Site | None":
        """None until a fortnight has output on most of its days. Several series count as one place."""
        rows = CLEAR_SKY_DAYS * window.per_day
        count = len(window.values) // rows
        values = window.values[len(window.values) - count * rows :]
        shape = (count, CLEAR_SKY_DAYS, window.per_day, values.shape[1])
        blocks = values.reshape(shape).transpose(0, 3, 1, 2)  # fortnight x series x day x step
        present = ~np.isnan(blocks)
        blocks = np.maximum(np.nan_to_num(blocks), 0)
        usable = (present.mean(axis=(2, 3)) > 0.7) & ((blocks.max(axis=3) > 0).mean(axis=2) > 0.5)
        if not usable.any():
            return None
        middles = window.end / DAY - CLEAR_SKY_DAYS * (count - np.nonzero(usable)[0] - 0.5)
        blocks, present = blocks[usable], present[usable]
        return cls(_latitude(blocks.mean(axis=1), middles), _clearness(blocks, present))

    def season(self, dates: np.ndarray) -> np.ndarray:
        """The relative output to expect on these days since 1970, from the sunlight above the air."""
        declination = _declination(dates)
        sines = np.sin(self.latitude) * np.sin(declination)
        cosines = np.cos(self.latitude) * np.cos(declination)
        sunset = np.arccos(np.clip(-sines / cosines, -1, 1))
        # The floor keeps ratios between days bounded around a polar night.
        return np.maximum(sunset * sines + cosines * np.sin(sunset), 0.05) ** _SEASON_POWER


def clear_sky(days: np.ndarray) -> np.ndarray:
    """The mean of the two highest values along the second axis; gaps count as zero."""
    return np.sort(np.nan_to_num(days), axis=1)[:, -2:].mean(axis=1)


def _declination(dates: np.ndarray) -> np.ndarray:
    return -_TILT * np.cos(2 * np.pi * (dates + 10) / _YEAR_DAYS)


def _latitude(profiles: np.ndarray, dates: np.ndarray) -> float:
    """Fit the sunset equation, -cos(half the day's angle) = tan(latitude) tan(declination).

    An offset takes up the twilight in which inverters sleep, so a history at the equinox gives about zero.
    """
    lit = (profiles > NIGHT_SHARE * profiles.mean(axis=1, keepdims=True)).mean(axis=1)
    design = np.column_stack([np.tan(_declination(dates)), np.ones(len(dates))])
    matrix = design.T @ design + np.diag(_DAY_LENGTH_PENALTIES)
    return float(np.arctan(np.linalg.solve(matrix, design.T @ -np.cos(np.pi * lit))[0]))


def _clearness(blocks: np.ndarray, present: np.ndarray) -> float:
    """The mean of the days, drawn towards a common value as far as their scatter leaves it in doubt."""
    clear = (clear_sky(blocks)[:, None] * present).sum(axis=2)
    days = blocks.sum(axis=2)[clear > 0] / clear[clear > 0]
    doubt = days.var() * _SPELL_DAYS / len(days)
    return float(days.mean() + (_COMMON_CLEARNESS - days.mean()) * doubt / (doubt + _CLEARNESS_SPREAD**2))
