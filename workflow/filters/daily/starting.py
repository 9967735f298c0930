"""The filter's first state, from the principal components of some rows."""

from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.filters.daily.covariance import LowRank
from dynzoo.filters.daily.hedges import FLOOR_SHARE
from dynzoo.kernels.factor.daily_model import LogVariances, State

CLIP = 4.0
"""In standard deviations. One wild day must not become a factor."""
MOST_FACTORS = 32
"""With a cap, the cost of a day stays linear in the series."""
FEWEST_WITH_LEVEL = 5
"""From so many factors on, the last is the level factor, on which every series has one fixed loading.

No fully invested portfolio can hedge it. So it takes up the risk that an optimiser finds in the errors of the other
loadings: without it, the least-variance portfolio of 100 shares is a fifth riskier than projected.
"""
LEVEL_SHARE = 1.0
"""The level factor's first variance, as a share of the least variance that a portfolio would have without it."""
PRIOR_DAYS = 100.0
"""The first loadings count as so many days of data at most."""
LEAST_OWN_SHARE = 0.1
"""Of a series' variance, at the start. Principal components overstate what the factors explain."""


def standardise(values: Array) -> tuple[Array, Array]:
    """The series in units of their root mean squares, with wild values clipped and 0 for a gap; and those units."""
    scale = np.sqrt(np.nanmean(values**2, axis=0))
    for _ in range(2):
        values = np.clip(values, -CLIP * scale, CLIP * scale)
        scale = np.sqrt(np.nanmean(values**2, axis=0))
    return np.nan_to_num(values / scale), scale


def count_factors(eigenvalues: Array, rows: int, series: int) -> int:
    """Twice as many as stand above noise, and one more: weak factors help more than spare ones harm.

    An eigenvalue stands above noise if it passes the Marchenko-Pastur edge of the variance that is still left.
    """
    left = (eigenvalues.sum() - np.cumsum(eigenvalues) + eigenvalues) / (series - np.arange(len(eigenvalues)))
    clear = eigenvalues > left * (1 + np.sqrt(series / rows)) ** 2
    count = int(np.argmin(np.append(clear, False)))
    return max(1, min(2 * count + 1, MOST_FACTORS, series // 2, rows // 5))


def _varimax(loadings: Array, steps: int = 30) -> Array:
    """Rotate so that each factor loads on few series, as a sector does (Kaiser 1958)."""
    rotated = loadings
    for _ in range(steps if loadings.shape[1] > 1 else 0):
        left, _, right = np.linalg.svd(loadings.T @ (rotated**3 - rotated * (rotated**2).mean(axis=0)))
        rotated = loadings @ left @ right
    return rotated[:, np.argsort(-(rotated**2).sum(axis=0))]


def _principal_components(z: Array, shares_seen: Array) -> tuple[Array, Array]:
    """The eigenvalues of the correlation matrix, and its eigenvectors as rows, without forming it."""
    _, singular, vectors = np.linalg.svd(z / np.sqrt(shares_seen * len(z)), full_matrices=False)
    return singular**2, vectors


def _loadings(eigenvalues: Array, vectors: Array, k: int) -> Array:
    """Of standardised series on factors of variance 1. The first is the market, and the others are rotated."""
    series = vectors.shape[1]
    found = min(k, len(eigenvalues))
    noise = eigenvalues[found:].sum() / max(series - found, 1)
    loadings = np.zeros((series, k))
    loadings[:, :found] = vectors[:found].T * np.sqrt(np.maximum(eigenvalues[:found] - noise, 0.05))
    loadings[:, 1:] = _varimax(loadings[:, 1:])
    explained = (loadings**2).sum(axis=1, keepdims=True)
    loadings *= np.sqrt((1 - LEAST_OWN_SHARE) / np.maximum(explained, 1 - LEAST_OWN_SHARE))
    return loadings * np.where(loadings.sum(axis=0) < 0, -1, 1)


class Estimate(NamedTuple):
    """For independent factors of variance 1. `fixed` is the column of the level factor, if there is one."""

    loadings: Array
    own_variance: Array
    factors: int
    fixed: int | None


def estimate(values: Array, floors: Array, budgets: Array, factors: int | None) -> Estimate:
    """The columns are the principal components, and then the level factor.

    No variance is below its entry of `floors`. `budgets` holds what a unit of each series costs: 1, but for a spread.
    """
    moves = np.nanmean(values**2, axis=0) > floors
    z, scale = standardise(values[:, moves])
    eigenvalues, vectors = _principal_components(z, (~np.isnan(values[:, moves])).mean(axis=0))
    k = count_factors(eigenvalues, len(z), len(scale)) if factors is None else factors
    has_level = k >= FEWEST_WITH_LEVEL
    shared = _loadings(eigenvalues, vectors, k - has_level)
    risk = LowRank(np.zeros((len(moves), k - has_level)), floors.copy())
    risk.root[moves] = shared * scale[:, None]
    risk.own[moves] = (1 - (shared**2).sum(axis=1)) * scale**2
    if not has_level:
        return Estimate(risk.root, risk.own, k, None)
    least_variance = 1 / (budgets @ risk.solve(budgets[:, None])[:, 0])
    level = budgets * np.sqrt(LEVEL_SHARE * least_variance)
    return Estimate(np.column_stack([risk.root, level]), risk.own, k, risk.root.shape[1])


def _at_level(level: Array, variance: float) -> LogVariances:
    return LogVariances(level.copy(), np.full(len(level), variance), level.copy())


def first_state(loadings: Array, own_variance: Array, days: float, fixed: int | None = None) -> State:
    """With independent factors of variance 1, and loadings that count as so many `days` of data."""
    k = loadings.shape[1]
    weights = min(days, PRIOR_DAYS) / own_variance
    return State(
        loadings=np.array(loadings, order="C"),
        learnt=np.array([j for j in range(k) if j != fixed]),
        is_market=np.array([j in (0, fixed) for j in range(k)]),
        gram=weights[:, None, None] * np.eye(k),
        cross=np.ascontiguousarray(weights[:, None] * loadings),
        links=np.zeros((k, k)),
        link_gram=np.tile(PRIOR_DAYS * np.eye(k), (k, 1, 1)),
        own=_at_level(np.log(own_variance), 0.1),
        factor=_at_level(np.zeros(k), 0.3),
        common=_at_level(np.zeros(1), 0.1),
        floor=np.log(FLOOR_SHARE * (own_variance + (loadings**2).sum(axis=1))),
        tilts=np.zeros(loadings.shape),
    )
