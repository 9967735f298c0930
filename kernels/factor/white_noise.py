"""A factor model's log variances as a function of white noise z, and the slopes that go back through it.

    h[i, t] = mu[i] + x[i, t],    x[i, t] = phi[i] * x[i, t-1] + shock[i, t],    shock[i, t] = sigma[i] * z[i, t]

The first shock has the stationary spread. The last paths may be linked, and their shocks are `root @ z[:, t]`.

Time is *folded*: it is cut into 16 stretches, which lie side by side. So a row holds the first day of each stretch,
then the second of each, and so on, and the recursions run in SIMD lanes. `z` and its slopes are (path, folded time).
"""

import math
from dataclasses import dataclass

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.bundle import Bundle
from dynzoo.kernels.compiling.jit import NO, YES, inner, kernel
from dynzoo.kernels.compiling.simd import WIDTH, load_wide, same_wide, store
from dynzoo.kernels.factor.folded_likelihood import Days
from dynzoo.kernels.numerics.sums import dot, sum_of
from dynzoo.kernels.volatility.paths import LEAST_SIGMA

MU, PHI, SIGMA = range(3)
START, LATER = range(2)


@dataclass(frozen=True, eq=False)
class Processes(Bundle):
    parameters: Array  # (path, 3): mu, phi and sigma.
    roots: Array  # (2, linked, linked): of the covariances of the first shocks, and of the later ones.
    by_parameters: Array
    by_roots: Array
    ends: Array  # (lane,) work space.


@inner
def _set(target: Array, keep: float, weight: float, source: Array) -> None:
    """`target = keep * target + weight * source`, where `keep` is 0 or 1."""
    for t in range(target.size):
        target[t] = (target[t] if keep else 0.0) + weight * source[t]


@inner
def _autoregress(x: Array, phi: float, backward: bool, ends: Array) -> None:
    """`x[t] += phi * x[t-1]` along a folded row, or with `x[t+1]`. A first pass finds where each stretch ends."""
    length = x.size // WIDTH
    first, stride = (x.size - WIDTH, -WIDTH) if backward else (0, WIDTH)
    running = same_wide(0.0)
    for step in range(length):
        running = phi * running + load_wide(x, first + step * stride)
    store(ends, 0, running)
    decay = phi**length
    start = 0.0
    for count in range(WIDTH):
        lane = WIDTH - 1 - count if backward else count
        ends[lane], start = start, ends[lane] + decay * start
    running = load_wide(ends, 0)
    for step in range(length):
        running = phi * running + load_wide(x, first + step * stride)
        store(x, first + step * stride, running)


@kernel
def colour(p: Processes, z: Array, d: Days) -> bool:
    """Fill `d.h`. Returns whether the parameters allow it."""
    first_linked = len(z) - p.roots.shape[1]
    for i in range(len(z)):
        mu, phi, sigma = p.parameters[i, MU], p.parameters[i, PHI], p.parameters[i, SIGMA]
        if not (abs(phi) < 1.0 and sigma > 0.0):
            return False
        h = d.h[i]
        if i < first_linked:
            sigma = max(sigma, LEAST_SIGMA)
            _set(h, 0.0, sigma, z[i])
            h[0] = sigma / math.sqrt(1.0 - phi**2) * z[i, 0]
        else:
            start = 0.0
            for b in range(i + 1 - first_linked):
                _set(h, min(b, 1.0), p.roots[LATER, i - first_linked, b], z[first_linked + b])
                start += p.roots[START, i - first_linked, b] * z[first_linked + b, 0]
            h[0] = start
        _autoregress(h, phi, NO, p.ends)
        for t in range(h.size):
            h[t] += mu
    return True


@kernel
def pull_back(p: Processes, z: Array, d: Days, by_z: Array) -> None:
    """From `d.by_h`, which it uses up, to the slopes in the parameters and in z. Those include z's own density."""
    first_linked = len(z) - p.roots.shape[1]
    for i in range(len(z)):
        _set(by_z[i], 0.0, -1.0, z[i])
    for i in range(len(z)):
        mu, phi, sigma = p.parameters[i, MU], p.parameters[i, PHI], p.parameters[i, SIGMA]
        h = d.h[i]
        by_shock = d.by_h[i]
        by_mu = sum_of(by_shock)
        _autoregress(by_shock, phi, YES, p.ends)
        first = by_shock[0]
        later = by_shock[1:]
        # A day follows the one a row above it. The first day of a stretch follows the last of the stretch before.
        by_phi = dot(by_shock[WIDTH:], h) + dot(by_shock[1:WIDTH], h[-WIDTH:]) - mu * sum_of(later)
        by_sigma = 0.0
        if i < first_linked:
            widening = 1.0 / math.sqrt(1.0 - phi**2)
            by_phi += first * z[i, 0] * sigma * phi * widening**3
            by_sigma = first * z[i, 0] * widening + dot(later, z[i, 1:])
            by_z[i, 0] += first * sigma * widening
            _set(by_z[i, 1:], 1.0, sigma, later)
        for b in range(i + 1 - first_linked):
            a = i - first_linked
            j = first_linked + b
            p.by_roots[START, a, b] = first * z[j, 0]
            p.by_roots[LATER, a, b] = dot(later, z[j, 1:])
            by_z[j, 0] += first * p.roots[START, a, b]
            _set(by_z[j, 1:], 1.0, p.roots[LATER, a, b], later)
        p.by_parameters[i, MU] = by_mu
        p.by_parameters[i, PHI] = by_phi
        p.by_parameters[i, SIGMA] = by_sigma
