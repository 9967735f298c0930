"""Dates as files spell them."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ..kernels.exceptions import InputError

_MONTHS = {
    name: number
    for number, names in enumerate(
        [
            "jan",
            "feb fév",
            "mar mär mrz",
            "apr avr",
            "may mai",
            "jun",
            "jul",
            "aug aoû",
            "sep",
            "oct okt",
            "nov",
            "dec dez déc",
        ],
        1,
    )
    for name in names.split()
}
_CLOCK = (
    r"(?:(?:T|,?\s+)(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?:\s*[AP]M)?)\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?|[A-Z]{3,4})?)?"
)
_WORD = r"[^\W\d_]{3,9}"
_SPELLINGS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?{pattern}{_CLOCK}", re.IGNORECASE)
    for pattern in (
        r"(\d{4}|\d\d?)[-/.年] ?(\d\d?)[-/.月] ?(\d{4}|\d\d?)[.日]?",
        r"((?:1[6-9]|2[01])\d\d)(0\d|1[0-2])([0-3]\d)",
        rf"(\d{{4}}|\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?({_WORD})\.?,?[-/ ]?(\d{{4}}|\d\d)",
        rf"({_WORD})\.?[-/ ](\d\d?)(?:st|nd|rd|th)?,?[-/ ](\d{{4}}|\d\d)",
        r"((?:1[6-9]|2[01])\d\d)[-/M](0\d|1[0-2])()",
    )
]
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}


def _parts(cell: Any) -> tuple[Any, ...] | None:
    """Three fields of the date as written, the time of day and the zone."""
    text = cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            a, b, c, clock, zone = found.groups()
            if a.isdigit() and b.isdigit():
                return a, b, c or "1", clock, zone
            month, day = (b, a) if a.isdigit() else (a, b)
            if number := _MONTHS.get(month[:3].lower()):
                year, day = (day, c) if len(day) == 4 else (c, day)
                return str(_full_years(np.array(int(year)))), str(number), day, clock, zone
    return None


def is_date(cell: Any) -> bool:
    return not isinstance(cell, float) and _parts(cell) is not None


def _full_years(years: Any) -> Any:
    return years + np.where(years >= 100, 0, np.where(years < 69, 2000, 1900))


def _days(fields: Any, long: Any, order: str) -> pd.DatetimeIndex:
    year, month, day = np.where(long[:, None], fields, fields[:, _ORDERS[order]]).T
    frame = pd.DataFrame({"year": _full_years(year), "month": month, "day": day})
    return pd.DatetimeIndex(pd.to_datetime(frame, errors="coerce")).where((month <= 12) & (day <= 31))


def _disorder(days: pd.DatetimeIndex) -> int:
    return min(int((days[1:] < days[:-1]).sum()), int((days[1:] > days[:-1]).sum()))


def parse_dates(cells: Any, dayfirst: bool | None, notes: Any) -> pd.DatetimeIndex:
    """NaT for a cell that is no date. One row a day loses its time of day; zoned intraday rows go to UTC."""
    codes, distinct = pd.factorize(np.array([str(c) if isinstance(c, datetime.date) else c for c in cells], object))
    parts = [_parts(cell) for cell in distinct]
    dated = np.array([part is not None for part in parts])
    good: list[Any] = [part for part in parts if part]
    fields, long = np.array([part[:3] for part in good]).astype(int), np.array([len(part[0]) == 4 for part in good])
    days = _days(fields, long, "year first") if long.all() else _settle(fields, long, distinct[dated], dayfirst, notes)
    if days.hasnans:
        raise InputError(f"{distinct[dated][days.isna()][0]} is not a day of the calendar.")
    if any(part[3] for part in good):
        days = _with_clock(days, good, notes)
    return days.as_unit("us").take(np.where(dated, np.cumsum(dated) - 1, -1)[codes], fill_value=pd.NaT)


def _settle(fields: Any, long: Any, cells: Any, dayfirst: bool | None, notes: Any) -> pd.DatetimeIndex:
    orders = ["day first", "month first"] if dayfirst is None else ["day first" if dayfirst else "month first"]
    if dayfirst is None and (fields[:, 2] < 100).all():
        orders.append("year first")
    readings = {order: _days(fields, long, order) for order in orders}
    valid = {order: days for order, days in readings.items() if not days.hasnans}
    if not valid:
        bad = (f"{cells[days.isna()][0]} is not {order}" for order, days in readings.items())
        raise InputError(f"The dates fit no one order: {', and '.join(bad)}.")
    best = [order for order, days in valid.items() if _disorder(days) == 0] or list(valid)
    if len(best) > 1 and "year first" in best:
        # Either reading of 24-01-03, 24-01-04 is in order, but only one has rows less than a year apart.
        span = {order: valid[order].max() - valid[order].min() for order in best}
        best = ["year first"] if min(span, key=span.__getitem__) == "year first" else best[:-1]
    if len(best) > 1 and not valid[best[0]].equals(valid[best[1]]) and str(cells[0]).count(".") < 2:
        example = cells[valid[best[0]] != valid[best[1]]][0]
        raise InputError(
            f"Dates such as {example} could be day first or month first. Set dayfirst= (--day-first or --month-first)."
        )
    notes.chosen.append(f"Dates are {best[0]}.")
    return valid[best[0]]


def _with_clock(days: pd.DatetimeIndex, parts: list[Any], notes: Any) -> pd.DatetimeIndex:
    if not days.has_duplicates:
        notes.chosen.append("There is one time a day, so each row keeps its date as written, without the time or zone.")
        return days
    zones = [part[4] or "" for part in parts]
    if any(zones) and (
        not all(zones) or any(zone.isalpha() and zone.upper() not in ("Z", "UTC", "GMT") for zone in zones)
    ):
        raise InputError("Times within a day need an offset such as +01:00 on every row, or no zone on any.")
    stamps = [f"{day} {part[3] or '0:00'} {zone}" for day, part, zone in zip(days.strftime("%Y-%m-%d"), parts, zones)]
    notes.chosen += ["Times are in UTC."] * any(zones)
    return pd.DatetimeIndex(pd.to_datetime(stamps, format="mixed", utc=any(zones)))
