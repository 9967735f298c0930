"""Where a chain starts, and its first sites and shape: a normal approximation, found by Newton's method.

A level's stand-in has its mode where the white noise is 0. So with sites that fit the terms at the present paths,
shrinking the white noise to 0 is a Newton step. The parameters climb the mean density over a few draws of the noise,
which is a lower bound on their marginal one. At noise 0 they would seek a joint mode, which overfits.
"""

from collections.abc import Callable

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.samplers.core.metric import matrix_power
from dynzoo.samplers.paths.posterior import Level, WhitenedPosterior
from dynzoo.samplers.paths.sites import FIRST_SPREAD, SiteFit

MOST_DENSE = 150
"""With more parameters, only their scales are learnt, and not their correlations."""
MOST_ROUNDS = 25
MOST_NEWTON_STEPS = 20
MOST_HALVINGS = 40
SMALL_GAIN = 0.2
"""In log density."""
LEAST_CURVATURE = 0.1
"""In a parameter's present scale. Below this the density counts as flat."""
NUDGE = 1e-4
"""Of a standard deviation, for differences."""
PROBES = 4
LIKELY_FALL = 3.0
"""For each entry of a position: a draw whose log density is further below the mode's is moved nearer."""
SPREAD_DRAWS = 12


def _best_share(density: Callable[[float], float], now: float) -> tuple[float, float]:
    """Halve a step until it gains, and for as long as that gains more. Returns its share and its density."""
    best = (0.0, now)
    for share in 0.5 ** np.arange(MOST_HALVINGS):
        if (found := density(share)) > best[1]:
            best = (share, found)
        elif best[0] > 0 or abs(found - now) < SMALL_GAIN / 10:
            break
    return best


class Climb:
    """It ends with `position` near the mode, and the parameters' `root`."""

    def __init__(self, posterior: WhitenedPosterior, position: Array, rng: np.random.Generator) -> None:
        self.posterior = posterior
        self.position = position
        self.rng = rng
        self.count = len(posterior.theta)
        self.scales = np.ones(self.count)
        self.root = self.scales
        self.is_flat = np.zeros(self.count, dtype=bool)
        self.by_noise = np.zeros(posterior.size)
        self.noise = np.append(np.zeros(self.count), rng.standard_normal(posterior.size - self.count))

    def density(self, position: Array) -> float:
        return self.posterior.log_density(position[: self.count], position)

    def _bound(self, position: Array) -> float:
        return (self.density(position + self.noise) + self.density(position - self.noise)) / 2

    def _slopes(self, position: Array) -> Array:
        """Of the bound, in the parameters."""
        slopes = np.zeros(self.count)
        for moved in (position + self.noise, position - self.noise):
            self.density(moved)
            slopes += self.posterior.gradient(moved, self.by_noise) / 2
        return slopes

    def run(self) -> None:
        posterior = self.posterior
        before = -np.inf
        for _ in range(MOST_ROUNDS):
            for level in reversed(posterior.levels):
                self._settle(level)
            if self.count:
                self._move_parameters()
            now = self.density(self.position)
            flat = np.flatnonzero(self.is_flat).tolist()
            if abs(now - before) < SMALL_GAIN and not any(map(self._is_too_narrow, flat)):
                break
            before = now
        for level in reversed(posterior.levels):
            self._fit_sites(level, 1.0, SPREAD_DRAWS)

    def _is_too_narrow(self, parameter: int) -> bool:
        """Whether a step of its scale hardly matters either way. In large units that lasts for many rounds."""
        step = np.zeros(len(self.position))
        step[parameter] = self.scales[parameter]
        now = self._bound(self.position)
        return all(abs(self._bound(self.position + way) - now) < LEAST_CURVATURE / 2 for way in (step, -step))

    def _settle(self, level: Level) -> None:
        for _ in range(MOST_NEWTON_STEPS):
            self._fit_sites(level, NUDGE, PROBES)
            step = np.zeros(len(self.position))
            step[level.noise] = -self.position[level.noise]
            if self._take(step, self.density) < SMALL_GAIN:
                break

    def _take(self, step: Array, objective: Callable[[Array], float]) -> float:
        """As much of it as gains most. Returns the gain."""
        now = objective(self.position)
        share, found = _best_share(lambda share: objective(self.position + share * step), now)
        self.position = self.position + share * step
        return found - now

    def _fit_sites(self, level: Level, reach: float, draws: int) -> None:
        """To draws of the white noise about the present, with this standard deviation. The paths stay put."""
        if not len(level.sites.signals):
            return
        posterior = self.posterior
        tape = posterior.tape
        fit = SiteFit(level.sites)
        nudge = np.zeros(len(self.position))
        for k in range(draws):
            nudge[level.noise] = -nudge[level.noise] if k % 2 else self.rng.normal(0, reach, len(nudge[level.noise]))
            if np.isfinite(self.density(self.position + nudge)):
                posterior.gradient(self.position + nudge, self.by_noise)
                fit.add(tape.registers[level.sites.signals], tape.adjoint[level.sites.signals])
        self.density(self.position)
        fit.set_sites(tape.registers)
        if level.sites.follow and reach < 1:  # Three points that are closer still would leave only rounding.
            tape.registers[level.sites.second] *= 0.5 / reach
        posterior.refresh()
        self.position[level.noise] = posterior.position_of()[level.noise]

    def _curvatures(self, directions: Array) -> Array:
        """The negative Hessian of the scaled parameters, times each direction."""
        slopes = self._slopes(self.position)
        rows = []
        for direction in directions:
            moved = self.position.copy()
            moved[: self.count] += NUDGE * self.scales * direction
            rows.append(self.scales * (slopes - self._slopes(moved)) / NUDGE)
        return np.nan_to_num(np.array(rows), nan=0.0, posinf=0.0, neginf=0.0)

    def _move_parameters(self) -> None:
        """A Newton step. Where the density is flat or convex, a scale only grows a little in each round."""
        lowest = self.density(self.position) - LIKELY_FALL * len(self.position)
        while not self._bound(self.position) >= lowest and self.noise.any():
            self.noise /= 2
        if self.count <= MOST_DENSE:
            hessian = self._curvatures(np.eye(self.count))
            self.is_flat = np.abs(np.diag(hessian)) < LEAST_CURVATURE
            change = np.maximum(np.abs(np.diag(hessian)), LEAST_CURVATURE) ** -0.5
            self.scales = self.scales * change
            hessian = (hessian + hessian.T) / 2 * np.outer(change, change)
            self.root = self.scales[:, None] * matrix_power(hessian, -0.5, least=0.01)
            step = self.root @ (self.root.T @ self._slopes(self.position))
        else:
            sizes = np.mean(self._curvatures(self.rng.choice([-1.0, 1.0], (2 * PROBES, self.count))) ** 2, axis=0)
            self.is_flat = sizes < LEAST_CURVATURE**2
            self.root = self.scales = self.scales * np.maximum(sizes, LEAST_CURVATURE**2) ** -0.25
            step = self.root**2 * self._slopes(self.position)
        self._take(np.append(np.nan_to_num(step), np.zeros(len(self.position) - self.count)), self._bound)


def clear_sites(posterior: WhitenedPosterior) -> None:
    """Sites that assume nothing, at the paths which are in the registers."""
    registers = posterior.tape.registers
    for level in posterior.levels:
        signals, first, second, follow = level.sites
        registers[first] = registers[signals] if follow else 0.0
        registers[second] = FIRST_SPREAD * (1 + np.abs(registers[signals])) if follow else 0.0
    posterior.refresh()
