"""Spreads that are nearly riskless: a series that others all but repeat is filtered as what they leave of it.

    spread[t] = y[t, child] - coefficients @ y[t, parents]

So it is for an index beside its members, a cross rate beside its legs, a peg, a duplicate, or a point on a yield curve.
No child is among its own ancestors, so the change from returns to spreads has a Jacobian of 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from dynzoo.base.arrays import Array
from dynzoo.filters.daily.covariance import LowRank
from dynzoo.kernels.factor.daily_algebra import last_on_the_rest

UNEXPLAINED = 0.06
"""A series is hedged if others leave less than this share of its variance. Shares of two firms never do."""
CLEAR = 3.0
"""The t-statistic that makes a series a parent."""
FEWEST_ROWS = 15
RIDGE = 1e-10
FLOOR_SHARE = 1e-7
"""A series' own variance never falls below this share of its first variance."""
MEMORY = 60.0
ROWS_FOR_A_PARENT = 5.0
"""A hedge remembers `MEMORY` rows, and so many more for each parent."""
LONG_RATE = 0.001
BREAK_CHANCE = 0.005
"""On so many days the hedges fail. Those carry what wild days add to a spread's variance, however calm it has been."""
LEAST_BREAK = 0.08
"""In the child's standard deviations. A hedge may fail though it never has, and a portfolio that trusts it wholly
holds huge positions and trades them daily.
"""
SPREAD_RATE = 0.06
NU = 4.0
"""The regression weighs a day as a Student-t of these degrees of freedom would, whose variance moves at that rate."""
NORMAL_RATIO = 1.4
"""A normal's variance, over what that weighting makes of it."""


@dataclass
class Hedge:
    """A discounted regression. `gram` holds the weighted products of the parents and, last, of the child."""

    child: int
    parents: Array
    gram: Array
    coefficients: Array
    variance: float
    floor: float
    missed: float = 0.0
    """The long mean of the spread's square, less its forecast for days when the hedge holds."""

    @classmethod
    def fitted(cls, values: Array, child: int, parents: Array) -> "Hedge | None":
        rows = values[:, [*parents, child]]
        rows = rows[~np.isnan(rows).any(axis=1)]
        if len(rows) < FEWEST_ROWS + len(parents):
            return None
        floor = FLOOR_SHARE * float(np.mean(rows[:, -1] ** 2))
        hedge = cls(child, parents, rows.T @ rows, np.zeros(len(parents)), 0.0, floor)
        for _ in range(3):
            hedge._solve()
            squares = (rows[:, -1] - rows[:, :-1] @ hedge.coefficients) ** 2
            hedge.variance = max(2 * float(np.median(squares)), floor)
            hedge.gram = (rows.T * hedge._weight(squares)) @ rows * min(1 / (hedge.rate * len(rows)), 1)
        hedge._solve()
        hedge.missed = float(squares.mean()) - NORMAL_RATIO * hedge.variance
        return hedge

    @property
    def rate(self) -> float:
        return 1 / (MEMORY + ROWS_FOR_A_PARENT * len(self.parents))

    def _weight(self, squares: Array) -> Array:
        return (NU + 1) / (NU * self.variance + squares)

    def _solve(self) -> None:
        self.coefficients = last_on_the_rest(self.gram, RIDGE)

    def learn(self, row: Array, spread: float, forecast_variance: float) -> None:
        values = row[[*self.parents, self.child]]
        weight = self._weight(np.square(spread))
        self.gram = (1 - self.rate) * self.gram + weight * values[:, None] * values
        self.variance = max(self.variance * (1 + SPREAD_RATE * (float(weight) * spread**2 - 1)), self.floor)
        self.missed += LONG_RATE * (spread**2 - forecast_variance - self.missed)
        self._solve()


def spreads(hedges: list[Hedge], values: Array) -> Array:
    """Of one row or many. A child whose parent is missing has none."""
    result = values.copy()
    for hedge in hedges:
        result[..., hedge.child] -= values[..., hedge.parents] @ hedge.coefficients
    return result


def restore(hedges: list[Hedge], values: Array) -> Array:
    """From spreads to returns, in place. The series are the last axis, and a hedge's parents may be later children."""
    for hedge in reversed(hedges):
        values[..., hedge.child] += values[..., hedge.parents] @ hedge.coefficients
    return values


def of_returns(hedges: list[Hedge], covariance: LowRank) -> LowRank:
    """From the spreads' covariance. Each parent's own error becomes a factor, since its children share it."""
    if not hedges:
        return covariance
    parents = np.unique(np.concatenate([hedge.parents for hedge in hedges]))
    own = covariance.own.copy()
    shared = np.zeros((len(own), len(parents)))
    shared[parents, np.arange(len(parents))] = np.sqrt(own[parents] * (1 - FLOOR_SHARE))
    own[parents] *= FLOOR_SHARE
    return LowRank(restore(hedges, np.hstack([covariance.root, shared]).T).T, own)


def breaks(hedges: list[Hedge], covariance: LowRank) -> Array:
    """What a failure of the hedges adds to each spread's variance. `covariance` is theirs while the hedges hold."""
    added = np.zeros(len(covariance.own))
    if not hedges:
        return added
    least = LEAST_BREAK**2 * of_returns(hedges, covariance).diagonal()
    for hedge in hedges:
        added[hedge.child] = least[hedge.child] + max(hedge.missed, 0.0) / BREAK_CHANCE
    return added


def find(values: Array) -> list[Hedge]:
    """Among (row, series), each of which moves. The child that others explain best is taken out first."""
    size = np.sqrt(np.nanmean(values**2, axis=0))
    z = np.nan_to_num(values / size)
    z /= np.maximum(np.sqrt(np.mean(z**2, axis=1, keepdims=True)), 0.5)  # A wild day must not make a hedge by itself.
    z /= np.sqrt(np.sum(z**2, axis=0))
    is_whole = np.isnan(values).mean(axis=0) < UNEXPLAINED
    pool = np.flatnonzero(is_whole) if len(z) >= 2 * is_whole.sum() + FEWEST_ROWS else np.zeros(0, int)
    pairs = _pairs(z, np.isin(np.arange(len(size)), pool))
    found = [*pairs, *_mixes(z, pool)]
    return [hedge for child, parents in found if (hedge := Hedge.fitted(values, child, parents))]


def _mixes(z: Array, pool: Array) -> list[tuple[int, Array]]:
    """From the inverse of the correlation matrix, which holds each series' regression on all the others."""
    found = []
    while len(pool) > 1:
        precision = cho_solve(cho_factor(z[:, pool].T @ z[:, pool] + RIDGE * np.eye(len(pool))), np.eye(len(pool)))
        i = int(np.argmax(np.diag(precision)))
        freedom = len(z) - len(pool) + 1
        if len(z) / freedom / precision[i, i] > UNEXPLAINED:
            break
        partial = precision[i] ** 2 / (precision[i, i] * np.diag(precision))
        clarity = np.delete(freedom * partial / np.maximum(1 - partial, RIDGE), i)
        child, pool = int(pool[i]), np.delete(pool, i)
        found.append((child, _parents(z, child, pool, clarity, len(z) / freedom / precision[i, i])))
    return found


def _parents(z: Array, child: int, pool: Array, clarity: Array, unexplained: float) -> Array:
    """The clear ones. If they miss much, as they do among many small members of an index, all."""
    clear = pool[clarity >= min(CLEAR**2, clarity.max())]
    left = z[:, child] - z[:, clear] @ np.linalg.lstsq(z[:, clear], z[:, child])[0]
    return clear if left @ left < 1.2 * unexplained + FLOOR_SHARE else pool


def _pairs(z: Array, in_pool: Array) -> list[tuple[int, Array]]:
    """For series that are too many or too new for that: one other series, over the rows that both have."""
    z = z.astype(np.float32)
    seen = (z != 0).astype(np.float32)
    counts = seen.sum(axis=0)
    order = np.lexsort((-counts, ~in_pool))  # A parent comes before its child.
    found = []
    for first in range(in_pool.sum(), len(order), 256):
        children = order[first : first + 256]
        earlier = order[: first + 256]
        products = z[:, children].T @ z[:, earlier]
        overlap = np.sqrt(
            np.minimum.outer(counts[children], counts[earlier]) / np.maximum.outer(counts[children], counts[earlier])
        )
        is_near = np.tril(np.abs(products) > 0.8 * overlap, first - 1)
        for k in np.flatnonzero(is_near.any(axis=1)):
            child, others = children[k], earlier[is_near[k]]
            squares = (z[:, child] ** 2 @ seen[:, others]) * (seen[:, child] @ z[:, others] ** 2)
            explained = products[k, is_near[k]] ** 2 / squares
            if explained.max() > 1 - UNEXPLAINED:
                found.append((int(child), others[[np.argmax(explained)]]))
    return found[::-1]
