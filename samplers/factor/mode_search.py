"""In tuning: find a factor model's twins, visit both of their modes, weigh them, and leave the chain in the heavier."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from dynzoo.kernels.factor.factor_posterior import Panel
from dynzoo.kernels.jit import Array
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.volatility import log_variance
from dynzoo.kernels.volatility.log_variance import CENTRE, H
from dynzoo.kernels.volatility.sweep import Paths
from dynzoo.samplers.core.parameters import Parameters
from dynzoo.samplers.core.proposals import fit_blocks
from dynzoo.samplers.factor.joint_paths import MOST_CELLS, Pair
from dynzoo.samplers.factor.mode_jumps import Mode, Twins, likeness

ALIKE = 0.5
MOST_TWINS = 3
LEGS = (20, 30, 40, 80)
"""The draws of a visit to a mode. Proposals are fitted after each leg."""
TRIALS = 6
LEAST_DAYS = 100
"""A shorter series has no sharp modes."""


class Visit(NamedTuple):
    mode: Mode
    states: list[tuple[Array, Array]]  # Some of its registers and paths.
    last: list[Array]  # The state in which it ended, with all that was tuned there.
    history: list[Any]
    places: list[Array]


class Survey:
    """`sweep` makes one of the step's own sweeps, with tuning."""

    def __init__(
        self, panel: Panel, paths: Paths, parameters: Parameters, own: Blocks, sweep: Callable[[], Any], rng: Any
    ) -> None:
        self.panel = panel
        self.paths = paths
        self.parameters = parameters
        self.own = own
        self.sweep = sweep
        self.rng = rng
        self.registers = parameters.registers
        self.arrays = [self.registers, paths.record, paths.block_length, own.centre, own.root, own.step, own.jump_share]

    def find(self, known: list[Twins]) -> list[Twins]:
        """The most alike pairs of a series and another path. Factors whose paths are linked have no twins."""
        panel = self.panel
        m, n = self.panel.y.shape
        alike = []
        if not LEAST_DAYS <= n <= MOST_CELLS // 1024:
            return []
        for _ in range(4):
            self.sweep()
            alike.append(likeness(panel, self.paths, self.registers)[:m])
        score = np.triu(np.mean(alike, axis=0), 1)
        found = list[Twins]()
        score[:, m:] *= (self.registers[panel.loadings[:, :-1]] != 0) & (panel.U.size == 0)
        taken = [path for twins in known for path in twins.pair.which]
        for i, j in zip(*np.unravel_index(np.argsort(-score, axis=None)[: np.sum(score > ALIKE)], score.shape)):
            if i in taken or j in taken or len(taken) >= 2 * MOST_TWINS:
                continue
            taken += [i, j]
            twins = Twins(Pair(panel, self.paths, self.registers, (int(i), int(j))), self.parameters, self.own)
            found += [twins] * (twins.entries.size > 0)
        return found

    def explore(self, twins: Twins) -> list[Any]:
        """Give the twins their modes. Returns the entries of the draws in the one where the chain is left."""
        visits = [self._visit(twins, None)]
        if self._swap(twins) and _apart((second := self._visit(twins, visits[0].mode)).mode, visits[0].mode):
            visits.append(second)
        twins.modes = [visit.mode for visit in visits]
        best = visits[self._weigh(twins, visits) if len(visits) > 1 else 0]
        self._restore(best.last)
        twins.places = best.places
        return best.history

    def _restore(self, saved: list[Array]) -> None:
        for array, values in zip(self.arrays, saved):
            array[:] = values

    def _visit(self, twins: Twins, known: Mode | None) -> Visit:
        """It ends early where it finds itself in the `known` mode."""
        draws = []
        history = []
        states = []
        twins.modes = []
        for leg in LEGS:
            for i in range(leg):
                if twins.modes:
                    twins.wander(self.rng)
                self.sweep()
                draws.append(twins.get())
                history.append(self.registers[self.parameters.entries])
                if i % (LEGS[-1] // TRIALS) == 0:
                    states.append((self.registers.copy(), self.paths.record[:, H].copy()))
            twins.modes = [Mode.fit(np.array(draws[len(draws) // 3 :]))]
            fit_blocks(self.own, self.parameters, np.array(history[len(history) // 3 :]))
            if known and not _apart(known, twins.modes[0]):
                break
        return Visit(
            twins.modes[0], states[-TRIALS:], [array.copy() for array in self.arrays], history, draws[len(draws) // 3 :]
        )

    def _swap(self, twins: Twins) -> bool:
        """Exchange the paths, with parameters to suit. A factor's other loadings start small, and grow back."""
        pair = twins.pair
        z = twins.get()
        held = twins.ratios.size
        relative = (pair.h - pair.levels()[0][:, None])[::-1]

        def misfit(x: Array) -> float:
            prior = twins.put(np.r_[z[:held] / 10, x])
            pair.h = relative + pair.levels()[0][:, None]
            if not all(map(log_variance.is_valid, processes := pair.processes())):
                return np.inf
            return float(np.nan_to_num(-prior - sum(map(log_variance.log_prior, processes, pair.h)), nan=np.inf))

        if not misfit(optimize.minimize(misfit, z[held:], method="Powell", options={"maxiter": 8}).x) < 1e300:
            return False
        self.own.jump_share[np.isin(self.own.paths, pair.which)] = 0.0
        self.paths.record[pair.which, CENTRE, : pair.n] = pair.h
        return True

    def _weigh(self, twins: Twins, visits: list[Visit]) -> int:
        """Set the modes' rates by their odds, from trial jumps both ways (Bennett 1976). Returns the heavier."""
        ratios = np.zeros((2, TRIALS))
        for here, visit in enumerate(visits):
            self._restore(visit.last)
            for trial, state in enumerate(visit.states):
                self.registers[:], self.paths.record[:, H] = state
                ratios[here, trial] = twins.carry(here, self.rng)
        if not np.isfinite(ratios).any(axis=1).all():
            del twins.modes[1]
            return 0
        there, back = (np.clip(row[np.isfinite(row)], -1e4, 1e4) for row in ratios)

        def accepted(log_odds: float) -> tuple[float, float]:
            """The log of each direction's acceptance, were the modes tried at these odds."""
            each = (special.log_expit(there - log_odds), special.log_expit(back + log_odds))
            return special.logsumexp(each[0]), special.logsumexp(each[1])

        log_odds = optimize.brentq(lambda x: np.subtract(*accepted(x)), -2e4, 2e4)
        if accepted(log_odds)[0] > np.log(0.001 * TRIALS):
            rates = np.exp(np.clip([log_odds / 2, -log_odds / 2], -50, 50))
            rates *= min(0.4 / rates.max(), 0.05 / rates.min())
            twins.modes = [mode._replace(rate=rate) for mode, rate in zip(twins.modes, rates)]
        return int(log_odds > 0)


def _apart(a: Mode, b: Mode) -> bool:
    """Whether in some coordinate each lies well outside the other."""
    spreads = np.linalg.norm(a.root, axis=1) + np.linalg.norm(b.root, axis=1)
    return bool((np.abs(a.centre - b.centre) > 2 * spreads).any())
