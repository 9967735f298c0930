"""Hamiltonian Monte Carlo on a linear model's parameters, with the states integrated out by the Kalman filter.

    log p(x | y) = log prior(x) + Kalman log likelihood(F, G, V, W, m0 and C0 at x)

A trajectory starts from a standard normal momentum p, and repeats the leapfrog step (Neal 2011):

    p += step / 2 * root' @ gradient,    x += step * root @ p,    p += step / 2 * root' @ gradient

`x` and `gradient` are (entry,), `root` is (entry, entry), and `y` is (time, series).
"""

from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import ordered
from dynzoo.kernels.linear import kalman, random_walk, spectrum
from dynzoo.kernels.linear.kalman import Filtered, System
from dynzoo.kernels.linear.kalman_gradient import score, zeros_like
from dynzoo.kernels.linear.spectrum import Spectrum
from dynzoo.kernels.mcmc import autodiff
from dynzoo.kernels.numerics.matrices import add_product


class Target(NamedTuple):
    """A tape from `entries` to the system. Register `source[i]` fills flat position `place[i]` of matrix `which[i]`."""

    program: Array
    terms: Array
    registers: Array
    entries: Array
    source: Array
    which: Array
    place: Array
    y: Array
    spectrum: Spectrum  # If it has any node, it stands in for the Kalman likelihood.
    is_random_walk: bool = False  # Whether `random_walk.py` serves.


@ordered
def _flat(s: System) -> tuple[Array, ...]:
    return s.F.reshape(-1), s.G.reshape(-1), s.V.reshape(-1), s.W.reshape(-1), s.m0.reshape(-1), s.C0.reshape(-1)


@ordered
def fill(target: Target, s: System) -> None:
    matrices = _flat(s)
    for i in range(target.source.size):
        matrices[target.which[i]][target.place[i]] = target.registers[target.source[i]]


@ordered
def log_density(target: Target, s: System, f: Filtered, x: Array, gradient: Array) -> float:
    """The log posterior at `x`. Leaves the registers and the system there, and the filter if it ran."""
    for i in range(x.size):
        target.registers[target.entries[i]] = x[i]
    total = autodiff.run(target.program, target.terms, target.registers)
    fill(target, s)
    if target.spectrum.powers.size:
        d = zeros_like(s)
        total += spectrum.log_likelihood(target.spectrum, s.V[0], s.W[0], d.V[0], d.W[0])
        if not np.isfinite(total):
            return -np.inf
    elif target.is_random_walk:
        total += random_walk.forward(target.y, s, f)
        if not np.isfinite(total):
            return -np.inf
        d = random_walk.score(s, f)
    else:
        total += kalman.forward(target.y, s, f)
        if not np.isfinite(total):
            return -np.inf
        d = score(s, f, target.which.size > 0 and target.which[0] < 2)
    matrices = _flat(d)
    slopes = np.empty(target.source.size)
    for i in range(slopes.size):
        slopes[i] = matrices[target.which[i]][target.place[i]]
    adjoint = autodiff.pull_back(target.program, target.terms, target.registers, target.source, slopes)
    for i in range(x.size):
        gradient[i] = adjoint[target.entries[i]]
    return total


@ordered
def leapfrog(
    target: Target,
    s: System,
    f: Filtered,
    x: Array,
    momentum: Array,
    gradient: Array,
    root: Array,
    covariance: Array,
    step: float,
    steps: int,
) -> float:
    """Moves `x`, `momentum` and `gradient`. Returns the log density at the end.

    `covariance` is `root @ root.T`. It kicks the velocity `root @ momentum`, so a step takes one product and not three.
    """
    velocity = np.array([np.sum(row * momentum) for row in root])
    kicks = np.zeros(x.size)
    density = -np.inf
    for i in range(steps):
        kick = step if i else step / 2
        kicks += kick * gradient
        add_product(gradient, covariance, velocity, kick)
        x += step * velocity
        density = log_density(target, s, f, x, gradient)
        if not density > -np.inf:
            return -np.inf
    add_product(kicks + step / 2 * gradient, root, momentum, 1.0)
    return density
