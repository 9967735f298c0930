"""An approximate log evidence of the mode that a factor model's chain is in, by which tuning ranks its starts.

    log p(y | theta) = log p(y, h | theta) - log p(h | y, theta)

The last term is taken as a sum over the paths, each given the others. That leaves, with L[i] for the likelihood as a
function of path i alone,

    log p(y | h, theta) + sum(log of the prior mean of L[i](path) / L[i](h[i]))

Each mean is a filter on a grid, so a path of spikes is no trouble. The result is too low by as much as
the paths depend on each other, and it takes all modes to be equally wide in theta.
"""

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.factor.factor_posterior import Panel
from dynzoo.kernels.factor.path_evidence import POINTS, TINY, add_gains, add_likelihoods, expose_each
from dynzoo.kernels.volatility.log_variance import H
from dynzoo.kernels.volatility.paths import LEAST_SIGMA, Paths


def daily_log_evidence(panel: Panel, paths: Paths, registers: Array) -> Array:
    """Each day's part, given the parameters, from the present paths."""
    daily = np.zeros(panel.y.shape[1])
    add_likelihoods(panel, paths, registers, daily)
    expose_each(panel, paths, registers)
    chains = _chains(paths.record[:, H, : daily.size], *registers[paths.parameters[:, :3]].T[..., None])
    for record, grid, first, steps in zip(paths.record, *chains):
        add_gains(record, grid, first, steps, daily)
    return daily


def log_evidence(panel: Panel, paths: Paths, registers: Array) -> float:
    return float(daily_log_evidence(panel, paths, registers).sum())


def _chains(h: Array, mu: Array, phi: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """Each autoregression as a Markov chain: its points, their first chances, and those of a step."""
    sigma = np.maximum(sigma, LEAST_SIGMA)
    spread = sigma / np.sqrt(1 - phi**2)
    margin = np.minimum(2 * spread, 1.5)
    grid = np.linspace(h.min(axis=1, keepdims=True) - margin, h.max(axis=1, keepdims=True) + margin, POINTS, axis=1)
    grid = np.ascontiguousarray(grid[..., 0])
    centres = mu + phi * (grid - mu)
    first = np.exp(-(((grid - mu) / spread) ** 2) / 2) + TINY
    steps = np.exp(-(((grid[:, None] - centres[..., None]) / sigma[..., None]) ** 2) / 2) + TINY
    first /= first.sum(axis=1, keepdims=True)
    steps /= steps.sum(axis=2, keepdims=True)
    return grid, first.astype(np.float32), steps.astype(np.float32)
