"""The classes of capacity by which a feeder is coloured."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from socp_ems.network.single_line import Bus
from socp_ems.report.style import INK

PALETTE = ("#a50f15", "#e6550d", "#f2b01e", "#6cbfb0", "#3690c0", "#253494")  # from little room to much
UNLIMITED = INK
# The buses next to a transformer take many times as much, and would crowd all others into one class.
OUTLIERS = 0.1


class Colours(NamedTuple):
    of_bus: dict[Bus, str]
    key: dict[str, str]  # the colour of each label, in order


def kw_in_words(kw: float) -> str:
    return "no limit" if np.isinf(kw) else f"{kw:,.0f}" if kw >= 99.95 else f"{kw:.3g}"


def colours_of(kw: pd.Series) -> Colours:
    """Each class spans about the same ratio."""
    finite = kw[np.isfinite(kw)]
    edges: list[float] = []
    if len(some := finite[finite > 0]):
        inner = np.geomspace(some.min(), some.quantile(1 - OUTLIERS), len(PALETTE))[1:]
        edges = sorted(
            {edge for edge in (float(f"{own:.2g}") for own in inner) if finite.min() < edge <= finite.max()}
        )
    shades = [PALETTE[round(place)] for place in np.linspace(0, len(PALETTE) - 1, len(edges) + 1)]
    if not edges and len(some):  # nothing to compare, and so nothing to warn of
        shades = [PALETTE[-2]]
    ends = [kw_in_words(end) for end in (finite.min(), *edges, finite.max())] if len(finite) else []
    labels = [" to ".join(dict.fromkeys(pair)) + " kW" for pair in pairwise(ends)]
    classes = np.searchsorted(edges, kw, side="right")
    of_bus = {
        bus: UNLIMITED if np.isinf(own) else shades[n]
        for (bus, own), n in zip(kw.items(), classes, strict=True)
    }
    key = dict(zip(labels, shades, strict=False)) | {"no limit": UNLIMITED}
    return Colours(of_bus, {label: colour for label, colour in key.items() if colour in of_bus.values()})
