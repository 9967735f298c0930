"""How one row carries into the next, where the series are few.

A market that closes early answers the others a row later, and a stale or bouncing price answers itself. That leaves one
row's risk alone, and changes that of several. Let `z` be a row whitened by its forecast, and `lag` the mean of
z[t] z[t - 1]'. The model's own draws `e`, whitened too, are mixed as a moving average:

    z[t] = new[t] @ e[t] + old[t] @ e[t - 1]
    old[t] = lag @ inverse(new[t - 1])
    new[t] = sqrt(I - old[t] @ old[t]')

So each row keeps its covariance. The first row of a forecast is `e` itself, and its mean stays zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.filters.daily.correlations import damped, square_root

DISCOUNT = 0.999
PRIOR_ROWS = 50.0
"""It starts as if so many rows had shown no lag."""
WILDEST = 3.0
"""In standard deviations. A few bad quotes, each undone a row later, must not pass for a lasting lag."""
COMPONENTS = 4
CLEAR = 2.5
"""In standard errors, for a lag between two of so many first principal components."""
STRONGEST = 0.95
"""Of the singular values of `old`. At 1, a row would have no shock of its own."""


def _shrunk(values: Array, square: Array | float, noise: float) -> Array:
    return values * (1 - noise / np.maximum(square, noise))


class Carry(NamedTuple):
    root: Array  # It colours a whitened row.
    lag: Array

    def _steps(self, horizon: int) -> Iterator[tuple[Array, Array]]:
        """`old` and `new`, for each row after the first."""
        new = np.eye(len(self.lag))
        for _ in range(horizon - 1):
            left, strengths, right = np.linalg.svd(np.linalg.solve(new, self.lag.T).T)
            strengths = np.minimum(strengths, STRONGEST)
            new = left * np.sqrt(1 - strengths**2) @ left.T
            yield left * strengths @ right, new

    def through(self, draws: Array) -> Array:
        """(draw, step, series), in place."""
        whitening = np.linalg.inv(self.root)
        last = draws[:, 0] @ whitening.T
        for step, (old, new) in enumerate(self._steps(draws.shape[1]), 1):
            e = draws[:, step] @ whitening.T
            draws[:, step] = (e @ new.T + last @ old.T) @ self.root.T
            last = e
        return draws

    def of_sum(self, horizon: int) -> Array:
        """The map that gives a sum of uncorrelated rows the covariance of ours, if the rows are equally risky."""
        eye = before = np.eye(len(self.lag))
        lagged = np.zeros(self.lag.shape)
        for old, new in self._steps(horizon):
            lagged += old @ before
            before = new
        return self.root @ square_root(eye + (lagged + lagged.T) / horizon) @ np.linalg.inv(self.root)


@dataclass
class Lags:
    products: Array  # Discounted sums of z[t + 1] z[t]'.
    last: Array  # The last z, with 0 for a gap.
    rows: float = PRIOR_ROWS  # Their discounted number.

    @classmethod
    def none_yet(cls, series: int) -> "Lags":
        return cls(np.zeros((series, series)), np.zeros(series))

    def learn(self, among: Array, z: Array) -> None:
        """From the whitened values of a row that has just the series `among`."""
        row = np.clip(damped(z, among, len(self.last)), -WILDEST, WILDEST)
        self.products = DISCOUNT * self.products + np.outer(row, self.last)
        self.rows = DISCOUNT * self.rows + 1
        self.last = row

    def carry(self, among: Array, root: Array) -> Carry:
        """The mean products are mostly noise, so they are shrunk towards 0 (James and Stein 1961).

        One market's lead over another is spread thinly over their series, but stands out between the first principal
        components. What stands out there is shrunk less.
        """
        found = self.products[among[:, None], among] / self.rows
        noise = (1 - (1 - DISCOUNT) * self.rows / 2) / self.rows  # The variance of each, if the rows are independent.
        components = np.linalg.svd(root / np.linalg.norm(root, axis=1, keepdims=True))[2][:COMPONENTS]
        between = components @ found @ components.T
        clear = components.T @ _shrunk(between, between**2, CLEAR**2 * noise) @ components
        rest = found - clear
        return Carry(root, clear + _shrunk(rest, np.mean(rest**2), noise))
