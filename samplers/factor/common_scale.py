"""Moves of the log scale that all series' own variances share.

    s[t] ~ N(c[t], daily_sigma**2),    c[t + 1] = phi * c[t] + sigma * eta[t]

Each day's likelihood of s is nearly normal, since it pools the series. Its second-order expansion, the day's *site*,
makes the model linear and Gaussian. That model proposes the parameters and both paths at once, and the exact
likelihood decides (a surrogate transition; Liu 2001). Tridiagonal matrices are in SciPy's lower banded form.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded

from dynzoo.kernels.jit import Array


class Likelihood(NamedTuple):
    """Of s, given the series' errors. `squares` is (series, time), each over its exp(h), and 0 where not `seen`."""

    squares: Array
    seen: Array
    nu: Array | None  # (series, 1)

    def at(self, s: Array) -> Array:
        """Each day's log likelihood, up to terms without s."""
        scaled = self.squares * np.exp(-s)
        misfit = scaled if self.nu is None else (self.nu + 1) * np.log1p(scaled / (self.nu - 2))
        return -(self.seen.sum(axis=0) * s + misfit.sum(axis=0)) / 2

    def sites(self, centre: Array) -> "Sites":
        pull = bend = scaled = self.squares * np.exp(-centre)
        if self.nu is not None:
            share = scaled / (self.nu - 2 + scaled)
            pull = (self.nu + 1) * share
            bend = pull * (1 - share)
        w = bend.sum(axis=0) / 2
        return Sites(w, (pull - self.seen).sum(axis=0) / 2 + w * centre)


class Sites(NamedTuple):
    """Each day's log likelihood is taken as `b s - w s**2 / 2`."""

    w: Array
    b: Array

    def at(self, s: Array) -> Array:
        return (self.b - self.w * s / 2) * s


def ar_precision(phi: Array, sigma: Array, n: int) -> Array:
    """The sum of the precision matrices of stationary AR(1) paths with these parameters."""
    band = np.zeros((2, n))
    band[0] = np.sum((1 + phi**2) / sigma**2)
    band[0, [0, -1]] = np.sum(1 / sigma**2)
    band[1, :-1] = -np.sum(phi / sigma**2)
    return band


def ar_log_density(gaps: Array, phi: Array, sigma: Array) -> float:
    """Of AR(1) paths' departures from their levels, (path, time), up to a constant. The parameters are (path, 1)."""
    squares = (1 - phi**2) * gaps[:, :1] ** 2 + ((gaps[:, 1:] - phi * gaps[:, :-1]) ** 2).sum(axis=1, keepdims=True)
    return float(np.sum(np.log1p(-(phi**2)) / 2 - gaps.shape[1] * np.log(sigma) - squares / (2 * sigma**2)))


def _draw(precision: Array, linear: Array, rng: np.random.Generator) -> Array:
    """From the normal whose log density is `linear @ x - x @ precision @ x / 2`."""
    root = cholesky_banded(precision, lower=True)
    transposed = np.array([np.roll(root[1], 1), root[0]])
    return cho_solve_banded((root, True), linear) + solve_banded((0, 1), transposed, rng.standard_normal(len(linear)))


def _given_sites(sites: Sites, theta: Array) -> tuple[Array, Array, Array]:
    """The precision and linear term of c with s integrated out, and by how much that widens each site."""
    phi, sigma, daily_sigma = theta
    widening = 1 + daily_sigma**2 * sites.w
    precision = ar_precision(phi, sigma, len(widening))
    precision[0] += sites.w / widening
    return precision, sites.b / widening, widening


def log_evidence(sites: Sites, theta: Array) -> float:
    """Of the parameters under the sites, with both paths integrated out."""
    phi, sigma, daily_sigma = theta
    if not (abs(phi) < 1 and 1e-100 < sigma < np.inf and 0 < daily_sigma < np.inf):
        return -np.inf
    precision, linear, widening = _given_sites(sites, theta)
    root = cholesky_banded(precision, lower=True)
    of_s = np.sum(daily_sigma**2 * sites.b * linear - np.log(widening)) / 2
    of_c = linear @ cho_solve_banded((root, True), linear) / 2 - np.log(root[0]).sum()
    return of_s + of_c + np.log1p(-(phi**2)) / 2 - len(linear) * np.log(sigma)


def _draw_s(sites: Sites, c: Array, daily_sigma: float, rng: np.random.Generator) -> Array:
    precision = sites.w + daily_sigma**-2
    return rng.normal((sites.b + c / daily_sigma**2) / precision, precision**-0.5)


def draw_scale(sites: Sites, theta: Array, rng: np.random.Generator) -> Array:
    """s under the sites, with c integrated out."""
    c = _draw(*_given_sites(sites, theta)[:2], rng)
    return _draw_s(sites, c, theta[2], rng)


def move_days(
    error: Callable[[Array], Array], sites: Sites, s: Array, theta: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw c given s, and then move each day's s on its own. `error` is the log likelihood less the site."""
    phi, sigma, daily_sigma = theta
    precision = ar_precision(phi, sigma, len(s))
    precision[0] += daily_sigma**-2
    c = _draw(precision, s / daily_sigma**2, rng)
    proposed = _draw_s(sites, c, daily_sigma, rng)
    return c, np.where(error(proposed) - error(s) > -rng.standard_exponential(len(s)), proposed, s)


def exchange(gaps: Array, phi: Array, sigma: Array, rng: np.random.Generator) -> Array:
    """A path to add to c and s and to take from every h, drawn from its exact conditional. The data cannot see it.

    `gaps` is (path, time): each h's departure from its level, and in the last row minus c.
    """
    steps = (gaps[:, 1:] - phi * gaps[:, :-1]) / sigma**2
    linear = np.zeros(gaps.shape[1])
    linear[0] = np.sum((1 - phi**2) * gaps[:, :1] / sigma**2)
    linear[1:] += steps.sum(axis=0)
    linear[:-1] -= (phi * steps).sum(axis=0)
    return _draw(ar_precision(phi, sigma, len(linear)), linear, rng)
