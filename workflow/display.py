"""How results read: in a sentence, in a table's cell, and in a notebook."""

from collections.abc import Iterable
from html import escape

import numpy as np
import pandas as pd

from dynzoo.models.data.dates import show

NOTEBOOK_ROWS = 40


def some(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return show(value)


def for_notebook(words: str, table: pd.DataFrame) -> str:
    """HTML in which the user's labels stay text, for the browser and for MathJax."""
    body = table.astype(object).map(cell).to_html(max_rows=NOTEBOOK_ROWS, max_cols=20, border=0, escape=True)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(words)}</p>{body}</div>'
