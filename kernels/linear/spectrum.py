"""A quick stand-in for the likelihood of a level, or of a level and a trend, seen through noise. It only proposes.

Difference the data once, or twice if there is a trend. The sine transform then makes them nearly independent:

    x[j] ~ N(0, S(power[j])),    power[j] = 2 - 2 cos(pi j / (n + 1))
    S(power) = W + power V,    or with a trend    S(power) = Z + power W + power**2 V

That leaves out the first state's prior, and with a trend a small term at each end. S changes smoothly with the
frequency, so the sum over j is taken at a few dozen nodes:

    log likelihood = -sum(count log det S + trace(inv(S) scatter)) / 2

Without a trend, one matrix A makes every A' S A diagonal, so no node needs an inverse of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import inlined, ordered
from dynzoo.kernels.numerics.matrices import cholesky, invert_lower, product


class Spectrum(NamedTuple):
    """`powers` and `counts` are (node,), and `scatters` is (node, series, series)."""

    powers: Array
    counts: Array
    scatters: Array


@ordered
def log_likelihood(spectrum: Spectrum, V: Array, W: Array, V_slope: Array, W_slope: Array) -> float:
    """Up to a constant. It adds its gradient to the slopes. With a trend, `W` has the blocks W and Z."""
    if W.shape[0] == V.shape[0]:
        return _of_level(spectrum, V, W, V_slope, W_slope)
    return _of_trend(spectrum, V, W, V_slope, W_slope)


@ordered
def _of_level(spectrum: Spectrum, V: Array, W: Array, V_slope: Array, W_slope: Array) -> float:
    """With A' (V + W) A = I and A' W A = diag(w), S has the inverse A diag(1 / (w + power (1 - w))) A'."""
    m = V.shape[0]
    work = np.zeros((7, m, m))
    root, inverse, A, half, turned, by_V, by_W = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    if not cholesky(V + W, root):
        return np.nan
    invert_lower(root, inverse)
    _sandwich(inverse.T.copy(), W, half, turned)
    if not np.isfinite(turned).all():
        return np.nan
    w, vectors = np.linalg.eigh(turned)
    product(inverse.T, np.ascontiguousarray(vectors), A)

    total = -np.sum(spectrum.counts) * np.sum(np.log(np.diag(root)))
    precision = np.empty(m)
    for node in range(spectrum.powers.size):
        power = spectrum.powers[node]
        count = spectrum.counts[node]
        _sandwich(A, spectrum.scatters[node], half, turned)
        for i in range(m):
            precision[i] = 1.0 / (w[i] + power * (1.0 - w[i]))
            total += 0.5 * (count * np.log(precision[i]) - precision[i] * turned[i, i])
            turned[i, i] -= count / precision[i]
        for i in range(m):
            for j in range(m):
                change = 0.5 * precision[i] * turned[i, j] * precision[j]
                by_W[i, j] += change
                by_V[i, j] += power * change

    back = A.T.copy()
    _sandwich(back, by_V, half, turned)
    V_slope += turned
    _sandwich(back, by_W, half, turned)
    W_slope += turned
    return total


@inlined
def _sandwich(A: Array, middle: Array, half: Array, out: Array) -> None:
    """`out = A' middle A`."""
    product(middle, A, half)
    product(A.T, half, out)


@ordered
def _of_trend(spectrum: Spectrum, V: Array, W: Array, V_slope: Array, W_slope: Array) -> float:
    m = V.shape[0]
    work = np.empty((5, m, m))
    S, root, inverse, precision, slope = work[0], work[1], work[2], work[3], work[4]
    total = 0.0
    for node in range(spectrum.powers.size):
        power = spectrum.powers[node]
        count = spectrum.counts[node]
        for i in range(m):
            for j in range(m):
                S[i, j] = W[m + i, m + j] + power * (W[i, j] + power * V[i, j])
        if not cholesky(S, root):
            return np.nan
        invert_lower(root, inverse)
        product(inverse.T, inverse, precision)
        product(precision, spectrum.scatters[node], S)
        product(S, precision, slope)
        for i in range(m):
            total += count * math.log(inverse[i, i]) - 0.5 * S[i, i]
            for j in range(m):
                change = 0.5 * (slope[i, j] - count * precision[i, j])
                V_slope[i, j] += power**2 * change
                W_slope[i, j] += power * change
                W_slope[m + i, m + j] += change
    return total
