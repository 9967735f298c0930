"""Exchanging two factors, each with its loadings, its path and its parameters.

The order of the factors would mean nothing, but for the zeros above the loadings' diagonal. Where the first series
hardly load on the later factors, several orders fit about as well, and each is a mode. So the rows in which both
loadings are free are exchanged, with or without a change of sign, and the others stay.
The move is its own inverse, and Metropolis-Hastings accepts it on the joint density, with the factors integrated out.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.factor import correlated_volatility, factor_posterior
from dynzoo.kernels.factor.factor_posterior import Panel
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.volatility.log_variance import CENTRE, H
from dynzoo.kernels.volatility.paths import Paths
from dynzoo.samplers.core.parameters import Parameters

MOST_ATTEMPTS = 6
"""In a sweep."""
HOPELESS = -40.0
PATIENCE = 100
RARELY = 0.05
"""Once tuning has seen `PATIENCE` log ratios in a row below `HOPELESS`, only this share of the sweeps try."""


class Pair(NamedTuple):
    """Each array has a row for each of two factors."""

    paths: Array
    blocks: Array  # Those of their own parameters.
    parameters: Array  # The registers of those parameters.
    loadings: Array  # The registers of the loadings that both have free.


class Exchanges:
    """Between factors whose loadings are free or 0, and whose paths are independent."""

    def __init__(self, panel: Panel, paths: Paths, parameters: Parameters, own: Blocks) -> None:
        self.panel = panel
        self.paths = paths
        self.parameters = parameters
        self.own = own
        self.pairs = []
        self.hopeless_run = 0
        m = len(panel.y)
        is_pinned = (~panel.direct & (own.registers[panel.loadings] != 0)).any(axis=0)
        for a, b in combinations(np.flatnonzero(~is_pinned[: len(panel.step)]).tolist(), 2):
            blocks = [np.flatnonzero(own.paths == m + j) for j in (a, b)]
            rows = panel.direct[:, a] & panel.direct[:, b]
            if rows.any() and not panel.U.size and np.array_equal(own.size[blocks[0]], own.size[blocks[1]]):
                entries = np.array([own.entries_of(each) for each in blocks])
                self.pairs.append(Pair(m + np.array([a, b]), np.array(blocks), entries, panel.loadings[rows].T[[a, b]]))

    def move(self, tune: bool, rng: np.random.Generator) -> None:
        if not self.pairs or (self.hopeless_run >= PATIENCE and rng.random() > RARELY):
            return
        current = self._log_density()
        for i in rng.permutation(len(self.pairs))[:MOST_ATTEMPTS]:
            sign = 1.0 if rng.random() < 0.5 else -1.0
            self._swap(self.pairs[i], sign)
            proposed = self._log_density()
            if tune:
                self.hopeless_run = 0 if proposed - current > HOPELESS else self.hopeless_run + 1
            if proposed - current > -rng.standard_exponential():
                current = proposed
                self._swap_tuning(self.pairs[i])
            else:
                self._swap(self.pairs[i], sign)
        self.parameters.run()

    def _log_density(self) -> float:
        panel = self.panel
        registers = self.parameters.registers
        total = self.parameters.run() + correlated_volatility.log_prior(panel, self.paths, registers)
        return total + factor_posterior.rebuild(panel, self.paths, registers, -1, True)

    def _swap(self, pair: Pair, sign: float) -> None:
        registers = self.parameters.registers
        registers[pair.parameters] = registers[pair.parameters[::-1]]
        registers[pair.loadings] = sign * registers[pair.loadings[::-1]]
        self.paths.record[pair.paths, H] = self.paths.record[pair.paths[::-1], H]

    def _swap_tuning(self, pair: Pair) -> None:
        """What was tuned for a factor goes with it. Every other move is exact under either tuning."""
        paths = self.paths
        paths.record[pair.paths, CENTRE:] = paths.record[pair.paths[::-1], CENTRE:]
        paths.block_length[pair.paths] = paths.block_length[pair.paths[::-1]]
        for tuned in (self.own.centre, self.own.root, self.own.step, self.own.jump_share):
            tuned[pair.blocks] = tuned[pair.blocks[::-1]]
