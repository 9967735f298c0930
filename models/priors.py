"""Default priors that PyMC lacks in the form we need."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.transforms import Transform
from scipy import stats

from ..kernels.jit import Array
from .compat import PYMC6
from .variable import Tensor, ZooVariable


class SignedBeta(ZooVariable):
    """`(x + 1) / 2 ~ Beta(a, b)`."""

    def draw(self, rng: np.random.Generator, like: Array, a: Array, b: Array) -> Array:
        return 2 * rng.beta(a, b, like.shape) - 1

    def log_density(self, x: Tensor, a: Tensor, b: Tensor) -> Tensor:
        constant = pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b) - (a + b - 1) * np.log(2)
        return pt.switch(pt.abs(x) < 1, constant + (a - 1) * pt.log1p(x) + (b - 1) * pt.log1p(-x), -np.inf)

    def start(self, like: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return like + (a - b) / (a + b)


class DegreesOfFreedom(ZooVariable):
    """`x - 2 ~ Exponential(rate)`."""

    def draw(self, rng: np.random.Generator, like: Array, rate: Array) -> Array:
        return 2 + rng.exponential(1 / rate, like.shape)

    def log_density(self, x: Tensor, rate: Tensor) -> Tensor:
        return pt.switch(x > 2, pt.log(rate) - rate * (x - 2), -np.inf)

    def start(self, like: Tensor, rate: Tensor) -> Tensor:
        return like + 2 + 1 / rate


class InverseWishart(ZooVariable):
    """`p(X)` in proportion to `det(X)**(-(nu + size + 1) / 2) * exp(-trace(scale @ inv(X)) / 2)`."""

    def draw(self, rng: np.random.Generator, like: Array, nu: Array, scale: Array) -> Array:
        return np.reshape(stats.invwishart.rvs(float(nu), scale, random_state=rng), scale.shape)

    def log_density(self, x: Tensor, nu: Tensor, scale: Tensor) -> Tensor:
        size, root, scale_root = self.option("size"), cholesky(x), cholesky(scale)
        ratio = pt.linalg.solve_triangular(root, scale_root, lower=True, check_finite=False)
        constant = size * (size - 1) / 4 * np.log(np.pi) + nu * size / 2 * np.log(2)
        constant += pt.gammaln((nu - np.arange(size)) / 2).sum() - nu * pt.log(pt.diagonal(scale_root)).sum()
        return -constant - (nu + size + 1) * pt.log(pt.diagonal(root)).sum() - (ratio**2).sum() / 2

    def start(self, like: Tensor, nu: Tensor, scale: Tensor) -> Tensor:
        return scale / nu


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, NaN where there is none."""
    return pt.linalg.cholesky(matrix) if PYMC6 else pt.linalg.cholesky(matrix, on_error="nan")


class CovarianceTransform(Transform):
    """`X = L L'` with `L = diag(exp(d)) U` and U unit lower triangular. Packs d on the diagonal of U, row by row.

    A change of units shifts d and leaves U alone, so a sampler's start and steps do not depend on the units.
    """

    name = "cholesky"
    ndim_supp = 2

    def __init__(self, size: int) -> None:
        self.size = size

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        root, eye = cholesky(value), np.eye(self.size)
        diagonal = pt.diagonal(root)[:, None]
        return (root / diagonal * (1 - eye) + pt.log(diagonal) * eye)[np.tril_indices(self.size)]

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        place = np.zeros((self.size, self.size), dtype=int)
        place[np.tril_indices(self.size)] = np.arange(self.size * (self.size + 1) // 2)
        root = pt.exp(value[np.diag(place)])[:, None] * (value[place] * np.tri(self.size, k=-1) + np.eye(self.size))
        return pt.dot(root, root.T)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        diagonal = np.cumsum(np.arange(1, self.size + 1)) - 1
        return self.size * np.log(2) + (self.size + 1) * value[diagonal].sum()


@_default_transform.register(SignedBeta)
def _signed(op: Any, variable: Tensor) -> Transform:
    return Interval(bounds_fn=_minus_one_to_one)


@_default_transform.register(DegreesOfFreedom)
def _degrees(op: Any, variable: Tensor) -> Transform:
    return Interval(bounds_fn=_above_two)


@_default_transform.register(InverseWishart)
def _covariance(op: Any, variable: Tensor) -> Transform:
    return CovarianceTransform(op.option("size"))


# Named functions, because a transform must pickle.
def _minus_one_to_one(*inputs: Any) -> tuple[Any, Any]:
    return pt.constant(-1.0, dtype="float64"), pt.constant(1.0, dtype="float64")


def _above_two(*inputs: Any) -> tuple[Any, Any]:
    return pt.constant(2.0, dtype="float64"), None
