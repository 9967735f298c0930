"""The prior mean of one path's likelihood, over its value at the present path, by a filter on a grid (Kitagawa 1987).

Given the other paths, its likelihood on each day is that of `r[t] ~ N(0, exp(h[t]) + extra[t])`. The ratio is

    exp(surprise * (1 - shrink)) * sqrt(shrink)

`shrink` is the present whole variance over the new one, and `surprise` is half of `r[t]**2` over the present one.
The grid runs in SIMD lanes, in single precision.
"""

import math

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling import simd
from dynzoo.kernels.compiling.jit import NO, any_int, kernel, ordered
from dynzoo.kernels.compiling.simd import WIDTH, load, repeat, same, store
from dynzoo.kernels.factor import factor_posterior
from dynzoo.kernels.factor.factor_posterior import SPARE, Panel
from dynzoo.kernels.volatility.log_variance import EXTRA, RESIDUAL, SEEN, H
from dynzoo.kernels.volatility.paths import Paths

POINTS = 3 * WIDTH
TINY = 1e-15
"""Added to each chance and each likelihood, so that no product of the two is lost."""
LOG2_E = 1.0 / math.log(2.0)


@kernel
def add_likelihoods(panel: Panel, paths: Paths, registers: Array, daily: Array) -> None:
    """`rebuild`, which also adds each day's log likelihood to `daily`."""
    factor_posterior.take_all_out(panel, paths)
    for i in range(panel.y.shape[0]):
        factor_posterior.put_in(panel, paths, registers, i)
        factor_posterior.projected_density(panel, paths.record[i, SEEN], 1.0)
        for t in range(daily.size):
            daily[t] -= 0.5 * paths.record[i, SEEN, t] * panel.work[SPARE, t]


@kernel
def expose_each(panel: Panel, paths: Paths, registers: Array) -> None:
    """After `rebuild`: give each path its `r` and `extra`."""
    for j in range(panel.C.shape[0]):
        factor_posterior.expose_factor(panel, paths, j)
    for i in range(panel.y.shape[0]):
        if not factor_posterior.subtract(panel, paths, registers, i):
            factor_posterior.rebuild(panel, paths, registers, any_int(i), NO)
        factor_posterior.expose_series(panel, paths, registers, i)
        factor_posterior.put_back(panel, paths, i)


@ordered
def add_gains(record: Array, grid: Array, first: Array, steps: Array, daily: Array) -> None:
    """`first` holds the chances of the `grid`'s rising points, and `steps[a, b]` that of a step from a to b."""
    variances = np.exp(grid - grid[-1]).astype(np.float32)
    weights = first.copy()
    top = math.exp(grid[-1])
    for t in range(daily.size):
        precision = record[SEEN, t] / (math.exp(record[H, t]) + record[EXTRA, t])
        surprise = 0.5 * record[RESIDUAL, t] ** 2 * precision
        slope = min(top * precision, 1e30)
        rest = max(record[EXTRA, t] * precision, 1e-12) + (1.0 - record[SEEN, t])
        least = 1.0 / (rest + slope)  # Of `shrink`. Taking it out keeps the exponential in range.
        mass = same(0.0)
        for start in range(0, POINTS, WIDTH):
            shrink = 1.0 / (rest + slope * load(variances, start))
            likelihood = simd.half_to_the(LOG2_E * surprise * simd.above(shrink - least, 0.0)) * simd.sqrt(shrink)
            weighted = load(weights, start) * (likelihood + TINY)
            store(weights, start, weighted)
            mass += weighted
        whole = simd.total(mass)
        daily[t] += math.log(whole) + surprise * (1.0 - least)
        for start in range(0, POINTS, WIDTH):
            store(weights, start, load(weights, start) / whole + TINY)
        low = middle = high = same(0.0)
        for a in range(POINTS):
            weight = repeat(weights, a)
            low += weight * load(steps, a * POINTS)
            middle += weight * load(steps, a * POINTS + WIDTH)
            high += weight * load(steps, a * POINTS + 2 * WIDTH)
        store(weights, 0, low)
        store(weights, WIDTH, middle)
        store(weights, 2 * WIDTH, high)
