"""What a back-test trades on: prices, each day's log returns, and which assets are cash."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dynzoo.kernels.jit import Array
from dynzoo.models.data.types import Data
from dynzoo.prices import as_prices, compounded

FEWEST_MOVES = 20
"""An asset joins at the first refit by which its price has changed this often. Cash needs as many days."""
STEADY = 1e-12
"""Returns that differ by less than this are the same."""


class Market(NamedTuple):
    """Both tables have the same rows. A file of returns can give the one after a gap, which prices cannot."""

    prices: pd.DataFrame
    log_returns: pd.DataFrame

    @classmethod
    def of(cls, prices: "Data | Market") -> "Market":
        """From what a user passed, once it is checked."""
        if isinstance(prices, Market):
            return prices
        table = as_prices(prices)
        return cls.of_prices(pd.DataFrame(table.values, table.time, table.series))

    @classmethod
    def of_prices(cls, prices: pd.DataFrame) -> "Market":
        return cls(prices, np.log(prices).diff())

    @classmethod
    def of_returns(cls, returns: pd.DataFrame, logs: bool) -> "Market":
        prices = compounded(returns, logs)
        return cls(prices, (returns if logs else np.log1p(returns)).reindex(prices.index))

    def until(self, row: int) -> "Market":
        return Market(self.prices.iloc[:row], self.log_returns.iloc[:row])

    def cash_returns(self) -> Array:
        """(time, asset): the log return that an asset has had on every day up to each one. NaN if it is no cash."""
        returns = self.log_returns
        lowest = returns.cummin().ffill()
        highest = returns.cummax().ffill()
        steady = (highest - lowest < STEADY) & (returns.notna().cumsum() >= FEWEST_MOVES)
        # A price that only jumps across gaps has steady daily returns too.
        jumped = (np.log(self.prices).ffill().diff().abs() > STEADY) & returns.isna()
        steady &= ~(jumped.cummax() & (highest.abs() < STEADY))
        return np.where(steady, highest, np.nan)
