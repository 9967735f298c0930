"""The default step for stochastic volatility."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.helper import Call
from dynzoo.kernels.volatility import joint_lanes, log_variance
from dynzoo.kernels.volatility import sweep as volatility_sweep
from dynzoo.kernels.volatility.log_variance import LEVERAGE, MIXING, NORMAL, RESIDUAL, SEEN, STUDENT, H
from dynzoo.kernels.volatility.paths import Paths
from dynzoo.models.core.part import Part
from dynzoo.models.core.random_variable import inputs_of
from dynzoo.models.isv import Volatility, whole_mean
from dynzoo.models.volatility.log_variance import leaning, shocks_of
from dynzoo.models.volatility.rounding import with_hidden_moves
from dynzoo.samplers.core.parameters import Point
from dynzoo.samplers.core.proposals import fit_blocks, make_blocks, no_blocks
from dynzoo.samplers.core.step import Outputs, ZooStep, sweeps_for
from dynzoo.samplers.volatility.regression import FEWEST, Observations, Regression, linear_entries

PROCESS = ("mu", "phi", "sigma", "nu", "rho")
"""A path's parameters, in the order in which the kernels take them."""
NO_NU = 10.0  # Any valid value, for paths that do not read it.


MOST_REFUSALS = 0.3
"""The share of a regression's proposals that may fail in tuning before random walks are added."""
FIRST_BLOCK_LENGTH = 20.0
"""Tuning then finds each path's own."""


class PathPlan(NamedTuple):
    """One log-variance path: the registers of its five parameters, and of its mean at each time if it has one."""

    kind: int
    length: int
    parameters: Array
    mean: Array | None = None
    mixed: bool = False

    @property
    def reads(self) -> Array:
        return np.append(self.parameters, [] if self.mean is None else self.mean).astype(np.int64)


def make_paths(plans: list[PathPlan]) -> Paths:
    """Empty arrays for these paths."""
    count = len(plans)
    longest = max(plan.length for plan in plans)
    width = longest + 8 - longest % 8 + (8 if longest % 512 >= 504 else 0)  # Rows that do not share cache sets.
    mean = np.zeros((count, longest if any(plan.mean is not None for plan in plans) else 0), np.int64)
    for k, plan in enumerate(plans):
        if plan.mean is not None:
            mean[k, : plan.length] = plan.mean
    return Paths(
        kind=np.array([plan.kind for plan in plans]),
        length=np.array([plan.length for plan in plans]),
        parameters=np.array([plan.parameters for plan in plans]),
        mean=mean,
        has_mean=np.array([plan.mean is not None for plan in plans]),
        mixed=np.array([plan.mixed for plan in plans]),
        y=np.zeros((count, longest)),
        record=np.zeros((count, log_variance.RECORD_ROWS, width)),
        scratch=np.zeros((count, log_variance.SCRATCH_ROWS, width)),
        desk=np.arange(count),
        block_length=np.full(count, FIRST_BLOCK_LENGTH),
    )


def any_paths() -> Paths:
    """With the types of any other."""
    return make_paths([PathPlan(NORMAL, 1, np.zeros(5, np.int64))])


def put_data(paths: Paths, first: int, values: Array) -> None:
    """Give the paths from `first` on their columns of (time, series) `values`."""
    rows = slice(first, first + values.shape[1])
    n = len(values)
    paths.record[rows, SEEN, :n] = ~np.isnan(values.T)
    paths.record[rows, RESIDUAL, :n] = paths.y[rows, :n] = np.nan_to_num(values.T)


class Slot(NamedTuple):
    """Where a variable of the point sits in the paths' record."""

    name: str
    rows: slice
    row: int

    def load(self, paths: Paths, point: Point) -> None:
        value = point[self.name]
        paths.record[self.rows, self.row, : len(value)] = value.T

    def store(self, paths: Paths, point: Point) -> None:
        shape = point[self.name].shape
        point[self.name] = paths.record[self.rows, self.row, : shape[0]].copy().T.reshape(shape)


class VolatilityStep(ZooStep):
    """Blocked Metropolis-Hastings for each path (Shephard and Pitt 1997), and joint moves of parameters and paths."""

    name = "volatility"
    serves = Volatility
    shared = True
    parts: Sequence[Volatility]

    def outputs(self) -> Outputs:
        """By each part's position, and a name."""
        outputs: Outputs = {}
        for j, part in enumerate(self.parts):
            own = inputs_of(part.inputs["h"]) | {
                "nu": NO_NU if part.nu is None else part.nu,
                "rho": part.inputs.get("rho", 0.0),
                "mean": whole_mean(part.inputs),
            }
            outputs |= {(j, name): own[name] for name in (*PROCESS, "mean")}
        return outputs

    def prepare(self) -> None:
        plans: list[PathPlan] = []
        self.slots = []
        self.firsts = []
        parameters = self.parameters
        for j, part in enumerate(self.parts):
            n, m = part.data().shape
            mixed = "log_tau" in part.inputs
            mean = self.registers_of((j, "mean"))
            has_mean = mixed or parameters.varying()[mean].any() or parameters.registers[mean].any()
            mean = np.broadcast_to(mean if part.series_dims else mean[..., None], (n, m))
            kind = LEVERAGE if "rho" in part.inputs else STUDENT if "nu" in part.inputs else NORMAL
            at = np.column_stack([np.broadcast_to(self.registers_of((j, name)), m) for name in PROCESS])
            self.firsts.append(len(plans))
            rows = slice(len(plans), len(plans) + m)
            self.slots += [Slot(path.name, rows, row) for path, row in zip(part.paths, (H, MIXING))]
            plans += [PathPlan(kind, n, at[i], mean[:, i] if has_mean else None, mixed) for i in range(m)]
        self.paths = make_paths(plans)
        self.sweeps = 1
        self.refusals = 0.0
        self.regressions = self._regressions(plans)
        taken = {i for regression, _ in self.regressions for i in regression.positions}
        others = [i for i in range(parameters.entries.size) if i not in taken]
        reads = [plan.reads for plan in plans]
        self.blocks = make_blocks(parameters, reads, self.scales, others)
        self.walks = make_blocks(parameters, reads, self.scales, sorted(taken))
        self.is_plain = joint_lanes.serves(self.paths, self.blocks).all()

    def _regressions(self, plans: list[PathPlan]) -> list[tuple[Regression, list[int]]]:
        """One for each group of paths that share coefficients, with those paths."""
        parameters = self.parameters
        means = {k: plan.mean for k, plan in enumerate(plans) if plan.mean is not None}
        if not means:
            return []
        groups: list[tuple[list[int], set[int]]] = []
        for i in linear_entries(parameters, np.concatenate([*means.values()]), self.paths.parameters, self.scales):
            marked = parameters.reach(parameters.entries[i : i + 1])[1]
            reached = {k for k, mean in means.items() if marked[mean].any()}
            joined = [group for group in groups if group[1] & reached]
            groups = [group for group in groups if not group[1] & reached]
            groups.append(([*(j for group in joined for j in group[0]), i], reached.union(*(g[1] for g in joined))))
        return [
            (Regression(parameters, positions, np.concatenate([means[k] for k in sorted(ks)]), self.scales), sorted(ks))
            for positions, ks in groups
            if ks and len(positions) >= FEWEST
        ]

    def _observations(self, k: int) -> Observations:
        """Path k's returns as normal ones, given h and any mixing variables. Those of t errors are drawn here."""
        paths = self.paths
        registers = self.parameters.registers
        n = paths.length[k]
        mu, phi, sigma, nu, rho = registers[paths.parameters[k]]
        h = paths.record[k, H, :n]
        y = paths.y[k, :n].copy()
        variance = np.exp(h + paths.mixed[k] * paths.record[k, MIXING, :n])
        if paths.kind[k] == STUDENT:
            variance *= (nu - 2 + (y - registers[paths.mean[k, :n]]) ** 2 / variance) / self.rng.chisquare(nu + 1, n)
        if paths.kind[k] == LEVERAGE:
            lean, left = leaning(rho, shocks_of(h, mu, phi, sigma))
            y -= np.sqrt(variance) * lean
            variance *= left
        return Observations(y, paths.record[k, SEEN, :n] / variance)

    def _move_coefficients(self) -> None:
        """Where the regression's proposal fails, as under a prior far from normal, random walks step in."""
        refused = 0
        for regression, ks in self.regressions:
            seen = Observations(*map(np.concatenate, zip(*map(self._observations, ks))))
            refused += not regression.move(seen, self.rng)
        if self.tune:
            self.refusals += self.rate * (refused / len(self.regressions) - self.refusals) / 5
        for b in range(self.walks.size.size if self.refusals > MOST_REFUSALS else 0):
            volatility_sweep.move_jointly(self.paths, self.walks, b, volatility_sweep.JOINT_MOVES, self.rate, self.rng)

    @classmethod
    def late_calls(cls, part: Part) -> list[Call]:
        assert isinstance(part, Volatility)
        paths = any_paths()
        rng = np.random.default_rng(0)
        if "rho" not in part.inputs:
            joint: Call = (joint_lanes.move, (paths, no_blocks(), 0, 0.0, rng))
        else:
            joint = (volatility_sweep.move_jointly, (paths, no_blocks(), 0, 0, 0.0, rng))
        any_process = log_variance.Process(0, 0, 0.0, 0.0, 0.0, 0.0, 0.0)
        rows = paths.record[0]
        return [joint, (log_variance.log_weights, (any_process, rows, rows, rows[H], rows[H]))]

    def read_data(self) -> None:
        self.returns = [part.used_data() for part in self.parts]
        self.ticks = [part.ticks() for part in self.parts]
        self.put_returns(self.returns)

    def put_returns(self, returns: list[Array]) -> None:
        for values, first in zip(returns, self.firsts):
            put_data(self.paths, first, values)

    def with_hidden_moves(self, j: int) -> Array:
        """Part j's returns, with a draw of the move behind each rounded zero."""
        y = self.returns[j]
        tick = self.ticks[j]
        part = self.parts[j]
        if tick is None:
            return y
        registers = self.parameters.registers
        rows = slice(self.firsts[j], self.firsts[j] + y.shape[1])
        mu, phi, sigma, nu, rho = registers[self.paths.parameters[rows]].T
        h = self.paths.record[rows, H, : len(y)].T
        log_tau = self.paths.record[rows, MIXING, : len(y)].T if "log_tau" in part.inputs else 0.0
        mean = self.value((j, "mean"))
        centre = np.zeros(y.shape) + (mean if part.series_dims else mean[..., None])
        scale = np.exp((h + log_tau) / 2)
        lean, left = leaning(rho, shocks_of(h, mu, phi, sigma))  # Without leverage rho is 0.
        centre += scale * lean
        scale *= np.sqrt(left)
        return with_hidden_moves(self.rng, y, centre, scale, tick, nu if "nu" in part.inputs else None)

    def advance(self, point: Point) -> tuple[float, float]:
        for slot in self.slots:
            slot.load(self.paths, point)
        if any(tick is not None for tick in self.ticks):
            self.put_returns([self.with_hidden_moves(j) for j in range(len(self.parts))])
        if self.count == 0:
            # A flat path, PyMC's default start, is far outside the typical set.
            flat = all(np.ptp(point[slot.name], axis=0).max() == 0 for slot in self.slots)
            volatility_sweep.settle(self.paths, self.parameters.registers, self.tune and flat, self.rng)
        if self.regressions:
            self._move_coefficients()
        rates = self.sweep()
        for slot in self.slots:
            slot.store(self.paths, point)
        return rates

    def sweep(self) -> tuple[float, float]:
        sweep = volatility_sweep.plain_sweep if self.is_plain else volatility_sweep.sweep
        return sweep(self.paths, self.blocks, self.sweeps, self.rate, self.rng)

    def adapt(self, last: bool) -> None:
        fit_blocks(self.blocks, self.parameters, self.recent())
        fit_blocks(self.walks, self.parameters, self.recent())
        for regression, _ in self.regressions:
            regression.fit(self.recent())
        if last:
            self.sweeps = sweeps_for(self.recent(), most=12)
