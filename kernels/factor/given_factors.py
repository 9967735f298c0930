"""The moves of series that hardly sway the factors, made with the factors held still.

    y[i, t] - loadings[i] @ f[:, t] ~ N(0, exp(h[i, t]))

Each series is then a model of `isv`, and independent of the others. `y` and `h` are (series, time).
"""

import numpy as np

from dynzoo.kernels.factor import factor_posterior
from dynzoo.kernels.factor.factor_posterior import COMMON, CROSS, ERROR, GAIN, OWN, WEIGHT, Panel, add_to, fill
from dynzoo.kernels.factor.sweep import move_own
from dynzoo.kernels.jit import Array, allocating, any_int, inner, kernel
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.volatility.log_variance import SEEN, H, copy
from dynzoo.kernels.volatility.paths import Paths


@allocating
def sways(panel: Panel, paths: Paths, registers: Array) -> Array:
    """After `rebuild`: the weight that each series' value has in its own fit, on average. They sum to under k."""
    m, n = panel.y.shape
    weights = np.empty(m)
    for i in range(m):
        factor_posterior.project(panel, registers, i)
        factor_posterior.variances(paths.record[i, H], -1.0, panel.work[OWN])
        weights[i] = factor_posterior.weighted_sum(paths.record[i, SEEN], panel.work[OWN], panel.work[COMMON]) / n
    return weights


@inner
def _add_product(target: Array, weight: float, a: Array, b: Array) -> None:
    for t in range(target.size):
        target[t] += weight * a[t] * b[t]


@inner
def _invert_precision(panel: Panel) -> None:
    """From a precision in C and a linear term in M, to a covariance and a mean, by Goodnight's (1979) sweeps."""
    k = panel.C.shape[0]
    inverse = panel.work[GAIN]
    for j in range(k):
        pivot = panel.C[j, j]
        for t in range(inverse.size):
            inverse[t] = 1.0 / pivot[t]
        for a in range(k):
            fill(panel.work[CROSS + a], 0.0)
            _add_product(panel.work[CROSS + a], 1.0, inverse, panel.C[max(a, j), min(a, j)])
        for a in range(k):
            if a != j:
                _add_product(panel.M[a], -1.0, panel.work[CROSS + a], panel.M[j])
                for b in range(a + 1):
                    if b != j:
                        _add_product(panel.C[a, b], -1.0, panel.work[CROSS + a], panel.C[max(b, j), min(b, j)])
        for a in range(k):
            copy(panel.work[CROSS + a], panel.C[max(a, j), min(a, j)], inverse.size)
        mean = panel.M[j]
        for t in range(inverse.size):
            mean[t] *= inverse[t]
            pivot[t] = -inverse[t]
    for a in range(k):
        for b in range(a + 1):
            covariance = panel.C[a, b]
            for t in range(covariance.size):
                covariance[t] = -covariance[t]


@kernel
def rebuild(panel: Panel, paths: Paths, registers: Array, is_follower: Array) -> None:
    """As `factor_posterior.rebuild`. No follower's precision swamps the others', so theirs are simply added up."""
    m = panel.y.shape[0]
    k = panel.C.shape[0]
    weight = panel.work[WEIGHT]
    error = panel.work[ERROR]
    for a in range(k):
        fill(panel.M[a], 0.0)
        for b in range(a):
            fill(panel.C[a, b], 0.0)
        factor_posterior.variances(paths.record[m + a, H], -1.0, panel.C[a, a])
    for i in range(m):
        if is_follower[i]:
            at = panel.loadings[i]
            seen = paths.record[i, SEEN]
            y = panel.y[i]
            mean = registers[at[k]]
            factor_posterior.variances(paths.record[i, H], -1.0, weight)
            for t in range(weight.size):
                weight[t] *= seen[t]
                error[t] = weight[t] * (y[t] - mean)
            for a in range(k):
                add_to(panel.M[a], registers[at[a]], error)
                for b in range(a + 1):
                    add_to(panel.C[a, b], registers[at[a]] * registers[at[b]], weight)
    _invert_precision(panel)
    for i in range(m):
        if not is_follower[i]:
            factor_posterior.put_in(panel, paths, registers, i)


@kernel
def move_paths(
    panel: Panel, paths: Paths, own: Blocks, series: Array, repeats: Array, rate: float, rng: np.random.Generator
) -> float:
    """Move each of these series' log variances with its parameters. Returns the sum of their acceptance rates."""
    accepted = 0.0
    for i in series:
        factor_posterior.expose_errors(panel, paths, own.registers, i)
        for _ in range(repeats[i]):
            accepted += move_own(paths, own, i, any_int(1), any_int(0), rate, rng) / repeats[i]
    return accepted
