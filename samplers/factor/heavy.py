"""The step for factor stochastic volatility with heavy tails, leverage, a common scale or observed factors.

`models/factor/heavy_factors.py` has the model. A sweep has three parts:

1. Given the factors, every path is a univariate model, and moves with its parameters as in `VolatilityStep`.
2. The common scale moves (`common_scale.py`).
3. The series' mixing variables are drawn, which makes the model Gaussian. The loadings and the series' log variances
   then move with the factors integrated out, and the factors are drawn.

Once in a draw, each column of loadings is rescaled against its factor.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln

from dynzoo.base.arrays import Array
from dynzoo.kernels.factor import scaled_sweep
from dynzoo.kernels.factor.loadings import RESCALE_ACCEPTANCE
from dynzoo.kernels.volatility import sweep as volatility_sweep
from dynzoo.kernels.volatility.log_variance import LEVERAGE, MIXING, NORMAL, SEEN, STUDENT, H
from dynzoo.models.factor.heavy_factors import HeavyFactors
from dynzoo.models.volatility.log_variance import leaning, shocks_of
from dynzoo.models.volatility.rounding import with_hidden_moves
from dynzoo.samplers.core.parameters import Point
from dynzoo.samplers.core.proposals import fit_blocks, make_blocks
from dynzoo.samplers.core.step import Outputs, sweeps_for
from dynzoo.samplers.core.walk import Walk
from dynzoo.samplers.factor import common_scale
from dynzoo.samplers.factor.common_scale import Approximation, Likelihood, ar_log_density
from dynzoo.samplers.factor.default import FactorStep
from dynzoo.samplers.volatility.default import NO_NU, PROCESS, PathPlan, Slot, make_paths, put_data

COMMON_STEPS = 8
"""Of the common scale's parameters, in a row. They share the cost of the sites."""
RESCALINGS = 6
MOST_REPEATS = 12
"""Of one path's moves in a sweep. Where heavy tails trade against a restless volatility, a series needs many."""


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
        self.common = np.array(self.registers_of("common"), np.int64)
        self.slots = [Slot(path.name, rows, H) for path, rows in zip(part.volatilities, groups)]
        self.mixing_slots = [Slot(path.name, rows, MIXING) for path, rows in zip(part.log_taus, groups[1:])]
        self.site_centre = np.zeros(n)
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
            if not reaches_loadings and not marked[self.common].any():
                of_paths.append(i)
            elif not reaches_loadings and not marked[at].any():
                of_common.append(i)
            elif entry not in in_rows:
                rest.append(i)
        self.blocks = make_blocks(parameters, list(at), self.scales, of_paths)
        self.repeats = np.ones(len(self.blocks.size), int)
        self.common_walk = Walk(parameters, of_common, self.scales)
        self.other_walks = [Walk(parameters, [i], self.scales) for i in rest]

    @property
    def h(self) -> Array:
        """(path, time): a view of the series' log variances, then of the factors'."""
        return self.paths.record[:, H, : self.panel.y.shape[1]]

    @property
    def seen(self) -> Array:
        m, n = self.panel.y.shape
        return self.paths.record[:m, SEEN, :n]

    def processes(self, rows: slice) -> Array:
        """mu, phi, sigma, nu and rho of these paths, each as (path, 1)."""
        return self.parameters.registers[self.given.parameters[rows]].T[..., None]

    def fitted(self) -> Array:
        return self.parameters.registers[self.panel.loadings] @ self.panel.f

    def likelihood(self) -> Likelihood:
        m = len(self.panel.y)
        squares = self.seen * (self.panel.y - self.fitted()) ** 2 * np.exp(-self.h[:m])
        return Likelihood(squares, self.seen, None if self.parts[0].nu is None else self.processes(slice(m))[3])

    def advance(self, point: Point) -> tuple[float, float]:
        part = self.parts[0]
        factors = part.inputs["factors"].name
        n = self.panel.y.shape[1]
        for slot in self.slots:
            slot.load(self.paths, point)
        for slot in self.mixing_slots:
            slot.load(self.given, point)
        self.c = np.zeros(n) if part.common_h is None else point[part.common_h.name]
        self.s = np.zeros(n) if part.log_scale is None else point[part.log_scale.name]
        if self.count == 0:
            self._start(point[factors].T)
        else:
            self.panel.f[:-1] = np.vstack([point[factors].T, self.observed])

        rates = np.mean([self._sweep_once() for _ in range(self.sweeps)], axis=0)
        for j in range(len(self.panel.step)):
            self._rescale(j)
        for slot in self.slots:
            slot.store(self.paths, point)
        for slot in self.mixing_slots:
            slot.store(self.given, point)
        point[factors] = self.panel.f[: len(self.panel.step)].T.copy()
        if part.common_h is not None and part.log_scale is not None:
            point[part.common_h.name] = self.c
            point[part.log_scale.name] = self.s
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
        self._expose_given_factors()
        volatility_sweep.settle(self.given, registers, fresh, self.rng)
        self.paths.record[:, H] = self.given.record[:, H]

    def _sweep_once(self) -> tuple[float, float]:
        if self.ticks is not None:
            self._draw_hidden_moves(self.ticks)
        self._expose_given_factors()
        rates = self._move_paths()
        if self.common.size:
            self._move_common_scale()
        for walk in self.other_walks:
            walk.move(self._log_density, 2, self.rate, self.rng)
        self._move_with_factors_integrated_out()
        return rates

    def _draw_hidden_moves(self, ticks: Array) -> None:
        m = len(self.panel.y)
        nu = None if self.parts[0].nu is None else self.processes(slice(m))[3, :, 0]
        scale = np.exp((self.h[:m] + self.s) / 2)
        self.put_errors(with_hidden_moves(self.rng, self.returns, self.fitted().T, scale.T, ticks, nu))

    def _expose_given_factors(self) -> None:
        errors = (self.panel.y - self.fitted()) * np.exp(-self.s / 2)
        put_data(self.given, 0, np.vstack([np.where(self.seen, errors, np.nan), self.panel.f[:-1]]).T)
        self.given.record[:, H] = self.paths.record[:, H]

    def _move_paths(self) -> tuple[float, float]:
        rates = volatility_sweep.sweep(self.given, self.blocks, 1, self.rate, self.rng)
        for b in np.repeat(np.arange(len(self.repeats)), self.repeats - 1).tolist():
            for k in self.blocks.governed_by(b):
                volatility_sweep.move_mixing(self.given, k, self.blocks.registers, self.rng)
                volatility_sweep.move_path(self.given, k, self.blocks.registers, self.rate, self.rng)
            volatility_sweep.move_jointly(self.given, self.blocks, b, volatility_sweep.JOINT_MOVES, self.rate, self.rng)
        self.paths.record[:, H] = self.given.record[:, H]
        return rates

    def _move_common_scale(self) -> None:
        registers = self.parameters.registers
        m = len(self.panel.y)
        likelihood = self.likelihood()
        # The sites may not depend on s itself, or the proposal would not be reversible. Tuning centres them.
        self.site_centre += self.rate**2 * (self.s - self.site_centre)
        sites = likelihood.sites(self.site_centre)

        def error(s: Array) -> Array:
            return likelihood.at(s) - sites.at(s)

        def log_likelihood() -> float:
            if not common_scale.is_valid(registers[self.common]):
                return -np.inf
            gaussian = Approximation(sites, registers[self.common])
            return gaussian.log_evidence + error(gaussian.colour(white)[1]).sum()

        white = Approximation(sites, registers[self.common]).whiten(self.c, self.s)
        self.common_walk.move(log_likelihood, COMMON_STEPS, self.rate, self.rng)
        theta = registers[self.common]
        gaussian = Approximation(sites, theta)
        s = gaussian.colour(common_scale.refresh(error, gaussian, white, self.rng))[1]
        c, s = common_scale.move_days(error, sites, s, theta, self.rng)
        mu, phi, sigma = self.processes(slice(m))[:3]
        gaps = np.vstack([self.h[:m] - mu, -c])
        shift = common_scale.exchange(gaps, np.vstack([phi, theta[0]]), np.vstack([sigma, theta[1]]), self.rng)
        self.h[:m] -= shift
        self.c = c + shift
        self.s = s + shift

    def _factor_prior(self, rows: slice) -> tuple[Array, Array]:
        """Given g and `log_tau` in these rows of the paths: each factor's mean, and the offset of its log variance."""
        mu, phi, sigma, _, rho = self.processes(rows)
        g = self.h[rows]
        offsets = self.given.record[rows, MIXING, : g.shape[1]]
        lean, left = leaning(rho.T, shocks_of(g.T, mu.T, phi.T, sigma.T))
        return np.ascontiguousarray(lean.T * np.exp((g + offsets) / 2)), np.ascontiguousarray(offsets + np.log(left.T))

    def _move_with_factors_integrated_out(self) -> None:
        squares, seen, nu = self.likelihood()
        own_offsets = np.zeros(squares.shape) + self.s
        if nu is not None:
            own_offsets += np.log((nu - 2 + squares * np.exp(-self.s)) / self.rng.chisquare(nu + seen))
        centres, factor_offsets = self._factor_prior(slice(len(squares), None))
        centres[len(self.panel.step) :] = self.observed
        offsets = np.vstack([own_offsets, factor_offsets])
        scaled_sweep.sweep(self.panel, self.paths, self.moves, offsets, centres, self.rate, self.rng)

    def _log_factor_density(self, first: int, end: int) -> float:
        """Of the factors from `first` up to `end`, and of their log variances."""
        m = len(self.panel.y)
        rows = slice(m + first, m + end)
        mu, phi, sigma = self.processes(rows)[:3]
        centres, offsets = self._factor_prior(rows)
        log_variances = self.h[rows] + offsets
        of_factors = -np.sum(log_variances + (self.panel.f[first:end] - centres) ** 2 * np.exp(-log_variances)) / 2
        return of_factors + ar_log_density(self.h[rows] - mu, phi, sigma)

    def _log_density(self) -> float:
        """Of the data and all paths, up to terms that hold no parameter."""
        m, n = self.panel.y.shape
        mu, phi, sigma = self.processes(slice(m))[:3]
        likelihood = self.likelihood()
        total = likelihood.at(self.s).sum() + ar_log_density(self.h[:m] - mu, phi, sigma)
        total += self._log_factor_density(0, len(self.h) - m)
        if (nu := likelihood.nu) is not None:
            total += np.sum(self.seen * (gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(nu - 2) / 2))
            a = self.processes(slice(m, None))[3] / 2
            log_tau = self.given.record[m:, MIXING, :n]
            total += np.sum(a * (np.log(a - 1) - log_tau) - gammaln(a) - (a - 1) * np.exp(-log_tau))
        if self.common.size:
            common_phi, common_sigma, daily_sigma = self.parameters.registers[self.common]
            total += ar_log_density(self.c[None], common_phi, common_sigma)
            total += ar_log_density((self.s - self.c)[None], np.zeros(1), daily_sigma)
        return float(total)

    def _scale_column(self, j: int, factor: float) -> None:
        panel = self.panel
        registers = self.parameters.registers
        registers[panel.loadings[panel.direct[:, j], j]] *= factor
        panel.f[j] /= factor
        self.h[len(panel.y) + j] -= 2 * np.log(abs(factor))
        if panel.level[j] >= 0:
            registers[panel.level[j]] -= 2 * np.log(abs(factor))

    def _rescale(self, j: int) -> None:
        """Scale column j against its factor. The data notice only where a loading is pinned."""
        panel = self.panel
        parameters = self.parameters
        pinned = parameters.registers[panel.loadings[~panel.direct[:, j], j]].any()
        density: Callable[[], float] = self._log_density if pinned else partial(self._log_factor_density, j, j + 1)
        power = panel.direct[:, j].sum() - panel.y.shape[1]  # Of the map's determinant.
        current = parameters.run() + density()
        for attempt in range(RESCALINGS + 1):
            flip = attempt == RESCALINGS
            factor = -1.0 if flip else np.exp(panel.step[j] * self.rng.standard_normal())
            self._scale_column(j, factor)
            proposed = parameters.run() + density()
            accepted = proposed - current + power * np.log(abs(factor)) > -self.rng.standard_exponential()
            # A flip that nothing can tell from its mirror image is left out, so that signs stay readable.
            if accepted and not (flip and abs(proposed - current) < 1e-9):
                current = proposed
            else:
                self._scale_column(j, 1 / factor)
            panel.step[j] *= 1.0 if flip else np.exp(0.5 * self.rate * (accepted - RESCALE_ACCEPTANCE))
        parameters.run()

    def adapt(self, last: bool) -> None:
        for blocks in (self.blocks, self.moves.own):
            fit_blocks(blocks, self.parameters, self.recent())
        self.common_walk.fit(self.recent())
        if last:
            self._share_out_effort(self.recent())

    def _share_out_effort(self, draws: Array) -> None:
        """Repeat the moves of each slow path. The other parameters set the number of whole sweeps."""
        blocks = self.blocks
        columns = [np.searchsorted(self.parameters.entries, blocks.entries_of([b])) for b in range(len(blocks.size))]
        others = np.delete(draws, np.concatenate([np.zeros(0, int), *columns]), axis=1)
        self.sweeps = max(sweeps_for(others, most=3, target=5), sweeps_for(draws, most=3, target=5))
        self.repeats = np.array([sweeps_for(draws[:, each], MOST_REPEATS, self.sweeps) for each in columns], int)
