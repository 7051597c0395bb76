"""A meter's power within the steps of a plan, as far as its bill depends on it."""

from dataclasses import dataclass

import numpy as np

SLOTS = 4  # the intervals of a step are sorted by power, and billed in so many groups


@dataclass(frozen=True)
class Swing:
    """Interval i of a step imports g + d_i, where g is the step's mean. So the step's bill is

        Σ Δt_i (sell_i (g + d_i) + (buy_i - sell_i) max(g + d_i, 0)),

    which is convex in g unless selling pays more than buying.
    """

    peak_kw: np.ndarray  # by step: the highest d
    slot_kw: np.ndarray  # slot x step: the mean d
    slot_price: np.ndarray  # slot x step: Σ Δt_i (buy_i - sell_i); zero in a step that is billed at its mean

    @staticmethod
    def of_peaks(peak_kw: np.ndarray) -> "Swing":
        return Swing(peak_kw, *np.zeros((2, SLOTS, len(peak_kw))))

    @staticmethod
    def of_intervals(step: np.ndarray, swing_kw: np.ndarray, price: np.ndarray) -> "Swing":
        """For each interval: its step, d, and Δt (buy - sell)."""
        counts, order = np.bincount(step), np.lexsort((swing_kw, step))
        ends, swing_kw, price = np.cumsum(counts), swing_kw[order], price[order]
        slot = (np.arange(len(step)) - (ends - counts)[step]) * SLOTS // counts[step]
        price = price * (np.bincount(step, price < 0) == 0)[step]
        total, weighted = np.zeros((2, SLOTS, len(counts)))
        np.add.at(total, (slot, step), price)
        np.add.at(weighted, (slot, step), price * swing_kw)
        return Swing(swing_kw[ends - 1], weighted / np.where(total > 0, total, np.inf), total)
