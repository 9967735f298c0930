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


def square_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values) @ vectors.T


def roots(covariance: Array) -> tuple[Array, Array]:
    """A root and its inverse, which depend on neither the order nor the units of the series."""
    scale = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    sizes = np.sqrt(np.maximum(values, SMALLEST))
    return scale[:, None] * (vectors * sizes @ vectors.T), vectors / sizes @ vectors.T / scale


def damped(z: Array, among: Array, series: int) -> Array:
    """A whole row, from the whitened values of those `among`. A gap is 0, and a wild day is scaled down."""
    row = np.zeros(series)
    row[among] = z * np.sqrt((NU + len(z)) / (NU - 2 + z @ z))
    return row


def _log_likelihoods(averages: Array, z: Array) -> Array:
    """(half-life, weight), less that of the factor model alone.

    With `z` as a border to a covariance, the last row of the Cholesky factor holds the whitened `z`.
    """
    m = len(z)
    bordered = np.empty((len(HALF_LIVES), len(WEIGHTS) - 1, m + 1, m + 1))
    bordered[..., :m, :m] = WEIGHTS[1:, None, None] * (averages[:, None] - np.eye(m))
    bordered[..., range(m), range(m)] += 1
    bordered[..., m, :m] = z
    bordered[..., m, m] = 1 + z @ z / (1 - WEIGHTS[-1])  # Any corner above the largest distance would do.
    factors = np.linalg.cholesky(bordered)
    log_sizes = 2 * np.log(factors[..., range(m), range(m)]).sum(axis=2)
    distances = (factors[..., m, :m] ** 2).sum(axis=2)
    gains = -(log_sizes + (NU + m) * np.log((NU - 2 + distances) / (NU - 2 + z @ z))) / 2
    return np.column_stack([np.zeros(len(HALF_LIVES)), gains])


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
        return self.products if len(among) == self.products.shape[1] else self.products[:, among[:, None], among]

    def colouring(self, among: Array) -> Array | None:
        """What the whitened values of the series `among` are multiplied by, unless it is the identity."""
        weights = self.weights()
        if not weights.any():
            return None
        blend = np.einsum("h,hij->ij", weights, self._averages(among)) + (1 - weights.sum()) * np.eye(len(among))
        return square_root(blend)

    def learn(self, among: Array, z: Array) -> None:
        """From the whitened values of a row that has just the series `among`."""
        self.scores = DISCOUNT * self.scores + _log_likelihoods(self._averages(among), z)
        row = damped(z, among, self.products.shape[1])
        is_absent = np.ones(len(row))
        is_absent[among] = 0.0
        rates = 1 - 0.5 ** (1 / HALF_LIVES[:, None, None])
        self.products = (1 - rates) * self.products + rates * (np.outer(row, row) + np.diag(is_absent))
