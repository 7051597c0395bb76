"""A figure as part of a page."""

import io

from markupsafe import Markup
from matplotlib.figure import Figure


def inline_figure(figure: Figure) -> Markup:
    """An SVG that scales with the page. Matplotlib escapes the text in it."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    _, _, rest = text.getvalue().partition("<svg ")
    return Markup(f'<svg role="img" style="width: 100%; height: auto" {rest}')
