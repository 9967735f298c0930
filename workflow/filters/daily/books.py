"""Keeping the forecast honest for the books that people hold, where the series are few.

The likelihood weighs all directions alike, so it can leave one of them a tenth too wide or too narrow for years. So the
filter keeps a record of three kinds of book: equal weights, the least variance, and those that sum to zero. Let a
kind's books be the columns of B, its *form* be Q = B @ B', and the covariance be C. The next row is mapped by

    I + stretch * C @ Q * trace(C @ Q) / trace(C @ Q @ C @ Q)

Near 0 that is the least change which widens those books by the share `stretch`. It follows their past errors:

    excess += rate * (y' @ Q @ y / trace(C @ Q) - 1) / 2
"""

from dataclasses import dataclass, field

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.filters.daily.correlations import MOST_SERIES

KINDS = ("equal_weights", "min_variance", "long_short")
RATES = np.array([0.002, 0.002, 0.004])
"""The last kind is many books, so a day tells more of it."""
RANDOM_BOOKS = np.random.default_rng(0).standard_normal((MOST_SERIES, 128))
"""Less their means, these stand for the books that sum to zero. Each counts alike, however little its risk."""
WILDEST_SQUARE = 25.0
"""In variances. One wild day must not widen a year's forecasts."""
TOLERANCE = 0.03
"""So much of an excess may be chance, and stretches nothing."""
LIMITS = (-0.2, 0.3)


def forms_of(exposures: Array, covariance: Array) -> Array:
    """(kind, spread, spread). `exposures` is (spread, series): the returns that a unit of each spread gives."""
    equal = exposures.sum(axis=1)
    budgets = np.linalg.solve(exposures.T, np.ones(len(exposures)))
    safest = np.linalg.solve(covariance, budgets)
    long_short = (exposures - exposures.mean(axis=1, keepdims=True)) @ RANDOM_BOOKS[: len(exposures)]
    long_short /= np.sqrt((long_short * (covariance @ long_short)).sum(axis=0))
    return np.array([np.outer(equal, equal), np.outer(safest, safest), long_short @ long_short.T])


@dataclass
class Books:
    excess: Array = field(default_factory=lambda: np.zeros(len(KINDS)))

    def stretches(self) -> Array:
        return self.excess - np.clip(self.excess, -TOLERANCE, TOLERANCE)

    def stretching(self, forms: Array, covariance: Array) -> Array:
        """The map, for all the kinds at once."""
        products = covariance @ forms
        scales = np.einsum("kii->k", products) / np.einsum("kij,kji->k", products, products)
        return np.eye(len(covariance)) + np.einsum("k,kij->ij", self.stretches() * scales, products)

    def learn(self, forms: Array, covariance: Array, breaks: Array, row: Array) -> None:
        """From a row, its stretched covariance while the hedges hold, and what their failures add to each variance.

        Only the long-short books count those. The safest book leans on the hedges, so they are much of its forecast
        risk, and to shrink the rest until the sum was right would leave too little for an ordinary day.
        """
        variances = np.einsum("kij,ij->k", forms, covariance)
        variances[KINDS.index("long_short")] += forms[KINDS.index("long_short")].diagonal() @ breaks
        squares = forms @ row @ row / variances
        self.excess = np.clip(self.excess + RATES * (np.minimum(squares, WILDEST_SQUARE) - 1) / 2, *LIMITS)
