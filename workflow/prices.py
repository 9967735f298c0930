"""From prices to returns."""

import numpy as np
import pandas as pd

from dynzoo.kernels.exceptions import DataWarning, InputError
from dynzoo.kernels.jit import Array
from dynzoo.models.data.inputs import Table, as_table
from dynzoo.models.data.notices import warn
from dynzoo.models.data.types import Data


def as_prices(prices: Data) -> Table:
    table = as_table(prices, "prices")
    if (table.values <= 0).any():
        name, row, value = table.where(table.values <= 0)
        hint = (
            " Many values are, so they look like returns: read a file of those with returns=True (--returns)."
            if np.mean(table.values < 0) > 0.1
            else ""
        )
        raise InputError(f"{name} is {value:g} at {row}, but a price must be above zero.{hint}")
    return table


def log_returns(prices: Data) -> pd.DataFrame | pd.Series | Array:
    """Differences of log prices: not per cent, not demeaned. The result is like `prices`, with one row fewer.

    A missing price makes two returns missing: its own and the next. The move across a gap spans several days, so it
    is not passed off as one day's.

    Parameters
    ----------
    prices
        Times down and series across, oldest first. Each must be above zero.

    Returns
    -------
    DataFrame, Series or array
        The returns, labelled by the later of their two days.

    Examples
    --------
    >>> import dynzoo as dz
    >>> dz.log_returns([100, 110, 99]).round(3).tolist()
    [0.095, -0.105]
    """
    table = as_prices(prices)
    if len(table.time) < 2:
        raise InputError("prices has too few rows: a return needs two.")
    values = np.diff(np.log(table.values), axis=0)
    for name in table.series[np.isnan(values).all(axis=0) & ((~np.isnan(table.values)).sum(axis=0) > 1)]:
        warn(
            f"{name} has no returns: no two of its prices are in neighbouring rows. Put each day on one row.",
            DataWarning,
        )
    if isinstance(prices, pd.DataFrame):
        return pd.DataFrame(values, prices.index[1:], table.series)
    if isinstance(prices, pd.Series):
        return pd.Series(values[:, 0], prices.index[1:], name=prices.name)
    return values[:, 0] if np.ndim(prices) == 1 else values


def compounded(returns: pd.DataFrame, logs: bool) -> pd.DataFrame:
    """Prices that start from 1, one step before the first of these returns. A missing return is a missing price."""
    table = as_table(returns, "returns")
    if np.nanmedian(np.abs(table.values)) > 0.1 or (not logs and (table.values <= -1).any()):
        raise InputError("These are too large for returns as fractions. If they are in per cent, pass --percent.")
    prices = np.exp((returns if logs else np.log1p(returns)).cumsum())
    before = table.time[0] - (table.time[1:] - table.time[:-1]).min()
    return pd.DataFrame(np.vstack([np.ones(len(table.series)), prices]), table.time.insert(0, before), table.series)
