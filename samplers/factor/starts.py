"""In tuning: try several starts, and carry on from the one whose mode has the most evidence.

Where the data hold more patterns than the model has factors, each choice among them is a mode, and no small move leaves
it. Each chain searches by itself, so chains that end in different modes still show in R-hat.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.factor import factor_posterior
from dynzoo.kernels.factor.factor_posterior import Panel
from dynzoo.kernels.volatility import sweep as volatility_sweep
from dynzoo.kernels.volatility.paths import Paths
from dynzoo.models.factor.loadings import correlations, factor_analysis
from dynzoo.samplers.core.chain import ChainStep
from dynzoo.samplers.core.parameters import Point

Analysis = Callable[[Array, int, np.random.Generator], Array]
"""From (time, series) data and a number of factors, to static loadings in units of each series' spread."""

STARTS_FOR_A_FACTOR = 10
"""Random ones, for each factor but the first,"""
MOST_FACTORS = 5
"""up to this one."""
SPARE_FACTORS = 3
ERAS = (3, 5, 10)
"""For the second factor the days are cut into three eras, for the third into five as well, and so on."""
HEATS = ((30, 3, 6), (60, 8, 3), (100, 16, 2), (100, 16, 1))
"""The draws of each heat, how many of the last are scored, and how many modes go on."""
BETWEEN_SCORES = 4
HEAD_START = 10.0
"""For the chain's own start. The evidence is too rough to tell a smaller gain from a loss."""
ALIKE = 0.9
"""The cosine between two factors' profiles, above which they are the same factor."""


def plain_analysis(values: Array, k: int, rng: np.random.Generator) -> Array:
    return factor_analysis(correlations(values), k)


def random_analysis(values: Array, k: int, rng: np.random.Generator) -> Array:
    """The first factor of a larger analysis, and a random choice among its other directions."""
    larger = plain_analysis(values, min(k + int(rng.integers(1, SPARE_FACTORS + 1)), values.shape[1]), rng)
    rotation = np.linalg.qr(rng.standard_normal((larger.shape[1] - 1, k - 1)))[0]
    return np.column_stack([larger[:, 0], larger[:, 1:] @ rotation])


def era_analysis(which: int, eras: int, values: Array, k: int, rng: np.random.Generator) -> Array:
    """One factor fewer, and the first factor of one era. Two factors can then take turns at leading the market."""
    era = np.array_split(values, eras)[which]
    sizes = np.sqrt(np.mean(np.nan_to_num(era) ** 2, axis=0) / np.mean(np.nan_to_num(values) ** 2, axis=0))
    loadings = np.column_stack([plain_analysis(values, k - 1, rng), sizes[:, None] * plain_analysis(era, 1, rng)])
    loadings[:, [0, -1]] *= np.sqrt(0.5)  # They share the market's variance.
    return loadings


def analyses_for(factors: int) -> list[Analysis]:
    later = min(factors, MOST_FACTORS) - 1
    eras: list[Analysis] = [partial(era_analysis, which, count) for count in ERAS[:later] for which in range(count)]
    return eras + [random_analysis] * (STARTS_FOR_A_FACTOR * later)


def place_sites(panel: Panel, paths: Paths, registers: Array, restart: bool, rng: np.random.Generator) -> None:
    """Every path's, given a draw of the factors. `restart` draws the paths from them too."""
    factor_posterior.rebuild(panel, paths, registers, -1, False)
    factor_posterior.draw_factors(panel, rng)
    factor_posterior.expose_given_factors(panel, paths, registers)
    volatility_sweep.settle(paths, registers, restart, rng)


def profiles(loadings: Array, log_variances: Array) -> Array:
    """(factor, series) rows of length 1: the root of each factor's mean share of each variance, with its sign.

    `log_variances` is (path, time), with the series first.
    """
    own, of_factors = np.split(np.exp(log_variances), [len(loadings)])
    shares = loadings**2 * ((1 / (own + loadings**2 @ of_factors)) @ of_factors.T)
    return (np.sign(loadings) * np.sqrt(shares / shares.sum(axis=0))).T


@dataclass(eq=False)
class Scout:
    """A chain of its own. `evidence` scores its last draw, and `describe` gives the profiles of its factors."""

    step: ChainStep
    point: Point
    evidence: Callable[[], float]
    describe: Callable[[], Array]
    head_start: float
    score: float = -np.inf
    profiles: Array = field(init=False)

    def run(self, draws: int, scored: int) -> None:
        scores = []
        for left in reversed(range(draws)):
            self.point = self.step.step(self.point)[0]
            if left % BETWEEN_SCORES == 0 and left < BETWEEN_SCORES * scored:
                scores.append(self.evidence())
        self.score = self.head_start + float(np.median(np.nan_to_num(scores, nan=-np.inf)))
        self.profiles = self.describe()

    def is_like(self, other: "Scout") -> bool:
        """Whether both have the same factors, in any order."""
        cosines = np.abs(self.profiles @ other.profiles.T)
        return bool((cosines.max(axis=0) > ALIKE).all() and (cosines.max(axis=1) > ALIKE).all())


def race(scouts: Iterable[Scout]) -> Scout:
    """In heats, until one is left. Only the leaders are held in memory.

    Each mode sends on its best scout alone. A mode that takes long to settle scores badly at first, and would
    otherwise be crowded out by a commoner one.
    """
    for draws, scored, kept in HEATS:
        leaders: list[Scout] = []
        for scout in scouts:
            scout.run(draws, scored)
            rivals = [each for each in leaders if each.is_like(scout)]
            if all(scout.score > each.score for each in rivals):
                others = [each for each in leaders if each not in rivals]
                leaders = sorted([*others, scout], key=lambda each: -each.score)[:kept]
        scouts = leaders
        if len(leaders) == 1:
            break
    return leaders[0]
