"""Default priors that PyMC lacks in the form we need."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.op import Op

from dynzoo.base.arrays import Array
from dynzoo.base.data.inputs import as_covariance
from dynzoo.base.data.types import Numbers
from dynzoo.base.exceptions import InputError
from dynzoo.models.core.compat import PYMC6
from dynzoo.models.core.random_variable import ZooVariable
from dynzoo.models.core.types import Tensor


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
        return np.reshape(scipy.stats.invwishart.rvs(float(nu), scale, random_state=rng), scale.shape)

    def log_density(self, x: Tensor, nu: Tensor, scale: Tensor) -> Tensor:
        size = self.option("size")
        root = cholesky(x)
        scale_root = cholesky(scale)
        ratio = _solve(root, scale_root)
        constant = size * (size - 1) / 4 * np.log(np.pi) + nu * size / 2 * np.log(2)
        constant += pt.gammaln((nu - np.arange(size)) / 2).sum() - nu * pt.log(pt.diagonal(scale_root)).sum()
        return -constant - (nu + size + 1) * pt.log(pt.diagonal(root)).sum() - (ratio**2).sum() / 2

    def start(self, like: Tensor, nu: Tensor, scale: Tensor) -> Tensor:
        return scale / nu


def signed_beta(name: str, a: float, b: float, shape: tuple[int, ...]) -> Tensor:
    """In the enclosing model."""
    return pm.modelcontext(None).register_rv(SignedBeta.of(pt.zeros(shape), a=np.float64(a), b=np.float64(b)), name)


def inverse_wishart(name: str, nu: float, scale: Numbers, dims: Sequence[str] | None = None) -> Tensor:
    """An inverse-Wishart prior for a covariance matrix, in the enclosing model.

    `scale` is on the covariance's own scale, as in SciPy: the mean is `scale / (nu - size - 1)`, and the inverse is
    Wishart with `nu` degrees of freedom and mean `nu * inv(scale)`.

    Parameters
    ----------
    name
        The variable's name.
    nu
        The degrees of freedom. The more, the tighter the prior.
    scale
        A positive definite matrix.
    dims
        The names of its two dimensions.

    Returns
    -------
    TensorVariable
        The random matrix, to pass to a builder.

    Examples
    --------
    >>> import pymc as pm
    >>> import dynzoo as dz
    >>> with pm.Model() as model:
    ...     W = dz.inverse_wishart("W", 5, [[1.0, 0.5], [0.5, 1.0]])
    >>> pm.draw(W, random_seed=1).shape
    (2, 2)
    """
    if np.ndim(scale) != 2:
        raise InputError(f"scale must be a matrix, but its shape is {np.shape(scale)}.")
    size = np.shape(scale)[0]
    if not nu > size - 1:
        raise InputError(f"nu must be above {size - 1} for a proper prior on a {size} x {size} matrix, not {nu}.")
    inputs = {"nu": np.float64(nu), "scale": as_covariance("scale", scale, size)}
    variable = InverseWishart.of(pt.zeros((size, size)), {"size": size}, **inputs)
    return pm.modelcontext(None).register_rv(variable, name, dims=dims)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, NaN where there is none."""
    return pt.linalg.cholesky(matrix) if PYMC6 else pt.linalg.cholesky(matrix, on_error="nan")


class LogCholesky(Transform):
    """`X = S L L' S'`, where `S S'` is the prior's scale. Packs the lower triangle of L, with a log diagonal.

    The entries are then free of the data's units.
    """

    name = "logcholesky"
    ndim_supp = 2

    def __init__(self, size: int) -> None:
        self.size = size
        self.diagonal = np.cumsum(np.arange(1, size + 1)) - 1

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        packed = _solve(cholesky(inputs[-1]), cholesky(value))[np.tril_indices(self.size)]
        return pt.set_subtensor(packed[self.diagonal], pt.log(packed[self.diagonal]))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        place = np.zeros((self.size, self.size), dtype=int)
        place[np.tril_indices(self.size)] = np.arange(self.diagonal[-1] + 1)
        lower = value[place] * np.tri(self.size, k=-1) + pt.exp(value[self.diagonal]) * np.eye(self.size)
        root = pt.dot(cholesky(inputs[-1]), lower)
        return pt.dot(root, root.T)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        constant = self.size * np.log(2) + (self.size + 1) * pt.log(pt.diagonal(cholesky(inputs[-1]))).sum()
        return constant + ((self.size + 1 - np.arange(self.size)) * value[self.diagonal]).sum()


def _solve(lower: Tensor, right: Tensor) -> Tensor:
    return pt.linalg.solve_triangular(lower, right, lower=True, check_finite=False)


@_default_transform.register(SignedBeta)
def _signed(op: Op, variable: Tensor) -> Transform:
    return Interval(bounds_fn=_minus_one_to_one)


@_default_transform.register(DegreesOfFreedom)
def _degrees(op: Op, variable: Tensor) -> Transform:
    return Interval(bounds_fn=_above_two)


@_default_transform.register(InverseWishart)
def _covariance(op: Op, variable: Tensor) -> Transform:
    return LogCholesky(op.option("size"))


# Named functions, because a transform must pickle.
def _minus_one_to_one(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    return pt.constant(-1.0, dtype="float64"), pt.constant(1.0, dtype="float64")


def _above_two(*inputs: Tensor) -> tuple[Tensor, None]:
    return pt.constant(2.0, dtype="float64"), None
