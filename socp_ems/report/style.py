"""The colours and legends of all figures and charts."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from matplotlib.axes import Axes

# None is red, which marks limits, or black, which marks a total or the truth.
PALETTE = (
    "#2474b5", "#e8891d", "#2f9e5b", "#9559b8", "#19a7b5", "#8c564b",
    "#d6609c", "#9a9a1f", "#7c8896", "#2b3590", "#e3bb1c", "#8fc1ec",
)  # fmt: skip
INK, RED = "#1c2733", "#c4262e"
LIMIT: dict[str, Any] = {"color": RED, "linestyle": "--", "linewidth": 1}
# The name and the colour of each kind of limit that binds. None is a colour of the hosting map.
BINDING = {
    "max_vm_pu": ("high voltage", "#8073ac"),
    "min_vm_pu": ("low voltage", "#c51b7d"),
    "max_loading_percent": ("loading", "#8c6d31"),
    "max_unbalance_percent": ("unbalance", "#4d9221"),
    "min_p_kw": ("export limit", "#e78ac3"),
    "max_p_kw": ("import limit", "#e78ac3"),
    "power_flow": ("voltage collapse", "black"),
    "none": ("nothing", "#eeeeee"),
}
LEGEND_ROWS, LEGEND_CHARACTERS = 12, 32


def colours_for(panels: Iterable[Iterable[str]], fixed: Mapping[str, str] | None = None) -> dict[str, str]:
    """One colour for each name, in all the panels that show it. Names in `fixed` keep theirs.

    Each takes a colour that its panels lack, while there is one, and of those the least used elsewhere.
    """
    groups = [list(dict.fromkeys(panel)) for panel in panels]
    showings = Counter(name for group in groups for name in group)
    colours = {name: colour for name, colour in (fixed or {}).items() if name in showings}
    # Names in many panels have the least choice, so they choose first.
    for name, _ in showings.most_common():
        if name not in colours:
            beside = Counter(colours.get(other) for group in groups if name in group for other in group)
            anywhere = Counter(colours.values())
            colours[name] = min(PALETTE, key=lambda colour: (beside[colour], anywhere[colour]))
    return colours


def colour_lines(panels: Iterable[Iterable[Axes]], fixed: Mapping[str, str] | None = None) -> None:
    """Colour the labelled lines by `colours_for`. Each panel is the axes that share a legend."""
    groups = [
        [line for axes in panel for line in axes.lines if not str(line.get_label()).startswith("_child")]
        for panel in panels
    ]
    colours = colours_for(([str(line.get_label()) for line in group] for group in groups), fixed)
    for group in groups:
        for line in group:
            line.set_color(colours[str(line.get_label())])


def legend_beside(*panel: Axes, title: str = "") -> None:
    """One legend for these axes, to the right of the last. The figure needs `layout="constrained"`."""
    entries: dict[str, Any] = {}
    for axes in panel:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if not entries:
        return
    labels = [textwrap.fill(label, LEGEND_CHARACTERS, max_lines=3, placeholder="...") for label in entries]
    rows = sum(label.count("\n") + 1 for label in labels)
    legend = panel[-1].legend(
        entries.values(), labels, title=title or None, ncols=-(-rows // LEGEND_ROWS), alignment="left",
        loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, frameon=False, fontsize=8, title_fontsize=8,
    )  # fmt: skip
    for text in (*legend.get_texts(), legend.get_title()):
        text.set_parse_math(False)  # names come from users' files, and may hold a $
