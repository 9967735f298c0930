"""Moves of a factor model's loadings: a row by Fisher scoring, and columns along the likelihood's ridges.

    row:      x' = x + part * inv(I) @ score + sqrt(part * (2 - part)) * N(0, inv(I))    (Adler 1981)
    rescale:  loadings[:, j] *= c,    factor_h[j] -= 2 log|c|    (Kastner, Fruehwirth-Schnatter and Lopes 2017)
    shear:    loadings[:, a] += c * loadings[:, b],    f[b] -= c * f[a]

x holds one series' loadings, mean and mu, and I is their Fisher information. The last two moves leave `loadings @ f`
as it was. Each is accepted by Metropolis-Hastings. Loadings are (series, factor + 1), and `f` is (factor + 1, time).
"""

import math
from dataclasses import dataclass

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.bundle import Bundle
from dynzoo.kernels.compiling.jit import NO, YES, allocating_inner, any_int, inlined, inner, kernel
from dynzoo.kernels.factor import correlated_volatility
from dynzoo.kernels.factor.factor_posterior import (
    COMMON,
    CROSS,
    ERROR,
    GAIN,
    OWN,
    SPARE,
    WEIGHT,
    Panel,
    add_to,
    errors_of,
    fill,
    project,
    projected_density,
    rebuild,
    variances,
    weighted_sum,
)
from dynzoo.kernels.mcmc import autodiff, metropolis
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.numerics.matrices import cholesky, invert_lower
from dynzoo.kernels.numerics.normals import exponential, normal, uniform
from dynzoo.kernels.volatility.log_variance import SEEN, H
from dynzoo.kernels.volatility.paths import Paths

OVERSHOOT = 1.6
"""Of a Newton step. Near the mode it pays to step past it."""
OVERSHOOT_SHARE = 0.85
"""The other moves take a part of a step, since far from the mode only that can be reversed."""
SHEAR_OVERSHOOT = 1.7
"""Two opposite shears make a rotation, which the data hardly notice. Steps that overshoot follow it faster."""
MOST_SHEARS = 48
MOST_SHEAR_ROUNDS = 8
"""Every pair of columns is sheared in each round. Rounds are repeated within these limits."""
LARGE_CLIMB = 10.0
"""A gain in log density that tuning takes even if the way back is unlikely."""
RESCALE_ACCEPTANCE = 0.4
"""Near the best for a random walk in one dimension."""


@dataclass(frozen=True, eq=False)
class ColumnPriors(Bundle):
    """The parts of the tape that each column's free loadings reach, with its factor's level."""

    registers: Array
    program: Array
    terms: Array
    edges: Array  # `edges[j : j + 2]` bounds column j's part of `program` and of `terms`.


@inner
def column_log_prior(priors: ColumnPriors, j: int) -> float:
    """Bring the registers up to date with column j, and sum the prior terms that it reaches."""
    start = priors.edges[j]
    end = priors.edges[j + 1]
    return autodiff.run(priors.program[start[0] : end[0]], priors.terms[start[1] : end[1]], priors.registers)


@inlined
def _set_symmetric(matrix: Array, a: int, b: int, value: float) -> None:
    matrix[a, b] = value
    matrix[b, a] = value


@inner
def _times(vector: Array, matrix: Array, out: Array) -> None:
    """`out = vector @ matrix`."""
    fill(out, 0.0)
    for a in range(vector.size):
        add_to(out, vector[a], matrix[a])


@inner
def _score_and_information(
    panel: Panel, seen: Array, boost: float, columns: int, score: Array, information: Array
) -> None:
    """After `project`: fill the score and Fisher information of (k loadings, the mean, a shift of the log variance).

    y[t] ~ N(m[t], s[t]) given the other series
    m = loadings @ factor_means + mean
    s = loadings @ C @ loadings + boost * own_variance,    boost = exp(shift)

    score[a]          = sum(dm[a] * error / s  +  ds[a] * misfit / (2 s)),    misfit = error**2 / s - 1
    information[a, b] = sum(dm[a] * dm[b] / s  +  ds[a] * ds[b] / (2 s**2))

                 dm                 ds
    loading a    factor_means[a]    2 cross[a], where cross = C @ loadings
    mean         1                  0
    shift        0                  boost * own_variance

    Only the first so many `columns` of loadings are filled in.
    """
    k = panel.C.shape[0]
    mean = k
    shift = k + 1
    factor_means = panel.M
    ones = panel.M[k]
    error = panel.work[ERROR]
    common = panel.work[COMMON]
    own_variance = panel.work[OWN]
    cross = panel.work[CROSS:]

    weight = panel.work[WEIGHT]
    weight_squared = panel.work[GAIN]
    misfit = panel.work[SPARE]
    for t in range(error.size):
        weight[t] = seen[t] / (common[t] + boost * own_variance[t])
    for t in range(error.size):
        weight_squared[t] = weight[t] * weight[t]
        misfit[t] = error[t] * error[t] * weight[t] - 1.0

    for a in range(columns):
        score[a] = weighted_sum(weight, factor_means[a], error) + weighted_sum(weight, cross[a], misfit)
    score[mean] = weighted_sum(weight, ones, error)
    score[shift] = 0.5 * boost * weighted_sum(weight, own_variance, misfit)

    for a in range(columns):
        for b in range(a + 1):
            through_mean = weighted_sum(weight, factor_means[a], factor_means[b])
            through_variance = 2.0 * weighted_sum(weight_squared, cross[a], cross[b])
            _set_symmetric(information, a, b, through_mean + through_variance)
        _set_symmetric(information, mean, a, weighted_sum(weight, ones, factor_means[a]))
        _set_symmetric(information, shift, a, boost * weighted_sum(weight_squared, own_variance, cross[a]))
    _set_symmetric(information, shift, mean, 0.0)
    information[mean, mean] = weighted_sum(weight, ones, ones)
    information[shift, shift] = 0.5 * boost * boost * weighted_sum(weight_squared, own_variance, own_variance)

    # Where the data cannot see the level, this keeps its steps modest.
    information[shift, shift] += 1.0


@allocating_inner
def _newton(panel: Panel, paths: Paths, blocks: Blocks, b: int, i: int, level: float, out: Array) -> float:
    """The log density, with series i's path shifted by as much as its mu is from `level`.

    `out` gets the Newton step in block b's entries, and the Cholesky factor of their precision and its inverse. The
    map from entries to loadings and the prior are any that the tape holds, so their slopes are finite differences.
    """
    registers = blocks.registers
    size = blocks.size[b]
    k = panel.C.shape[0]
    mu = paths.parameters[i, 0]
    prior = metropolis.log_prior(blocks, b)
    boost = math.exp(registers[mu] - level)
    slope = np.zeros(k + 2)
    information = np.zeros((k + 2, k + 2))
    project(panel, registers, i)
    density = prior + projected_density(panel, paths.record[i, SEEN], boost)
    jacobian = np.zeros((k + 2, size))
    precision = np.zeros((size, size))
    gradient = np.zeros(size)
    for e in range(size):
        entry = blocks.entries[b, e]
        step = 1e-3 * blocks.root[b, e, e]
        value = registers[entry]
        bend = 0.0
        for sign in (-1.0, 1.0):
            registers[entry] = value + sign * step
            change = metropolis.log_prior(blocks, b) - prior
            gradient[e] += sign * change / (2.0 * step)
            bend -= change / step**2
            for a in range(k + 2):
                jacobian[a, e] += sign * registers[panel.loadings[i, a] if a <= k else mu]
        for a in range(k + 2):
            jacobian[a, e] /= 2.0 * step
        registers[entry] = value
        precision[e, e] = max(abs(bend), 0.01 / blocks.root[b, e, e] ** 2)
    metropolis.log_prior(blocks, b)
    columns = 0
    for a in range(k):
        for e in range(size):
            columns = a + 1 if jacobian[a, e] != 0.0 else columns
    _score_and_information(panel, paths.record[i, SEEN], boost, columns, slope, information)
    spread = np.empty(size)
    for a in range(k + 2):  # The chain rule: gradient += J' slope, and precision += J' information J.
        add_to(gradient, slope[a], jacobian[a])
        _times(information[a], jacobian, spread)
        for e in range(size):
            add_to(precision[e], jacobian[a, e], spread)
    cholesky(precision, out[1])
    invert_lower(out[1], out[2])
    for e in range(size):
        spread[e] = 0.0
        for other in range(size):
            spread[e] += out[2, e, other] * gradient[other]
    _times(spread, out[2], out[0, 0])
    return density


@allocating_inner
def move_row(panel: Panel, paths: Paths, blocks: Blocks, b: int, i: int, rate: float, rng: np.random.Generator) -> None:
    """With series i out: move its loadings, its mean and its mu, which carries its path along."""
    registers = blocks.registers
    size = blocks.size[b]
    h = paths.record[i, H]
    level = registers[paths.parameters[i, 0]]
    here = np.empty((3, size, size))
    there = np.empty((3, size, size))
    variances(h, 1.0, panel.work[OWN])
    before = _newton(panel, paths, blocks, b, i, level, here)
    part = OVERSHOOT if uniform(rng) < OVERSHOOT_SHARE else uniform(rng) ** 2
    spread = math.sqrt(part * (2.0 - part))
    saved = np.empty(size)
    white = np.empty(size)
    move = np.empty(size)
    for e in range(size):
        white[e] = normal(rng)
    _times(white, here[2], move)
    for e in range(size):
        saved[e] = registers[blocks.entries[b, e]]
        move[e] = part * here[0, 0, e] + spread * move[e]
        registers[blocks.entries[b, e]] += move[e]
    gain = _newton(panel, paths, blocks, b, i, level, there) - before
    log_ratio = 0.0
    for e in range(size):
        log_ratio += 0.5 * white[e] ** 2 + np.log(there[1, e, e] / here[1, e, e])
        move[e] = (move[e] + part * there[0, 0, e]) / spread
    _times(move, there[1], white)
    for e in range(size):
        log_ratio -= 0.5 * white[e] ** 2
    # Tuning draws are thrown away, so there a large climb need not be reversible.
    if gain + log_ratio > -exponential(rng) or (rate > 0.0 and gain > LARGE_CLIMB):
        add_to(h[: panel.y.shape[1]], registers[paths.parameters[i, 0]] - level, panel.M[-1])
    else:
        metropolis.put(blocks, b, saved)


@inner
def _scale_column(panel: Panel, paths: Paths, registers: Array, j: int, factor: float) -> None:
    m, n = panel.y.shape
    for i in range(m):
        if panel.direct[i, j]:
            registers[panel.loadings[i, j]] *= factor
    add_to(paths.record[m + j, H, :n], -2.0 * math.log(abs(factor)), panel.M[-1])
    if panel.level[j] >= 0:
        registers[panel.level[j]] -= 2.0 * math.log(abs(factor))
    f = panel.f[j]
    for t in range(n):
        f[t] /= factor


@inner
def is_pinned(panel: Panel, registers: Array, j: int) -> bool:
    """Whether column j has a fixed loading other than 0, as under a unit diagonal."""
    pinned = NO
    for i in range(panel.y.shape[0]):
        pinned |= not panel.direct[i, j] and registers[panel.loadings[i, j]] != 0.0
    return pinned


@inner
def propose_scale(panel: Panel, paths: Paths, registers: Array, j: int, flip: bool, rng: np.random.Generator) -> float:
    """Scale column j against its factor, or `flip` the signs of both. Returns the multiplier."""
    factor = -1.0 if flip else math.exp(panel.step[j] * normal(rng))
    _scale_column(panel, paths, registers, j, factor)
    return factor


@inner
def decide_scale(
    panel: Panel,
    paths: Paths,
    registers: Array,
    j: int,
    factor: float,
    gain: float,
    rate: float,
    rng: np.random.Generator,
) -> bool:
    """Accept or undo it. `gain` is in the log density. The free loadings' share of the determinant is added here."""
    count = 0
    for i in range(panel.y.shape[0]):
        count += panel.direct[i, j]
    accepted = gain + count * math.log(abs(factor)) > -exponential(rng)
    if factor > 0.0:
        panel.step[j] *= math.exp(0.5 * rate * (accepted - RESCALE_ACCEPTANCE))
    elif abs(gain) < 1e-9:  # Nothing can tell the flip from its mirror image. Without it, signs stay readable.
        accepted = NO
    if not accepted:
        _scale_column(panel, paths, registers, j, 1.0 / factor)
    return accepted


@inner
def _column_density(panel: Panel, paths: Paths, priors: ColumnPriors, j: int, pinned: bool) -> float:
    total = column_log_prior(priors, j) + correlated_volatility.log_prior(panel, paths, priors.registers)
    return total + rebuild(panel, paths, priors.registers, any_int(-1), YES) if pinned else total


@kernel
def rescale(panel: Panel, paths: Paths, priors: ColumnPriors, j: int, rate: float, rng: np.random.Generator) -> None:
    """Scale column j against its factor's log variance: deep interweaving (Kastner and others 2017).

    The likelihood notices only where a loading is pinned.
    """
    registers = priors.registers
    pinned = is_pinned(panel, registers, j)
    current = _column_density(panel, paths, priors, j, pinned)
    attempts = 3 if pinned else 6
    for attempt in range(attempts):
        factor = propose_scale(panel, paths, registers, j, attempt == attempts - 1, rng)
        proposed = _column_density(panel, paths, priors, j, pinned)
        if decide_scale(panel, paths, registers, j, factor, proposed - current, rate, rng):
            current = proposed
    column_log_prior(priors, j)


@inner
def _shear_column(panel: Panel, registers: Array, a: int, b: int, amount: float) -> None:
    for i in range(panel.y.shape[0]):
        if panel.direct[i, a]:
            registers[panel.loadings[i, a]] += amount * registers[panel.loadings[i, b]]


@inner
def _shear(
    panel: Panel,
    paths: Paths,
    priors: ColumnPriors,
    a: int,
    b: int,
    centre: Array,
    prior: float,
    rng: np.random.Generator,
) -> float:
    """Given the factors: add some of column b to column a, and take as much of factor a from factor b.

    `centre` is factor b's prior mean, and the row CROSS + b its precision.
    It takes column a's log `prior`, and returns the new one.
    """
    registers = priors.registers
    m = panel.y.shape[0]
    weight = panel.work[WEIGHT]
    error = panel.work[ERROR]
    f = panel.f
    of_factor = panel.work[CROSS + b]
    precision = weighted_sum(of_factor, f[a], f[a])
    linear = weighted_sum(of_factor, f[a], f[b]) - weighted_sum(of_factor, f[a], centre)
    for i in range(m):
        if registers[panel.loadings[i, b]] != 0.0 and not panel.direct[i, a]:  # It cannot follow, so its errors change.
            loading = registers[panel.loadings[i, b]]
            seen = paths.record[i, SEEN]
            errors_of(panel, registers, i, f, error)
            variances(paths.record[i, H], 1.0, weight)
            for t in range(weight.size):
                weight[t] = seen[t] / (weight[t] + panel.floor[i])
            precision += loading**2 * weighted_sum(weight, f[a], f[a])
            linear -= loading * weighted_sum(weight, f[a], error)
    part = SHEAR_OVERSHOOT if a < panel.step.size else 1.0
    amount = part * linear / precision + math.sqrt(part * (2.0 - part) / precision) * normal(rng)
    if not np.isfinite(amount):
        return prior
    _shear_column(panel, registers, a, b, amount)
    proposed = column_log_prior(priors, a)
    if proposed - prior > -exponential(rng):
        add_to(f[b], -amount, f[a])
        return proposed
    _shear_column(panel, registers, a, b, -amount)
    return column_log_prior(priors, a)


@kernel
def shear_all(panel: Panel, paths: Paths, priors: ColumnPriors, centres: Array, rng: np.random.Generator) -> None:
    """Each column that has a free entry, by each other factor. `centres` holds the factors' prior means."""
    k = panel.step.size
    pairs = k * (k - 1)
    for b in range(k):
        variances(paths.record[panel.y.shape[0] + b, H], -1.0, panel.work[CROSS + b])
    for _ in range(max(min(MOST_SHEARS // pairs, MOST_SHEAR_ROUNDS), 1) if pairs else 1):
        for a in range(panel.direct.shape[1]):
            is_free = False
            for i in range(panel.direct.shape[0]):
                is_free |= panel.direct[i, a]
            prior = column_log_prior(priors, a)
            for b in range(k):
                if is_free and a != b:
                    prior = _shear(panel, paths, priors, a, b, centres[b], prior, rng)
