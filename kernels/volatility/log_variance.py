"""One log-variance path: its exact density, and a Gaussian approximation to its posterior.

    h[t+1] = mu + phi (h[t] - mu) + sigma eta[t],    h[0] stationary

What is seen at time t depends on the kind of path:

    NORMAL      r[t] = exp(h[t] / 2) eps[t]
    STUDENT     the same, with unit-variance Student-t errors on nu degrees of freedom
    LEVERAGE    normal errors, with corr(eps[t], eta[t]) = rho
    NOISY       r[t] ~ N(0, exp(h[t]) + extra[t])

The approximation stands in for each observation with a site `b h - w h**2 / 2`, which matches the likelihood's slope
at `centre - spread` and `centre + spread`. Under leverage it also takes eps[t] as linear in h[t]. It only ever
proposes: every acceptance ratio uses the exact density.

A path's `record` and `scratch` are (row, time), with the rows named below. Blocks follow Shephard and Pitt (1997).
"""

import math
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import allocating_inner, any_int, inlined, inner, kernel
from dynzoo.kernels.compiling.vector_math import exp, log
from dynzoo.kernels.numerics import tridiagonal
from dynzoo.kernels.numerics.normals import exponential, fill_normal, uniform
from dynzoo.kernels.numerics.tridiagonal import COUPLING, DIAGONAL, LINEAR

NORMAL, STUDENT, LEVERAGE, NOISY = range(4)

# Rows of a path's record. RESIDUAL is 0 where SEEN is 0. The rows after SPREAD are derived from CENTRE and SPREAD.
H, RESIDUAL, SEEN, EXTRA, MIXING, CENTRE, SPREAD, BELOW, ABOVE, HALF = range(10)
RECORD_ROWS = 10

# Rows of the scratch array, after those of its tridiagonal system. `joint_lanes` writes over all but the sites.
OLD, NEW, WHITE, PROPOSED, MIXING_WHITE, MIXING_PROPOSED, W, B = range(tridiagonal.ROWS, tridiagonal.ROWS + 8)
SPARE_W, SPARE_B = MIXING_WHITE, MIXING_PROPOSED  # Free in a path without mixing variables.
SCRATCH_ROWS = tridiagonal.ROWS + 8


LOWEST = -600.0
"""Further down `exp(-h)` would overflow, and a Student-t density would seem to rise again as `h` fell."""
LONGEST_NEWTON_STEP = 2.0
"""Of a site's centre. Far from the mode, Newton's method on an exponential overshoots."""
LONGEST_END = 64
SETTLING_STEPS = 40
"""Half steps of Newton's method, which reach the mode from a flat start."""


class Process(NamedTuple):
    """A path's kind, its length and its parameters."""

    kind: int
    n: int
    mu: float
    phi: float
    sigma: float
    nu: float
    rho: float


@inlined
def is_valid(p: Process) -> bool:
    return abs(p.phi) < 1.0 and 0.0 < p.sigma < np.inf and p.nu > 2.0 and abs(p.rho) < 1.0 and abs(p.mu) < np.inf


@inner
def student_constant(nu: float) -> float:
    """The log density at 0 of a Student-t with variance 1, less the standard normal's."""
    return math.lgamma(0.5 * nu + 0.5) - math.lgamma(0.5 * nu) - 0.5 * math.log(0.5 * nu - 1.0)


@inner
def log_likelihoods(p: Process, record: Array, h: Array, out: Array) -> None:
    """`log p(r[t] | h)` at each time, less `log(2 pi) / 2`."""
    r = record[RESIDUAL]
    seen = record[SEEN]
    if p.kind == NORMAL:
        for t in range(p.n):
            out[t] = -0.5 * (seen[t] * h[t] + r[t] * r[t] * exp(-h[t]))
    elif p.kind == STUDENT:
        constant = student_constant(p.nu)
        power = 0.5 * (p.nu + 1.0)
        shrink = 1.0 / (p.nu - 2.0)
        for t in range(p.n):
            level = h[t] if h[t] > LOWEST else LOWEST
            out[t] = seen[t] * (constant - 0.5 * level) - power * log(1.0 + shrink * r[t] * r[t] * exp(-level))
    elif p.kind == LEVERAGE:
        log_share = math.log1p(-(p.rho**2))
        precision = 1.0 / (1.0 - p.rho**2)
        pull = p.rho / p.sigma
        for t in range(p.n - 1):
            surprise = r[t] * exp(-0.5 * h[t]) - pull * (h[t + 1] - p.mu - p.phi * (h[t] - p.mu))
            out[t] = -0.5 * seen[t] * (h[t] + log_share + precision * surprise * surprise)
        t = p.n - 1
        out[t] = -0.5 * (seen[t] * h[t] + r[t] * r[t] * exp(-h[t]))
    else:
        extra = record[EXTRA]
        for t in range(p.n):  # Two short loops run faster than one long one.
            out[t] = exp(h[t]) + extra[t]
        for t in range(p.n):
            variance = out[t]
            out[t] = -0.5 * seen[t] * (log(variance) + r[t] * r[t] / variance)


@kernel
def log_prior(p: Process, h: Array) -> float:
    """`log p(h)`, less `n log(2 pi) / 2`."""
    squares = (1.0 - p.phi**2) * (h[0] - p.mu) ** 2
    for t in range(p.n - 1):
        squares += (h[t + 1] - p.mu - p.phi * (h[t] - p.mu)) ** 2
    return 0.5 * math.log1p(-(p.phi**2)) - p.n * math.log(p.sigma) - 0.5 * squares / p.sigma**2


@kernel
def log_likelihood(p: Process, record: Array, h: Array, scratch: Array) -> float:
    """`log p(r | h)`, up to a constant."""
    terms = scratch[NEW]
    log_likelihoods(p, record, h, terms)
    total = 0.0
    for t in range(p.n):
        total += terms[t]
    return total


@inlined
def _site(below: float, above: float, centre: float, spread: float) -> tuple[float, float]:
    w = (below - above) / (2.0 * spread)
    w = w if w > 0.0 else 0.0
    return w, 0.5 * (below + above) + w * centre


@inlined
def _noisy_slope(square: float, extra: float, precision: float) -> float:
    share = 1.0 / (1.0 + extra * precision)
    return 0.5 * share * (square * precision * share - 1.0)


@inner
def fit_sites(p: Process, record: Array, scratch: Array) -> None:
    """Fill the rows W and B."""
    r = record[RESIDUAL]
    seen = record[SEEN]
    centre = record[CENTRE]
    spread = record[SPREAD]
    below = record[BELOW]
    above = record[ABOVE]
    w = scratch[W]
    b = scratch[B]
    if p.kind == STUDENT:
        power = 0.5 * (p.nu + 1.0)
        shift = p.nu - 2.0
        for t in range(p.n):
            x = r[t] * r[t] * below[t]
            z = r[t] * r[t] * above[t]
            half = 0.5 * seen[t]
            w[t], b[t] = _site(power * x / (shift + x) - half, power * z / (shift + z) - half, centre[t], spread[t])
    elif p.kind == NOISY:
        extra = record[EXTRA]
        for t in range(p.n):
            x = seen[t] * _noisy_slope(r[t] * r[t], extra[t], below[t])
            z = seen[t] * _noisy_slope(r[t] * r[t], extra[t], above[t])
            w[t], b[t] = _site(x, z, centre[t], spread[t])
    else:
        for t in range(p.n):
            square = 0.5 * r[t] * r[t]
            half = 0.5 * seen[t]
            w[t], b[t] = _site(square * below[t] - half, square * above[t] - half, centre[t], spread[t])


@inner
def weaken_sites(n: int, scratch: Array, rng: np.random.Generator) -> None:
    """By a random factor, which half the time leaves the prior alone. Proposals can then switch a burst on or off."""
    strength = 2.0 * uniform(rng) - 1.0
    strength = strength if strength > 0.0 else 0.0
    w = scratch[W]
    b = scratch[B]
    for t in range(n):
        w[t] *= strength
        b[t] *= strength


@inner
def assemble(p: Process, record: Array, scratch: Array) -> None:
    """Fill the tridiagonal system, in units of `sigma`, from the prior and the sites."""
    diagonal = scratch[DIAGONAL]
    coupling = scratch[COUPLING]
    linear = scratch[LINEAR]
    w = scratch[W]
    b = scratch[B]
    n = p.n
    phi = p.phi
    variance = p.sigma**2
    drift = p.mu * (1.0 - p.phi)
    if p.kind == LEVERAGE:
        _assemble_leverage(p, record, scratch)
    else:
        for t in range(n):
            diagonal[t] = variance * w[t] + (1.0 + phi * phi)
            coupling[t] = phi
            linear[t] = variance * b[t] + drift * (1.0 - phi)
        diagonal[n - 1] -= phi * phi
        linear[n - 1] += drift * phi
    diagonal[0] -= phi * phi
    linear[0] += drift * phi
    coupling[n - 1] = 0.0


@inner
def _assemble_leverage(p: Process, record: Array, scratch: Array) -> None:
    """The same system when each error leans on the next step of h."""
    # Given r[t], h[t+1] is normal with mean `offset + slope h[t]` and variance `sigma**2 / weight`.
    r = record[RESIDUAL]
    seen = record[SEEN]
    centre = record[CENTRE]
    half = record[HALF]
    diagonal = scratch[DIAGONAL]
    coupling = scratch[COUPLING]
    linear = scratch[LINEAR]
    w = scratch[W]
    b = scratch[B]
    weight = scratch[tridiagonal.GAIN]
    offset = scratch[tridiagonal.FILTERED]
    slope = scratch[tridiagonal.ROOT]
    variance = p.sigma**2
    drift = p.mu * (1.0 - p.phi)
    boost = p.rho**2 / (1.0 - p.rho**2)
    for t in range(p.n):
        push = p.sigma * p.rho * r[t] * half[t]
        offset[t] = drift + push * (1.0 + 0.5 * centre[t])
        slope[t] = p.phi - 0.5 * push
    for t in range(p.n):
        weight[t] = 1.0 + boost * seen[t]
    weight[p.n - 1] = 0.0
    for t in range(p.n):
        coupling[t] = weight[t] * slope[t]
    diagonal[0] = variance * w[0] + 1.0 + coupling[0] * slope[0]
    linear[0] = variance * b[0] + drift - coupling[0] * offset[0]
    for t in range(p.n - 1):
        diagonal[t + 1] = variance * w[t + 1] + weight[t] + coupling[t + 1] * slope[t + 1]
    for t in range(p.n - 1):
        linear[t + 1] = variance * b[t + 1] + weight[t] * offset[t] - coupling[t + 1] * offset[t + 1]


@inner
def approximate(p: Process, record: Array, scratch: Array) -> float:
    """Build and factor the approximation. Returns the log determinant of its map from white noise."""
    fit_sites(p, record, scratch)
    assemble(p, record, scratch)
    return tridiagonal.factor(scratch, p.n, p.sigma)


@inner
def log_weights(p: Process, record: Array, scratch: Array, h: Array, out: Array) -> None:
    """Each time's part of `log p(h, r) - log q(h)`, up to a constant. Part t reads `h[t]` and `h[t+1]` alone."""
    log_likelihoods(p, record, h, out)
    w = scratch[W]
    b = scratch[B]
    for t in range(p.n):
        out[t] -= h[t] * (b[t] - 0.5 * w[t] * h[t])
    if p.kind == LEVERAGE:
        r = record[RESIDUAL]
        seen = record[SEEN]
        centre = record[CENTRE]
        half = record[HALF]
        precision = 1.0 / (1.0 - p.rho**2)
        per_sigma = 1.0 / p.sigma
        for t in range(p.n - 1):
            eta = per_sigma * (h[t + 1] - p.mu - p.phi * (h[t] - p.mu))
            rest = eta - p.rho * r[t] * half[t] * (1.0 - 0.5 * (h[t] - centre[t]))
            out[t] += 0.5 * seen[t] * (precision * rest * rest - eta * eta)


@inner
def derive(record: Array, n: int) -> None:
    """Fill the rows that follow from CENTRE and SPREAD."""
    centre = record[CENTRE]
    spread = record[SPREAD]
    below = record[BELOW]
    above = record[ABOVE]
    half = record[HALF]
    for t in range(n):
        below[t] = spread[t] - centre[t]
        above[t] = -spread[t] - centre[t]
        half[t] = 0.125 * spread[t] * spread[t] - 0.5 * centre[t]
    for row in range(BELOW, HALF + 1):
        powers = record[row]
        for t in range(n):
            powers[t] = exp(powers[t])


@kernel
def learn(p: Process, record: Array, scratch: Array, rate: float) -> None:
    """Move the sites' centres and spreads part of the way to the approximation's own moments."""
    if not np.isfinite(approximate(p, record, scratch)):
        return
    mean = scratch[OLD]
    variance = scratch[NEW]
    centre = record[CENTRE]
    spread = record[SPREAD]
    tridiagonal.moments(scratch, p.n, mean, variance)
    for t in range(p.n):
        centre[t] += rate * min(max(mean[t] - centre[t], -LONGEST_NEWTON_STEP), LONGEST_NEWTON_STEP)
        spread[t] += rate * (min(max(np.sqrt(variance[t]), 1e-3), 1.5) - spread[t])
    derive(record, p.n)


@inner
def settle(p: Process, record: Array, scratch: Array) -> None:
    """Place the sites afresh, from the data and the parameters alone."""
    squares = 0.0
    count = 0.0
    for t in range(p.n):
        squares += record[RESIDUAL, t] ** 2
        count += record[SEEN, t]
    level = math.log(squares / count) if squares > 0.0 else p.mu
    for t in range(p.n):
        record[CENTRE, t] = level
        record[SPREAD, t] = 0.3
    derive(record, p.n)
    for _ in range(SETTLING_STEPS):
        learn(p, record, scratch, 0.5)


@inner
def first_knot(length: int, rng: np.random.Generator) -> int:
    """A random one keeps any one time from always being held, or from always sitting beside a held one."""
    return int(uniform(rng) * (length + 1))


@inner
def propose_blocks(
    p: Process, record: Array, scratch: Array, first: int, length: int, rng: np.random.Generator
) -> None:
    """Draw the row PROPOSED from the sites, between knots that keep their values."""
    h = record[H]
    white = scratch[WHITE]
    proposed = scratch[PROPOSED]
    assemble(p, record, scratch)
    for t in range(first, p.n, length + 1):
        tridiagonal.pin(scratch, p.n, t, h[t])
    tridiagonal.factor(scratch, p.n, p.sigma)
    fill_normal(white[: p.n], rng)
    tridiagonal.colour(scratch, p.n, white, proposed)
    for t in range(first, p.n, length + 1):
        proposed[t] = h[t]


@inner
def accept_blocks(n: int, record: Array, scratch: Array, first: int, length: int, rng: np.random.Generator) -> float:
    """Accept each block on its log weights in the rows OLD and NEW. Returns the share of the path accepted."""
    accepted = 0
    start = 0
    end = min(first, n)
    while start < n:
        old = scratch[OLD, start:end]
        new = scratch[NEW, start:end]
        log_ratio = 0.0
        for t in range(end - start):
            log_ratio += new[t] - old[t]
        if log_ratio > -exponential(rng):
            accepted += end - start
            copy(scratch[PROPOSED, start:end], record[H, start:end], end - start)
        start = end
        end = min(end + length + 1, n)
    return accepted / n


@inner
def update_blocks(
    p: Process, record: Array, scratch: Array, first: int, length: int, rng: np.random.Generator
) -> float:
    """The blocked Metropolis-Hastings step of Shephard and Pitt (1997), from the sites in `scratch`.

    Given the knots the blocks are independent, so one pass proposes them all.
    """
    propose_blocks(p, record, scratch, first, length, rng)
    log_weights(p, record, scratch, record[H], scratch[OLD])
    log_weights(p, record, scratch, scratch[PROPOSED], scratch[NEW])
    return accept_blocks(p.n, record, scratch, first, length, rng)


@allocating_inner
def update_end(p: Process, record: Array, scratch: Array, rng: np.random.Generator) -> None:
    """The last few times as one block, after a knot. Forecasts start there, so it pays to move them more often."""
    n = int(2.0 * math.exp(uniform(rng) * math.log(LONGEST_END / 2.0)))
    n = n if n < p.n else p.n
    end = np.empty((RECORD_ROWS, n))
    for row in range(RECORD_ROWS):
        copy(record[row, p.n - n :], end[row], n)
    short = Process(p.kind, n, p.mu, p.phi, p.sigma, p.nu, p.rho)
    fit_sites(short, end, scratch)
    if p.kind == NOISY and uniform(rng) < 0.5:
        weaken_sites(n, scratch, rng)
    update_blocks(short, end, scratch, any_int(0), n, rng)
    copy(end[H], record[H, p.n - n :], n)


@inner
def copy(source: Array, target: Array, n: int) -> None:
    for t in range(n):
        target[t] = source[t]
