"""What a seed does to a case."""

import numpy as np

from socp_ems.case.case import Case
from socp_ems.errors import InputError


def draw_series(case: Case, seed: int) -> None:
    """Multiply each step of each uncertain series, in place, by an even draw from 1 ± its share."""
    if not isinstance(seed, int) or seed < 0:
        raise InputError(f"seed: {seed!r} is not a whole number from 0. Give such as 1..20.")
    uncertainty, signals = case.settings.uncertainty, case.signals
    stated = uncertainty.stated_shares if uncertainty else {}
    shares = np.array([stated.get(role.value, 0.0) for role in signals.roles])
    if not shares.any():
        raise InputError("seed: there is nothing to draw. Set a share, such as uncertainty.load = 0.1.")
    ticks = signals.timeline.ticks_per_row
    draws = np.random.default_rng(seed).uniform(-1, 1, signals.values[:, ::ticks].shape)
    signals.values *= 1 + shares[:, None] * np.repeat(draws, ticks, axis=1)
