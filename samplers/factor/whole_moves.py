"""Hamiltonian moves of a whole factor model at once: its loadings, its parameters and its paths' white noise.

Where the data hardly tell a factor from a series' own noise, the two trade variance along a ridge that runs through
both paths and all their parameters. A sweep moves one path at a time, so it only creeps along that ridge.
"""

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.samplers.core.mover import Mover
from dynzoo.samplers.core.step import sweeps_for
from dynzoo.samplers.core.trajectory import Try
from dynzoo.samplers.factor.noise_posterior import NoisePosterior

FIRST_FIT = 80
"""Draws of tuning that are only watched."""
ACCEPTANCE = 0.8
FIRST_STEP = 0.05
STEPS = 22
TURN = 1.4
"""The most of each in a trajectory, for each unit of effort."""
MOST_EFFORT = 5
SLOWEST = 2
"""The autocorrelation time aimed at. Tuning is too short to show the rare visits to a lesser mode, so it is low."""
MOVES = 2
"""In a draw. For the same cost, two long trajectories cross between modes more often than six short ones."""
TRIES = (Try(1, 6.0), Try(2, 6.0), Try(4, 6.0))
"""A lesser mode can be far stiffer than the main one. So a trajectory is given up early, and tried with finer steps."""
STIFFEST = 6.0
"""How many times as fast as the white noise a parameter may swing. The data stiffen some of the noise as much."""
WIDEST = 2.0
"""The same for a parameter that the noise does not pin."""
WILD = 5.0
"""In median sizes. Larger slopes are cut to this, or one draw in a funnel would set the shape."""


def fitted_root(draws: Array, slopes: Array) -> Array:
    """A shape for the parameters, in units of their standard deviations. Both arguments are (draw, parameter).

    The draws show how far the parameters range, and the slopes how tightly the white noise pins them.
    """
    count, size = draws.shape
    doubt = min(1.0, 2 * size / count)
    spread = draws.std(axis=0)
    standard = (draws - draws.mean(axis=0)) / spread
    root = np.linalg.cholesky((1 - doubt) * standard.T @ standard / count + doubt * np.eye(size))

    slopes = np.nan_to_num(slopes * spread)
    limit = WILD * np.median(np.abs(slopes), axis=0)
    slopes = np.clip(slopes, -limit, limit)
    curvature = slopes.T @ slopes / count
    curvature = (1 - doubt / 2) * curvature + doubt / 2 * np.diag(np.diag(curvature))

    stiffness, directions = np.linalg.eigh(root.T @ curvature @ root)
    return root @ directions * STIFFEST / np.sqrt(np.maximum(stiffness, (STIFFEST / WIDEST) ** 2))


class WholeMoves:
    """`count` of them are made in a draw, once tuning has found a shape."""

    def __init__(self, posterior: NoisePosterior) -> None:
        self.posterior = posterior
        size = posterior.entries.size
        self.mover = Mover(posterior, np.zeros(size), np.eye(size), ACCEPTANCE)
        self.mover.tries = TRIES
        self.mover.stride.step = FIRST_STEP
        self.mover.stride.most_steps = MOVES * STEPS
        self.mover.stride.longest = TURN
        self.history: list[Array] = []
        self.steps: list[float] = []
        self.count = 0

    def move(self, rate: float, rng: np.random.Generator) -> None:
        posterior = self.posterior
        registers = posterior.parameters.registers
        before = registers.copy()
        with np.errstate(all="ignore"):
            self.mover.place(posterior.read(rng))
            is_placed = np.isfinite(self.mover.density)
            if rate > 0 and is_placed:
                self.history.append(np.array([before[posterior.entries], posterior.by_entries]))
            for _ in range(self.count if is_placed else 0):
                if self.mover.move(rate / 2, rng)[1]:
                    posterior.write()
                    before = registers.copy()
        if rate > 0 and self.count:
            self.steps.append(self.mover.stride.step)
        registers[:] = before

    def pace(self, draws: Array) -> None:
        """After tuning. It takes the usual step, since the last is far too short if it ends in a stiff place."""
        stride = self.mover.stride
        effort = sweeps_for(draws, MOST_EFFORT, SLOWEST)
        stride.step = float(np.median(self.steps[len(self.steps) // 3 :] or [stride.step]))
        stride.most_steps = effort * STEPS
        stride.longest = effort * TURN
        self.count = MOVES

    def fit(self) -> None:
        if len(self.history) < FIRST_FIT:
            return
        draws, slopes = np.array(self.history[len(self.history) // 2 :]).swapaxes(0, 1)
        if np.ptp(draws, axis=0).all():
            self.mover.set_warp(fitted_root(draws, slopes), draws.mean(axis=0), draws.std(axis=0))
            self.count = 1
