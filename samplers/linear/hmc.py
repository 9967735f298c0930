"""A self-tuning Hamiltonian sampler for a linear model's parameters, with the states integrated out."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from dynzoo.base.arrays import Array
from dynzoo.kernels.linear import hmc
from dynzoo.kernels.linear.hmc import Target
from dynzoo.kernels.linear.kalman import Filtered, System
from dynzoo.samplers.core.metric import Stride, matrix_power, refitted
from dynzoo.samplers.core.trajectory import LAST_TRY, Phase, Try, transition

MOST_STEPS = 48
"""Bounds a draw's cost while the step is still tiny."""
TRIES = (Try(1), LAST_TRY)


class Hamiltonian:
    """`root @ root.T` approximates the posterior covariance, so a path of length pi / 2 gives a nearly fresh draw."""

    def __init__(
        self,
        target: Target,
        system: System,
        filtered: Filtered,
        scales: Array,
        acceptance: float | None,
        longest: float = 2.6,
    ) -> None:
        self.stride = Stride(acceptance, longest, MOST_STEPS)
        self.diverged = False  # Whether the last move did.
        self.problem = (target, system, filtered)
        self.set_root(np.diag(scales))
        self.x = np.zeros(scales.size)
        self.gradient = np.zeros(scales.size)
        self.density = np.nan

    def set_root(self, root: Array) -> None:
        self.root = np.ascontiguousarray(root)
        self.covariance = root @ root.T

    def place(self, x: Array) -> None:
        self.x = x.copy()
        self.density = hmc.log_density(*self.problem, self.x, self.gradient)

    def _cost(self, z: Array) -> tuple[float, Array]:
        gradient = np.zeros(z.size)
        density = hmc.log_density(*self.problem, self.x + self.root @ z, gradient)
        if not np.isfinite(density + gradient.sum()):
            return abs(self.density) * 10 + 1e6, np.zeros(z.size)
        return -density, -gradient @ self.root

    def _climb(self, z: Array, calls: int, free: Array) -> OptimizeResult:
        def cost(z: Array) -> tuple[float, Array]:
            value, slope = self._cost(z)
            return value, slope * free

        return minimize(cost, z, jac=True, method="L-BFGS-B", options={"maxfun": calls, "maxcor": 60})

    def explore(self, rng: np.random.Generator, groups: Sequence[Array] = ()) -> None:
        """Take a first shape from the curvature at a mode. A start far out in the tails moves near that mode.

        Variances that all grow at once can share out the data wrongly, and end at a far lower mode. So each of the
        `groups`, a mask of entries, gets a climb in which it goes first. Entries outside all the groups are held
        still: a hierarchy's spread would climb to zero.
        """
        size = self.x.size
        free = np.any(groups, axis=0) if groups else np.ones(size, bool)
        starts = [np.zeros(size), *(self._climb(np.zeros(size), 30, group).x for group in groups if len(groups) > 1)]
        best = min((self._climb(z, 150, free) for z in starts), key=lambda each: each.fun)
        found = self._climb(best.x, 400, free)
        slope = self._cost(found.x)[1]
        hessian = np.array([self._cost(found.x + 1e-5 * unit)[1] - slope for unit in np.eye(size)]) / 1e-5
        start = self.x
        mode = self.x + self.root @ found.x
        far = -found.fun - self.density > 10 + 2 * size
        self.set_root(self.root @ matrix_power((hessian + hessian.T) / 2, -0.5, least=0.25))
        self.stride.step = 0.5 / size**0.25
        self.place(mode + 0.3 * self.root @ rng.standard_normal(size) if far else start)
        if not np.isfinite(self.density):
            self.place(mode)

    def move(self, rate: float, rng: np.random.Generator) -> float:
        """One trajectory of random length. Returns its chance of acceptance, and tunes the step at this `rate`."""
        step, steps = self.stride.draw(rng)
        start = Phase(self.x, rng.standard_normal(self.x.size), self.gradient, self.density)
        outcome = transition(self._follow, start, step, steps, TRIES[:1] if rate else TRIES, rng)
        self.diverged = outcome.diverged
        self.stride.learn(outcome.probability, rate)
        if outcome.end is not None:
            self.x, _, self.gradient, self.density = outcome.end
        return outcome.probability

    def _follow(self, start: Phase, step: float, steps: int, largest_error: float) -> tuple[Phase, float]:
        x, momentum, gradient = start.position.copy(), start.momentum.copy(), start.gradient.copy()
        density = hmc.leapfrog(*self.problem, x, momentum, gradient, self.root, self.covariance, step, steps)
        with np.errstate(over="ignore", invalid="ignore"):
            log_ratio = density - start.density - (momentum @ momentum - start.momentum @ start.momentum) / 2
        return Phase(x, momentum, gradient, density), float(log_ratio) if log_ratio > -largest_error else -np.inf

    def fit(self, draws: Array, gradients: Array) -> None:
        self.set_root(refitted(self.root, draws, gradients))
