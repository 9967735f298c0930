"""A factor model's log likelihood with the factors integrated out, and its slopes, on 16 days at once.

The series go in one at a time, as in `factor_posterior.py`, which leaves f ~ N(M, C). By Fisher's identity each slope
is then a mean over f. For a series with loadings b, own variance v = exp(h) and error e = y - b @ M:

    slope in h[t] = ((e**2 + b @ C @ b) / v - 1) / 2,    slope in b = sum((e * M - C @ b) / v)

A factor is its own error. Days are independent, so their order does not matter here.
"""

import math
from dataclasses import dataclass

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.bundle import Bundle
from dynzoo.kernels.compiling.jit import inlined, lean
from dynzoo.kernels.compiling.simd import WIDTH, Lanes, above, load_wide, same_wide, store
from dynzoo.kernels.compiling.vector_math import exp, exponent, mantissa

# Rows of `Days.sums`. The product of the variances is MANTISSA * 2**EXPONENT.
MISFIT, MANTISSA, EXPONENT = range(3)


@dataclass(frozen=True, eq=False)
class Days(Bundle):
    """A factor without a path has variance 1."""

    y: Array  # (series, day), 0 where missing.
    seen: Array
    floor: Array  # For each series, a known variance that is added to exp(h).
    loadings: Array  # (series, factor + 1). The last column is the mean.
    h: Array  # (path, day)
    by_h: Array
    by_loadings: Array

    # Work space, whose last axis is the lanes.
    variances: Array  # (path,)
    M: Array  # (factor,)
    C: Array  # (factor, factor)
    cross: Array  # (factor,): C @ b.
    sums: Array
    loading_sums: Array  # (series, factor + 1)


@inlined
def _project(d: Days, i: int, day: int) -> tuple[Lanes, Lanes]:
    """Fill `cross` for series i. Returns its error, and the variance that the factors give it."""
    k = len(d.M)
    b = d.loadings[i]
    error = load_wide(d.y[i], day) - b[k]
    common = same_wide(0.0)
    for a in range(k):
        cross = same_wide(0.0)
        for c in range(k):
            cross += b[c] * load_wide(d.C, (a * k + c) * WIDTH)
        store(d.cross, a * WIDTH, cross)
        common += b[a] * cross
        error -= b[a] * load_wide(d.M, a * WIDTH)
    return error, above(common, 0.0)


@inlined
def _start_from_prior(d: Days, day: int) -> None:
    m = len(d.y)
    k = len(d.M)
    for i in range(len(d.h)):
        store(d.variances, i * WIDTH, exp(load_wide(d.h[i], day)))
    for a in range(k):
        store(d.M, a * WIDTH, same_wide(0.0))
        for c in range(k):
            store(d.C, (a * k + c) * WIDTH, same_wide(0.0))
        variance = load_wide(d.variances, (m + a) * WIDTH) if m + a < len(d.h) else same_wide(1.0)
        store(d.C, (a * k + a) * WIDTH, variance)


@inlined
def _put_in(d: Days, i: int, day: int) -> None:
    """The Kalman update by series i. Its density given the earlier series goes into the sums."""
    k = len(d.M)
    seen = load_wide(d.seen[i], day)
    error, common = _project(d, i, day)
    variance = common + load_wide(d.variances, i * WIDTH) + d.floor[i]
    gain = seen / variance
    for a in range(k):
        share = gain * load_wide(d.cross, a * WIDTH)
        store(d.M, a * WIDTH, load_wide(d.M, a * WIDTH) + share * error)
        for c in range(a + 1):
            covariance = load_wide(d.C, (a * k + c) * WIDTH) - share * load_wide(d.cross, c * WIDTH)
            store(d.C, (a * k + c) * WIDTH, covariance)
            store(d.C, (c * k + a) * WIDTH, covariance)
    product = load_wide(d.sums, MANTISSA * WIDTH) * (seen * variance + (1.0 - seen))
    store(d.sums, MISFIT * WIDTH, load_wide(d.sums, MISFIT * WIDTH) + gain * error * error)
    store(d.sums, EXPONENT * WIDTH, load_wide(d.sums, EXPONENT * WIDTH) + exponent(product))
    store(d.sums, MANTISSA * WIDTH, mantissa(product))


@inlined
def _series_slopes(d: Days, i: int, day: int) -> None:
    k = len(d.M)
    error, common = _project(d, i, day)
    own = load_wide(d.variances, i * WIDTH)
    weight = load_wide(d.seen[i], day) / (own + d.floor[i])
    store(d.by_h[i], day, 0.5 * own * weight * ((error * error + common) * weight - 1.0))
    sums = d.loading_sums[i]
    for a in range(k):
        slope = weight * (error * load_wide(d.M, a * WIDTH) - load_wide(d.cross, a * WIDTH))
        store(sums, a * WIDTH, load_wide(sums, a * WIDTH) + slope)
    store(sums, k * WIDTH, load_wide(sums, k * WIDTH) + weight * error)


@inlined
def _factor_slopes(d: Days, a: int, day: int) -> None:
    i = len(d.y) + a
    mean = load_wide(d.M, a * WIDTH)
    square = mean * mean + load_wide(d.C, (a * len(d.M) + a) * WIDTH)
    store(d.by_h[i], day, 0.5 * (square / load_wide(d.variances, i * WIDTH) - 1.0))


@lean
def log_likelihood(d: Days) -> float:
    """Up to a constant. It fills `by_h` and `by_loadings`."""
    m, columns = d.loadings.shape
    for row in range(len(d.sums)):
        store(d.sums, row * WIDTH, same_wide(1.0 if row == MANTISSA else 0.0))
    for row in range(m * columns):
        store(d.loading_sums, row * WIDTH, same_wide(0.0))
    for day in range(0, d.y.shape[1], WIDTH):
        _start_from_prior(d, day)
        for i in range(m):
            _put_in(d, i, day)
        for i in range(m):
            _series_slopes(d, i, day)
        for a in range(len(d.h) - m):
            _factor_slopes(d, a, day)
    for i in range(m):
        for a in range(columns):
            slope = 0.0
            for lane in range(WIDTH):
                slope += d.loading_sums[i, a, lane]
            d.by_loadings[i, a] = slope
    total = 0.0
    for lane in range(WIDTH):
        total += d.sums[MISFIT, lane] + math.log(d.sums[MANTISSA, lane]) + math.log(2.0) * d.sums[EXPONENT, lane]
    return -0.5 * total
