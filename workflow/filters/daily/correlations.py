"""Correlations that move faster than the loadings do, where the series are few.

Each row is whitened by the factor model's covariance C. Averages of those rows' products, over several half-lives, show
what it has missed of late. With R one of them, and `root` the symmetric root of C,

    covariance = root @ ((1 - weight) I + weight R) @ root'

Each pair of a half-life and a weight is a model, and they are averaged by their discounted likelihoods (Zhao 2015).
The factor model's draws are mapped linearly to that covariance, so they keep their tails.
"""

from dataclasses import dataclass

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.filters.daily.covariance import LowRank

MOST_SERIES = 64
"""With more, a few months cannot estimate a correlation matrix, and the cost would no longer be linear."""
HALF_LIVES = np.array([30.0, 60.0, 150.0])
WEIGHTS = np.array([0.0, 0.1, 0.2, 0.35, 0.5, 0.7])
"""With more, the safest portfolio of a yield curve breaches its value at risk too often."""
NU = 20.0
"""The models are scored as Student-t of these degrees of freedom, and a wild day is damped to suit.

The rows are already whitened by today's volatilities. Heavier damping favours the directions whose tails are thin, and
so overstates their risk.
"""
DISCOUNT = 0.998
TEMPER = 0.1
"""The models' likelihoods are raised to this power, since they are only those of a t."""
LEAD = (3.0, 13.0)
"""The averages come into use as the best model's lead over the factor model grows from the one to the other."""
HEAD_START = 40.0
"""In log likelihood, for the factor model alone."""
SMALLEST = 1e-14


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, SMALLEST) ** power @ vectors.T


def _root(covariance: Array, power: float = 0.5) -> Array:
    """It depends on neither the order nor the units of the series. With a `power` of -0.5, its inverse."""
    scale = np.sqrt(np.diag(covariance))
    root = _power(covariance / np.outer(scale, scale), power)
    return scale[:, None] * root if power > 0 else root / scale


@dataclass
class Correlations:
    products: Array  # (half-life, series, series)
    scores: Array  # (half-life, weight): discounted log likelihoods

    @classmethod
    def none_yet(cls, series: int) -> "Correlations":
        return cls(
            np.tile(np.eye(series), (len(HALF_LIVES), 1, 1)), HEAD_START * np.tile(WEIGHTS == 0, (len(HALF_LIVES), 1))
        )

    def weights(self) -> Array:
        """(half-life,): the weight of each average, over all the models. They are 0 unless they are worth having."""
        odds = np.exp(TEMPER * (self.scores - self.scores.max()))
        weights = odds @ WEIGHTS / odds.sum()
        return weights * np.interp(self.scores.max() - self.scores[0, 0], LEAD, (0, 1))

    def _averages(self, among: Array) -> Array:
        return self.products[:, among][:, :, among]

    def _blend(self, among: Array) -> Array:
        weights = self.weights()
        return np.tensordot(weights, self._averages(among), 1) + (1 - weights.sum()) * np.eye(len(among))

    def colouring(self, factor_model: LowRank, among: Array) -> Array | None:
        """The matrix that maps the factor model's values of the series `among` to ours, unless it is the identity."""
        if not self.weights().any():
            return None
        covariance = factor_model.rows(among).dense()
        return _root(covariance) @ _power(self._blend(among), 0.5) @ _root(covariance, -0.5)

    def learn(self, factor_model: LowRank, among: Array, row: Array) -> None:
        """From a row that has just the series `among`."""
        z = _root(factor_model.rows(among).dense(), -0.5) @ row[among]
        values, vectors = np.linalg.eigh(self._averages(among))
        variances = 1 + WEIGHTS[:, None] * (values[:, None] - 1)  # (half-life, weight, direction)
        distances = ((z @ vectors)[:, None] ** 2 / variances).sum(axis=2)
        likelihoods = -(np.log(variances).sum(axis=2) + (NU + len(z)) * np.log1p(distances / (NU - 2))) / 2
        self.scores = DISCOUNT * self.scores + likelihoods - likelihoods[0, 0]

        rates = 1 - 0.5 ** (1 / HALF_LIVES[:, None, None])
        damped = np.zeros(len(row))
        damped[among] = z * np.sqrt((NU + len(z)) / (NU - 2 + z @ z))
        is_absent = ~np.isin(np.arange(len(row)), among)
        self.products += rates * (np.outer(damped, damped) + np.diag(is_absent) - self.products)
