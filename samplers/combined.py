"""The default step for linear models whose errors have stochastic volatility."""

from typing import Any

import numpy as np

from ..kernels import combined, kalman
from ..kernels.jit import Array
from ..models.combined import Combined
from ..models.states import times
from .factors import OWN_OUTPUTS, FactorStep
from .hamiltonian import ACCEPTANCE, balanced_root
from .linear import TapedSystem
from .parameters import Point
from .step import sweeps_for

MOST_STEPS = 12
"""Where more would be needed the data pin the paths down, and then the moves given the states do well."""


class CombinedStep(FactorStep):
    """Hamiltonian moves with the states and factors integrated out, FFBS for the states, then the factor sweep."""

    name = "combined"
    serves = Combined

    def outputs(self) -> list[Any]:
        states = self.parts[0].states
        return [*super().outputs(), states.F, states.G, states.W, states.m0, states.C0]

    def prepare(self) -> None:
        super().prepare()
        parameters, y = self.parameters, self.parts[0].data()
        (F, G, W, m0, C0), (n, m) = parameters.outputs[OWN_OUTPUTS:], y.shape
        self.taped = TapedSystem(parameters, [F, G, np.full((n, m, m), self.paths.parameters[0, 4]), W, m0, C0], y)
        read = self.taped.target.source
        self.linear = np.array(
            [parameters.reach(parameters.entries[i : i + 1])[1][read].any() for i in range(parameters.entries.size)],
            bool,
        )
        self.root, self.step_sizes = np.diag(self.scales) / 3, [0.05, 0.05]
        self.z, self.slope = np.zeros((self.paths.kind.size, n)), np.zeros(self.scales.size)

    def read_data(self) -> None:
        y = self.taped.target.y
        y[:] = self.parts[0].data()
        self.put_errors(
            np.where(np.isnan(y), np.nan, np.nan_to_num(np.diff(y, axis=0, prepend=np.nan)) / 2)
        )  # A start.

    def sweep(self, point: Point) -> float:
        taped, registers = self.taped, self.parameters.registers
        problem = (taped.target, taped.system, taped.filtered, self.panel, self.paths)
        combined.to_shocks(self.paths, registers, self.z)
        x = registers[self.parameters.entries]
        state = (x, self.z, combined.place(problem, x, self.z), *combined.gradient(problem, self.z))
        with np.errstate(all="ignore"):
            for everything in (False, True)[not self.linear.any() :]:
                state = self._trajectory(problem, state, everything)
        if not np.isfinite(combined.place(problem, state[0], state[1])):
            raise ValueError("The Kalman filter failed: W or C0 is not a covariance matrix at these parameters.")
        self.slope, path = state[3], kalman.sample(taped.system, taped.filtered, self.rng)
        point |= self.parts[0].states.values(path, taped.system.G, point)
        self.put_errors(taped.target.y - times(taped.system.F, path[1:]))
        return super().sweep(point)

    def _trajectory(self, problem: combined.Problem, state: tuple[Any, ...], everything: bool) -> tuple[Any, ...]:
        """Move the linear model's parameters alone, or all parameters and shocks. The shocks' prior is a rotation."""
        rng, (x, z, density, dx, dz), size = self.rng, state, self.step_sizes[everything]
        root = self.root if everything else self.root * self.linear[:, None]
        step = size * (rng.uniform(0.8, 1.2) if rng.random() < 0.85 else rng.uniform(0.2, 0.8))
        p, q = rng.standard_normal(x.size), rng.standard_normal(z.shape) if everything else np.zeros(1)
        before = density - (p @ p + np.vdot(q, q) + np.vdot(z, z)) / 2
        for _ in range(int(min(np.ceil(rng.uniform(0.8, 1.8) / size), MOST_STEPS))):
            p = p + step / 2 * dx @ root
            x = x + step * root @ p
            if everything:
                q = q + step / 2 * dz
                z, q = np.cos(step) * z + np.sin(step) * q, np.cos(step) * q - np.sin(step) * z
            if not np.isfinite(density := combined.place(problem, x, z)):
                break
            dx, dz = combined.gradient(problem, z)
            p, q = p + step / 2 * dx @ root, q + step / 2 * dz if everything else q
        probability = np.nan_to_num(np.exp(min(density - (p @ p + np.vdot(q, q) + np.vdot(z, z)) / 2 - before, 0.0)))
        self.step_sizes[everything] = min(size * np.exp(self.rate / 2 * (probability - ACCEPTANCE)), 1.0)
        return (x, z, density, dx, dz) if rng.random() < probability else state

    def tracked(self) -> Any:
        return np.array([super().tracked(), self.slope])

    def recent(self) -> Array:
        return super().recent()[:, 0]

    def adapt(self, last: bool) -> None:
        super().adapt(last)
        draws, slopes = super().recent().swapaxes(0, 1)
        if last:
            self.sweeps = sweeps_for(draws, most=3, target=5)
            return
        # The linear parameters get a dense shape. The others are many, so each gets only a scale.
        for chosen in (np.flatnonzero(self.linear), *np.flatnonzero(~self.linear)[:, None]):
            if chosen.size:
                block = np.ix_(chosen, chosen)
                self.root[block] = balanced_root(self.root[block], draws[:, chosen], slopes[:, chosen])
