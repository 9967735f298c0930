"""A covariance matrix in factor form, which takes memory and time in proportion to the number of series."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import gammaln

from dynzoo.base.arrays import Array
from dynzoo.base.data.inputs import has_labels
from dynzoo.base.data.notices import some
from dynzoo.base.exceptions import InputError


@dataclass(frozen=True)
class LowRank:
    """`root @ root.T + diag(own)`, with as much of an array's arithmetic as the portfolio rules need."""

    root: Array
    own: Array

    __array_ufunc__ = None  # So that NumPy leaves `array @ self` to this class.

    def __matmul__(self, vector: Array) -> Array:
        return self.root @ (vector @ self.root) + self.own * vector

    def __rmatmul__(self, vector: Array) -> Array:
        return self @ vector

    def __rmul__(self, scale: float) -> "LowRank":
        return LowRank(np.sqrt(scale) * self.root, scale * self.own)

    def diagonal(self) -> Array:
        return (self.root**2).sum(axis=1) + self.own

    def solve(self, columns: Array) -> Array:
        """The inverse times `columns`, by Woodbury's identity. Every `own` must be above 0."""
        if self.root.shape[1] >= len(self.own):
            return np.linalg.solve(self.dense(), columns)
        scaled = self.root / self.own[:, None]
        inner = np.eye(self.root.shape[1]) + self.root.T @ scaled
        return columns / self.own[:, None] - scaled @ np.linalg.solve(inner, scaled.T @ columns)

    def rows(self, among: Array) -> "LowRank":
        return LowRank(self.root[among], self.own[among])

    def _distance_and_log_size(self, x: Array) -> tuple[float, float]:
        """x' inverse x, and the log determinant."""
        if self.root.shape[1] >= len(self.own):
            factor = np.linalg.cholesky(self.dense())
            z = solve_triangular(factor, x, lower=True, check_finite=False)
            return z @ z, 2 * np.log(factor.diagonal()).sum()
        left, singular, _ = np.linalg.svd(self.root / np.sqrt(self.own)[:, None], full_matrices=False)
        z = x / np.sqrt(self.own)
        along = z @ left
        distance = np.sum((z - left @ along) ** 2) + np.sum(along**2 / (1 + singular**2))
        return distance, np.log(self.own).sum() + np.log1p(singular**2).sum()

    def log_student(self, x: Array, nu: float) -> float:
        """The log density of a Student-t with this covariance."""
        distance, log_size = self._distance_and_log_size(x)
        constant = gammaln((nu + len(x)) / 2) - gammaln(nu / 2) - len(x) * np.log((nu - 2) * np.pi) / 2
        return float(constant - log_size / 2 - (nu + len(x)) / 2 * np.log1p(distance / (nu - 2)))

    def draw_student(self, count: int, nu: float, rng: np.random.Generator) -> Array:
        """(draw, series)"""
        normal = rng.standard_normal((count, self.root.shape[1])) @ self.root.T
        normal += np.sqrt(self.own) * rng.standard_normal(normal.shape)
        return normal * np.sqrt((nu - 2) / rng.chisquare(nu, (count, 1)))

    def dense(self) -> Array:
        return self.root @ self.root.T + np.diag(self.own)


@dataclass(frozen=True, eq=False, repr=False)
class FactorCovariance:
    """`loadings @ factor_covariance @ loadings.T`, plus `own_variance` on the diagonal.

    Every rule of `dz.portfolio` that takes a covariance takes this too, and never forms the whole matrix.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:])
    >>> risk = dz.approximate_fsv_filter(returns, factors=1, zeros="exact").factor_covariance()
    >>> risk.loadings.shape, risk.to_frame().shape
    ((3, 1), (3, 3))
    """

    loadings: pd.DataFrame
    """Series down and factors across."""
    factor_covariance: pd.DataFrame
    own_variance: pd.Series

    def __post_init__(self) -> None:
        factors = self.loadings.columns
        for name, own, labels in (
            ("factor_covariance", self.factor_covariance.index, factors),
            ("factor_covariance", self.factor_covariance.columns, factors),
            ("own_variance", self.own_variance.index, self.loadings.index),
        ):
            is_by_position = name == "factor_covariance" and not (has_labels(own) and has_labels(labels))
            if not own.is_unique or not (labels.isin(own).all() or (is_by_position and len(own) == len(labels))):
                raise InputError(f"{name} is labelled {some(own)}, but the loadings {some(labels)}.")

    def __repr__(self) -> str:
        return f"FactorCovariance({len(self.loadings)} series, {len(self.factor_covariance)} factors)"

    def _factor_matrix(self) -> Array:
        """In the order of the loadings' columns."""
        matrix = self.factor_covariance
        factors = self.loadings.columns
        for axis in (0, 1):
            matrix = matrix.reindex(factors, axis=axis) if factors.isin(matrix.axes[axis]).all() else matrix
        return matrix.to_numpy()

    def _low_rank(self) -> LowRank:
        values, vectors = np.linalg.eigh(self._factor_matrix())
        root = self.loadings.to_numpy() @ (vectors * np.sqrt(np.maximum(values, 0.0)))
        return LowRank(root, self.own_variance.loc[self.loadings.index].to_numpy())

    def select(self, series: pd.Index | list[str]) -> "FactorCovariance":
        """The covariance of some of the series.

        Parameters
        ----------
        series
            Their names.

        Returns
        -------
        FactorCovariance
            With the same factors.
        """
        return FactorCovariance(self.loadings.loc[series], self.factor_covariance, self.own_variance.loc[series])

    def to_frame(self) -> pd.DataFrame:
        """The whole matrix.

        Returns
        -------
        DataFrame
            Series by series.
        """
        return pd.DataFrame(self._low_rank().dense(), self.loadings.index, self.loadings.index)
