"""Numbers as files spell them."""

import re
from typing import Any

import numpy as np

from ..kernels.exceptions import InputError
from ..kernels.jit import Array

MISSING = {
    "",
    ".",
    "..",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ":",
    "na",
    "n/a",
    "#n/a",
    "#n/a n/a",
    "#na",
    "#nv",
    "n.a.",
    "nan",
    "nd",
    "null",
    "none",
}
_DRESS = re.compile(r"[\s'\u2019$€£¥₹₩₽₺%]|^(?:US|CA?|AU?|HK|NZ|R)\$|^[A-Z]{3}\s|\s(?:[A-Z]{3}|zł|kr\.?|Kč|Ft)$")
_FORMS = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\{group}\d{{2,3}})*\{group}\d{{3}})(?:\{point}\d*)?|\{point}\d+)(?:[eE][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}


def _bare(cell: str) -> str:
    text = _DRESS.sub("", cell).replace("\u2212", "-")
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def is_number(cell: Any) -> bool:
    return (
        any(form.fullmatch(_bare(cell)) for form in _FORMS.values())
        if isinstance(cell, str)
        else hasattr(cell, "__float__")
    )


def proven_mark(cells: Any) -> str | None:
    """The decimal mark of the first cell that can be read in one way alone."""
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            marks = [mark for mark, form in _FORMS.items() if form.fullmatch(_bare(cell))]
            if len(marks) == 1:
                return marks[0]
    return None


def decimal_mark(name: str, cells: Any, elsewhere: str | None, delimiter: str) -> str:
    """From the column's own cells, or else from the rest of the file."""
    if mark := proven_mark(cells) or elsewhere:
        return mark
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or ("." in cell and delimiter == ";")) and is_number(cell):
            raise InputError(
                f"{cell} in {name} is ambiguous: its mark could be for "
                "thousands or for decimals. Set decimal= (--decimal)."
            )
    return "."


def parse_numbers(name: str, cells: Array, mark: str, rows: Array) -> Array:
    values, group, form = np.full(len(cells), np.nan), "," if mark == "." else ".", _FORMS[mark]
    for i, cell in enumerate(cells):
        if isinstance(cell, str):
            if form.fullmatch(cell) or form.fullmatch(cell := _bare(cell)):
                values[i] = float(cell.replace(group, "").replace(mark, "."))
                continue
        elif hasattr(cell, "__float__"):
            values[i] = cell
            continue
        if not is_missing(cells[i]):
            cause = (
                "is infinite"
                if "inf" in str(cell).lower()
                else f"has another decimal mark than {mark!r}"
                if is_number(cell)
                else "holds text, not a number,"
            )
            raise InputError(f"{name} {cause} in row {rows[i]}: {cells[i]!r}.")
    return values
