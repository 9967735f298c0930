"""The default step for the common-state coupled model."""

from collections.abc import Sequence

import numpy as np

from dynzoo.kernels.jit import Array
from dynzoo.models.cscdlm import Coupled
from dynzoo.models.data.types import Tensor
from dynzoo.samplers.core.parameters import Point, Watch
from dynzoo.samplers.core.step import ZooStep, sweeps_for

DEGREES = 8.0
"""Of the Student-t that the proposals keep, whose tails must outlast the posterior's."""


ACCEPTANCE = 0.27
"""Near the best for a random walk in many dimensions."""
DIFFERENCE = 1e-5
"""The step of a finite difference, in units of an entry's scale."""


class CSCDLMStep(ZooStep):
    """Metropolis-Hastings on the structured filter's likelihood, then the structured FFBS.

    Proposals are Crank-Nicolson steps that keep a Student-t invariant. The t is placed by Newton's method, with the
    outer product of each time's slopes as the information, and is refined in tuning.

    Parameters
    ----------
    vars : list of variables, optional
        Those to sample. By default all that it can.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:])
    >>> with dz.cscdlm(returns, common=[[1.0], [1.0], [1.0]]):
    ...     step = dz.samplers.CSCDLMStep()  # For pm.sample(step=step).
    >>> sorted(variable.name for variable in step.vars)[:2]
    ['V_log__', 'delta_logodds__']
    """

    name = "cscdlm"
    serves = Coupled
    parts: Sequence[Coupled]

    def outputs(self) -> list[Tensor | float]:
        inputs = self.parts[0].inputs
        self.regressors = Watch([inputs["common"], inputs["own"]])
        return [inputs[key] for key in ("V", "delta", "own_delta")]

    def prepare(self) -> None:
        self.centre = self.parameters.registers[self.parameters.entries]
        self.root = np.diag(self.scales)
        self.first = (self.centre, self.root)
        self.reach = 0.5
        self.sweeps = 1

    def read_data(self) -> None:
        self.y = self.parts[0].data()
        self.designs = self.parts[0].designs()
        self.last = b"", np.nan

    def _terms(self, x: Array) -> tuple[float, Array]:
        """The log prior, and each time's log density."""
        parameters = self.parameters
        parameters.registers[parameters.entries] = x
        prior = parameters.run()
        values = [np.asarray(parameters.registers[at]) for at in parameters.outputs]
        return prior, self.parts[0].engine.log_density(self.y, *values, *self.designs)

    def _density(self, x: Array) -> float:
        prior, terms = self._terms(x)
        return np.nan_to_num(prior + terms.sum(), nan=-np.inf, neginf=-np.inf)

    def _climb(self, x: Array) -> Array:
        """Go from `x` to near the mode, and leave the proposal shaped by the information there."""
        for _ in range(60):
            prior, terms = self._terms(x)
            shifted = [self._terms(x + step) for step in np.diag(DIFFERENCE * self.scales)]
            by_time = np.array([each[1] - terms for each in shifted]) / (DIFFERENCE * self.scales[:, None])
            slope = by_time.sum(axis=1) + np.array([each[0] - prior for each in shifted]) / (DIFFERENCE * self.scales)
            if not np.isfinite(slope).all():
                break
            covariance = np.linalg.inv(np.atleast_2d(np.cov(by_time)) * len(terms) + np.diag(0.5 / self.scales**2))
            step = covariance @ slope
            before = prior + terms.sum()
            self.centre = x
            self.root = np.linalg.cholesky((covariance + covariance.T) / 2)
            step /= max(1.0, np.abs(step / self.scales).max() / 2)
            # Far from the mode the information is vastly overstated, so try long steps up the plain slope too.
            uphill = slope * self.scales**2 / max(np.abs(slope * self.scales).max(), 1e-300)
            steps = [*(share * step for share in (0.1, 0.3, 1.0, 3.0)), uphill, np.sign(slope) * self.scales]
            best = max((x + each for each in steps), key=self._density)
            if not self._density(best) > before + 0.02:
                break
            x = best
        self.first = self.centre, self.root
        return x

    def _move(self, x: Array, density: float) -> tuple[Array, float, bool]:
        """One Crank-Nicolson step. Returns the point, its log density, and whether it moved."""
        rng = self.rng
        z = np.linalg.solve(self.root, x - self.centre)
        size = x.size
        reach = min(self.reach, 1.0) * (1.0 if rng.random() < 0.85 else rng.random())
        new = np.sqrt(1 - reach**2) * z + reach * np.sqrt(
            (DEGREES + z @ z) / rng.chisquare(DEGREES + size)
        ) * rng.standard_normal(size)
        proposed = self._density(there := self.centre + self.root @ new)
        accepted = (
            proposed - density + (DEGREES + size) / 2 * np.log((DEGREES + new @ new) / (DEGREES + z @ z))
            > -rng.standard_exponential()
        )
        self.reach = min(self.reach * np.exp(self.rate / 3 * (accepted - ACCEPTANCE)), 1.2)
        return (there, proposed, True) if accepted else (x, density, False)

    def advance(self, point: Point) -> tuple[float, float]:
        parameters = self.parameters
        accepted = []
        if self.regressors.changed():
            self.read_data()
        if parameters.owned:
            x = parameters.registers[parameters.entries]
            x = self._climb(x) if self.count == 0 and self.tune else x
            key = parameters.registers.tobytes()
            density = self.last[1] if self.last[0] == key else self._density(x)
            for _ in range(self.sweeps):
                x, density, moved = self._move(x, density)
                accepted.append(moved)
            parameters.registers[parameters.entries] = x
            parameters.run()
            self.last = parameters.registers.tobytes(), density
        point[self.parts[0].paths[0].name] = np.array(self.rng.standard_normal())
        return 1.0, float(np.mean(accepted or 1.0))

    def adapt(self, last: bool) -> None:
        draws = self.recent()
        centre, root = self.first
        if draws.size:
            # Few distinct draws say little of many entries, so Newton's shape counts as some more.
            moves = len(np.unique(draws[:, 0])) * min(self.reach, 1.0) ** 2
            share = moves / (moves + 5 * draws.shape[1])
            self.centre = centre + (draws.mean(axis=0) - centre) * moves / (moves + draws.shape[1])
            self.root = np.linalg.cholesky(share * np.atleast_2d(np.cov(draws.T)) + (1 - share) * root @ root.T)
        if last:
            self.sweeps = sweeps_for(draws, most=8, target=4)
