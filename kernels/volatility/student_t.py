"""The mixing variables that give a path with leverage Student-t errors: `r[t] = exp((h[t] + x[t]) / 2) eps[t]`.

Without leverage, `(nu - 2 + r**2 exp(-h)) exp(-x) / 2` would be Gamma((nu + 1) / 2). That is the proposal for each
`x[t]`, and its cube root (Wilson and Hilferty 1931) whitens `x` for the joint move.

`x` is a row of length time in the path's record. With leverage, `eps[t]` leans on the next step of `h`, which a
Metropolis-Hastings ratio allows for (Jacquier, Polson and Rossi 2004).
"""

import math

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import inner
from dynzoo.kernels.compiling.vector_math import exp, log
from dynzoo.kernels.numerics.normals import fill_gamma
from dynzoo.kernels.volatility.log_variance import (
    HALF,
    MIXING,
    MIXING_PROPOSED,
    MIXING_WHITE,
    NEW,
    RESIDUAL,
    SEEN,
    H,
    Process,
)


@inner
def rescale(p: Process, record: Array, x: Array) -> None:
    r = record[RESIDUAL]
    for t in range(p.n):
        r[t] *= exp(-0.5 * x[t])


@inner
def log_density(p: Process, record: Array) -> float:
    """Rescale the residuals. Returns the log prior of `x`, with the log determinant of that rescaling."""
    x = record[MIXING]
    seen = record[SEEN]
    shape = 0.5 * p.nu
    total = p.n * (shape * math.log(shape - 1.0) - math.lgamma(shape))
    for t in range(p.n):
        total -= (shape + 0.5 * seen[t]) * x[t] + (shape - 1.0) * exp(-x[t])
    rescale(p, record, x)
    return total


@inner
def whitened_density(p: Process, record: Array, scratch: Array, rebuild: bool) -> float:
    """Map between `x` and white noise, and rescale the residuals. Returns the terms in `x` and the log determinant."""
    r = record[RESIDUAL]
    seen = record[SEEN]
    half = record[HALF]
    white = scratch[MIXING_WHITE]
    x = record[MIXING]
    proposed = scratch[MIXING_PROPOSED]
    a = 0.5 * (p.nu + 1.0)
    nu = p.nu
    centre = 1.0 - 1.0 / (9.0 * a)
    spread = 1.0 / (3.0 * math.sqrt(a))
    total = p.n * (0.5 * nu * math.log(0.5 * nu - 1.0) - math.lgamma(0.5 * nu) + math.log(spread))
    if not rebuild:
        for t in range(p.n):
            log_rate = log((nu - 2.0 + (r[t] * half[t]) ** 2) / (2.0 * a))
            white[t] = (exp((log_rate - x[t]) / 3.0) - centre) / spread
    impossible = 0
    for t in range(p.n):
        root = centre + spread * white[t]
        impossible += root <= 0.0
        precision = 2.0 * a * root**3 / (nu - 2.0 + (r[t] * half[t]) ** 2)
        proposed[t] = -log(precision)
        total -= 0.5 * (nu + seen[t]) * proposed[t] + (0.5 * nu - 1.0) * precision + log(root)
    if impossible:
        return -np.inf
    rescale(p, record, proposed)
    return total


@inner
def update(p: Process, record: Array, scratch: Array, rng: np.random.Generator) -> None:
    """Draw each `x[t]` given `h`, from residuals that are not yet rescaled."""
    r = record[RESIDUAL]
    seen = record[SEEN]
    h = record[H]
    x = record[MIXING]
    new = scratch[MIXING_PROPOSED, : p.n]
    log_ratio = scratch[NEW]
    fill_gamma(new, 0.5 * (p.nu + 1.0), scratch[:2], rng)
    for t in range(p.n):
        if seen[t] == 0.0:
            new[t] = rng.standard_gamma(0.5 * p.nu)
    for t in range(p.n):
        new[t] = log(0.5 * (p.nu - 2.0 + r[t] * r[t] * exp(-h[t])) / new[t])
    for t in range(p.n - 1):
        lean = p.rho * (h[t + 1] - p.mu - p.phi * (h[t] - p.mu)) / p.sigma
        old_eps = r[t] * exp(-0.5 * (h[t] + x[t]))
        new_eps = r[t] * exp(-0.5 * (h[t] + new[t]))
        leaning = ((new_eps - lean) ** 2 - (old_eps - lean) ** 2) / (1.0 - p.rho**2)
        log_ratio[t] = 0.5 * (new_eps**2 - old_eps**2 - leaning)
    log_ratio[p.n - 1] = 0.0
    for t in range(p.n):
        if log_ratio[t] > -rng.standard_exponential():
            x[t] = new[t]
