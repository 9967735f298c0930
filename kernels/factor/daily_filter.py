"""One day of the approximate factor filter. `daily_model.py` has its equations.

Given `f` and `s` the series are independent, so only those k + 1 numbers are sampled:

1. Find their mode by reweighted least squares, and place importance samples around it.
2. At each sample, sum over each log variance's five values. The mean weight is unbiased for the day's density.
3. The weights give the log variances' new moments, and one step of online EM (Cappé and Moulines 2009) for the
   loadings and the links. The tilts take a step up the slope of the day's log density.

Shapes: m series, k factors, n samples. Samples are the last axis, so that loops over them vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import allocating, allocating_inner, inlined
from dynzoo.kernels.factor.daily_algebra import cholesky, solve, weighted_gram
from dynzoo.kernels.factor.daily_model import (
    JUMP,
    MASSES,
    NODES,
    WILDEST_SHOCK,
    Day,
    LogVariances,
    Points,
    Settings,
    State,
    caution,
    factor_shapes,
    own_reaches,
    present_loadings,
)

MODE_STEPS = 5
"""The weights correct for a rough mode, so it need not converge."""
SCALE_INFORMATION = 0.28
"""What one shock tells of a log variance: nu / (2 nu + 6) for a Student-t, less a little for the doubt about `h`."""
SMALLEST_DENSITY = 1e-70
"""Four of these can be multiplied before a logarithm is needed. Only a move of 1e11 standard deviations reaches it."""
DOUBTFUL = 4.5
"""A squared t-statistic below this leaves a link in doubt."""


class _Shocks(NamedTuple):
    """The day's shocks as one regression, `target - design @ f`: first the series that are seen, then the factors."""

    target: Array
    design: Array
    mean: Array  # Of each log variance.
    variance: Array
    reach: Array
    skew: Array
    nu: Array
    seen: int


@allocating_inner
def _shocks(state: State, row: Array, seen: Array, settings: Settings, own_nus: Array) -> _Shocks:
    k = len(state.links)
    size = len(seen) + k
    nu = np.full(size, settings.factor_nu)
    shocks = _Shocks(
        np.zeros(size),
        np.empty((size, k)),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.zeros(size),
        nu,
        len(seen),
    )
    loadings = present_loadings(state)
    reaches = own_reaches(state)
    for at, i in enumerate(seen):
        shocks.target[at] = row[i]
        shocks.nu[at] = own_nus[i]
        shocks.reach[at] = reaches[i]
        shocks.mean[at] = state.own.mean[i]
        shocks.variance[at] = state.own.variance[i]
        for j in range(k):
            shocks.design[at, j] = loadings[i, j]
    reach, skew, centre = factor_shapes(state, settings)
    for j in range(k):
        at = len(seen) + j
        shocks.mean[at] = state.factor.mean[j]
        shocks.variance[at] = state.factor.variance[j]
        shocks.reach[at] = reach[j]
        shocks.skew[at] = skew[j]
        shocks.target[at] = -centre[j]
        for other in range(k):
            shocks.design[at, other] = state.links[j, other]
        shocks.design[at, j] = -1.0
    return shocks


@allocating_inner
def _propose(
    shocks: _Shocks, c: float, s_variance: float, points: Points, settings: Settings
) -> tuple[Array, Array, Array]:
    """Samples of f (k, n) and of s (n,) around their mode, and the log of s's prior density over the proposal's."""
    size, k = shocks.design.shape
    variances = np.exp(shocks.mean)
    weights = math.exp(-c) / variances
    curvatures = np.empty(size)
    s_precision = 1 / s_variance + SCALE_INFORMATION * shocks.reach[: shocks.seen].sum()
    s = c
    for _ in range(MODE_STEPS):
        root = cholesky(weighted_gram(shocks.design, weights))
        mode = solve(root, (weights * shocks.target) @ shocks.design)
        residuals = shocks.target - shocks.design @ mode
        slope = (c - s) / s_variance + k / 2  # Integrating f out gives back k of the shocks.
        for i in range(size):
            nu = shocks.nu[i]
            square = residuals[i] ** 2
            spread = (nu - 2) * variances[i] * math.exp(shocks.reach[i] * s) + square
            weights[i] = (nu + 1) / spread
            curvatures[i] = settings.narrowing * weights[i] * max(1 - settings.flattening * square / spread, 0.1)
            slope += shocks.reach[i] * (weights[i] * square - 1) / 2
        s += min(max(slope / s_precision, -1.0), 1.0)

    root = cholesky(weighted_gram(shocks.design, curvatures))
    n = len(points.log_density)
    f = points.values[:k].copy()
    log_height = math.log(s_precision) / 2
    for j in range(k - 1, -1, -1):
        log_height += math.log(root[j, j])
        for sample in range(n):
            f[j, sample] /= root[j, j]
        for i in range(j):
            for sample in range(n):
                f[i, sample] -= root[j, i] * f[j, sample]
        for sample in range(n):
            f[j, sample] += mode[j]
    scales = np.empty(n)
    log_weights = np.empty(n)
    for sample in range(n):
        scales[sample] = s + points.values[k, sample] / math.sqrt(s_precision)
        prior = -(math.log(2 * math.pi * s_variance) + (scales[sample] - c) ** 2 / s_variance) / 2
        log_weights[sample] = prior - log_height - points.log_density[sample]
    return f, scales, log_weights


@inlined
def _power(x: float, power: int) -> float:
    """For a power from 1 to 8, with no branch."""
    square = x * x
    fourth = square * square
    low = (x if power & 1 else 1.0) * (square if power & 2 else 1.0) * (fourth if power & 4 else 1.0)
    return fourth * fourth if power == 8 else low


@allocating_inner
def _sum_over_nodes(squares: Array, precisions: Array, power: int, product: Array, moments: Array) -> None:
    """Multiply `product` by one shock's density at each sample, up to a constant. The last node is a jump.

    `moments` (4, n) gets the posterior means of the node, of its square, of the shock's precision, and of a jump.
    """
    firsts, seconds, shock_precisions, jumps = moments[0], moments[1], moments[2], moments[3]
    for sample in range(len(squares)):
        closeness = 1 / (1 + precisions[0, len(NODES)] * squares[sample])
        total = jump = second = precisions[1, len(NODES)] * _power(closeness, power)  # A jump says nothing of h.
        precision = jump * precisions[0, len(NODES)] * closeness
        first = 0.0
        for q in range(len(NODES)):
            closeness = 1 / (1 + precisions[0, q] * squares[sample])
            mass = precisions[1, q] * _power(closeness, power) + SMALLEST_DENSITY
            total += mass
            first += mass * NODES[q]
            second += mass * NODES[q] ** 2
            precision += mass * precisions[0, q] * closeness
        product[sample] *= total
        share = 1 / total
        firsts[sample] = first * share
        seconds[sample] = second * share
        shock_precisions[sample] = precision * share
        jumps[sample] = jump * share


@allocating_inner
def _weigh(shocks: _Shocks, f: Array, scales: Array, log_weights: Array, settings: Settings) -> Array:
    """Add each sample's log density of all the shocks to `log_weights`. Returns their moments, (shock, 4, n)."""
    size = len(shocks.target)
    n = len(scales)
    fitted = shocks.design @ f
    moments = np.empty((size, 4, n))
    squares = np.empty(n)
    inverse_scales = np.empty(n)
    precisions = np.empty((2, len(NODES) + 1))  # Of each node, and its weight in the sum.
    product = np.ones(n)
    constant = 0.0
    for i in range(size):
        nu = shocks.nu[i]
        if i == 0 or shocks.reach[i] != shocks.reach[i - 1]:
            for sample in range(n):
                inverse_scales[sample] = math.exp(-shocks.reach[i] * scales[sample])
        constant += (
            math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - (math.log((nu - 2) * math.pi) + shocks.mean[i]) / 2
        )
        unit = math.exp(-shocks.mean[i]) / (nu - 2)
        jump_chance = settings.jump_chance if i < shocks.seen else 0.0
        precisions[0, len(NODES)] = unit / JUMP
        precisions[1, len(NODES)] = jump_chance / math.sqrt(JUMP)
        for q in range(len(NODES)):
            height = math.exp(-math.sqrt(shocks.variance[i]) * NODES[q] / 2)
            precisions[0, q] = unit * height**2
            precisions[1, q] = (1 - jump_chance) * MASSES[q] * height
        below = 1 / (1 + shocks.skew[i])
        above = 1 / (1 - shocks.skew[i])
        for sample in range(n):
            shock = shocks.target[i] - fitted[i, sample]
            squares[sample] = (shock * (below if shock < 0 else above)) ** 2 * inverse_scales[sample]
        _sum_over_nodes(squares, precisions, (nu + 1) // 2, product, moments[i])
        for sample in range(n):
            moments[i, 2, sample] *= (nu + 1) * inverse_scales[sample]
        if i % 4 == 3 or i == size - 1:
            for sample in range(n):
                log_weights[sample] += math.log(product[sample])
                product[sample] = 1.0
    reach = shocks.reach.sum()
    for sample in range(n):
        log_weights[sample] += constant - reach * scales[sample] / 2
    return moments


@allocating
def log_densities_by_freedom(
    squares: Array, variances: Array, freedoms: Array, widths: Array, jump_chance: float
) -> Array:
    """(shock, freedom), up to a constant. Each Student-t has its width for a variance, times that of a node or a jump.

    `variances` are those of the shocks' log variances.
    """
    heights = np.zeros((len(squares), len(freedoms)))
    for q in range(len(NODES) + 1):
        mass = (1 - jump_chance) * MASSES[q] if q < len(NODES) else jump_chance
        for i in range(len(squares)):
            scale = math.exp(math.sqrt(variances[i]) * NODES[q]) if q < len(NODES) else JUMP
            for j, nu in enumerate(freedoms):
                closeness = 1 / (1 + squares[i] / (scale * (nu - 2) * widths[j]))
                heights[i, j] += mass / math.sqrt(scale) * _power(closeness, (nu + 1) // 2)
    for j, nu in enumerate(freedoms):
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log((nu - 2) * widths[j]) / 2
        for i in range(len(squares)):
            heights[i, j] = constant + math.log(heights[i, j] + 1e-300)
    return heights


@allocating_inner
def _absorb(logs: LogVariances, i: int, first: float, second: float) -> tuple[float, float]:
    """Move one log variance to the posterior moments of its node. The bounds keep five nodes from a false certainty."""
    shift = math.sqrt(logs.variance[i]) * first
    kept = min(max(second - first**2, 0.2), 1.5)
    logs.mean[i] += shift
    logs.variance[i] *= kept
    return shift, 1 - kept


@allocating_inner
def _regress(coefficients: Array, gram: Array, cross: Array, learnt: Array, shrinkage: float) -> None:
    """One Gauss-Seidel sweep of the coefficients at `learnt`. Those that the data leave in doubt shrink most."""
    slopes = cross - gram @ coefficients
    for j in learnt:
        new = coefficients[j] + slopes[j] / gram[j, j]
        if shrinkage:
            new /= 1 + shrinkage / (DOUBTFUL + new**2 * gram[j, j])
        change = new - coefficients[j]
        coefficients[j] = new
        for other in range(len(slopes)):
            slopes[other] -= change * gram[j, other]


@allocating_inner
def _discount(sums: Array, rate: float, weight: float, new: Array) -> None:
    for at in range(len(new)):
        sums[at] = (1 - rate) * sums[at] + weight * new[at]


@allocating_inner
def _learn(
    state: State, shocks: _Shocks, seen: Array, f: Array, weights: Array, expected: Array, settings: Settings, day: Day
) -> None:
    """Update `h`, `g`, the loadings and the links from the weighted samples."""
    m, k = state.loadings.shape
    f_mean = f @ weights
    f_squares = weighted_gram(f.T.copy(), weights).reshape(k * k)
    residuals = shocks.target - shocks.design @ f_mean
    for at, i in enumerate(seen):
        first, second, precision, _ = expected[at]
        day.shift[i], day.gain[i] = _absorb(state.own, i, first, second)
        day.leaning[i] = residuals[at] * math.sqrt(precision)
        state.own.mean[i] -= settings.own_leverage * day.leaning[i]
        state.own.level[i] += settings.own_level_rate * (state.own.mean[i] - state.own.level[i])
        _discount(state.gram[i].reshape(k * k), settings.loading_rate, precision, f_squares)
        _discount(state.cross[i], settings.loading_rate, precision * shocks.target[at], f_mean)
        _regress(state.loadings[i], state.gram[i], state.cross[i], state.learnt, 0.0)
    for j in range(k):
        first, second, precision, _ = expected[len(seen) + j]
        day.shift[m + j], day.gain[m + j] = _absorb(state.factor, j, first, second)
        state.factor.level[j] += settings.factor_level_rate * (state.factor.mean[j] - state.factor.level[j])
        gram = state.link_gram[j]
        _discount(gram.reshape(k * k), settings.link_rate, precision, f_squares)
        _regress(state.links[j], gram, gram[j], np.arange(j), settings.link_shrinkage)


@allocating_inner
def _tilt(
    state: State, shocks: _Shocks, seen: Array, f: Array, weights: Array, precisions: Array, s: float, gain: float
) -> None:
    """Move the tilts on each market factor.

        tilts[i, j] += gain * damping[i] * E[residual[i] * x[j]] / (the variance of x[j])

    `damping` is about 1, and less for an outlier. That variance is the geometric mean of the day's and the usual one,
    so a rough day teaches more than a calm one, but does not drown the rest.
    """
    for j in np.flatnonzero(state.is_market):
        x = f[j] - state.links[j] @ f
        weighted = weights * x
        products = shocks.target * weighted.sum() - shocks.design @ (f @ weighted)
        variance = math.sqrt(math.exp(state.factor.level[j] + s) / precisions[len(seen) + j])
        step = gain / (variance + gain * (weighted @ x))  # However wild the day, it does not overshoot.
        for at, i in enumerate(seen):
            damping = precisions[at] * math.exp(shocks.mean[at] + shocks.reach[at] * s)
            state.tilts[i, j] += step * damping * products[at]


@allocating_inner
def _revert(logs: LogVariances, i: int, phi: float, sigma: float) -> None:
    logs.mean[i] = logs.level[i] + phi * (logs.mean[i] - logs.level[i])
    logs.variance[i] = phi**2 * logs.variance[i] + sigma**2


@allocating_inner
def _step(state: State, market_shock: float, settings: Settings) -> None:
    """Carry each log variance, and the tilts, on to the next day."""
    for i in range(len(state.floor)):
        _revert(state.own, i, settings.own_phi, settings.own_sigma)
        state.own.mean[i] = max(state.own.mean[i], state.floor[i])
        for j in range(len(state.links)):
            state.tilts[i, j] *= settings.tilt_phi
    for j in range(len(state.links)):
        if state.is_market[j]:
            _revert(state.factor, j, settings.market_phi, settings.factor_sigma if j else settings.market_sigma)
            state.factor.mean[j] += caution(state, settings) if j else 0.0
            state.factor.mean[j] -= settings.market_leverage * market_shock
        else:
            _revert(state.factor, j, settings.factor_phi, settings.factor_sigma)
    _revert(state.common, 0, settings.common_phi, settings.common_sigma)
    state.common.mean[0] -= settings.common_leverage * market_shock


@allocating_inner
def _draw_shocks(shocks: _Shocks, seen: Array, f: Array, s: float, day: Day) -> None:
    residuals = shocks.target - shocks.design @ f
    first_factor = len(day.shocks) - len(f)
    for at in range(len(residuals)):
        i = seen[at] if at < len(seen) else first_factor + at - len(seen)
        day.shocks[i] = residuals[at] * math.exp(-(shocks.mean[at] + shocks.reach[at] * s) / 2)


@allocating_inner
def _normalised(log_weights: Array) -> tuple[Array, float]:
    """The weights as shares, and the log of their mean."""
    highest = log_weights.max()
    weights = np.exp(log_weights - highest)
    total = weights.sum()
    return weights / total, highest + math.log(total / len(weights))


@allocating
def score_day(state: State, row: Array, points: Points, settings: Settings, own_nus: Array) -> float:
    """The log density that `take_day` would find for a row with some values. It changes nothing."""
    shocks = _shocks(state, row, np.flatnonzero(row == row), settings, own_nus)
    s_variance = state.common.variance[0] + settings.daily_sigma**2
    f, scales, log_weights = _propose(shocks, state.common.mean[0], s_variance, points, settings)
    _weigh(shocks, f, scales, log_weights, settings)
    return _normalised(log_weights)[1]


@allocating
def take_day(state: State, row: Array, points: Points, settings: Settings, own_nus: Array, pick: float) -> Day:
    """Take in one `row` (m,), in which NaN is a gap. `pick`, between 0 and 1, chooses the draw of the shocks."""
    m, k = state.loadings.shape
    seen = np.flatnonzero(row == row)
    variance = np.concatenate((state.own.variance, state.factor.variance, state.common.variance))
    size = m + k + 1
    day = Day(variance, np.zeros(size), np.zeros(size), np.zeros(size), np.full(m + k, np.nan), 0.0, 0.0)
    if not seen.size:
        _step(state, 0.0, settings)
        return day
    c = state.common.mean[0]
    c_variance = state.common.variance[0]
    s_variance = c_variance + settings.daily_sigma**2
    shocks = _shocks(state, row, seen, settings, own_nus)
    f, scales, log_weights = _propose(shocks, c, s_variance, points, settings)
    moments = _weigh(shocks, f, scales, log_weights, settings)
    weights, density = _normalised(log_weights)

    market_shock = (weights @ f[0]) * math.exp(-(state.factor.mean[0] + settings.market_reach * c) / 2)
    market_shock = min(max(market_shock, -WILDEST_SHOCK), WILDEST_SHOCK)
    drawn = np.searchsorted(np.cumsum(weights[:-1]), pick)
    _draw_shocks(shocks, seen, f[:, drawn].copy(), scales[drawn], day)
    expected = (moments.reshape(-1, len(weights)) @ weights).reshape(-1, 4)
    s_mean = float(weights @ scales)
    _tilt(state, shocks, seen, f, weights, expected[:, 2], s_mean, settings.tilt_gain)
    _learn(state, shocks, seen, f, weights, expected, settings, day)

    gain = c_variance / s_variance
    state.common.mean[0] = c + gain * (s_mean - c)
    state.common.variance[0] = (1 - gain) * c_variance + gain**2 * (weights @ (scales - s_mean) ** 2)
    state.common.level[0] += settings.common_level_rate * (state.common.mean[0] - state.common.level[0])
    day.shift[-1] = state.common.mean[0] - c
    day.gain[-1] = 1 - state.common.variance[0] / c_variance
    day.leaning[m:] = market_shock
    _step(state, market_shock, settings)
    return Day(variance, day.shift, day.gain, day.leaning, day.shocks, expected[:, 3].sum(), density)
