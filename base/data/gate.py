"""The one gate for data. Builders, filters, their updates, back-tests and commands all come through `admit`.

What is plainly no observation is set aside as missing, and named. Where only the user can know, it is named and kept.
`quirks.py` does the finding.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.base.data import quirks
from dynzoo.base.data.dates import show
from dynzoo.base.data.inputs import FEWEST_POINTS, Table, as_table, check_choice, later_rows
from dynzoo.base.data.notices import counted, some, warn
from dynzoo.base.data.types import Data, Zeros
from dynzoo.base.exceptions import DataWarning, InputError, ZerosWarning
from dynzoo.base.wording import spelling

Kind = Literal["levels", "missing", "exact", "rounded"]
"""Levels, or else returns, by what their zeros mean."""

NAMES_SHOWN = 10
HISTORY = 250
"""New rows are set against so many earlier ones."""
ROWS_FOR_UNITS = 50
FEWEST_TO_JUDGE = 10
OTHER_UNITS = 25.0
"""New returns that are typically this many times as large as the earlier ones, or as small, get a warning."""
PRICE_LIKE = 50.0
"""New values that are all positive and this many times as large are prices, if they are also above a half."""

SPANS_A_HOLE = "The move across it is not one step's, so it is set aside as missing."

_is_open = ContextVar("is_open", default=False)


@contextmanager
def standing_open() -> Iterator[None]:
    """Set nothing aside. A fit that was saved before there was a gate is rebuilt from the data that it saw."""
    token = _is_open.set(True)
    try:
        yield
    finally:
        _is_open.reset(token)


def kind_of(table: Table) -> Kind:
    """For the models that take returns and levels alike."""
    return "levels" if quirks.are_levels(table.values) else "missing"


def admit(table: Table, kind: Kind, earlier: Table | None = None) -> Table:
    """The table as a model should see it. Rows that follow `earlier` ones are treated as in one table of them all."""
    if _is_open.get():
        return table
    past = table.values[:0] if earlier is None else _history(earlier, table, kind)
    first = len(past)
    values = np.concatenate([past, table.values])
    is_code = quirks.codes(values)
    values[is_code] = np.nan
    aside = _name_codes(table, is_code[first:])

    holes = quirks.holes(table.time) if earlier is None else quirks.later_holes(earlier.time, table.time)
    after_hole = holes[:, None] & ~np.isnan(values[first:])
    if kind == "levels":
        name_holes(table, after_hole, "A model takes that for one step. Put in the absent rows, as NaN.")
        stale = quirks.stale_returns(np.diff(values, axis=0, prepend=np.nan), first)
        _name_repeated_values(table, stale.carried | stale.closed[:, None])
        return table.without(aside)

    stale = quirks.stale_returns(values, first)
    after_hole |= stale.reopening
    name_holes(table, after_hole)
    aside |= after_hole | _name_closed(table, stale.closed)
    if kind == "missing":
        aside |= _name_carried(table, stale)
    else:
        _name_kept_zeros(table, stale.carried, kind)
    if earlier is not None:
        _check_units(table, values[:first][-ROWS_FOR_UNITS:], np.where(aside, np.nan, table.values))
    return table.without(aside)


def without_codes(table: Table) -> Table:
    """For a file's numbers, which may have to be divided or compounded before they reach `admit`."""
    return table.without(_name_codes(table, quirks.codes(table.values)))


def _history(earlier: Table, new: Table, kind: Kind) -> Array:
    """The earlier rows as they were given. A zero is judged by many moves before it, which may lie further back."""
    rows = HISTORY
    edge = np.concatenate([earlier.given(1), new.values])
    has_zeros = ((np.diff(edge, axis=0) if kind == "levels" else edge) == 0).any(axis=0)
    if not (has_zeros.any() or (np.abs(new.values) > quirks.SMALLEST_CODE).any() or np.isnan(edge[0]).all()):
        return earlier.given(ROWS_FOR_UNITS)
    while rows < len(earlier.time):
        recent = earlier.values[-rows:, has_zeros]
        if (
            (np.abs(np.diff(recent, axis=0) if kind == "levels" else recent) > 0).sum(axis=0) > 2 * quirks.RECENT_MOVES
        ).all():
            break
        rows *= 2
    return earlier.given(rows)


def _names(table: Table, mask: Array) -> str:
    """Of the series that have a cell in `mask`."""
    return some(table.series[mask.any(axis=0)], NAMES_SHOWN)


def _name_codes(table: Table, is_code: Array) -> Array:
    if is_code.any():
        spelled = some([f"{code:g}" for code in np.unique(table.values[is_code])])
        warn(
            f"Took {spelled} as a code for a missing value, in {_names(table, is_code)}: "
            f"{counted(is_code.sum(), 'value')}, the first at {table.where(is_code)[1]}.",
            DataWarning,
        )
    return is_code.copy()


def name_holes(table: Table, after_hole: Array, consequence: str = SPANS_A_HOLE) -> None:
    if after_hole.any():
        rows = some(map(show, table.time[after_hole.any(axis=1)]))
        warn(f"The data have a hole before {rows}. {consequence}", DataWarning)


def _name_closed(table: Table, closed: Array) -> Array:
    if closed.any():
        rows = some(map(show, table.time[closed]))
        warn(f"Nothing moves on {rows}, so the market is taken as closed, and the zeros as missing.", ZerosWarning)
    return closed[:, None] & (table.values == 0)


def _name_carried(table: Table, stale: quirks.Stale) -> Array:
    gaps = stale.carried | stale.spanning
    if gaps.any():
        warn(
            f"The price was carried forward in {_names(table, gaps)}, as in a halt or in thin trading. Those zero "
            "returns are set aside as missing, and so is each move after them, which spans several days.",
            ZerosWarning,
        )
    return gaps


def _name_kept_zeros(table: Table, carried: Array, zeros: str) -> None:
    if carried.any():
        warn(
            f"There are more zeros than rounding explains in {_names(table, carried)}, and zeros={zeros!r} keeps "
            "them. If the price was only carried forward, that understates the risk: set those days to NaN.",
            ZerosWarning,
        )


def _name_repeated_values(table: Table, carried: Array) -> None:
    if (carried := carried & ~np.isnan(table.values)).any():
        warn(
            f"The last value is repeated more often than rounding explains in {_names(table, carried)}. "
            "If it was only carried forward, that understates the variance: set those rows to NaN.",
            DataWarning,
        )


def _check_units(table: Table, past: Array, new: Array) -> None:
    """A filter keeps the units that it began with."""
    earlier = np.fmax(np.abs(past), 0.0)  # With 0 for a gap.
    moves = (earlier > 0).sum(axis=0)
    judged = (moves >= FEWEST_TO_JUDGE) & (past < 0).any(axis=0) & (np.abs(new) > 0).any(axis=0)
    if not judged.any():
        return
    new = new[:, judged]
    usual = earlier.sum(axis=0)[judged] / moves[judged]
    sizes = (np.abs(new) / usual)[np.abs(new) > 0]
    ratio = np.median(sizes)
    if 1 / OTHER_UNITS <= ratio <= OTHER_UNITS:
        return
    found = f"From {show(table.time[0])}, the values of {some(table.series[judged])} are {ratio:.3g} times"
    if ratio > PRICE_LIKE and sizes.size > 1 and np.nanmin(new) > 0 and np.nanmedian(new) > 0.5:
        raise InputError(f"{found} the earlier returns, and all above zero, so they are prices. See dz.log_returns.")
    if ratio > OTHER_UNITS or (ratio < 1 / OTHER_UNITS and sizes.size >= FEWEST_TO_JUDGE):
        warn(
            f"{found} as large as the earlier ones. Check that they are returns, and both or neither in per cent.",
            DataWarning,
        )


def warn_of_prices(table: Table) -> Array:
    """Name the series that look like prices, and return a mask of them."""
    seen = ~np.isnan(table.values)
    positive = (seen.sum(axis=0) >= FEWEST_TO_JUDGE) & ((table.values > 0) == seen).all(axis=0)
    if positive.any():
        warn(
            f"{some(table.series[positive], NAMES_SHOWN)} is always above zero, so it looks like prices. "
            "This model takes returns: see dz.log_returns.",
            DataWarning,
        )
    elif len(table.time) >= 5 * FEWEST_TO_JUDGE and quirks.are_levels(table.values):
        warn(
            "Each value is near the one before, as log prices are. This model takes returns: see dz.log_returns.",
            DataWarning,
        )
    return positive


def warn_of_repeats(table: Table) -> None:
    """For a model of covariances."""
    series = table.series
    values = np.diff(table.values, axis=0) if quirks.are_levels(table.values) else table.values
    found = [
        f"{series[i]} {'repeats' if len(others) == 1 else 'is a mix of'} {some(series[others])}"
        for i, others in sorted(quirks.repeats(values).items())
    ]
    if found:
        warn(
            f"{some(found, NAMES_SHOWN, '; ')}, exactly or nearly so. The risk of the spread between them may be "
            "wrong, and a repeat counts as fresh evidence. Unless you need that spread, leave the repeat out.",
            DataWarning,
        )


def next_rows(table: Table, rows: Data, kind: Kind) -> Table:
    """New rows for a filter that has seen `table`."""
    return admit(later_rows(table, rows), kind, table)


def as_series(data: Data, to_estimate: str = "variance") -> Table:
    """A table in which every series has enough varying values to fit.

    Codes such as -99.99 are set aside as missing. Holes in the dates, and values that were carried forward, are named.

    Parameters
    ----------
    data
        Times down and series across.
    to_estimate
        What a constant series would lack, for the message that refuses it.

    Returns
    -------
    Table
        Its `values` are (time, series), beside the labels `time` and `series`.

    Examples
    --------
    >>> import dynzoo as dz
    >>> dz.extend.as_series([0.1, -0.2, 0.3]).values.shape
    (3, 1)
    """
    return varying(admit(as_table(data), "levels"), to_estimate)


def as_returns_or_levels(data: Data) -> Table:
    """For a model of several series that takes either."""
    table = as_table(data)
    table = admit(table, kind_of(table))
    warn_of_repeats(table)
    return table


def varying(table: Table, to_estimate: str = "variance") -> Table:
    """Refuse a series that has too few values to fit, or only one."""
    for name, column in zip(table.series, table.values.T):
        seen = column[~np.isnan(column)]
        if seen.size == 0:
            raise InputError(f"{name} is empty: every value is missing. Drop the column.")
        if seen.size < FEWEST_POINTS:
            raise InputError(f"{name} has too few points: {seen.size}, where a fit needs at least {FEWEST_POINTS}.")
        if np.ptp(seen) <= 1e-13 * np.abs(seen).max():
            raise InputError(f"{name} is constant, so it has no {to_estimate} to estimate. Drop the column.")
    return table


def as_returns(data: Data, zeros: Zeros) -> Table:
    """Returns for a volatility model."""
    check_choice("zeros", zeros, ("missing", "exact", "rounded"))
    table = varying(admit(varying(as_table(data), "volatility"), zeros), "volatility")
    are_prices = warn_of_prices(table)
    set_aside = []
    for name, column, is_price in zip(table.series, table.values.T, are_prices):
        seen = column[~np.isnan(column)]
        moves = seen[seen != 0]
        if zeros == "missing" and moves.size < seen.size:
            if moves.size < FEWEST_POINTS:
                raise InputError(f"{name} has too few points: only {moves.size} of its returns are not zero.")
            set_aside.append(f"{name}: {seen.size - moves.size} of {seen.size}")
        values, counts = np.unique(moves, return_counts=True)
        if zeros != "rounded" and not is_price and counts.max() >= max(10, 0.02 * seen.size):
            warn(
                f"{name} repeats the value {values[counts.argmax()]:.6g} {counts.max()} times, as stale quotes do once "
                "demeaned. That distorts the volatility. Set those days to NaN, or pass the returns as they were.",
                DataWarning,
            )
    if set_aside:
        warn(
            f"Set aside exact zero returns as missing ({'; '.join(set_aside)}). "
            f"If they are rounded moves, that overstates the volatility: use {spelling().rounded_zeros}.",
            ZerosWarning,
        )
    return table
