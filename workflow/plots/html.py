"""One HTML page that opens offline, from figures and tables."""

import base64
import io
import warnings
from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dynzoo.files.writing import write_text
from dynzoo.models.data.dates import show
from dynzoo.models.data.types import File


class Section(NamedTuple):
    heading: str
    words: str
    picture: str | None
    rows: list[list[str]] | None


def section(heading: str, words: str, figure: Figure | None = None, table: pd.DataFrame | None = None) -> Section:
    """Closes the figure."""
    rows = None
    if table is not None:
        rows = [[str(table.index.name or ""), *map(str, table.columns)]]
        rows += [[_cell(cell) for cell in row] for row in table.itertuples()]
    return Section(heading, words, None if figure is None else _svg(figure), rows)


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return show(value)


def _svg(figure: Figure) -> str:
    # Labels stay text, so the browser's fonts draw any script. Inside an <img>, an SVG runs nothing.
    buffer = io.BytesIO()
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dynzoo"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", dpi=140, metadata={"Date": None})
    plt.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()


def write_page(
    path: File,
    title: str,
    verdict: str,
    good: bool | None,
    sections: list[Section],
    notes: Sequence[str] = (),
) -> None:
    template = jinja2.Template((files("dynzoo.plots") / "page.html").read_text("utf-8"), autoescape=True)
    mood = "" if good is None else "good" if good else "bad"
    write_text(path, template.render(title=title, verdict=verdict, mood=mood, sections=sections, notes=notes))
