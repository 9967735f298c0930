"""The step for factor stochastic volatility with heavy tails, leverage, a common scale or observed factors.

`models/factor/heavy_factors.py` has the model. A sweep has four parts:

1. Given the factors, every path is a univariate model, and moves with its parameters as in `VolatilityStep`.
2. The common scale moves (`kernels/factor/common_scale.py`).
3. The series' mixing variables are drawn, which makes the model Gaussian. The loadings then move with the factors
   integrated out, and so do the log variances of the series that sway the factors. Then the factors are drawn.
4. Each column of loadings is rescaled against its factor.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from dynzoo.base.arrays import Array
from dynzoo.kernels.factor import common_scale, factor_posterior, given_factors, heavy_sweep
from dynzoo.kernels.factor.common_scale import C, S
from dynzoo.kernels.volatility import joint_lanes
from dynzoo.kernels.volatility import sweep as volatility_sweep
from dynzoo.kernels.volatility.log_variance import LEVERAGE, LOWEST, MIXING, NORMAL, STUDENT, H
from dynzoo.models.factor.heavy_factors import HeavyFactors
from dynzoo.models.volatility.rounding import with_hidden_moves
from dynzoo.samplers.core.parameters import Point
from dynzoo.samplers.core.proposals import fit_blocks, make_blocks
from dynzoo.samplers.core.step import Outputs, sweeps_for
from dynzoo.samplers.core.walk import Walk
from dynzoo.samplers.factor.default import FactorStep
from dynzoo.samplers.factor.followers import MOST_SWAY
from dynzoo.samplers.volatility.default import NO_NU, PROCESS, PathPlan, Slot, make_paths

MOST_REPEATS = 12
"""Of one path's moves in a sweep. Where heavy tails trade against a restless volatility, a series needs many."""
SLOWEST_PATH = 3
"""They are repeated until its parameters' autocorrelation times are about so many draws."""


class HeavyFactorStep(FactorStep):
    """The step for an `fsv` with Student-t errors, leverage, a common volatility or observed factors."""

    name = "heavy_factor"
    serves = HeavyFactors
    parts: Sequence[HeavyFactors]
    fewest_for_followers = np.inf

    def outputs(self) -> Outputs:
        """Also each group's process, by its position: the series, the latent factors, and any observed ones."""
        part = self.parts[0]
        outputs = super().outputs()
        outputs["observed_loadings"] = part.inputs.get("observed_loadings", pt.zeros((len(part.series), 0)))
        outputs["common"] = pt.stack(part.common_parameters()) if part.common_parameters() else pt.zeros(0)
        count = len(part.volatilities)
        nus = [NO_NU] * count if part.nu is None else [part.nu, *part.factor_nus]
        rhos = [0.0, *part.rhos] if part.rhos else [0.0] * count
        for group, (process, nu, rho) in enumerate(zip(part.processes(), nus, rhos)):
            whole = process | {"nu": nu, "rho": rho}
            outputs |= {(group, name): whole[name] for name in PROCESS}
        return outputs

    def known_loadings(self) -> Array:
        return np.array(self.registers_of("observed_loadings"), np.int64)

    def outputs_of_other_moves(self) -> list[Array]:
        groups = range(len(self.parts[0].volatilities))
        shapes = [(group, name) for group in groups for name in ("nu", "rho")]
        of_observed = [(group, name) for group in groups[2:] for name in PROCESS]
        return [self.registers_of(name) for name in ("common", *shapes, *of_observed)]

    def prepare(self) -> None:
        super().prepare()
        part = self.parts[0]
        m, n = self.panel.y.shape
        k = len(self.panel.step)
        groups = [slice(m), slice(m, m + k), slice(m + k, None)][: len(part.volatilities)]
        at = self.paths.parameters.copy()
        for group, rows in enumerate(groups):
            for column, name in enumerate(PROCESS):
                at[rows, column] = self.registers_of((group, name))
        heavy = part.nu is not None
        zero = np.full(n, at[0, 4])  # The register of a series' rho.
        plans = [PathPlan(STUDENT if heavy else NORMAL, n, row) for row in at[:m]]
        plans += [PathPlan(LEVERAGE, n, row, zero, mixed=heavy) for row in at[m:]]
        self.given = make_paths(plans)
        self.given.desk[:] = 0
        self.common = common_scale.make(np.array(self.registers_of("common"), np.int64), m, n)
        self.slots = [Slot(path.name, rows, H) for path, rows in zip(part.volatilities, groups)]
        self.mixing_slots = [Slot(path.name, rows, MIXING) for path, rows in zip(part.log_taus, groups[1:])]
        self.offsets = np.zeros((len(plans), n))
        self.centres = np.zeros((len(plans) - m, n))
        self.leads = np.ones(m, bool)
        self._sort_entries(at)

    def read_data(self) -> None:
        super().read_data()
        self.observed = self.parts[0].observed_values().T

    def _sort_entries(self, at: Array) -> None:
        """Give each entry to the moves that allow for all that it reaches."""
        parameters = self.parameters
        in_rows = set(self.moves.rows.entries_of(range(len(self.moves.rows.size))))
        of_paths = []
        of_common = []
        rest = []
        for i, entry in enumerate(parameters.entries):
            marked = parameters.reach(parameters.entries[i : i + 1])[1]
            reaches_loadings = marked[self.panel.loadings].any()
            if not reaches_loadings and not marked[self.common.parameters].any():
                of_paths.append(i)
            elif not reaches_loadings and not marked[at].any():
                of_common.append(i)
            elif entry not in in_rows:
                rest.append(i)
        self.blocks = make_blocks(parameters, list(at), self.scales, of_paths)
        self.repeats = np.ones(len(self.blocks.size), int)
        self.in_lanes = joint_lanes.serves(self.given, self.blocks)
        self.common_blocks = make_blocks(parameters, [], self.scales, of_common)
        self.other_walks = [Walk(parameters, [i], self.scales) for i in rest]

    @property
    def h(self) -> Array:
        """(path, time): a view of the series' log variances, then of the factors'."""
        return self.paths.record[:, H, : self.panel.y.shape[1]]

    @property
    def s(self) -> Array:
        """The common log scale, which is 0 in a model without one."""
        return self.common.rows[S]

    def advance(self, point: Point) -> tuple[float, float]:
        part = self.parts[0]
        factors = part.inputs["factors"].name
        shared = {} if part.common_h is None or part.log_scale is None else {C: part.common_h, S: part.log_scale}
        for slot in self.slots:
            slot.load(self.paths, point)
        for slot in self.mixing_slots:
            slot.load(self.given, point)
        for row, path in shared.items():
            self.common.rows[row] = point[path.name]
        if self.count == 0:
            self._start(point[factors].T)
        else:
            self.panel.f[:-1] = np.vstack([point[factors].T, self.observed])

        # Where no series sways the factors, the data pin them, and one whole sweep is enough for the loadings.
        rates = np.mean([self._sweep_once(i == 0 or any(self.leads)) for i in range(self.sweeps)], axis=0)
        for slot in self.slots:
            slot.store(self.paths, point)
        for slot in self.mixing_slots:
            slot.store(self.given, point)
        point[factors] = self.panel.f[: len(self.panel.step)].T.copy()
        for row, path in shared.items():
            point[path.name] = self.common.rows[row].copy()
        return rates[0], rates[1]

    def _start(self, factors: Array) -> None:
        """A fresh chain starts from a regression on the observed factors, and a static fit to what that leaves."""
        m = len(self.panel.y)
        k = len(self.panel.step)
        registers = self.parameters.registers
        fresh = self.tune and not np.ptp(self.h, axis=1).any()
        observed_h = self.h[m + k :].copy()
        slopes = np.linalg.lstsq(self.observed.T, self.panel.y.T)[0]
        if fresh:
            self.put_errors(self.returns - self.observed.T @ slopes)
        self.begin(fresh)
        self.put_errors(self.returns)
        self.h[m + k :] = observed_h
        self.panel.f[k:-1] = self.observed
        if fresh:
            before = registers.copy()
            direct = self.panel.direct[:, k:-1]
            registers[self.panel.loadings[:, k:-1][direct]] = slopes.T[direct]
            if not np.isfinite(self.parameters.run()):
                registers[:] = before
        else:
            self.panel.f[:k] = factors
        self._expose()
        volatility_sweep.settle(self.given, registers, fresh, self.rng)
        self.paths.record[:, H] = self.given.record[:, H]

    def _sweep_once(self, is_whole: bool) -> tuple[float, float]:
        """Unless it `is_whole`, the loadings keep their directions."""
        panel = self.panel
        given = self.given
        if self.ticks is not None:
            self._draw_hidden_moves(self.ticks)
        self._expose()
        rates = heavy_sweep.move_given_factors(given, self.blocks, self.in_lanes, self.repeats, self.rate, self.rng)
        if self.common.parameters.size:
            common_scale.move(self.common, given, self.common_blocks, self.rate, self.rng)
        self.paths.record[:, H] = given.record[:, H]
        for walk in self.other_walks:
            walk.move(self._log_density, 2, self.rate, self.rng)
        if is_whole:
            self._expose()
            gaussian = (self.offsets, self.centres)
            heavy_sweep.draw_offsets(panel, given, self.parameters.registers, self.s, *gaussian, self.rng)
            heavy_sweep.move_with_factors_integrated_out(
                panel, self.paths, self.moves, self.leads, *gaussian, self.rate, self.rng
            )
        heavy_sweep.rescale(panel, self.paths, given, self.moves.columns, self.s, self.rate, self.rng)
        return rates

    def _draw_hidden_moves(self, ticks: Array) -> None:
        m = len(self.panel.y)
        registers = self.parameters.registers
        nu = None if self.parts[0].nu is None else registers[self.given.parameters[:m, PROCESS.index("nu")]]
        fitted = registers[self.panel.loadings] @ self.panel.f
        scale = np.exp((self.h[:m] + self.s) / 2)
        self.put_errors(with_hidden_moves(self.rng, self.returns, fitted.T, scale.T, ticks, nu))

    def _expose(self) -> None:
        heavy_sweep.expose(self.panel, self.paths, self.given, self.parameters.registers, self.s, 0, len(self.h))

    def _log_density(self) -> float:
        """Of the data and all paths, up to terms that hold only s."""
        self._expose()
        total = heavy_sweep.log_density(self.given, self.parameters.registers, 0, len(self.h))
        if self.common.parameters.size:
            total += common_scale.log_prior(self.common, self.parameters.registers)
        return total

    def adapt(self, last: bool) -> None:
        for blocks in (self.blocks, self.common_blocks, self.moves.own):
            fit_blocks(blocks, self.parameters, self.recent())
        if last:
            self._share_out_effort(self.recent())
        else:
            self._choose_leaders()

    def _choose_leaders(self) -> None:
        """The series that sway the factors. The others' paths move as well given the factors."""
        registers = self.parameters.registers
        kept = self.h.copy()
        self.h[: len(self.panel.y)] += self.s
        self.h[len(self.panel.y) + len(self.panel.step) :] = LOWEST  # Observed factors are known.
        factor_posterior.rebuild(self.panel, self.paths, registers, -1, False)
        self.leads = ~(given_factors.sways(self.panel, self.paths, registers) < MOST_SWAY)
        self.h[:] = kept

    def _share_out_effort(self, draws: Array) -> None:
        """Repeat the moves of each slow path. The other parameters set the number of whole sweeps."""
        blocks = self.blocks
        columns = [np.searchsorted(self.parameters.entries, blocks.entries_of([b])) for b in range(len(blocks.size))]
        others = np.delete(draws, np.concatenate([np.zeros(0, int), *columns]), axis=1)
        self.sweeps = sweeps_for(others, most=3 if self.leads.any() else 2, target=5)
        target = SLOWEST_PATH * self.sweeps
        self.repeats = np.array([sweeps_for(draws[:, each], MOST_REPEATS, target) for each in columns], int)
