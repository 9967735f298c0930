"""The default step for dynamic linear models."""

from collections.abc import Sequence

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.base.exceptions import InputError
from dynzoo.kernels.linear import hmc, kalman
from dynzoo.kernels.linear.spectrum import Spectrum
from dynzoo.models.core.types import Tensor
from dynzoo.models.linear.observations import Linear
from dynzoo.models.linear.ops import check_system, stacked
from dynzoo.samplers.core.chain import HamiltonianMoves
from dynzoo.samplers.core.parameters import Parameters, Point
from dynzoo.samplers.core.step import ZooStep, sweeps_for
from dynzoo.samplers.linear import stand_in
from dynzoo.samplers.linear.hmc import Hamiltonian

NO_SPECTRUM = Spectrum(np.zeros(0), np.zeros(0), np.zeros((0, 0, 0)))
STAND_IN_MOVES = 2
"""To a draw, after tuning. They cost less than the exact likelihood and the states do."""
FILTER_FAILED = "The Kalman filter failed: V, W or C0 is not a covariance matrix at these parameters."
TRIAL_DRAWS = 40
LEAST_AGREEMENT = 0.5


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
            spectrum=NO_SPECTRUM,
        )
        self.filtered = kalman.workspace(y, self.system.m0.size)

    def filter(self) -> float:
        hmc.fill(self.target, self.system)
        return kalman.forward(self.target.y, self.system, self.filtered)

    def draw(self, rng: np.random.Generator, filtered: bool = False) -> Array:
        """A path, given the parameters in the tape's registers."""
        if not filtered and not np.isfinite(self.filter()):
            raise InputError(FILTER_FAILED)
        return kalman.sample(self.system, self.filtered, rng)


class HamiltonianStep(HamiltonianMoves, ZooStep):
    """A step that moves some parameters by Hamiltonian Monte Carlo on a Kalman likelihood."""

    hamiltonian: Hamiltonian

    def has_diverged(self) -> bool:
        return self.hamiltonian.diverged


class LinearStep(HamiltonianStep):
    """Moves the parameters by Hamiltonian Monte Carlo on the Kalman likelihood, then draws the states by FFBS.

    Given the paths alone, it is plain forward filtering backward sampling.
    """

    name = "linear"
    serves = Linear
    parts: Sequence[Linear]
    moves_hyperparameters = True
    fewest_values = 300
    """With fewer, the Kalman filter is about as quick as its stand-in."""

    def outputs(self) -> list[Tensor | float]:
        return self.parts[0].system()

    def prepare(self) -> None:
        self.taped = taped = TapedSystem(self.parameters, self.parameters.outputs, self.parts[0].data())
        self.hamiltonian = Hamiltonian(taped.target, taped.system, taped.filtered, self.scales, self.target_accept)
        can_serve = self.parameters.owned and taped.target.y.size >= self.fewest_values
        self.order = stand_in.order_of(taped.target, taped.system) if can_serve else 0
        self.agreements: list[float] = []

    def read_data(self) -> None:
        self.taped.target.y[:] = self.parts[0].data()
        self._choose_likelihood()

    def _choose_likelihood(self) -> None:
        """That on which the Hamiltonian moves run: the stand-in, unless `order` is 0."""
        taped = self.taped
        spectrum = stand_in.spectrum_of(taped.target.y, self.order) if self.order else NO_SPECTRUM
        self.hamiltonian.problem = taped.target._replace(spectrum=spectrum), taped.system, taped.filtered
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
                self.excess: float | None = None
            if self.count == 0 and self.tune and np.isfinite(hamiltonian.density):
                read = [v for v in parameters.owned if v not in self.hyperparameters]
                hamiltonian.explore(self.rng, [np.isin(parameters.entries, parameters.at[v.name]) for v in read])
            accepted, filtered = self._move_in_two_stages() if self.order else self._move()
            parameters.registers[parameters.entries] = hamiltonian.x
            parameters.run()
        if self.keeps_warm_up or not self.tune:  # No move reads the states.
            point |= self.parts[0].states.values(self.taped.draw(self.rng, filtered), self.taped.system.G, point)
        return 1.0, accepted

    def _move(self) -> tuple[float, bool]:
        """Returns the chance of acceptance, and whether the filter was left at the new parameters."""
        accepted = self.hamiltonian.move(self.rate / 2, self.rng)
        return accepted, np.array_equal(self.parameters.registers[self.parameters.entries], self.hamiltonian.x)

    def _exact_less_stand_in(self) -> float:
        """The log densities' difference where the Hamiltonian now is. It leaves the filter there."""
        parameters = self.parameters
        parameters.registers[parameters.entries] = self.hamiltonian.x
        prior = parameters.run()
        return float(np.nan_to_num(prior + self.taped.filter() - self.hamiltonian.density, nan=-np.inf))

    def _move_in_two_stages(self) -> tuple[float, bool]:
        """Moves that keep the stand-in's posterior make one proposal, which the exact likelihood judges (Liu 2001)."""
        hamiltonian = self.hamiltonian
        start = hamiltonian.x.copy()
        before = self._exact_less_stand_in() if self.excess is None else self.excess
        moves = range(1 if self.tune else STAND_IN_MOVES)
        outcomes = [(hamiltonian.move(self.rate / 2, self.rng), hamiltonian.diverged) for _ in moves]
        hamiltonian.diverged = any(diverged for _, diverged in outcomes)
        after = self._exact_less_stand_in()
        agreement = float(np.exp(min(after - before, 0.0)))
        is_kept = self.rng.random() < agreement
        self.excess = after if is_kept else before
        if not is_kept:
            hamiltonian.place(start)
        if self.tune:
            self._judge_stand_in(agreement)
        return agreement * float(np.mean([chance for chance, _ in outcomes])), is_kept

    def _judge_stand_in(self, agreement: float) -> None:
        """Give it up if the exact likelihood refuses too many of its proposals."""
        self.agreements.append(agreement)
        if len(self.agreements) >= TRIAL_DRAWS and not np.mean(self.agreements[-TRIAL_DRAWS:]) > LEAST_AGREEMENT:
            self.order = 0
            self._choose_likelihood()

    def tracked(self) -> Array:
        return np.array([self.hamiltonian.x, self.hamiltonian.gradient])

    def adapt(self, last: bool) -> None:
        if self.parameters.owned and last:
            # Slow entries gain more from longer trajectories than from more of them.
            self.hamiltonian.stride.longest += 1.7 * (sweeps_for(self.recent()[:, 0], most=3) - 1)
        elif self.parameters.owned:
            self.hamiltonian.fit(self.recent()[:, 0], self.recent()[:, 1])
