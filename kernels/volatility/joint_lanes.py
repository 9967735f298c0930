"""The joint move of `sweep.py` for one path without leverage, with four sets of parameters in SIMD lanes.

The recursions wait on each step's result, so four cost little more than one. Lane 0 holds the present parameters, and
gives the white noise from which every lane builds its path:

    filter:   gain[t] = 1 / (diagonal[t] - phi**2 gain[t-1]),    filtered[t] = gain[t] (linear[t] + phi filtered[t-1])
    rebuild:  h[t] = filtered[t] + phi gain[t] h[t+1] + sigma sqrt(gain[t]) white[t]
    weigh:    p(h) * prod(N(r[t]; 0, exp(h[t]) + extra[t])) * prod(sigma sqrt(gain[t]))

`diagonal` and `linear` are those of `log_variance.assemble`. Under Student-t errors the likelihood is theirs, and each
lane fits sites for its own nu. The lanes take up the scratch rows before the sites: each time has its gains, which its
exp(h) replaces, and then its filtered values, which its h replaces.
"""

import math

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling import simd
from dynzoo.kernels.compiling.jit import allocating_inner, inlined, lean
from dynzoo.kernels.compiling.simd import Lanes, load, repeat, same_double, store
from dynzoo.kernels.compiling.vector_math import exp, exponent, mantissa
from dynzoo.kernels.mcmc import candidates, metropolis
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.volatility import log_variance
from dynzoo.kernels.volatility.log_variance import (
    ABOVE,
    BELOW,
    CENTRE,
    EXTRA,
    LEVERAGE,
    LOWEST,
    NOISY,
    RESIDUAL,
    SEEN,
    SPREAD,
    STUDENT,
    B,
    H,
    W,
)
from dynzoo.kernels.volatility.paths import Paths, process

LANES = simd.DOUBLE_WIDTH
STRIDE = 2 * LANES

# Rows of a (row, lane) table. The product of the gains and the precisions is MANTISSA * 2**EXPONENT.
# The TAIL rows hold the product of the Student-t terms in the same way.
MU, PHI, SIGMA, NU, SHOCKS, MISFIT, MANTISSA, EXPONENT, TAIL_MANTISSA, TAIL_EXPONENT, LOG_WEIGHT = range(11)


def serves(paths: Paths, blocks: Blocks) -> Array:
    """For each block, whether it governs one path, which has neither leverage nor a mean."""
    is_plain = (paths.kind != LEVERAGE) & ~paths.has_mean
    governed = map(blocks.governed_by, range(blocks.size.size))
    return np.array([len(which) == 1 and is_plain[which[0]] for which in governed], bool)


@inlined
def _student_site(nu: Lanes, record: Array, t: np.uint64) -> tuple[Lanes, Lanes]:
    """As in `log_variance.fit_sites`."""
    square = record[RESIDUAL, t] ** 2
    x = square * record[BELOW, t]
    z = square * record[ABOVE, t]
    shift = nu - 2.0
    scale = 0.25 * (nu + 1.0) / ((shift + x) * (shift + z))  # One division serves both slopes.
    w = scale * shift * ((x - z) / record[SPREAD, t])
    return w, scale * (shift * (x + z) + 2.0 * x * z) - 0.5 * record[SEEN, t] + w * record[CENTRE, t]


@lean
def _filter(kind: int, n: int, table: Array, record: Array, scratch: Array) -> None:
    """Each lane's gains and filtered values, and the product of its gains."""
    nu = load(table[NU], 0)
    phi = load(table[PHI], 0)
    variance = load(table[SIGMA], 0) * load(table[SIGMA], 0)
    drift = load(table[MU], 0) * (1.0 - phi)
    minor = same_double(1.0)  # As in `tridiagonal.factor`.
    earlier = same_double(0.0)
    filtered = same_double(0.0)
    product = same_double(1.0)
    power = same_double(0.0)
    for t in range(n):
        inside = phi * (1.0 - (t == 0) - (t == n - 1))
        if kind == STUDENT:
            w, b = _student_site(nu, record, np.uint64(t))
        else:
            w = repeat(scratch[W], t)
            b = repeat(scratch[B], t)
        diagonal = variance * w + (1.0 + phi * inside)
        linear = variance * b + drift * (1.0 - inside)
        minor, earlier = diagonal * minor - (phi * phi) * earlier, minor
        gain = earlier / minor
        filtered = linear * gain + (phi * gain) * filtered
        store(scratch, STRIDE * t, gain)
        store(scratch, STRIDE * t + LANES, filtered)
        if t & 7 == 7 or t == n - 1:
            product /= minor
            power += exponent(product)
            product = mantissa(product)
            minor = same_double(1.0)
            earlier = gain
    store(table[MANTISSA], 0, product)
    store(table[EXPONENT], 0, power)


@lean
def _rebuild(n: int, table: Array, present: Array, scratch: Array) -> None:
    """Each lane's path, and the sum of its squared shocks."""
    mu = load(table[MU], 0)
    phi = load(table[PHI], 0)
    sigma = load(table[SIGMA], 0)
    later = same_double(0.0)
    present_later = same_double(0.0)
    shocks = same_double(0.0)
    for t in range(n - 1, -1, -1):
        gain = load(scratch, STRIDE * t)
        filtered = load(scratch, STRIDE * t + LANES)
        root = sigma * simd.sqrt(gain)
        white = simd.first((repeat(present, t) - filtered - (phi * gain) * present_later) / root)
        h = (filtered + root * white) + (phi * gain) * later
        store(scratch, STRIDE * t + LANES, h)
        if t < n - 1:
            shock = (later - mu) - phi * (h - mu)
            shocks += shock * shock
        later = h
        present_later = repeat(present, t)
    store(table[SHOCKS], 0, shocks + (1.0 - phi * phi) * (later - mu) * (later - mu))


@lean
def _observe(n: int, table: Array, record: Array, scratch: Array) -> None:
    """The likelihood's sums. One running product saves a logarithm at every time."""
    r = record[RESIDUAL]
    seen = record[SEEN]
    extra = record[EXTRA]
    for t in range(n):  # In a loop of its own, each time's series need not wait for the time before.
        store(scratch, STRIDE * t, exp(load(scratch, STRIDE * t + LANES)))
    misfit = same_double(0.0)
    product = load(table[MANTISSA], 0)
    power = load(table[EXPONENT], 0)
    for t in range(n):
        precision = repeat(seen, t) / (load(scratch, STRIDE * t) + repeat(extra, t))
        misfit += repeat(r, t) * repeat(r, t) * precision
        product *= precision + (1.0 - repeat(seen, t))
        power += exponent(product)
        product = mantissa(product)
    store(table[MISFIT], 0, misfit)
    store(table[MANTISSA], 0, product)
    store(table[EXPONENT], 0, power)


@lean
def _observe_without_extra(n: int, table: Array, record: Array, scratch: Array) -> None:
    """Then h is the log of the whole variance, and there is nothing to divide by."""
    r = record[RESIDUAL]
    seen = record[SEEN]
    misfit = same_double(0.0)
    for t in range(n):
        h = load(scratch, STRIDE * t + LANES)
        misfit += repeat(r, t) * repeat(r, t) * exp(0.0 - h) + repeat(seen, t) * h
    store(table[MISFIT], 0, misfit)


@lean
def _observe_student(n: int, table: Array, record: Array, scratch: Array) -> None:
    """The misfit is `sum(h + (nu + 1) log(1 + r**2 exp(-h) / (nu - 2)))`, less twice the log of the constants."""
    r = record[RESIDUAL]
    seen = record[SEEN]
    shrink = 1.0 / (load(table[NU], 0) - 2.0)
    levels = same_double(0.0)
    count = 0.0
    for t in range(n):
        h = load(scratch, STRIDE * t + LANES)
        h += simd.above(LOWEST - h, 0.0)
        store(scratch, STRIDE * t, 1.0 + shrink * repeat(r, t) * repeat(r, t) * exp(0.0 - h))
        levels += repeat(seen, t) * h
        count += seen[t]
    product = same_double(1.0)
    power = same_double(0.0)
    for t in range(n):
        term = load(scratch, STRIDE * t)
        power += exponent(term)
        product *= mantissa(term)
        if t & 255 == 255:
            power += exponent(product)
            product = mantissa(product)
    store(table[MISFIT], 0, levels)
    store(table[TAIL_MANTISSA], 0, product)
    store(table[TAIL_EXPONENT], 0, power)
    for lane in range(LANES):
        nu = table[NU, lane]
        logs = math.log(table[TAIL_MANTISSA, lane]) + math.log(2.0) * table[TAIL_EXPONENT, lane]
        table[MISFIT, lane] += (nu + 1.0) * logs - 2.0 * count * log_variance.student_constant(nu)


@lean
def weigh(kind: int, n: int, table: Array, record: Array, scratch: Array) -> None:
    """Add to each lane's log weight the density of its path and the data, with the map's determinant."""
    _filter(kind, n, table, record, scratch)
    _rebuild(n, table, record[H], scratch)
    if kind == NOISY:
        _observe(n, table, record, scratch)
    elif kind == STUDENT:
        _observe_student(n, table, record, scratch)
    else:
        _observe_without_extra(n, table, record, scratch)
    for lane in range(LANES):
        phi = table[PHI, lane]
        sigma = table[SIGMA, lane]
        logs = math.log1p(-phi * phi) + math.log(table[MANTISSA, lane]) + math.log(2.0) * table[EXPONENT, lane]
        table[LOG_WEIGHT, lane] += 0.5 * (logs - table[SHOCKS, lane] / (sigma * sigma) - table[MISFIT, lane])


@allocating_inner
def move(paths: Paths, blocks: Blocks, b: int, rate: float, rng: np.random.Generator) -> bool:
    """Move block b's parameters with their path, from the sites at its desk. Returns whether they moved."""
    k = metropolis.paths_of(blocks, b)[0]
    n = paths.length[k]
    scratch = paths.scratch[paths.desk[k]]
    points = np.empty((LANES + 1, blocks.size[b]))
    table = np.empty((LOG_WEIGHT + 1, LANES))
    log_weights = table[LOG_WEIGHT]
    jump = candidates.propose(blocks, b, points, log_weights, rng)
    for lane in range(LANES):
        log_weights[lane] += metropolis.put(blocks, b, points[lane])
        p = process(paths, k, blocks.registers)
        table[MU, lane] = p.mu
        table[PHI, lane] = p.phi
        table[SIGMA, lane] = p.sigma
        table[NU, lane] = p.nu
        if not log_variance.is_valid(p):
            log_weights[lane] = -np.inf
    weigh(paths.kind[k], n, table, paths.record[k], scratch)
    chosen = candidates.choose(log_weights, rng)
    metropolis.put(blocks, b, points[chosen])
    metropolis.note(blocks, b, jump, chosen > 0, candidates.WALK_ACCEPTANCE, rate)
    if chosen > 0:
        h = paths.record[k, H]
        for t in range(n):
            h[t] = scratch[0, np.uint64(STRIDE * t + LANES + chosen)]  # It runs on into the next rows.
    return chosen > 0
