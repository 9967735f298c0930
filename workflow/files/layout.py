"""From a grid of cells to a table of series: find the data, their names, and which columns are the prices."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..kernels.exceptions import InputError
from ..kernels.jit import Array
from .cells import HEAD, Notes, check_size
from .dates import is_date, parse_dates
from .numbers import decimal_mark, is_missing, is_number, parse_numbers, proven_mark

# Best first.
_CLOSES = [
    "adjclose",
    "adjustedclose",
    "closeadj",
    "close",
    "closelast",
    "closeprice",
    "closingprice",
    "last",
    "lastprice",
    "pxlast",
    "zamkniecie",
    "zamknięcie",
    "schluss",
    "schlusskurs",
    "zuletzt",
    "dernier",
    "clôture",
    "cierre",
    "último",
    "price",
    "kurs",
    "value",
    "obsvalue",
]
_OTHER_FIELDS = {"open", "high", "low", "volume", "vol", "otwarcie", "wolumen", "eröffnung", "hoch", "tief", "volumen"}
_TICKERS = {
    "ticker",
    "symbol",
    "series",
    "name",
    "asset",
    "code",
    "id",
    "isin",
    "permno",
    "currency",
    "stock",
    "security",
    "instrument",
}
_DATES = {"date", "datum", "data", "day", "time", "datetime", "timestamp", "observationdate", "timeperiod", "fecha"}


def _key(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def _start(grid: Array) -> tuple[int, int]:
    """The first row of data, and the column of dates."""
    head = grid[:HEAD, :]
    places = list(dict.fromkeys([*range(min(head.shape[1], 8)), head.shape[1] - 1]))
    dated = np.array([[is_date(cell) for cell in row] for row in head[:, places]])
    if not dated.any():
        raise InputError(
            f"No column holds dates, such as 2024-01-31, in the first {HEAD} rows. "
            "Dates must run down a column, written as dates and not as day numbers."
        )
    best = int(np.argmax(dated.sum(axis=0) >= 0.8 * dated.sum(axis=0).max()))
    first = int(np.argmax(dated[:, best]))
    # A title may be a date too. A header then follows it.
    for row in range(first + 1, min(first + 10, len(head))):
        cells = [cell for cell in head[row] if cell != ""]
        if len(cells) > 1 and _key(head[row, places[best]]) in _DATES and dated[row:, best].any():
            first = row + int(np.argmax(dated[row:, best]))
    return first, places[best]


def _header(head: Array, column: int, field: str | None) -> tuple[list[str], list[str] | None]:
    """Each column's name, and its ticker if the header has a row of fields and a row of tickers."""
    rows = [[str(cell) for cell in row] for row in head]
    filled = [sum(cell != "" for j, cell in enumerate(row) if j != column) for row in rows]
    if not any(filled):
        return [""] * head.shape[1], None
    full = [row for row, count in zip(rows, filled) if count == max(filled)]
    if len(full) > 1 and max(filled) > 1:
        for names, tickers in (full[-2:], full[-2:][::-1]):
            if any(_key(name) in (*_CLOSES, _key(field)) for j, name in enumerate(names) if j != column) and _key(
                tickers[column]
            ) in ("ticker", "symbols", "price", ""):
                return names, tickers
    if head.shape[1] > 1 and len(full) > 2 and full[0][column] == "":
        return full[0], None  # Rows that describe the series follow their names.
    return next((row for row in reversed(full) if _key(row[column]) in _DATES), full[-1]), None


def _price_columns(names: list[str], columns: list[int], field: str | None, long: bool, notes: Notes) -> list[int]:
    keys = {_key(names[j]) for j in columns}
    if field is not None and _key(field) not in keys:
        raise InputError(
            f"field {field!r} is not one of its columns: {', '.join(dict.fromkeys(names[j] for j in columns))}."
        )
    quotes = long or keys & _OTHER_FIELDS or keys <= set(_CLOSES)
    wanted = _key(field) if field else next((key for key in _CLOSES if key in keys and quotes), None)
    if wanted is None:
        if (long and len(keys) > 1) or len(keys & _OTHER_FIELDS) > 2:
            raise InputError(
                f"Say with field= (--field) which column holds the prices: {', '.join(names[j] for j in columns)}."
            )
        return columns
    chosen = [j for j in columns if _key(names[j]) == wanted]
    if others := dict.fromkeys(names[j] for j in columns if j not in chosen):
        notes.chosen.append(f"Took {names[chosen[0]]}, and left {', '.join(others)}.")
    return chosen


def _is_text(cells: Array) -> bool:
    seen = [cell for cell in cells[:: max(1, len(cells) // 500)] if not is_missing(cell)]
    return bool(seen) and not any(map(is_number, seen))


def _body(grid: Array, first: int, column: int, dayfirst: bool | None, notes: Notes) -> tuple[Array, pd.DatetimeIndex]:
    """The positions of the rows of data, and their dates."""
    dates = parse_dates(grid[first:, column], dayfirst, notes)
    rows = first + np.flatnonzero(dates.notna())
    for row in first + np.flatnonzero(dates.isna()):
        cells = [cell for cell in grid[row] if cell != ""]
        if not cells or (first and list(grid[row]) == list(grid[first - 1])):
            continue
        label = str(grid[row, column])
        if (row < rows[-1] and not str(cells[0]).startswith("#")) or (
            any(map(is_number, cells)) and not re.match(r"\D", label)
        ):
            raise InputError(f"Row {row + 1} has no date: {label!r}.")
        (notes.doubts if any(map(is_number, cells)) else notes.chosen).append(
            f"Left out row {row + 1}, which has no date: {str(cells[0])[:40]!r}."
        )
    return rows, dates.dropna()


def to_table(
    grid: Array, delimiter: str, stem: str, field: str | None, dayfirst: bool | None, decimal: str | None, notes: Notes
) -> pd.DataFrame:
    """A long table comes out sorted by date, and a wide one in the file's order."""
    first, column = _start(grid)
    rows, dates = _body(grid, first, column, dayfirst, notes)
    notes.chosen.append(f"The data begin in row {first + 1}.")
    body, (names, tickers) = grid[rows], _header(grid[:first], column, field)
    columns = [j for j in range(grid.shape[1]) if j != column and (names[j] or (body[:, j] != "").any())]
    if any(names) and (unnamed := [j for j in columns if not names[j]]):
        if unnamed == [0] and re.fullmatch(r"\d+", str(body[0, 0])) and all(str(x).isdigit() for x in body[:, 0]):
            notes.chosen.append("Left out the row numbers.")
            columns.remove(0)
        else:
            row = rows[np.argmax(body[:, unnamed[-1]] != "")] + 1
            raise InputError(
                f"Row {row} has a value in column {unnamed[-1] + 1}, which has no name. "
                f"Look for a stray {delimiter or 'cell'!r}."
            )
    text = [j for j in columns if _key(names[j]).endswith("flags") or _is_text(body[:, j])]
    keyed = [j for j in columns if _key(names[j]) in _TICKERS and (j in text or dates.has_duplicates)]
    keyed = sorted(keyed, key=lambda j: _key(names[j]) not in ("ticker", "symbol")) or (
        text if dates.has_duplicates else []
    )
    if text and not set(columns) - set(text):
        raise InputError(
            f"{names[text[-1]] or 'It'} holds text, not a number, in row {rows[0] + 1}: {body[0, text[-1]]!r}."
        )
    if left := [names[j] for j in text if j not in keyed[:1] and _key(names[j]) not in _OTHER_FIELDS]:
        notes.doubts.append(f"Left out columns that hold text: {', '.join(left)}.")
    numeric = [j for j in columns if j not in text and j not in keyed[:1]]
    chosen = _price_columns(names, numeric, field, bool(keyed), notes)
    if not chosen:
        raise InputError("It has dates, but no column of numbers.")
    elsewhere = proven_mark(body[:HEAD, numeric].ravel())
    marks = [decimal or decimal_mark(names[j], body[:, j], elsewhere, delimiter) for j in chosen]
    notes.chosen += ["The decimal mark is a comma."] * ("," in marks)
    values = np.column_stack(
        [parse_numbers((tickers or names)[j] or stem, body[:, j], mark, rows + 1) for j, mark in zip(chosen, marks)]
    )
    if keyed:
        return _widen(dates, body[:, keyed[0]], values[:, 0], rows + 1, notes)
    labels = [(tickers or names)[j] or f"{stem}_{j}" for j in chosen]
    generic = len(chosen) == 1 and not tickers and _key(names[chosen[0]]) in (*_CLOSES, *_OTHER_FIELDS, "")
    return pd.DataFrame(values, dates, [stem] if generic else labels)


def _widen(dates: pd.DatetimeIndex, tickers: Array, values: Array, rows: Array, notes: Notes) -> pd.DataFrame:
    if (tickers == "").any():
        raise InputError(f"Row {rows[np.argmax(tickers == '')]} has no ticker.")
    (t, days), (i, names) = pd.factorize(dates, sort=True), pd.factorize(tickers)
    spellings: dict[str, Any] = {}
    usual = [
        spellings.setdefault(unicodedata.normalize("NFKC", str(name)).casefold().rstrip("."), name) for name in names
    ]
    notes.doubts += [f"Took {name!r} as the ticker {first!r}." for name, first in zip(names, usual) if name != first]
    i, names = pd.factorize(np.array(usual, object)[i])
    check_size(len(days), len(names))
    if (again := pd.Index(t * len(names) + i).duplicated()).any():
        raise InputError(f"Row {rows[again][0]} repeats the date {dates[again][0]:%Y-%m-%d} for {tickers[again][0]}.")
    table = np.full((len(days), len(names)), np.nan)
    table[t, i] = values
    return pd.DataFrame(table, days, [str(name) for name in names])
