"""From a CSV, TSV, xlsx or Parquet file to a grid of cells, within the limits on its size."""

import codecs
import csv
import io
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from charset_normalizer import from_bytes

from ..kernels.exceptions import InputError
from ..kernels.jit import Array
from .dates import is_date

MOST_BYTES, MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 2**29, 10_000_000, 20_000, 50_000_000
HEAD = 200
"""The data must begin within this many rows."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
]


class Notes:
    """What reading a file chose, and what it dropped or doubts."""

    def __init__(self) -> None:
        self.chosen: list[str] = []
        self.doubts: list[str] = []


def check_size(rows: int = 0, columns: int = 0, size: int = 0) -> None:
    limits = (
        (size, MOST_BYTES, "bytes"),
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    )
    for count, most, unit in limits:
        if count > most:
            raise InputError(f"It holds at least {count:,} {unit}, and the limit is {most:,}. Split the file.")


def read_cells(path: Path, encoding: str | None, sheet: str | None, notes: Notes) -> tuple[Array, str]:
    """The cells, which are text or typed values, with "" for an empty one. Also the delimiter, if there is one."""
    check_size(size=path.stat().st_size)
    raw = path.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        return _grid(_workbook(raw, sheet, notes)), ""
    if raw.startswith(b"PAR1"):
        return _parquet(raw), ""
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise InputError("It is an old .xls, a packed file or a PDF. Save it as CSV or .xlsx.")
    check_size(rows=max(raw.count(b"\n"), raw.count(b"\r")))
    text = _decode(raw, encoding, notes)
    if not text.strip():
        raise InputError("It is empty.")
    try:
        delimiter = max(",;\t|", key=lambda mark: _dated_rows(text[: 2**22], mark))
        check_size(columns=text.count(delimiter) // (max(text.count("\n"), text.count("\r")) + 1) // 2)
        notes.chosen.append(f"Cells are parted by {delimiter!r}.")
        return _grid(_rows(text, delimiter)), delimiter
    except csv.Error as error:
        raise InputError(f"It is not a table of text: {error}. Look for a quote that is never closed.") from None


def _decode(raw: bytes, encoding: str | None, notes: Notes) -> str:
    known = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not known and raw[:2000].count(0) > len(raw[:2000]) / 4:
        known = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    try:
        return raw.decode(known or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise InputError(f"encoding {encoding!r} is not known.") from None
    except UnicodeDecodeError as error:
        loose = raw[: 2**20].decode("utf-8", "replace")
        if known or sum(not mark.isascii() for mark in loose) > 4 * loose.count("\ufffd") > 0:  # Nearly all UTF-8.
            raise InputError(
                f"Byte {error.start} is not {known or 'UTF-8'} text. Name its encoding with encoding=."
            ) from None
    guess = _code_page(b"\n".join(islice((line for line in raw.splitlines() if not line.isascii()), HEAD)))
    notes.doubts.append(f"It is not UTF-8, so it was read as {guess}. If names look wrong, set encoding=.")
    try:
        return raw.decode(guess)
    except UnicodeDecodeError:
        raise InputError("Its text is in no encoding that could be told. Name one with encoding=.") from None


def _code_page(sample: bytes) -> str:
    # A few accents among plain letters tell a detector too little, and the Western page is by far the most common.
    high = np.frombuffer(sample + b"  ", np.uint8) > 127
    if not (high[2:] & high[1:-1] & high[:-2]).any() and set(sample).isdisjoint(
        b"\x81\x8d\x8f\x90\x9d\x9c\x9f\xb3\xb9"
    ):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5).best()
    return best.encoding if best else "cp1252"


def _rows(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _dated_rows(text: str, delimiter: str) -> int:
    try:
        return sum(
            len(row) > 1 and any(is_date(cell.strip()) for cell in row[:8] + row[-1:])
            for row in islice(_rows(text, delimiter), HEAD)
        )
    except csv.Error:
        return 0


def _grid(rows: Any) -> Array:
    kept, width = list[Any](), 0
    for row in rows:
        width = max(width, len(row))
        if width > MOST_COLUMNS or len(kept) * width >= MOST_CELLS or len(kept) >= MOST_ROWS:
            check_size(len(kept) + 1, width)
        kept.append([cell.strip() if isinstance(cell, str) else "" if cell is None else cell for cell in row])
    grid = np.full((len(kept), width), "", object)
    for i, row in enumerate(kept):
        grid[i, : len(row)] = row
    return grid


def _workbook(raw: bytes, sheet: str | None, notes: Notes) -> Any:
    import openpyxl

    try:
        check_size(size=sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        names = [
            page.title
            for page in book.worksheets
            if any(any(row) for row in page.iter_rows(max_row=HEAD, max_col=20, values_only=True))
        ]
        if not names:
            raise InputError("It is empty.")
        if sheet not in names and (sheet is not None or len(names) > 1):
            raise InputError(f"Say with sheet= which sheet to read: {', '.join(names)}.")
        page = book[sheet or names[0]]
        notes.chosen.append(f"Read the sheet {page.title}.")
        page.reset_dimensions()  # Some writers state a wrong size, which would cut rows off.
        yield from page.iter_rows(values_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"It is not a whole .xlsx workbook: {error}.") from None


def _parquet(raw: bytes) -> Array:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        size = sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        check_size(file.metadata.num_rows, file.metadata.num_columns, size)
        frame = file.read(use_pandas_metadata=True).to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"It is not a whole Parquet file: {error}") from None
    if frame.index.name is not None or frame.index.dtype.kind != "i":
        frame = frame.reset_index()
    head = np.array([frame.columns.get_level_values(i).astype(str) for i in range(frame.columns.nlevels)], object)
    return np.vstack([head, np.where(frame.isna(), "", frame.astype(object))])
