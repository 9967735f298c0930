"""Hamiltonian moves of the parameters and the white noise together.

The parameters are a tuned function of `u`, which `kernels/paths/warp.py` gives. With that and good stand-ins,
(u, z) is nearly standard normal, so a quarter of a turn gives a fresh draw.
"""

import math
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from dynzoo.base.arrays import Array
from dynzoo.kernels.numerics.normals import fill_normal
from dynzoo.kernels.paths import warp
from dynzoo.kernels.paths.rotation import kick_and_turn
from dynzoo.models.linear.ops import own
from dynzoo.samplers.core.metric import OLD_DRAWS, Stride, refitted
from dynzoo.samplers.core.trajectory import LAST_TRY, Phase, Try, transition

MOST_STEPS = 100
LONGEST = 2.4
SHORTEST = 0.6
"""Of the longest turn. One a little over a quarter gives draws that lean away from each other, as NUTS's do."""
WIDEST_STEP = 1.6
MOST_SKEW = 0.85
CLEAR_SKEW = 5.0
"""Over the root of the number of draws. A smaller skew may be chance, and would bend a straight ridge."""


class Whitened(Protocol):
    """A posterior over parameters and white noise. A position holds both, and has this `size`."""

    size: int

    def log_density(self, theta: Array, position: Array, /) -> float: ...

    def gradient(self, position: Array, by_noise: Array, /) -> Array:
        """After `log_density`: returns the slopes in the parameters, and fills in those in the noise."""


class Mover:
    """`position` and `gradient` are in (u, z). After a move that was accepted, the tape's registers are there too."""

    tries: tuple[Try, ...] = (Try(1, 14.0), Try(4, 14.0), LAST_TRY)
    """After tuning, a trajectory that fails one goes on to the next."""

    def __init__(self, posterior: Whitened, centre: Array, root: Array, acceptance: float | None) -> None:
        self.posterior = posterior
        self.count = len(centre)
        self.set_warp(root, centre, np.ones(self.count))
        self.stride = Stride(acceptance, LONGEST, MOST_STEPS)
        self.stride.step = 0.3
        self.position = np.zeros(posterior.size)
        self.gradient = np.zeros(posterior.size)
        self.momentum = np.zeros(posterior.size)
        self.density = -np.inf
        self.diverged = False

    def set_warp(self, root: Array, centre: Array, width: Array, skew: Array | None = None) -> None:
        self.root = root
        skew = np.zeros(self.count) if skew is None else skew
        arrays = (np.atleast_2d(root), centre, width, skew, np.zeros(self.count), np.zeros(self.count))
        self.warp = warp.Warp(*map(own, arrays))

    def _evaluate(self, position: Array, gradient: Array) -> float:
        density = warp.warp(self.warp, position) + self.posterior.log_density(self.warp.theta, position)
        if density > -np.inf:
            warp.pull_back(self.warp, self.posterior.gradient(position, gradient), gradient)
        return density

    def place(self, position: Array) -> None:
        """At a position in (theta, z)."""
        w = _unwarped(position[: self.count], self.warp.centre, self.warp.width, self.warp.skew)
        self.position = position.copy()
        self.position[: self.count] = np.linalg.solve(self.root, w) if self.root.ndim == 2 else w / self.root
        self.density = self._evaluate(self.position, self.gradient)

    def move(self, rate: float, rng: np.random.Generator) -> tuple[float, bool]:
        """One trajectory. Returns its chance of acceptance, and whether it was accepted."""
        turn = self.stride.longest * (1 - (1 - SHORTEST) * rng.random())
        widest = self.stride.step_size(rng)
        steps = min(math.ceil(turn / widest), self.stride.most_steps)
        step = min(turn / steps, widest)
        fill_normal(self.momentum, rng)
        start = Phase(self.position, self.momentum, self.gradient, self.density)
        outcome = transition(self._follow, start, step, steps, self.tries[:1] if rate else self.tries, rng)
        self.diverged = outcome.diverged
        self.stride.learn(outcome.probability, rate)
        self.stride.step = min(self.stride.step, WIDEST_STEP)
        if outcome.end is not None:
            self.position, _, self.gradient, self.density = outcome.end
            if outcome.was_retried:
                self._evaluate(self.position, self.gradient)  # The way back was evaluated last.
        return outcome.probability, outcome.end is not None

    def _follow(self, start: Phase, step: float, steps: int, largest_error: float) -> tuple[Phase, float]:
        """The end of a trajectory, and its log Metropolis-Hastings ratio."""
        position, momentum, gradient, density = start
        position, momentum, gradient = position.copy(), momentum.copy(), gradient.copy()
        first = lowest = highest = energy = kick_and_turn(position, momentum, gradient, 0.0, step) - density
        for left in reversed(range(steps)):
            density = self._evaluate(position, gradient)
            energy = kick_and_turn(position, momentum, gradient, step / 2, step if left else 0.0) - density
            lowest, highest = min(lowest, energy), max(highest, energy)
            # The range is the same on the way back, which the error from the start would not be.
            if not (math.isfinite(energy) and highest - lowest < largest_error):
                return start, -math.inf
        return Phase(position, momentum, gradient, density), first - energy

    def fit(self, draws: Array, gradients: Array) -> None:
        """To (draw, parameter) of each. The mover must then be placed again."""
        if len(np.unique(draws[:, 0])) < OLD_DRAWS:
            return
        scores = ndtri((np.arange(len(draws)) + 0.5) / len(draws))
        basis = np.column_stack([np.ones(len(draws)), scores, np.hypot(1, scores)])
        _, width, bend = np.linalg.lstsq(basis, np.sort(draws, axis=0))[0]
        skew = np.clip(bend / width, -MOST_SKEW, MOST_SKEW)
        skew[np.abs(skew) < CLEAR_SKEW / np.sqrt(len(draws))] = 0.0
        centre = draws.mean(axis=0) - width * skew * basis[:, 2].mean()

        w = _unwarped(draws, centre, width, skew)
        slope = 1 + skew * w / np.hypot(1, w)
        by_w = gradients * width * slope + skew / (np.hypot(1, w) ** 3 * slope)
        before = (self.root.T * self.warp.width / width).T
        self.set_warp(refitted(before, w, by_w), centre, width, skew)


def _unwarped(theta: Array, centre: Array, width: Array, skew: Array) -> Array:
    x = (theta - centre) / width
    return (x - skew * np.sqrt(x**2 + 1 - skew**2)) / (1 - skew**2)
