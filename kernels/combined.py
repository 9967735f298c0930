"""Hamiltonian Monte Carlo for a linear model with factor volatility errors, with states and factors integrated out.

A position holds the tape's entries, then each log-variance path's standard normal shocks. Where the errors are
small beside the states' steps, the data say little about those shocks, and Gibbs moves given the states would crawl.
"""

import math

import numpy as np

from . import kalman, marginal, tape
from .jit import Array, kernel
from .kalman import Filtered, System
from .log_variance import H
from .marginal import Target
from .panel import Panel
from .score import score
from .vector_math import exp
from .volatility import Paths, process


@kernel
def fill_covariances(panel: Panel, paths: Paths, registers: Array, V: Array) -> None:
    (m, n), k = panel.y.shape, panel.C.shape[0]
    for t in range(n):
        for a in range(m):
            for b in range(m):
                V[t, a, b] = exp(paths.record[a, H, t]) if a == b else 0.0
        for j in range(k):
            variance = exp(paths.record[m + j, H, t])
            for a in range(m):
                for b in range(m):
                    V[t, a, b] += variance * (registers[panel.loadings[a, j]] * registers[panel.loadings[b, j]])


@kernel
def to_shocks(paths: Paths, registers: Array, z: Array) -> None:
    for i in range(z.shape[0]):
        p, h = process(paths, i, registers), paths.record[i, H]
        z[i, 0] = (h[0] - p.mu) * math.sqrt(1.0 - p.phi**2) / p.sigma
        for t in range(1, p.n):
            z[i, t] = (h[t] - p.mu - p.phi * (h[t - 1] - p.mu)) / p.sigma


@kernel
def from_shocks(paths: Paths, registers: Array, z: Array) -> None:
    for i in range(z.shape[0]):
        p, h = process(paths, i, registers), paths.record[i, H]
        gap = z[i, 0] * p.sigma / np.sqrt(1.0 - p.phi**2)
        for t in range(p.n):
            gap = p.phi * gap + p.sigma * z[i, t] if t > 0 else gap
            h[t] = p.mu + gap


@kernel
def _pull_back(panel: Panel, paths: Paths, registers: Array, dV: Array, z: Array, dz: Array, slopes: Array) -> None:
    """From the slopes in each V to those in the shocks, and in the registers of loadings and path parameters."""
    (m, n), loading = panel.y.shape, np.empty(panel.y.shape[0])
    for i in range(z.shape[0]):
        p, h, at, carried = process(paths, i, registers), paths.record[i, H], paths.parameters[i], 0.0
        for a in range(m if i >= m else 0):
            loading[a] = registers[panel.loadings[a, i - m]]
        for t in range(n - 1, -1, -1):
            variance = exp(h[t])
            slope = variance * dV[t, i, i] if i < m else 0.0
            for a in range(m if i >= m else 0):
                pull = 0.0
                for b in range(m):
                    pull += variance * dV[t, a, b] * loading[b]
                slope += pull * loading[a]
                slopes[panel.loadings[a, i - m]] += 2.0 * pull
            carried = slope + p.phi * carried
            dz[i, t] = carried * p.sigma / (1.0 if t > 0 else np.sqrt(1.0 - p.phi**2))
            slopes[at[0]] += slope
            slopes[at[1]] += carried * (h[t - 1] - p.mu if t > 0 else (h[0] - p.mu) * p.phi / (1.0 - p.phi**2))
            slopes[at[2]] += dz[i, t] * z[i, t] / p.sigma


Problem = tuple[Target, System, Filtered, Panel, Paths]


def place(problem: Problem, x: Array, z: Array) -> float:
    """Put the registers, the paths and the filter at (x, z). Returns the log density, less the shocks' own."""
    target, s, f, panel, paths = problem
    target.registers[target.entries] = x
    total = tape.run(target.program, target.terms, target.registers)
    marginal.fill(target, s)
    from_shocks(paths, target.registers, z)
    fill_covariances(panel, paths, target.registers, s.V)
    return total + kalman.forward(target.y, s, f)


def gradient(problem: Problem, z: Array) -> tuple[Array, Array]:
    """After `place`: the slopes in x and in z."""
    target, s, f, panel, paths = problem
    d, dz, slopes = score(s, f, bool((target.which < 2).any())), np.empty(z.shape), np.zeros(target.registers.size)
    _pull_back(panel, paths, target.registers, d.V, z, dz, slopes)
    for which in np.unique(target.which):
        chosen = target.which == which
        np.add.at(slopes, target.source[chosen], d[which].ravel()[target.place[chosen]])
    outputs = np.flatnonzero(slopes)
    return tape.pull_back(target.program, target.terms, target.registers, outputs, slopes[outputs])[target.entries], dz
