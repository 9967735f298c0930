"""The moves of the heavy-tailed factor model: first given the factors, and then with the factors integrated out.

Given the factors each path is a univariate model, which `given` holds. Given instead the mixing variables, the common
scale s and the factors' log variances, the model is Gaussian:

    y[i, t] = loadings[i] @ f[:, t] + N(0, exp(h[i, t] + offsets[i, t]))
    f[j, t] ~ N(centres[j, t], exp(h[m + j, t] + offsets[m + j, t]))

Leverage gives the centres. An observed factor comes after the latent ones, and is its centre with no variance.
`offsets` is (path, time), and `centres` is (factor, time). Between moves the log variances are those in `paths`.
"""

import math

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import any_int, inner, kernel
from dynzoo.kernels.compiling.vector_math import exp, log
from dynzoo.kernels.factor import factor_posterior, loadings
from dynzoo.kernels.factor.factor_posterior import WEIGHT, Panel, add_to, fill, variances
from dynzoo.kernels.factor.loadings import ColumnPriors
from dynzoo.kernels.factor.sweep import Moves, move_own
from dynzoo.kernels.mcmc import metropolis
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.numerics.normals import fill_gamma
from dynzoo.kernels.volatility import joint_lanes, log_variance, student_t
from dynzoo.kernels.volatility import sweep as volatility_sweep
from dynzoo.kernels.volatility.log_variance import EXTRA, MIXING, RESIDUAL, SEEN, STUDENT, H, copy
from dynzoo.kernels.volatility.paths import Paths, process

LANE_MOVES = 2
"""For each move of the path in blocks."""
RESCALINGS = 8
"""Of a column of loadings in a sweep. The last flips its sign."""


@kernel
def expose(panel: Panel, paths: Paths, given: Paths, registers: Array, s: Array, first: int, end: int) -> None:
    """Give the paths from `first` up to `end` their data: a series' errors over exp(s / 2), or a factor."""
    m, n = panel.y.shape
    shrink = panel.work[WEIGHT]
    variances(s, -0.5, shrink)
    for i in range(first, end):
        residual = given.record[i, RESIDUAL]
        seen = given.record[i, SEEN]
        copy(paths.record[i, H], given.record[i, H], n)
        if i < m:
            copy(paths.record[i, SEEN], seen, n)
            factor_posterior.errors_of(panel, registers, i, panel.f, residual)
            for t in range(n):
                residual[t] *= seen[t] * shrink[t]
        else:
            fill(seen[:n], 1.0)
            copy(panel.f[i - m], given.y[i], n)


@kernel
def log_density(given: Paths, registers: Array, first: int, end: int) -> float:
    """After `expose`: of these paths, their mixing variables and their data, up to a constant."""
    total = 0.0
    for i in range(first, end):
        p = process(given, i, registers)
        record = given.record[i]
        if not log_variance.is_valid(p):
            return -np.inf
        if given.mixed[i]:
            total += student_t.log_density(p, record)
        total += log_variance.log_prior(p, record[H])
        total += log_variance.log_likelihood(p, record, record[H], given.scratch[0])
    return total


@inner
def _move_path(given: Paths, i: int, registers: Array, rate: float, rng: np.random.Generator) -> float:
    volatility_sweep.move_mixing(given, i, registers, rng)
    return volatility_sweep.move_path(given, i, registers, rate, rng)


@inner
def _fit_sites(given: Paths, i: int, registers: Array) -> None:
    """At path i's desk, which other paths may have used since its own move."""
    log_variance.fit_sites(process(given, i, registers), given.record[i], given.scratch[given.desk[i]])


@kernel
def move_given_factors(
    given: Paths, blocks: Blocks, in_lanes: Array, repeats: Array, rate: float, rng: np.random.Generator
) -> tuple[float, float]:
    """After `expose`: every path, and each block of parameters `repeats` times with its paths.

    `in_lanes` marks the blocks that `joint_lanes` serves. Returns the acceptance rates of paths and of parameters.
    """
    by_path = 0.0
    by_block = 0.0
    for i in range(given.kind.size):
        by_path += _move_path(given, i, blocks.registers, rate, rng)
        for b in range(blocks.size.size):
            which = metropolis.paths_of(blocks, b)
            if i != (which[-1] if which.size else 0):  # It waits for the last of its paths.
                continue
            for done in range(repeats[b]):
                if done > 0:
                    for path in which:
                        _move_path(given, path, blocks.registers, rate, rng)
                if in_lanes[b]:
                    _fit_sites(given, i, blocks.registers)
                    for _ in range(LANE_MOVES):
                        by_block += joint_lanes.move(given, blocks, b, rate, rng) / (LANE_MOVES * repeats[b])
                else:
                    moves = any_int(volatility_sweep.JOINT_MOVES)
                    by_block += volatility_sweep.move_jointly(given, blocks, b, moves, rate, rng) / repeats[b]
    return by_path / given.kind.size, by_block / max(blocks.size.size, 1)


@inner
def _column_density(panel: Panel, paths: Paths, given: Paths, priors: ColumnPriors, s: Array, j: int) -> float:
    """All that changes when column j is scaled against its factor. The data notice only where a loading is pinned."""
    row = panel.y.shape[0] + j
    first = 0 if loadings.is_pinned(panel, priors.registers, j) else row
    prior = loadings.column_log_prior(priors, j)
    expose(panel, paths, given, priors.registers, s, first, row + 1)
    return prior + log_density(given, priors.registers, first, row + 1)


@kernel
def rescale(
    panel: Panel, paths: Paths, given: Paths, priors: ColumnPriors, s: Array, rate: float, rng: np.random.Generator
) -> None:
    """As `loadings.rescale`, for each column, but given the factors."""
    for j in range(panel.step.size):
        current = _column_density(panel, paths, given, priors, s, j)
        for attempt in range(RESCALINGS):
            factor = loadings.propose_scale(panel, paths, priors.registers, j, attempt == RESCALINGS - 1, rng)
            proposed = _column_density(panel, paths, given, priors, s, j)
            gain = proposed - current - s.size * math.log(abs(factor))  # The factor's share of the determinant.
            if loadings.decide_scale(panel, paths, priors.registers, j, factor, gain, rate, rng):
                current = proposed
        loadings.column_log_prior(priors, j)


@kernel
def draw_offsets(
    panel: Panel, given: Paths, registers: Array, s: Array, offsets: Array, centres: Array, rng: np.random.Generator
) -> None:
    """After `expose`: draw the series' mixing variables, and fill the Gaussian model's `offsets` and `centres`.

    A series' mixing variable is `(nu - 2 + error**2) / chi-square(nu + 1)`, for an error in units of its scale.
    """
    m, n = panel.y.shape
    for i in range(given.kind.size):
        p = process(given, i, registers)
        h = given.record[i, H]
        offset = offsets[i]
        if i >= m + panel.step.size:
            copy(panel.f[i - m], centres[i - m], n)
        elif i >= m:
            x = given.record[i, MIXING]
            centre = centres[i - m]
            log_share = math.log1p(-(p.rho**2))
            for t in range(n - 1):
                eta = (h[t + 1] - p.mu - p.phi * (h[t] - p.mu)) / p.sigma
                centre[t] = p.rho * eta * exp(0.5 * (h[t] + x[t]))
                offset[t] = x[t] + log_share
            centre[n - 1] = 0.0
            offset[n - 1] = x[n - 1]
        elif p.kind == STUDENT:  # On a missing day nothing reads the offset.
            r = given.record[i, RESIDUAL]
            fill_gamma(offset, 0.5 * (p.nu + 1.0), given.scratch[0, :2], rng)
            for t in range(n):
                offset[t] = s[t] + log(0.5 * (p.nu - 2.0 + r[t] * r[t] * exp(-h[t])) / offset[t])
        else:
            copy(s, offset, n)


@inner
def _rebuild(panel: Panel, paths: Paths, registers: Array, centres: Array, without: int) -> None:
    factor_posterior.take_all_out(panel, paths)
    for a in range(len(centres)):
        add_to(panel.M[a], 1.0, centres[a])
        if a >= panel.step.size:
            fill(panel.C[a, a], 0.0)
    for i in range(panel.y.shape[0]):
        if i != without:
            factor_posterior.put_in(panel, paths, registers, i)


@inner
def _divide_out(record: Array, offset: Array) -> None:
    """Take the offset out of a path, and out of what the other series leave unexplained."""
    for t in range(offset.size):
        shrink = exp(-0.5 * offset[t])
        record[H, t] -= offset[t]
        record[RESIDUAL, t] *= shrink
        record[EXTRA, t] *= shrink * shrink


@kernel
def _move_series(
    panel: Panel,
    paths: Paths,
    own: Blocks,
    rows: Blocks,
    leads: Array,
    offsets: Array,
    centres: Array,
    rate: float,
    rng: np.random.Generator,
) -> None:
    m, n = panel.y.shape
    _rebuild(panel, paths, own.registers, centres, any_int(-1))
    for i in range(m):
        if not factor_posterior.subtract(panel, paths, own.registers, i):
            _rebuild(panel, paths, own.registers, centres, i)
        for b in range(rows.size.size):
            if rows.paths[b] == i:
                loadings.move_row(panel, paths, rows, b, i, rate, rng)
        factor_posterior.expose_series(panel, paths, own.registers, i)
        if leads[i]:
            _divide_out(paths.record[i], offsets[i])
            move_own(paths, own, i, any_int(1), rate, rng)
            add_to(paths.record[i, H, :n], 1.0, offsets[i])
        factor_posterior.put_back(panel, paths, i)


def move_with_factors_integrated_out(
    panel: Panel,
    paths: Paths,
    moves: Moves,
    leads: Array,
    offsets: Array,
    centres: Array,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Move each series' loadings, and the path of each that `leads`. Then draw the factors, and shear the loadings."""
    log_variances = paths.record[:, H, : offsets.shape[1]]
    log_variances += offsets  # The kernels of the plain model then see the whole variances.
    _move_series(panel, paths, moves.own, moves.rows, leads, offsets, centres, rate, rng)
    factor_posterior.draw_factors(panel, rng)
    loadings.shear_all(panel, paths, moves.columns, centres, rng)
    log_variances -= offsets
