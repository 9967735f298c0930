"""Variance-matrix discounting (Aguilar and West 2000, section 4.1 and appendix A)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from ..kernels.exceptions import InputError
from ..kernels.jit import Array
from ..models.inputs import Table, as_count, as_covariance, as_table, check_memory, next_rows
from ..models.network import as_discounts, early_mean_square
from .sequential import Moments, labelled_draws, labelled_matrices, labelled_moments


def _filter(values: Array, S: Array, n: float, delta: float) -> tuple[list[Array], list[float], list[float]]:
    """After each row: S, n, and the row's log density."""
    matrices, degrees, densities = [], [], []
    for row in values:
        seen, density = ~np.isnan(row), 0.0
        if seen.any():
            r, k, block = delta * n, seen.sum(), S[np.ix_(seen, seen)]
            slope = np.linalg.solve(block, np.column_stack([row[seen], S[seen]]))
            squares = row[seen] @ slope[:, 0]
            density = (
                gammaln((r + k) / 2)
                - gammaln(r / 2)
                - (k * np.log(r * np.pi) + np.linalg.slogdet(block)[1] + (r + k) * np.log1p(squares / r)) / 2
            )
            whole = row[seen] @ slope[:, 1:] if k < len(row) else row
            product = np.outer(whole, whole) + (S - S[:, seen] @ slope[:, 1:] if k < len(row) else 0.0)
            S, n = (r * S + (product + product.T) / 2) / (r + 1), r + 1
        matrices.append(S)
        degrees.append(n)
        densities.append(density)
    return matrices, degrees, densities


@dataclass(eq=False, repr=False)
class VarianceDiscounting:
    """What `dz.variance_discounting` returns. Its matrices are harmonic means of the covariance."""

    _table: Table
    _S0: Array
    _n0: float
    delta: float

    def __post_init__(self) -> None:
        self._S, self._n, self._densities = _filter(self._table.values, self._S0, self._n0, self.delta)

    def __repr__(self) -> str:
        return f"VarianceDiscounting({len(self._n)} times, {len(self._S0)} series, delta {self.delta:g})"

    @property
    def log_density(self) -> pd.Series:
        """Of each row, one step ahead."""
        return pd.Series(self._densities, self._table.time, name="log_density")

    @property
    def filtered_covariances(self) -> xr.DataArray:
        return labelled_matrices(self._table, np.array(self._S))

    @property
    def smoothed_covariances(self) -> xr.DataArray:
        precisions = np.linalg.inv(self._S)
        for t in range(len(precisions) - 2, -1, -1):
            precisions[t] = (1 - self.delta) * precisions[t] + self.delta * precisions[t + 1]
        matrices = np.linalg.inv(precisions)
        return labelled_matrices(self._table, (matrices + matrices.swapaxes(1, 2)) / 2)

    def discount_likelihood(self, deltas: Any) -> pd.Series:
        """The log likelihood of each of these discounts."""
        grid = pd.Index(as_discounts("deltas", deltas), name="delta")
        return pd.Series(
            [sum(_filter(self._table.values, self._S0, self._n0, delta)[2]) for delta in grid],
            grid,
            name="log_likelihood",
        )

    def cholesky(self, smoothed: bool = True) -> xr.Dataset:
        """Each matrix as a factor model without noise: unit-diagonal `loadings`, and each factor's `volatility`."""
        roots = np.linalg.cholesky((self.smoothed_covariances if smoothed else self.filtered_covariances).values)
        scale = np.diagonal(roots, axis1=1, axis2=2)
        loadings = labelled_matrices(self._table, roots / scale[:, None], ("series", "factor")).assign_coords(
            factor=1 + np.arange(len(self._S0))
        )
        return xr.Dataset({"loadings": loadings, "volatility": (("time", "factor"), scale.copy())})

    def update(self, rows: Any) -> "VarianceDiscounting":
        """Take in later `rows`, and return this filter."""
        new = next_rows(self._table, rows)
        for old, more in zip(
            (self._S, self._n, self._densities), _filter(new.values, self._S[-1], self._n[-1], self.delta)
        ):
            old.extend(more)  # type: ignore[attr-defined]
        self._table = self._table.followed_by(new)
        return self

    def moments(self) -> Moments:
        """The next row's `mean`, `covariance` and `precision`."""
        if (r := self.delta * self._n[-1]) <= 2:
            raise InputError("The forecast has 2 degrees of freedom or fewer, so no variance. Raise delta.")
        return labelled_moments(self._table.series, np.zeros(len(self._S0)), self._S[-1] * r / (r - 2))

    def forecast(self, horizon: int = 1, draws: int = 4000, *, random_seed: Any = None) -> xr.Dataset:
        """Draws of the next rows, as `dz.forecast` gives them. Each draw learns from its own earlier steps."""
        rng, n = np.random.default_rng(random_seed), self._n[-1]
        y = (
            rng.standard_normal((as_count("draws", draws), as_count("horizon", horizon), len(self._S0)))
            @ np.linalg.cholesky(self._S[-1]).T
        )
        weights = np.ones(1)  # Of the present S, then of each step's outer product, in a draw's own S.
        for step in range(horizon):
            r = self.delta * n
            earlier = np.sqrt(weights[1:]) * rng.standard_normal((draws, step))
            y[:, step] = (np.sqrt(weights[0]) * y[:, step] + np.einsum("nk,nki->ni", earlier, y[:, :step])) * np.sqrt(
                r / rng.chisquare(r, (draws, 1))
            )
            weights, n = np.append(r * weights, 1.0) / (r + 1), r + 1
        return labelled_draws(self._table, y)


def variance_discounting(y: Any, delta: float = 0.96, *, S0: Any = None, n0: float = 5.0) -> VarianceDiscounting:
    """Track the covariance of returns with mean zero, forgetting the past by the factor `delta` at each row.

    `S0` and `n0` are the first estimate and its degrees of freedom; by default `S0` is diagonal, from each series'
    first 20 moves. An empty row is passed over. In a partial row, the missing products take their expected values.
    """
    table = as_table(y)
    m = len(table.series)
    check_memory(8 * table.values.size * m, f"The covariances of {m:,} series on {len(table.time):,} days")
    if not n0 > 0 or np.ndim(delta):
        raise InputError(f"n0 must be above 0 and delta one number, not {n0} and {delta}.")
    start = as_covariance(
        "S0", [early_mean_square(column) for column in table.values.T] if S0 is None else S0, m, labels=table.series
    )
    try:
        return VarianceDiscounting(table, start, float(n0), float(as_discounts("delta", delta)[0]))
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance became singular: some series are constant or collinear, or delta is too low for so many."
        ) from None
