"""A factor model's posterior over its parameters and its paths' white noise, with the factors integrated out."""

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.simd import WIDTH
from dynzoo.kernels.factor import folded_likelihood, white_noise
from dynzoo.kernels.factor.factor_posterior import Panel
from dynzoo.kernels.factor.folded_likelihood import Days
from dynzoo.kernels.factor.white_noise import LATER, START, Processes
from dynzoo.kernels.mcmc import autodiff
from dynzoo.kernels.volatility.log_variance import SEEN, H
from dynzoo.kernels.volatility.paths import LEAST_SIGMA, Paths
from dynzoo.samplers.core.parameters import Parameters

CACHE_LINE = 64


def _lanes(*shape: int) -> Array:
    """Zeros that begin on a cache line. Lanes that straddle two are read at half the speed."""
    size = int(np.prod(shape))
    room = np.zeros(size + CACHE_LINE // 8)
    start = -room.ctypes.data % CACHE_LINE // 8
    return room[start : start + size].reshape(shape)


def _folded(rows: Array) -> Array:
    return rows.reshape(len(rows), WIDTH, -1).swapaxes(1, 2).reshape(rows.shape)


def _unfolded(rows: Array) -> Array:
    return rows.reshape(len(rows), -1, WIDTH).swapaxes(1, 2).reshape(rows.shape)


class NoisePosterior:
    """A *position* holds these `entries` of the tape, and then the folded noise of `kernels/factor/white_noise.py`.

    Folding needs a multiple of 16 days, so the paths run on for a few days without data. `roots` are registers.
    """

    def __init__(self, parameters: Parameters, entries: Array, panel: Panel, paths: Paths, roots: Array) -> None:
        self.parameters = parameters
        self.entries = entries
        self.panel = panel
        self.paths = paths
        m, self.n = panel.y.shape
        k = len(panel.C)
        count = m + len(panel.step)
        days = -(-self.n // WIDTH) * WIDTH
        self.shape = (count, days)
        self.size = entries.size + count * days

        at = [paths.parameters[:count, :3], roots, panel.loadings]
        self.by_entries = np.zeros(entries.size)
        self.outputs = np.concatenate([each.ravel() for each in at])
        self.values = np.zeros(self.outputs.size)
        self.slopes = np.zeros(self.outputs.size)
        edges = np.cumsum([each.size for each in at[:-1]])
        values, slopes = (
            [part.reshape(each.shape) for part, each in zip(np.split(flat, edges), at)]
            for flat in (self.values, self.slopes)
        )
        self.processes = Processes(values[0], values[1], slopes[0], slopes[1], ends=_lanes(WIDTH))
        self.days = Days(
            y=_lanes(m, days),
            seen=_lanes(m, days),
            floor=panel.floor,
            loadings=values[2],
            h=_lanes(count, days),
            by_h=_lanes(count, days),
            by_loadings=slopes[2],
            variances=_lanes(count, WIDTH),
            M=_lanes(k, WIDTH),
            C=_lanes(k, k, WIDTH),
            cross=_lanes(k, WIDTH),
            sums=_lanes(3, WIDTH),
            loading_sums=_lanes(m, k + 1, WIDTH),
        )

    def _noise(self, position: Array) -> Array:
        return position[self.entries.size :].reshape(self.shape)

    def read(self, rng: np.random.Generator) -> Array:
        """Take in the panel's data. Returns the position of the present draw."""
        count, days = self.shape
        record = self.paths.record[:count, :, : self.n]
        padded = np.zeros(self.days.y.shape)
        for target, source in ((self.days.y, self.panel.y), (self.days.seen, record[: len(padded), SEEN])):
            padded[:, : self.n] = source
            target[:] = _folded(padded)

        registers = self.parameters.registers
        self.values[:] = registers[self.outputs]
        mu, phi, sigma = self.processes.parameters.T[..., None]
        shocks = record[:, H] - mu
        shocks[:, 1:] -= phi * shocks[:, :-1]
        z = shocks / np.maximum(sigma, LEAST_SIGMA)
        z[:, :1] *= np.sqrt(1 - phi**2)
        if linked := self.processes.roots.shape[1]:
            inverses = np.linalg.inv(self.processes.roots)
            z[-linked:] = inverses[LATER] @ shocks[-linked:]
            z[-linked:, 0] = inverses[START] @ shocks[-linked:, 0]
        z = np.hstack([z, rng.standard_normal((count, days - self.n))])
        return np.concatenate([registers[self.entries], _folded(z).ravel()])

    def write(self) -> None:
        """After `log_density`: give the step its paths. The tape's registers are there already."""
        self.paths.record[: self.shape[0], H, : self.n] = _unfolded(self.days.h)[:, : self.n]

    def log_density(self, theta: Array, position: Array) -> float:
        """At these entries, and at the position's white noise."""
        parameters = self.parameters
        parameters.registers[self.entries] = theta
        total = parameters.run()
        self.values[:] = parameters.registers[self.outputs]
        z = position[self.entries.size :]
        if not white_noise.colour(self.processes, z.reshape(self.shape), self.days):
            return -np.inf
        total += folded_likelihood.log_likelihood(self.days) - z @ z / 2
        return total if total < np.inf else -np.inf

    def gradient(self, position: Array, by_noise: Array) -> Array:
        """After `log_density`: returns the slopes in the entries, and fills the white noise's part of `by_noise`."""
        tape = self.parameters
        white_noise.pull_back(self.processes, self._noise(position), self.days, self._noise(by_noise))
        adjoint = autodiff.pull_back(tape.program, tape.terms, tape.registers, self.outputs, self.slopes)
        self.by_entries = adjoint[self.entries]
        return self.by_entries
