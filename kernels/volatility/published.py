"""The published samplers of a log-variance path with normal errors, and of its parameters given the path.

    r[t] = exp(h[t] / 2) * eps[t],    so    z[t] = log(r[t]**2) = h[t] + log(eps[t]**2)

Giakoumatos (section 5.3) moves one `h[t]`, or one innovation, at a time. The others make the second equation linear and
Gaussian, so that a whole block can be drawn at once: Simpson (section 4.2) takes log(eps**2) as one normal, and Kim,
Shephard and Chib (1998) as a mixture of normals. Metropolis-Hastings can correct either. `z` is (path, time).
"""

import math

import numpy as np

from dynzoo.kernels.jit import Array, inlined, inner, kernel
from dynzoo.kernels.mcmc import metropolis
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.numerics import tridiagonal
from dynzoo.kernels.numerics.vector_math import exp
from dynzoo.kernels.volatility import log_variance
from dynzoo.kernels.volatility.log_variance import NEW, OLD, PROPOSED, RESIDUAL, SEEN, WHITE, B, H, Process, W, copy
from dynzoo.kernels.volatility.sweep import Paths, process

SEQUENTIAL, RANDOM, STRIDED, INNOVATIONS, GAUSSIAN, MIXTURE = range(6)

OFFSET = 1e-4
"""Log-square samplers read `log(r**2 + OFFSET * mean(r**2))`, which keeps zero and tiny returns finite."""
LOG_SQUARE_MEAN = -1.2704
LOG_SQUARE_VARIANCE = math.pi**2 / 2

# Kim, Shephard and Chib (1998), table 4.
_SHARES = np.array([0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750])
_MEANS = np.array([-10.12999, -3.97281, -8.56686, 2.77786, 0.61942, 1.79518, -1.08819]) + LOG_SQUARE_MEAN
_PRECISIONS = 1 / np.array([5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261])
_HEIGHTS = _SHARES * np.sqrt(_PRECISIONS)


@inlined
def _site_density(p: Process, record: Array, t: int, x: float) -> float:
    h = record[H]
    squares = (x - p.mu - p.phi * (h[t - 1] - p.mu)) ** 2 if t > 0 else (1.0 - p.phi**2) * (x - p.mu) ** 2
    if t < p.n - 1:
        squares += (h[t + 1] - p.mu - p.phi * (x - p.mu)) ** 2
    return -0.5 * (squares / p.sigma**2 + record[SEEN, t] * x + record[RESIDUAL, t] ** 2 * exp(-x))


@inner
def single_sites(p: Process, record: Array, scheme: int, stride: int, rng: np.random.Generator) -> float:
    """n random-walk steps, each with a single site's prior conditional variance (Giakoumatos, section 5.3)."""
    accepted = 0
    step = p.sigma / math.sqrt(1.0 + p.phi**2)
    t = 0
    for _ in range(p.n):
        if scheme == RANDOM:
            t = int(rng.random() * p.n)
        old = record[H, t]
        new = old + step * rng.standard_normal()
        if _site_density(p, record, t, new) - _site_density(p, record, t, old) > -rng.standard_exponential():
            record[H, t] = new
            accepted += 1
        t = t + stride if t + stride < p.n else t % stride + 1
    return accepted / p.n


@kernel
def innovations(p: Process, record: Array, scratch: Array, rng: np.random.Generator) -> float:
    """A random-walk step in each innovation, which moves all of the later path: quadratic in n."""
    decay = scratch[WHITE]
    scaled = scratch[OLD]
    factors = scratch[NEW]
    reach = 0
    accepted = 0
    while reach < p.n and (reach == 0 or abs(decay[reach - 1]) > 1e-18):  # Beyond it, a change is lost in rounding.
        decay[reach] = p.phi**reach
        reach += 1
    for t in range(p.n):
        scaled[t] = record[RESIDUAL, t] ** 2 * exp(-record[H, t])
    for t in range(p.n):
        h = record[H, t:]
        seen = record[SEEN, t:]
        later = scaled[t:]
        length = min(reach, p.n - t)
        shock = h[0] - p.mu - (p.phi * (record[H, t - 1] - p.mu) if t > 0 else 0.0)
        change = p.sigma * rng.standard_normal()
        cost = (1.0 if t > 0 else 1.0 - p.phi**2) * change * (2.0 * shock + change) / p.sigma**2
        for k in range(length):
            factors[k] = exp(-change * decay[k])
            cost += seen[k] * change * decay[k] + later[k] * (factors[k] - 1.0)
        if -0.5 * cost > -rng.standard_exponential():
            accepted += 1
            for k in range(length):
                h[k] += change * decay[k]
                later[k] *= factors[k]
    return accepted / p.n


@inner
def gaussian_blocks(
    p: Process, record: Array, scratch: Array, z: Array, length: int, exact: bool, rng: np.random.Generator
) -> float:
    """FFBS in blocks, taking `z - h` as normal (Simpson, sections 4.2 and 4.3)."""
    for t in range(p.n):
        scratch[W, t] = record[SEEN, t] / LOG_SQUARE_VARIANCE
        scratch[B, t] = scratch[W, t] * (z[t] - LOG_SQUARE_MEAN)
    if exact:
        return log_variance.update_blocks(p, record, scratch, length, rng)
    log_variance.propose_blocks(p, record, scratch, length, rng)
    copy(scratch[PROPOSED], record[H], p.n)
    return 1.0


@inner
def _mixture_misfit(p: Process, record: Array, scratch: Array, z: Array, h: Array, totals: Array, exact: bool) -> float:
    """`log p(r | h)` less its mixture's. Fills `totals` with the running sums of the components' densities."""
    for j in range(7):
        before = totals[j]
        total = totals[j + 1]
        for t in range(p.n):
            total[t] = before[t] + _HEIGHTS[j] * exp(-0.5 * _PRECISIONS[j] * (z[t] - h[t] - _MEANS[j]) ** 2)
    if not exact:
        return 0.0
    misfit = log_variance.log_likelihood(p, record, h, scratch)
    for t in range(p.n):
        misfit -= record[SEEN, t] * math.log(totals[7, t])
    return misfit


@inner
def mixture(p: Process, record: Array, scratch: Array, z: Array, exact: bool, rng: np.random.Generator) -> float:
    """Draw each time's component, then the whole path. The pair is reversible, so one ratio corrects it."""
    totals = np.zeros((8, p.n))
    before = _mixture_misfit(p, record, scratch, z, record[H], totals, exact)
    for t in range(p.n):
        u = rng.random() * totals[7, t]
        j = 0
        for k in range(1, 7):
            j += totals[k, t] < u
        scratch[W, t] = record[SEEN, t] * _PRECISIONS[j]
        scratch[B, t] = scratch[W, t] * (z[t] - _MEANS[j])
        scratch[WHITE, t] = rng.standard_normal()
    log_variance.assemble(p, record, scratch)
    tridiagonal.factor(scratch, p.n, p.sigma)
    tridiagonal.colour(scratch, p.n, scratch[WHITE], scratch[PROPOSED])
    if (
        exact
        and not _mixture_misfit(p, record, scratch, z, scratch[PROPOSED], totals, exact) - before
        > -rng.standard_exponential()
    ):
        return 0.0
    copy(scratch[PROPOSED], record[H], p.n)
    return 1.0


@inner
def _summarise(h: Array, n: int, out: Array) -> None:
    """The sums of a path from which its prior density follows for any parameters."""
    mean = np.mean(h[:n])
    squares = 0.0
    products = 0.0
    for t in range(n - 1):
        squares += (h[t] - mean) ** 2
        products += (h[t] - mean) * (h[t + 1] - mean)
    out[0] = mean
    out[1] = h[0] - mean
    out[2] = h[n - 1] - mean
    out[3] = squares
    out[4] = products


@inner
def _given_innovations(p: Process, record: Array, scratch: Array) -> float:
    """Rebuild the path from the innovations in the row WHITE. Returns its joint density with the data."""
    gap = 0.0
    for t in range(p.n):
        gap = p.phi * gap + scratch[WHITE, t]
        record[H, t] = p.mu + gap
    return log_variance.log_prior(p, record[H]) + log_variance.log_likelihood(p, record, record[H], scratch)


@inner
def _conditional(paths: Paths, blocks: Blocks, b: int, entry: int, x: float, sums: Array) -> float:
    """The log density of block b with `entry` set to `x`: given the paths' sums, or else their innovations."""
    blocks.registers[entry] = x
    total = metropolis.log_prior(blocks, b)
    for k in metropolis.paths_of(blocks, b):
        if sums.size == 0:
            total += _given_innovations(process(paths, k, blocks.registers), paths.record[k], paths.scratch[k])
            continue
        at = paths.parameters[k]
        n = paths.length[k]
        first = sums[k, 1]
        last = sums[k, 2]
        squares = sums[k, 3]
        mu = blocks.registers[at[0]] - sums[k, 0]
        phi = blocks.registers[at[1]]
        sigma = blocks.registers[at[2]]
        if not (abs(phi) < 1.0 and sigma > 0.0):
            return -np.inf
        drift = mu * (1.0 - phi)
        errors = (1.0 + phi**2) * squares - first**2 + last**2 - 2.0 * phi * sums[k, 4]
        errors += (n - 1) * drift**2 - 2.0 * drift * (phi * last - first) + (1.0 - phi**2) * (first - mu) ** 2
        total += 0.5 * math.log1p(-(phi**2)) - n * math.log(sigma) - 0.5 * errors / sigma**2
    return total


@inner
def _slice(paths: Paths, blocks: Blocks, b: int, entry: int, sums: Array, rng: np.random.Generator) -> None:
    """Neal's (2003) shrinking slice, from a wide interval: close to a Gibbs draw, for any prior."""
    x = blocks.registers[entry]
    level = _conditional(paths, blocks, b, entry, x, sums) - rng.standard_exponential()
    low = x - 10.0 * rng.random()
    high = low + 10.0
    for _ in range(200):
        new = low + (high - low) * rng.random()
        if _conditional(paths, blocks, b, entry, new, sums) > level:
            return
        low, high = (new, high) if new < x else (low, new)
    _conditional(paths, blocks, b, entry, x, sums)


@kernel
def sweep(
    paths: Paths, blocks: Blocks, z: Array, scheme: int, size: int, exact: bool, rng: np.random.Generator
) -> float:
    """`z` holds each path's log squares, and `size` is the stride or the block length. Returns the acceptance rate."""
    sums = np.empty((0 if scheme == INNOVATIONS else paths.kind.size, 5))
    accepted = 0.0
    for k in range(paths.kind.size):
        p = process(paths, k, blocks.registers)
        record = paths.record[k]
        scratch = paths.scratch[k]
        if scheme == MIXTURE:
            accepted += mixture(p, record, scratch, z[k], exact, rng)
        elif scheme == GAUSSIAN:
            accepted += gaussian_blocks(p, record, scratch, z[k], size, exact, rng)
        elif scheme == INNOVATIONS:
            accepted += innovations(p, record, scratch, rng)
            for t in range(p.n):
                scratch[WHITE, t] = record[H, t] - p.mu - (p.phi * (record[H, t - 1] - p.mu) if t > 0 else 0.0)
            continue
        else:
            accepted += single_sites(p, record, scheme, size, rng)
        _summarise(record[H], p.n, sums[k])
    for b in range(blocks.size.size):
        for i in range(blocks.size[b]):
            _slice(paths, blocks, b, blocks.entries[b, i], sums, rng)
    return accepted / paths.kind.size
