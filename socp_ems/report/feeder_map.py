"""A still drawing of a network, which a study colours: on its page, and in its figure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from socp_ems.network.single_line import Branch, Bus, Point, SingleLine
from socp_ems.report.feeder_layout import lay_out

SIZE = 1000.0  # of the drawing's longer side
MAX_ROW_HEIGHT = 1.5  # of a diagram, in columns


class Line(NamedTuple):
    name: str
    far_bus: Bus  # seen from the source
    points: list[Point]
    is_open_tie: bool


@dataclass(frozen=True)
class FeederMap:
    """x runs to the right and y downward, from 0 to `size`."""

    size: Point
    buses: dict[Bus, Point]
    lines: list[Line]
    network: SingleLine
    is_diagram: bool  # schematic, for lack of geodata

    @property
    def radius(self) -> float:
        """Of a bus."""
        return float(np.clip(70 / np.sqrt(len(self.buses)), 2, 9))

    def upright(self, width: float) -> "FeederMap":
        """Running downward, for a narrow screen. It is stretched to this width."""
        stretch = width / max(self.size[1], 1.0)

        def turned(point: Point) -> Point:
            return round(point[1] * stretch, 1), point[0]

        return replace(
            self,
            size=turned(self.size),
            buses={bus: turned(point) for bus, point in self.buses.items()},
            lines=[line._replace(points=[*map(turned, line.points)]) for line in self.lines],
        )


def feeder_map(network: SingleLine, open_ties: Sequence[Branch] = ()) -> FeederMap:
    layout = lay_out(network, open_ties)
    drawing = layout.map or layout.diagram
    points = np.array(list(drawing.buses.values()), float)
    span = np.maximum(np.ptp(points, axis=0), 1e-9)
    scale = np.full(2, SIZE / span.max())
    if layout.map is None:
        scale = np.minimum(SIZE / np.maximum(span, 8), MAX_ROW_HEIGHT * SIZE / max(span[0], 8)) * [1, 0.7]
    corner = np.array([points[:, 0].min(), points[:, 1].max()])

    def place(point: Point) -> Point:
        return tuple(((np.array(point) - corner) * scale * [1, -1]).round(1).tolist())

    open_names = {name for _, _, name in open_ties}
    lines = [
        Line(name, b, [*map(place, (drawing.buses[a], *bends, drawing.buses[b]))], name in open_names)
        for (a, b, name), bends in zip(layout.branches, drawing.bends, strict=True)
    ]
    buses = {bus: place(point) for bus, point in drawing.buses.items()}
    return FeederMap(tuple((span * scale).round().tolist()), buses, lines, network, layout.map is None)
