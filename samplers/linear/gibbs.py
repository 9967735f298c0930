"""Simpson's block Gibbs sampler for dynamic linear models."""

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.models.core.part import Part
from dynzoo.models.linear.observations import Linear
from dynzoo.models.linear.states import times
from dynzoo.samplers.core.parameters import Point
from dynzoo.samplers.core.step import ZooStep
from dynzoo.samplers.linear.conjugate import NotConjugateError, conjugates
from dynzoo.samplers.linear.default import LinearStep


def complete(errors: Array, V: Array, rng: np.random.Generator) -> Array:
    """The rows that hold an observation, with their missing entries drawn given the others."""
    errors = errors[~np.isnan(errors).all(axis=1)]
    missing = np.isnan(errors)
    for gap in np.unique(missing[missing.any(axis=1)], axis=0):
        rows = np.flatnonzero((missing == gap).all(axis=1))
        fresh = rng.standard_normal((rows.size, len(V))) @ np.linalg.cholesky(V).T
        slope = np.linalg.solve(V[np.ix_(~gap, ~gap)], V[np.ix_(~gap, gap)])
        errors[np.ix_(rows, gap)] = fresh[:, gap] + (errors[rows] - fresh)[:, ~gap] @ slope
    return errors


class GibbsStep(LinearStep):
    """The states by FFBS, then each variance from its conjugate conditional. It stalls where V is far below W."""

    name = "gibbs"
    method = "gibbs"
    moves_hyperparameters = False
    stats_dtypes_shapes = ZooStep.stats_dtypes_shapes

    @classmethod
    def declines(cls, part: Part) -> str | None:
        assert isinstance(part, Linear)
        try:
            conjugates(part)
        except NotConjugateError as error:
            return str(error)
        return None

    def prepare(self) -> None:
        super().prepare()
        values = self.model.rvs_to_values
        self.conjugates = [c for c in conjugates(self.parts[0]) if values[c.variable] in self.parameters.owned]

    def advance(self, point: Point) -> tuple[float, float]:
        path = self.taped.draw(self.rng)
        system = self.taped.system
        parameters = self.parameters
        errors = {
            "V": complete(self.taped.target.y - times(system.F, path[1:]), system.V[0], self.rng),
            "W": path[1:] - times(system.G, path[:-1]),
        }
        for block in self.conjugates:
            rows = errors[block.matrix]
            at = parameters.at[self.model.rvs_to_values[block.variable].name]
            parameters.registers[at] = block.unconstrained(block.draw(rows.T @ rows, len(rows), self.rng))
        point |= self.parts[0].states.values(path, system.G, point)
        return 1.0, 1.0

    def more_stats(self) -> dict[str, float]:
        return {}

    def adapt(self, last: bool) -> None:
        """Gibbs sampling has nothing to tune."""
