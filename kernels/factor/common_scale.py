"""Moves of the log scale s that all series' own variances share, and of its autoregression c.

    s[t] ~ N(c[t], daily_sigma**2),    c[t + 1] = phi * c[t] + sigma * eta[t]
    log p(errors[:, t] | s[t]) = -sum(seen * s[t] + (nu + 1) * log(1 + squares * exp(-s[t]) / (nu - 2))) / 2

`squares` holds each error's square over its exp(h). Under normal errors the last term is `squares * exp(-s[t])`.

A day's likelihood pools the series, so it is nearly normal in s. Its second-order expansion, the day's *site*, makes
the model Gaussian, as in `common_path.py`. Both paths are turned into white noise under that model, and rebuilt from it
as the parameters move. The exact likelihood decides.

The series are the first paths of `given`, whose residuals are the errors over exp(s / 2).
"""

import math
from dataclasses import dataclass

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.bundle import Bundle
from dynzoo.kernels.compiling.jit import allocating_inner, inner, kernel
from dynzoo.kernels.compiling.vector_math import exp, log
from dynzoo.kernels.factor import common_path
from dynzoo.kernels.factor.factor_posterior import add_to, fill, variances
from dynzoo.kernels.mcmc import metropolis
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.numerics import tridiagonal
from dynzoo.kernels.numerics.normals import exponential, fill_normal, uniform
from dynzoo.kernels.numerics.tridiagonal import COUPLING, DIAGONAL, LINEAR
from dynzoo.kernels.volatility import log_variance
from dynzoo.kernels.volatility.log_variance import NORMAL, RESIDUAL, SEEN, STUDENT, H, Process, copy
from dynzoo.kernels.volatility.paths import Paths, process

# Rows of `CommonScale.rows`. A site is `B s - W s**2 / 2`, and ERROR is what it leaves out of the log likelihood.
C, S, ERROR, NEW_C, NEW_S, NEW_ERROR, CENTRE, W, B, COUNT, SHRINK = range(11)
ROWS = 11

PARAMETER_MOVES = 4
"""In a row. They share the cost of the sites."""


@dataclass(frozen=True, eq=False)
class CommonScale(Bundle):
    parameters: Array  # The registers of phi, sigma and daily_sigma. Empty if the model has no common scale.
    rows: Array  # (row, time)
    white: Array  # (2, time)
    new_white: Array
    squares: Array  # (series, time)
    system: Array  # A tridiagonal one.


def make(parameters: Array, series: int, times: int) -> CommonScale:
    return CommonScale(
        parameters=parameters,
        rows=np.zeros((ROWS, times)),
        white=np.zeros((2, times)),
        new_white=np.zeros((2, times)),
        squares=np.zeros((series, times)),
        system=np.zeros((tridiagonal.ROWS, times)),
    )


@inner
def _process(common: CommonScale, registers: Array) -> Process:
    """Of c."""
    at = common.parameters
    return Process(NORMAL, common.rows.shape[1], 0.0, registers[at[0]], registers[at[1]], np.inf, 0.0)


@inner
def _is_valid(common: CommonScale, registers: Array) -> bool:
    p = _process(common, registers)
    return abs(p.phi) < 1.0 and 1e-100 < p.sigma < 1e100 and 1e-100 < registers[common.parameters[2]] < 1e100


@kernel
def log_prior(common: CommonScale, registers: Array) -> float:
    """Of c and s, up to a constant."""
    if not _is_valid(common, registers):
        return -np.inf
    c = common.rows[C]
    s = common.rows[S]
    daily_sigma = registers[common.parameters[2]]
    squares = 0.0
    for t in range(s.size):
        squares += (s[t] - c[t]) ** 2
    of_s = -s.size * math.log(daily_sigma) - 0.5 * squares / daily_sigma**2
    return of_s + log_variance.log_prior(_process(common, registers), c)


@inner
def _read_errors(common: CommonScale, given: Paths) -> None:
    """Fill `squares`, and count each day's series."""
    s = common.rows[S]
    fill(common.rows[COUNT], 0.0)
    for i in range(len(common.squares)):
        squares = common.squares[i]
        r = given.record[i, RESIDUAL]
        h = given.record[i, H]
        for t in range(s.size):
            squares[t] = r[t] * r[t] * exp(s[t] - h[t])
        add_to(common.rows[COUNT], 1.0, given.record[i, SEEN])


@inner
def _fit_sites(common: CommonScale, given: Paths, registers: Array) -> None:
    """From the likelihood's slope and curvature at CENTRE."""
    w = common.rows[W]
    b = common.rows[B]
    shrink = common.rows[SHRINK]
    centre = common.rows[CENTRE]
    count = common.rows[COUNT]
    variances(centre, -1.0, shrink)
    fill(w, 0.0)
    fill(b, 0.0)
    for i in range(len(common.squares)):
        squares = common.squares[i]
        nu = process(given, i, registers).nu
        tail = 1.0 / (nu - 2.0) if given.kind[i] == STUDENT else 0.0
        for t in range(w.size):
            scaled = squares[t] * shrink[t]
            damping = 1.0 / (1.0 + tail * scaled)
            pull = 0.5 * (1.0 + 3.0 * tail) * scaled * damping
            b[t] += pull
            w[t] += pull * damping
    for t in range(w.size):
        b[t] += w[t] * centre[t] - 0.5 * count[t]


@inner
def _site_errors(common: CommonScale, given: Paths, registers: Array, s: Array, out: Array) -> float:
    """Each day's log likelihood less its site. Returns their sum."""
    w = common.rows[W]
    b = common.rows[B]
    shrink = common.rows[SHRINK]
    count = common.rows[COUNT]
    variances(s, -1.0, shrink)
    for t in range(s.size):
        out[t] = (0.5 * w[t] * s[t] - b[t] - 0.5 * count[t]) * s[t]
    for i in range(len(common.squares)):
        squares = common.squares[i]
        if given.kind[i] == STUDENT:
            nu = process(given, i, registers).nu
            tail = 1.0 / (nu - 2.0)
            for t in range(s.size):
                out[t] -= 0.5 * (nu + 1.0) * log(1.0 + tail * squares[t] * shrink[t])
        else:
            for t in range(s.size):
                out[t] -= 0.5 * squares[t] * shrink[t]
    total = 0.0
    for t in range(s.size):
        total += out[t]
    return total


@inner
def _approximate(common: CommonScale, registers: Array) -> float:
    p = _process(common, registers)
    daily_sigma = registers[common.parameters[2]]
    return common_path.approximate(common.rows[W], common.rows[B], p.phi, p.sigma, daily_sigma, common.system)


@inner
def _propose(common: CommonScale, given: Paths, registers: Array, white: Array) -> float:
    """After `_approximate`: fill the NEW rows from this noise. Returns the sum of their sites' errors."""
    rows = common.rows
    daily_sigma = registers[common.parameters[2]]
    common_path.colour(rows[W], rows[B], daily_sigma, common.system, white, rows[NEW_C], rows[NEW_S])
    return _site_errors(common, given, registers, rows[NEW_S], rows[NEW_ERROR])


@inner
def _accept(common: CommonScale) -> None:
    for row in range(NEW_C):
        copy(common.rows[NEW_C + row], common.rows[row], common.rows.shape[1])


@allocating_inner
def _move_with_parameters(
    common: CommonScale, given: Paths, blocks: Blocks, rate: float, rng: np.random.Generator
) -> None:
    """First the parameters, with the white noise held still. Then the noise.

    The Gaussian model's evidence is cheap, and screens the parameters first (Christen and Fox 2005).
    """
    registers = blocks.registers
    rows = common.rows
    evidence = _approximate(common, registers)
    error = _site_errors(common, given, registers, rows[S], rows[ERROR])
    daily_sigma = registers[common.parameters[2]]
    common_path.whiten(rows[W], rows[B], daily_sigma, common.system, rows[C], rows[S], common.white)
    for b in range(blocks.size.size):
        saved = np.empty(blocks.size[b])
        for _ in range(PARAMETER_MOVES):
            jump, log_ratio = metropolis.propose(blocks, b, saved, rng)
            new_evidence = _approximate(common, registers) if _is_valid(common, registers) else -np.inf
            new_error = -np.inf
            if log_ratio + new_evidence - evidence > -exponential(rng):
                new_error = _propose(common, given, registers, common.white)
            if metropolis.decide(blocks, b, saved, jump, new_error - error, rate, rng):
                evidence = new_evidence
                error = new_error
                _accept(common)

    # All of the noise may be too much to replace where the sites are poor.
    share = uniform(rng) ** 2 if uniform(rng) < 0.5 else 1.0
    for row in range(2):
        old = common.white[row]
        new = common.new_white[row]
        fill_normal(new, rng)
        for t in range(new.size):
            new[t] = math.sqrt(1.0 - share) * old[t] + math.sqrt(share) * new[t]
    _approximate(common, registers)
    if _propose(common, given, registers, common.new_white) - error > -exponential(rng):
        _accept(common)


@inner
def _add_autoregression(system: Array, p: Process, path: Array, sign: float) -> None:
    """Add, as a function of x, the log density of an autoregression whose value is `path + sign * x`."""
    diagonal = system[DIAGONAL]
    coupling = system[COUPLING]
    linear = system[LINEAR]
    precision = 1.0 / p.sigma**2
    diagonal[0] += precision * (1.0 - p.phi**2)
    linear[0] -= sign * precision * (1.0 - p.phi**2) * (path[0] - p.mu)
    for t in range(p.n - 1):
        diagonal[t] += precision * p.phi**2
        coupling[t] += precision * p.phi
        linear[t] += sign * precision * p.phi * (path[t + 1] - p.mu - p.phi * (path[t] - p.mu))
    for t in range(p.n - 1):
        diagonal[t + 1] += precision
        linear[t + 1] -= sign * precision * (path[t + 1] - p.mu - p.phi * (path[t] - p.mu))


@inner
def _start_system(common: CommonScale, registers: Array) -> None:
    """For a path x that is added to c."""
    for row in range(LINEAR + 1):
        fill(common.system[row], 0.0)
    _add_autoregression(common.system, _process(common, registers), common.rows[C], 1.0)


@inner
def _draw_from_system(common: CommonScale, out: Array, rng: np.random.Generator) -> None:
    tridiagonal.factor(common.system, out.size, 1.0)
    fill_normal(common.white[0], rng)
    tridiagonal.colour(common.system, out.size, common.white[0], out)


@inner
def _move_days(common: CommonScale, given: Paths, registers: Array, rng: np.random.Generator) -> None:
    """Draw c given s, and then move each day's s on its own."""
    rows = common.rows
    c = rows[C]
    s = rows[S]
    precision = registers[common.parameters[2]] ** -2
    _start_system(common, registers)
    for t in range(s.size):
        common.system[DIAGONAL, t] += precision
        common.system[LINEAR, t] += precision * (s[t] - c[t])
    _draw_from_system(common, rows[NEW_C], rng)
    add_to(c, 1.0, rows[NEW_C])

    new = rows[NEW_S]
    fill_normal(new, rng)
    for t in range(s.size):
        variance = 1.0 / (rows[W, t] + precision)
        new[t] = variance * (rows[B, t] + precision * c[t]) + math.sqrt(variance) * new[t]
    _site_errors(common, given, registers, new, rows[NEW_ERROR])
    for t in range(s.size):
        if rows[NEW_ERROR, t] - rows[ERROR, t] > -exponential(rng):
            s[t] = new[t]


@inner
def _exchange(common: CommonScale, given: Paths, registers: Array, rng: np.random.Generator) -> None:
    """Add a path to c and s, and take it from every h. The data cannot see it, so its conditional is Gaussian."""
    shift = common.rows[NEW_C]
    _start_system(common, registers)
    for i in range(len(common.squares)):
        _add_autoregression(common.system, process(given, i, registers), given.record[i, H], -1.0)
    _draw_from_system(common, shift, rng)
    add_to(common.rows[C], 1.0, shift)
    add_to(common.rows[S], 1.0, shift)
    for i in range(len(common.squares)):
        add_to(given.record[i, H, : shift.size], -1.0, shift)


@kernel
def move(common: CommonScale, given: Paths, blocks: Blocks, rate: float, rng: np.random.Generator) -> None:
    """Both paths and the `blocks` of their parameters. The series' residuals are then out of date."""
    centre = common.rows[CENTRE]
    s = common.rows[S]
    for t in range(s.size):  # Only in tuning: sites that followed s would not give a reversible proposal.
        centre[t] += rate**2 * (s[t] - centre[t])
    _read_errors(common, given)
    _fit_sites(common, given, blocks.registers)
    _move_with_parameters(common, given, blocks, rate, rng)
    _move_days(common, given, blocks.registers, rng)
    _exchange(common, given, blocks.registers, rng)
