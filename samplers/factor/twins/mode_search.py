"""In tuning: find a factor model's twins, visit both of their modes, weigh them, and leave the chain in the heavier."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dynzoo.base.arrays import Array
from dynzoo.kernels.factor.factor_posterior import Panel
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.volatility import log_variance
from dynzoo.kernels.volatility.log_variance import CENTRE, H
from dynzoo.kernels.volatility.paths import Paths
from dynzoo.samplers.core.parameters import Parameters
from dynzoo.samplers.core.proposals import fit_blocks
from dynzoo.samplers.factor.evidence import log_evidence
from dynzoo.samplers.factor.twins.joint_paths import MOST_CELLS, Pair
from dynzoo.samplers.factor.twins.mode_jumps import Mode, Twins, likeness

ALIKE = 0.5
"""Two paths are twins if the data's word on them has a squared correlation above this."""
MOST_TWINS = 3
"""Each pair makes every draw dearer."""
LEGS = (20, 30, 40, 80)
"""The draws of a visit to a mode. Proposals are fitted after each leg."""
SWAPS = 3
"""Attempts to reach the other mode. A chain that misses it may be left in the lesser for good."""
TRIALS = 6
"""Trial jumps each way, from which the modes' odds are estimated."""
DECISIVE = 30.0
"""Log odds past which one trial each way is enough. The bound falls with the root of the number of trials."""
LEAST_DAYS = 100
"""A shorter series has no sharp modes."""


LARGEST_LOG_RATIO = 1e4
"""Trial ratios are cut here, so that the odds are sure to lie within twice this."""
LEAST_ACCEPTANCE = 0.001
"""Jumps that pass less often are not worth their cost."""
LARGEST_LOG_RATE = 50.0
"""Keeps `exp` finite."""
MOST_FROM_LESSER = 0.2
"""The largest share of draws that try a jump from the lesser mode."""
MOST_FROM_HEAVIER = 0.025
"""The same from the heavier, where the chain spends its time and most tries are wasted."""


class Visit(NamedTuple):
    mode: Mode
    states: list[tuple[Array, Array]]  # Some of its registers and paths.
    last: list[Array]  # The state in which it ended, with all that was tuned there.
    history: list[Array]
    places: list[Array]


class Survey:
    """`sweep` makes one of the step's own sweeps, with tuning."""

    def __init__(
        self,
        panel: Panel,
        paths: Paths,
        parameters: Parameters,
        own: Blocks,
        sweep: Callable[[], object],
        rng: np.random.Generator,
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
        for place in np.argsort(-score, axis=None)[: np.sum(score > ALIKE)]:
            i, j = np.unravel_index(place, score.shape)
            if i in taken or j in taken or len(taken) >= 2 * MOST_TWINS:
                continue
            taken += [i, j]
            twins = Twins(Pair(panel, self.paths, self.registers, (int(i), int(j))), self.parameters, self.own)
            found += [twins] * (twins.entries.size > 0)
        return found

    def explore(self, twins: Twins) -> list[Array]:
        """Give the twins their modes. Returns the entries of the draws in the one where the chain is left."""
        visits = [self._visit(twins, None)]
        for _ in range(SWAPS):
            if not self._swap(twins):
                break
            second = self._visit(twins, visits[0].mode)
            if _apart(second.mode, visits[0].mode):
                visits.append(second)
                break
        twins.modes = [visit.mode for visit in visits]
        best = visits[self._weigh(twins, visits) if len(visits) > 1 else 0]
        self.restore(best.last)
        twins.places = best.places
        return best.history

    def save(self) -> list[Array]:
        return [array.copy() for array in self.arrays]

    def restore(self, saved: list[Array]) -> None:
        for array, values in zip(self.arrays, saved):
            array[:] = values

    def _visit(self, twins: Twins, known: Mode | None) -> Visit:
        """It ends early where it finds itself in the `known` mode."""
        draws = []
        history = []
        states = []
        for leg in LEGS:
            for i in range(leg):
                self.sweep()
                draws.append(twins.get())
                history.append(self.registers[self.parameters.entries])
                if i % (LEGS[-1] // TRIALS) == 0:
                    states.append((self.registers.copy(), self.paths.record[:, H].copy()))
            mode = Mode.fit(np.array(draws[len(draws) // 3 :]))
            fit_blocks(self.own, self.parameters, np.array(history[len(history) // 3 :]))
            if known and not _apart(known, mode):
                break
        return Visit(mode, states[-TRIALS:], self.save(), history, draws[len(draws) // 3 :])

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
        """Set the modes' rates by their odds, from trial jumps both ways (Bennett 1976). Returns the heavier.

        Where the jumps fail both ways they only bound the odds, and the approximate evidence decides within the bounds.
        """
        ratios = np.full((2, TRIALS), -np.inf)
        for trial in range(TRIALS):
            for here, visit in enumerate(visits):
                self.restore(visit.last)
                self.registers[:], self.paths.record[:, H] = visit.states[trial]
                ratios[here, trial] = twins.carry(here, self.rng)
            done = trial + 1
            if DECISIVE / np.sqrt(done) < abs(np.mean(ratios[0, :done] - ratios[1, :done])) / 2 < np.inf:
                break
        if np.isfinite(ratios).any(axis=1).all():
            odds = mode_odds(outward=ratios[0], homeward=ratios[1])
            if odds.jump_rates is not None:
                twins.modes = [mode._replace(rate=rate) for mode, rate in zip(twins.modes, odds.jump_rates)]
                return int(odds.log_odds > 0)
        rough = self._evidence(visits[1]) - self._evidence(visits[0])
        return int(bounded_odds(rough, outward=ratios[0], homeward=ratios[1]) > 0)

    def _evidence(self, visit: Visit) -> float:
        """0 for linked paths, which have none."""
        panel = self.panel
        if panel.U.size:
            return 0.0
        self.restore(visit.last)
        found = []
        for state in visit.states:
            self.registers[:], self.paths.record[:, H] = state
            found.append(self.parameters.run() + log_evidence(panel, self.paths, self.registers))
        return float(np.median(found))


def bounded_odds(rough: float, outward: Array, homeward: Array) -> float:
    """A `rough` estimate of the log odds, within what the trial jumps allow.

    An outward ratio is unbiased for the odds, so by Markov's inequality its log is seldom far above theirs.
    """
    least = np.nanmax(outward, initial=-np.inf)
    most = -np.nanmax(homeward, initial=-np.inf)
    return float(min(max(rough, least), most))


class ModeOdds(NamedTuple):
    log_odds: float  # Of mode 1 against mode 0.
    jump_rates: Array | None  # For each mode, the chance at each draw of trying to leave. None: never try.


def _clipped(log_ratios: Array) -> Array:
    return np.clip(log_ratios[np.isfinite(log_ratios)], -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)


def _log_accepted(log_ratios: Array) -> float:
    """The log of how many of these jumps Barker's rule would accept, on average."""
    return special.logsumexp(special.log_expit(log_ratios))


def mode_odds(outward: Array, homeward: Array) -> ModeOdds:
    """The posterior odds of two modes, by Bennett's (1976) acceptance ratio.

    `outward` has the log Metropolis-Hastings ratios of trial jumps from mode 0 to mode 1, and `homeward` those of the
    way back. The log odds x are those at which the two flows balance:

        sum(expit(outward - x)) = sum(expit(homeward + x))

    Jumps are then tried at rates in proportion to exp(x / 2) and exp(-x / 2), which keeps visits to the lesser short.
    """
    outward = _clipped(outward)
    homeward = _clipped(homeward)

    def imbalance(x: float) -> float:
        return _log_accepted(outward - x) - _log_accepted(homeward + x)

    log_odds = optimize.brentq(imbalance, -2 * LARGEST_LOG_RATIO, 2 * LARGEST_LOG_RATIO)
    if not _log_accepted(outward - log_odds) > np.log(LEAST_ACCEPTANCE * TRIALS):
        return ModeOdds(log_odds, jump_rates=None)
    rates = np.exp(np.clip([log_odds / 2, -log_odds / 2], -LARGEST_LOG_RATE, LARGEST_LOG_RATE))
    scale = min(MOST_FROM_LESSER / rates.max(), MOST_FROM_HEAVIER / rates.min())
    return ModeOdds(log_odds, jump_rates=rates * scale)


def _apart(a: Mode, b: Mode) -> bool:
    """Whether in some coordinate each lies well outside the other."""
    spreads = np.linalg.norm(a.root, axis=1) + np.linalg.norm(b.root, axis=1)
    return bool((np.abs(a.centre - b.centre) > 2 * spreads).any())
