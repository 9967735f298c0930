"""`dynzoo update`: carry a saved filter through a file's new rows, and write the next day's risk.

The state is saved last, and every file is replaced whole or not at all. So a run that is killed leaves the old state,
and the next run does the same work again.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from dynzoo import portfolio
from dynzoo.files.jumps import warn_of_jumps
from dynzoo.files.storage import load, save
from dynzoo.files.writing import csv_text, write_text
from dynzoo.kernels.exceptions import DataWarning, InputError
from dynzoo.models.data.calendar import future_labels
from dynzoo.models.data.dates import show
from dynzoo.models.data.notices import warn
from dynzoo.samplers.filters.approximate_fsv import ApproximateFSVFilter, approximate_fsv_filter

REVISION = 1e-6
"""A return that changes by less is the same: adjusting old prices for a dividend moves their last digits."""
REVISIONS_SHOWN = 10


def update(
    returns: pd.DataFrame, prices: pd.DataFrame | None, state: Path, out: Path, factors: int | None, zeros: str | None
) -> str:
    """The first row of `returns` is the day of the first price, and is empty. Returns what was done, in words.

    `prices` are the file's, if it held prices.
    """
    if state.exists():
        running = _loaded(state, factors, zeros)
        new = _new_rows(running, returns, state)
        if len(new):
            running.update(new)
    else:
        new = returns.iloc[1:]
        running = approximate_fsv_filter(new, factors, zeros="exact" if zeros == "exact" else "missing")
    if prices is not None and len(new):
        warn_of_jumps(prices, after=returns.index[-len(new) - 1])
    tables = _risk_tables(running)
    out.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        text = csv_text(table)
        if not (out / name).exists() or (out / name).read_bytes() != text.encode():
            write_text(out / name, text)
    if len(new):
        state.parent.mkdir(parents=True, exist_ok=True)
        save(state, running)
    time = running.log_density.index
    return f"Took {len(new):,} new rows, and has all up to {show(time[-1])}. The next day's risk is in {out.resolve()}"


def _loaded(state: Path, factors: int | None, zeros: str | None) -> ApproximateFSVFilter:
    running = load(state)
    if not isinstance(running, ApproximateFSVFilter):
        raise InputError(f"{state.name} does not hold an approximate_fsv_filter. Name another file for --state.")
    for flag, given, kept in (("factors", factors, running.factors), ("zeros", zeros, running._zeros)):
        if given not in (None, kept):
            raise InputError(f"{state.name} has --{flag} {kept}, not {given}. To change it, start a new --state.")
    return running


def _new_rows(running: ApproximateFSVFilter, returns: pd.DataFrame, state: Path) -> pd.DataFrame:
    """Those after the filter's last. The file may leave out old rows, but must reach back to that one."""
    table = running._table
    if odd := sorted(map(str, {*table.series} ^ {*returns.columns})):
        raise InputError(
            f"The file and {state.name} differ in the series {', '.join(odd)}. Use --columns, or start a new --state."
        )
    returns = returns[table.series]
    last = table.time[-1]
    if returns.index[0] > last:
        raise InputError(
            f"The file begins after {show(last)}, the last day in {state.name}, so a move would be lost. "
            "Give a file that includes that day."
        )
    _warn_of_revisions(pd.DataFrame(table.values, table.time, table.series), returns.iloc[1:].loc[:last], state)
    return returns.loc[returns.index > last]


def _warn_of_revisions(kept: pd.DataFrame, now: pd.DataFrame, state: Path) -> None:
    if now.empty:
        return
    kept, now = kept.loc[now.index[0] : now.index[-1]].align(now, axis=0)
    rows, columns = np.nonzero(~np.isclose(kept, now, rtol=0, atol=REVISION, equal_nan=True))
    if rows.size:
        cells = [f"{kept.columns[i]} on {show(kept.index[t])}" for t, i in zip(rows[:REVISIONS_SHOWN], columns)]
        more = f", and {rows.size - len(cells):,} more" if rows.size > len(cells) else ""
        warn(
            f"Earlier prices were revised, which changes the returns of {', '.join(cells)}{more}. "
            f"The filter keeps what it first saw. To take the revisions in, delete {state.name} and run again.",
            DataWarning,
        )


def _risk_tables(running: ApproximateFSVFilter) -> dict[str, pd.DataFrame]:
    """By file name. All figures are of one step's log return."""
    risk = running.factor_covariance()
    table = running._table
    trading = table.series[~running._silent()]
    weights = portfolio.min_variance(risk.select(risk.loadings.index.intersection(trading)))
    summary = {
        "date": show(future_labels(table.time, 1)[0]),
        "volatility": np.sqrt(risk._low_rank().diagonal()),
        "own_variance": risk.own_variance,
        "min_variance_weight": pd.Series(weights).reindex(risk.loadings.index, fill_value=0.0),
    }
    return {
        "risk.csv": pd.DataFrame(summary).rename_axis("series"),
        "loadings.csv": risk.loadings.rename_axis("series"),
        "factor_covariance.csv": risk.factor_covariance,
    }
