"""The default step for dynamic linear models."""

from collections.abc import Sequence

import numpy as np

from dynzoo.kernels.exceptions import InputError
from dynzoo.kernels.jit import Array
from dynzoo.kernels.linear import hmc, kalman
from dynzoo.models.data.types import Tensor
from dynzoo.models.linear.observations import Linear
from dynzoo.models.linear.ops import check_system, stacked
from dynzoo.samplers.core.parameters import Parameters, Point
from dynzoo.samplers.core.step import ZooStep, sweeps_for
from dynzoo.samplers.linear.hmc import Hamiltonian


class TapedSystem:
    """A linear system whose entries come from a tape. `outputs` numbers those of F, G, V, W, m0 and C0, in order."""

    def __init__(self, parameters: Parameters, outputs: list[Array], y: Array) -> None:
        outputs = [*map(stacked, outputs[:4]), *outputs[4:]]
        self.system = kalman.System(*(np.ascontiguousarray(parameters.registers[at]) for at in outputs))
        check_system(y, self.system)
        varies = parameters.varying()
        place = [np.flatnonzero(varies[at]) for at in outputs]
        self.target = hmc.Target(
            parameters.program,
            parameters.terms,
            parameters.registers,
            parameters.entries,
            source=np.concatenate([at.ravel()[where] for at, where in zip(outputs, place)]),
            which=np.repeat(np.arange(6), [where.size for where in place]),
            place=np.concatenate(place),
            y=y.copy(),
        )
        self.filtered = kalman.workspace(y, self.system.m0.size)

    def filter(self) -> float:
        hmc.fill(self.target, self.system)
        return kalman.forward(self.target.y, self.system, self.filtered)

    def draw(self, rng: np.random.Generator, filtered: bool = False) -> Array:
        """A path, given the parameters in the tape's registers."""
        if not filtered and not np.isfinite(self.filter()):
            raise InputError("The Kalman filter failed: V, W or C0 is not a covariance matrix at these parameters.")
        return kalman.sample(self.system, self.filtered, rng)


class HamiltonianStep(ZooStep):
    """A step that moves some parameters by Hamiltonian Monte Carlo, and reports divergences as NUTS does."""

    stats_dtypes_shapes = ZooStep.stats_dtypes_shapes | {"diverging": (bool, [])}
    target_accept: float | None = None
    hamiltonian: Hamiltonian

    def more_stats(self) -> dict[str, float]:
        return {"diverging": self.hamiltonian.diverged}


class LinearStep(HamiltonianStep):
    """Moves the parameters by Hamiltonian Monte Carlo on the Kalman likelihood, then draws the states by FFBS.

    Given the paths alone, it is plain forward filtering backward sampling.

    Parameters
    ----------
    vars : list of variables, optional
        Those to sample. By default all that it can.

    Examples
    --------
    >>> import dynzoo as dz
    >>> with dz.locally_constant(dz.load_dataset("nile")):
    ...     step = dz.samplers.LinearStep()  # For pm.sample(step=step).
    >>> sorted(variable.name for variable in step.vars)[:2]
    ['V_log__', 'W_log__']
    """

    name = "linear"
    serves = Linear
    parts: Sequence[Linear]

    def outputs(self) -> list[Tensor | float]:
        return self.parts[0].system()

    def prepare(self) -> None:
        self.taped = taped = TapedSystem(self.parameters, self.parameters.outputs, self.parts[0].data())
        self.hamiltonian = Hamiltonian(taped.target, taped.system, taped.filtered, self.scales, self.target_accept)

    def read_data(self) -> None:
        self.taped.target.y[:] = self.parts[0].data()
        self.hamiltonian.density = np.nan

    def advance(self, point: Point) -> tuple[float, float]:
        parameters = self.parameters
        hamiltonian = self.hamiltonian
        accepted = 1.0
        filtered = False
        if parameters.owned:
            x = parameters.registers[parameters.entries]
            if parameters.has_context or np.isnan(hamiltonian.density) or not np.array_equal(x, hamiltonian.x):
                hamiltonian.place(x)
            if self.count == 0 and self.tune and np.isfinite(hamiltonian.density):
                groups = [np.isin(parameters.entries, parameters.at[v.name]) for v in parameters.owned]
                hamiltonian.explore(self.rng, groups)
            accepted = hamiltonian.move(self.rate / 2, self.rng)
            filtered = np.array_equal(parameters.registers[parameters.entries], hamiltonian.x)
            parameters.registers[parameters.entries] = hamiltonian.x
            parameters.run()
        point |= self.parts[0].states.values(self.taped.draw(self.rng, filtered), self.taped.system.G, point)
        return 1.0, accepted

    def tracked(self) -> Array:
        return np.array([self.hamiltonian.x, self.hamiltonian.gradient])

    def adapt(self, last: bool) -> None:
        if self.parameters.owned and last:
            # Slow entries gain more from longer trajectories than from more of them.
            self.hamiltonian.longest += 1.7 * (sweeps_for(self.recent()[:, 0], most=3) - 1)
        elif self.parameters.owned:
            self.hamiltonian.fit(self.recent()[:, 0], self.recent()[:, 1])
