"""The default step for factor stochastic volatility."""

from collections.abc import Sequence
from copy import copy, deepcopy

import numpy as np
import pytensor.tensor as pt

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.helper import Call
from dynzoo.kernels.factor import factor_posterior
from dynzoo.kernels.factor import sweep as factor_sweep
from dynzoo.kernels.factor.factor_posterior import Panel
from dynzoo.kernels.factor.sweep import Moves
from dynzoo.kernels.linear import autoregression
from dynzoo.kernels.linear.autoregression import Autoregression
from dynzoo.kernels.mcmc.metropolis import JUMPS, JUMPS_ACCEPTED, WALKS, WALKS_ACCEPTED
from dynzoo.kernels.volatility import log_variance
from dynzoo.kernels.volatility.log_variance import NOISY, SEEN, H
from dynzoo.models.core.part import Part
from dynzoo.models.core.priors import cholesky
from dynzoo.models.core.types import Tensor
from dynzoo.models.factor.factors import Factors
from dynzoo.models.volatility.rounding import with_hidden_moves
from dynzoo.samplers.core.parameters import Point
from dynzoo.samplers.core.proposals import fit_blocks, make_blocks, no_blocks
from dynzoo.samplers.core.step import Outputs, ZooStep, sweeps_for
from dynzoo.samplers.factor import starts
from dynzoo.samplers.factor.coefficients import column_priors
from dynzoo.samplers.factor.evidence import log_evidence
from dynzoo.samplers.factor.exchanges import Exchanges
from dynzoo.samplers.factor.followers import Followers
from dynzoo.samplers.factor.noise_posterior import NoisePosterior
from dynzoo.samplers.factor.twins import stretches
from dynzoo.samplers.factor.twins.mode_jumps import Twins
from dynzoo.samplers.factor.twins.mode_search import LEAST_DAYS, Survey
from dynzoo.samplers.factor.whole_moves import WholeMoves
from dynzoo.samplers.volatility.default import NO_NU, PathPlan, Slot, any_paths, make_paths

AUTOREGRESSION = ("mu", "phi", "sigma")
SLOWEST = 5
"""Moves are repeated until the parameters' autocorrelation times are about so many draws."""
MOST_SWEEPS = 4
MOST_WITH_TWINS = 2
MOST_WITH_FOLLOWERS = 2
"""In a draw. Only the first sweep moves the followers' paths, so more would do little for the covariances."""
WIDE = 0.75
"""That limit holds once this share of the series are followers."""


def _roots(process: dict[str, Tensor]) -> Tensor:
    """Of the covariances of linked paths' first and later shocks. Independent paths have none."""
    if "U" not in process:
        return pt.zeros((2, 0, 0))
    U = process["U"]
    phi = process["phi"] + pt.zeros_like(U[0])
    stationary = pt.specify_shape(U / (1 - phi[:, None] * phi), U.type.shape)
    return pt.stack([cholesky(stationary), cholesky(U)])


class FactorStep(ZooStep):
    """Paths, their parameters and the loadings with the factors integrated out; then the factors, and shears."""

    name = "factor"
    serves = Factors
    parts: Sequence[Factors]
    ticks: Array | None = None
    rounds = 2
    """Of each path in one turn, while tuning."""
    most_rounds = 3
    """A path that is still slow is held back by other paths, and gains more from further turns or sweeps."""
    slow_path = 10
    """The autocorrelation time, in draws of tuning, from which a path's parameters earn it `most_rounds`."""
    surveys = range(60, 2000, 60)
    """The draws of tuning at which to look for twins."""
    analysis: starts.Analysis | None = None
    """Of the start, where it is trying another for a chain."""
    fewest_for_followers: float = 10
    """With fewer series, most of them sway the factors."""

    def outputs(self) -> Outputs:
        part = self.parts[0]
        series = part.processes()[0]
        factor = part.processes()[:2][-1]
        return {
            **{name: series[name] for name in AUTOREGRESSION},
            **{f"factor_{name}": factor[name] for name in AUTOREGRESSION},
            "no_nu": NO_NU,
            "no_rho": 0.0,
            "loadings": part.loadings,
            "mean": part.inputs["mean"],
            "U": factor.get("U", pt.zeros((0, 0))),
            "roots": _roots(factor),
        }

    def known_loadings(self) -> Array:
        """The registers of further columns, on factors of variance 1 that the graph does not hold."""
        return np.zeros((len(self.parts[0].series), 0), np.int64)

    def outputs_of_other_moves(self) -> list[Array]:
        """Whatever reaches these registers is left to a subclass's moves."""
        return []

    def prepare(self) -> None:
        part = self.parts[0]
        n, m = part.data().shape
        nu, rho, loadings, mean, U = map(self.registers_of, ("no_nu", "no_rho", "loadings", "mean", "U"))
        k = loadings.shape[1]
        groups = [
            ([self.registers_of(prefix + name) for name in AUTOREGRESSION], size)
            for prefix, size in (("", m), ("factor_", k))
            if size
        ]
        at = np.vstack(
            [np.column_stack([np.broadcast_to(x, size) for x in (*three, nu, rho)]) for three, size in groups]
        )
        known = self.known_loadings()
        at = np.vstack([at, np.tile([rho, rho, nu, nu, rho], (known.shape[1], 1))])  # Any valid process. It stays at 0.
        self.paths = make_paths([PathPlan(NOISY, n, row) for row in at])
        self.sweeps = 1
        self.slots = [Slot(path.name, rows, H) for path, rows in zip(part.volatilities, (slice(m), slice(m, m + k)))]
        loadings = np.column_stack([loadings, known, np.broadcast_to(mean, m)])
        self.moves, alone = self._plan(at[:, :3], loadings, U, k)
        level = np.where(np.isin(at[m:, 0], alone), at[m:, 0], -1)
        size = k + known.shape[1]
        self.panel = Panel(
            loadings=loadings,
            direct=np.isin(loadings, alone),
            level=level,
            U=np.array(U, np.int64),
            y=np.zeros((m, n)),
            M=np.ones((size + 1, n)),
            C=np.zeros((size, size, n)),
            f=np.ones((size + 1, n)),
            followed=np.zeros((size + 1, size, n)),
            work=np.zeros((factor_posterior.CROSS + size, n)),
            step=np.full(k, 0.05),
            floor=np.zeros(m),
        )
        self.alone = alone
        self.linked = Autoregression(at[m:, 0].copy(), at[m:, 1].copy(), self.panel.U)
        self.twins = list[Twins]()
        self.exchanges = Exchanges(self.panel, self.paths, self.parameters, self.moves.own)
        self.followers = None
        if m >= self.fewest_for_followers:
            self.followers = Followers(self.parameters, self.scales, self.panel, self.paths, self.moves)
        self.whole = None
        if self.makes_whole_moves():
            roots = np.array(self.registers_of("roots"), np.int64)
            posterior = NoisePosterior(self.parameters, self.parameters.entries, self.panel, self.paths, roots)
            self.whole = WholeMoves(posterior)

    def makes_whole_moves(self) -> bool:
        """Several linked factors need them, since no other move trades such a factor against a series."""
        return len(self.panel.U) > 1 and self.followers is None and self.parameters.entries.size > 0

    def _plan(self, at: Array, loadings: Array, U: Array, k: int) -> tuple[Moves, list[int]]:
        """Sort the entries by what they reach. Also lists those that are one output and reach no other."""
        parameters = self.parameters
        m = len(loadings)
        later = np.concatenate([np.zeros(0, int), *(x.ravel() for x in self.outputs_of_other_moves())])
        kinds: dict[str, list[int]] = {key: [] for key in ("own", "rows", "shared", "linked", "rest")}
        alone = []
        for i, entry in enumerate(parameters.entries):
            marked = parameters.reach(parameters.entries[i : i + 1])[1]
            if marked[later].any():
                continue
            paths = np.flatnonzero(marked[at].any(axis=1))
            rows = np.flatnonzero(marked[loadings].any(axis=1))
            linked = marked[U].any() or (U.size > 0 and (paths >= m).any())
            in_row = len({*paths, *rows}) == 1 and (paths < m).all() and not marked[at[:, 1:]].any()
            if in_row:
                kinds["rows"].append(i)
            if not rows.size and not linked:
                kinds["own" if paths.size == 1 else "shared"].append(i)
            elif not rows.size and (paths >= m).all():
                kinds["linked"].append(i)
            elif not in_row:
                kinds["rest"].append(i)
            read = np.concatenate([at.ravel(), loadings.ravel(), U.ravel()])
            if list(read[marked[read]]) == [entry]:
                alone.append(entry)
        self.linked_entries = make_blocks(parameters, [], self.scales, kinds["linked"], largest=1)
        # Given the factors their levels are known far better than in the posterior, and would hold the joint move back.
        levels = np.intersect1d(alone, at[m:, 0])
        kinds["linked"] = [i for i in kinds["linked"] if parameters.entries[i] not in levels]
        reads = {
            "own": list(at),
            "shared": list(at),
            "rows": [np.append(row, mu) for row, mu in zip(loadings, at[:, 0])],
        }
        blocks = {
            key: make_blocks(parameters, reads.get(key, []), self.scales, only, 16 if key in ("rows", "linked") else 8)
            for key, only in kinds.items()
        }
        columns = column_priors(parameters, loadings, at[m:, 0], alone)
        turns = np.arange(m if U.size else m + k)
        return Moves(columns, turns, np.full(len(at), self.rounds), **blocks), alone

    @classmethod
    def late_calls(cls, part: Part) -> list[Call]:
        return [(factor_sweep.move_own, (any_paths(), no_blocks(), 0, 0, 0.0, np.random.default_rng(0)))]

    def read_data(self) -> None:
        self.returns = self.parts[0].used_data()
        self.ticks = self.parts[0].ticks()
        self.put_errors(self.returns)

    def draw_hidden_moves(self, point: Point, ticks: Array) -> None:
        """Behind the rounded zeros, given the factors."""
        n, m = self.returns.shape
        loadings = self.parameters.registers[self.panel.loadings]  # The last column is the mean.
        centre = point[self.parts[0].inputs["factors"].name] @ loadings[:, :-1].T + loadings[:, -1]
        scale = np.exp(self.paths.record[:m, H, :n].T / 2)
        self.put_errors(with_hidden_moves(self.rng, self.returns, centre, scale, ticks))

    def put_errors(self, values: Array) -> None:
        self.panel.y[:] = values.T
        missing = np.isnan(self.panel.y)
        self.panel.y[missing] = 0.0
        self.paths.record[: values.shape[1], SEEN, : len(values)] = ~missing

    def advance(self, point: Point) -> tuple[float, float]:
        if self.count == 0:
            self.is_fresh = self.tune and all(np.ptp(point[slot.name], axis=0).max() == 0 for slot in self.slots)
            self.first_point = deepcopy(point)  # In a chain's own process, PyMC writes each draw over these arrays.
        if self.tune and self.count in self.surveys[:1] and self.is_fresh and self.jitter:
            self._try_other_starts(point)
        for slot in self.slots:
            slot.load(self.paths, point)
        if self.ticks is not None:
            self.draw_hidden_moves(point, self.ticks)
        if self.count == 0:
            self.begin(self.is_fresh)
        if self.tune and self.count in self.surveys:
            self.survey(point)
        for twins in self.twins:
            twins.move(self.tune, self.rng)
        before = self.moves.own.tally.sum(axis=0)
        accepted = sum(self.sweep(point, i == 0) for i in range(self.sweeps)) / self.sweeps
        for slot in self.slots:
            slot.store(self.paths, point)
        if "factors" in self.parts[0].inputs:
            point[self.parts[0].inputs["factors"].name] = self.panel.f[: len(self.panel.step)].T.copy()
        tally = self.moves.own.tally.sum(axis=0) - before
        tried = tally[WALKS] + tally[JUMPS]
        return accepted, (tally[WALKS_ACCEPTED] + tally[JUMPS_ACCEPTED]) / tried if tried else 1.0

    def _try_other_starts(self, point: Point) -> None:
        """This step becomes the winner of their race, and `point` its last draw. Correlated paths have no evidence."""
        panel = self.panel
        free_columns = panel.direct[:, : len(panel.step)].any(axis=0).sum()
        if free_columns < 2 or panel.y.shape[1] < LEAST_DAYS or panel.U.size:
            return

        def scout(analysis: starts.Analysis | None) -> starts.Scout:
            step = copy(self)
            step.surveys = range(0)
            if analysis is None:
                return starts.Scout(step, point, step._log_evidence, step._profiles, starts.HEAD_START)
            step.reset_tuning()
            step.shapes = self.shapes
            step.analysis = analysis
            return starts.Scout(step, self.first_point, step._log_evidence, step._profiles, 0.0)

        with np.errstate(all="ignore"):
            winner = starts.race(map(scout, [None, *starts.analyses_for(int(free_columns))]))
        self.__dict__.update(vars(winner.step), surveys=self.surveys, analysis=None, count=self.count)
        point |= {variable.name: winner.point[variable.name] for variable in self.vars}
        self.parameters.load(point)

    def _log_evidence(self) -> float:
        return self.parameters.run() + log_evidence(self.panel, self.paths, self.parameters.registers)

    def _profiles(self) -> Array:
        loadings = self.parameters.registers[self.panel.loadings[:, :-1]]
        return starts.profiles(loadings, self.paths.record[:, H, : self.panel.y.shape[1]])

    def sweep(self, point: Point, first: bool) -> float:
        if self.linked_entries.size.size:
            # Their joint move is fitted to the chain's history, so it would never learn of an entry that had not moved.
            self.draw_linked_parameters()
        if first and self.whole is not None:
            self.whole.move(self.rate, self.rng)
        self.exchanges.move(self.tune, self.rng)
        followers = self.followers
        factor_sweep.begin_sweep(self.panel, self.paths, self.moves, self.rate, self.rng)
        if followers is not None:
            followers.add_up()
        accepted = factor_sweep.finish_sweep(self.panel, self.paths, self.moves, self.rate, self.rng)
        if followers is None:
            return accepted
        # Further sweeps are for the loadings and the leaders. The followers' paths keep their own pace.
        of_followers = followers.move(first, self.rate, self.threads)
        count = len(self.paths.kind)
        return (accepted * (count - followers.is_follower.sum()) + of_followers) / count if first else accepted

    def draw_linked_parameters(self) -> None:
        """Each of the factors' mu, phi and U in turn, given their correlated paths."""
        m, n = self.panel.y.shape
        sums = autoregression.sums_of(self.paths.record[m:, H, :n].T)
        autoregression.draw_parameters(self.linked, sums, self.linked_entries, self.rng)

    def survey(self, point: Point) -> None:
        survey = Survey(
            self.panel, self.paths, self.parameters, self.moves.own, lambda: self.sweep(point, True), self.rng
        )
        with np.errstate(all="ignore"):
            for twins in survey.find(self.twins):
                self.twins = [*self.twins, twins]
                self._set_turns()
                self.history = survey.explore(twins)
            quantiles = dict(zip(self.surveys[1:], stretches.QUANTILES))
            if self.twins and self.count in quantiles and not self.panel.U.size:
                stretches.mend(survey, quantiles[self.count])

    def begin(self, fresh: bool) -> None:
        """Place the sites. A `fresh` chain starts near a static factor analysis, since loadings of 0 are a saddle."""
        panel = self.panel
        paths = self.paths
        registers = self.parameters.registers
        if fresh and panel.step.size and (self.jitter or not registers[panel.loadings[panel.direct]].any()):
            self._start_from_static_fit()
        starts.place_sites(panel, paths, registers, fresh, self.rng)
        paths.record[len(panel.y) + len(panel.step) :, H] = 0.0

    def _start_from_static_fit(self) -> None:
        """Set the loadings and the levels from a factor analysis, if the priors allow those values."""
        panel = self.panel
        paths = self.paths
        parameters = self.parameters
        m, n = panel.y.shape
        k = len(panel.step)
        registers = parameters.registers
        before = parameters.registers.copy()
        values = np.where(paths.record[:m, log_variance.SEEN, :n] > 0, panel.y, np.nan).T
        reach = 4 * np.nan_to_num(np.nanmean(np.abs(values), axis=0), nan=1.0) + 1e-300
        values = np.clip(values, -reach, reach)
        spread = np.nanstd(values, axis=0)
        common = (self.analysis or starts.plain_analysis)(values, k, self.rng)
        levels = np.log(spread**2 * np.maximum(1 - (common**2).sum(axis=1), 0.03))
        common = spread[:, None] * common @ np.linalg.qr(common[:k].T)[0]
        common *= np.sign(np.diag(common)) * self.rng.uniform(0.8, 1.2, common.shape)
        scale = np.where(
            np.diag(panel.direct)[:k], np.exp(registers[paths.parameters[m : m + k, 0]] / 2), np.diag(common)
        )
        if not scale.all():
            return
        direct = panel.direct[:, :k]
        levels = np.append(levels, 2 * np.log(scale))
        registers[panel.loadings[:, :k][direct]] = (common / scale)[direct]
        free = np.flatnonzero(np.isin(paths.parameters[:, 0], self.alone))
        registers[paths.parameters[free, 0]] = levels[free]
        if np.isfinite(parameters.run()) and np.isfinite(levels).all():
            paths.record[: m + k, H] = levels[:, None]
        else:
            registers[:] = before

    def adapt(self, last: bool) -> None:
        for blocks in (self.moves.own, self.moves.shared, self.moves.linked, self.moves.rest):
            fit_blocks(blocks, self.parameters, self.recent())
        for twins in self.twins:
            twins.refit()
        if self.whole is not None and not last:
            self.whole.fit()
        if last:
            self._pace(self.recent())
        elif self.followers is not None:
            self._set_turns()

    def _twins_paths(self) -> Array:
        return np.array([twins.pair.which for twins in self.twins], int).ravel()

    def _set_turns(self) -> None:
        """Every path but the followers has one turn. Twins have a second, since each holds the other back."""
        m = len(self.panel.y)
        turns = np.arange(m if self.panel.U.size else m + len(self.panel.step))
        twins = self._twins_paths()
        if self.followers is not None:
            turns = np.setdiff1d(turns, self.followers.choose(self.rng, but=twins))
        self.moves.rounds[twins] = self.most_rounds
        self.moves = self.moves._replace(turns=np.append(turns, twins))

    def _pace(self, draws: Array) -> None:
        """Each path gets rounds to suit its own parameters. The slowest of all then sets the number of sweeps."""
        own = self.moves.own
        for i in np.setdiff1d(self.moves.turns, self._twins_paths()):
            columns = np.searchsorted(self.parameters.entries, own.entries_of(np.flatnonzero(own.paths == i)))
            self.moves.rounds[i] = sweeps_for(draws[:, columns], self.most_rounds, self.slow_path / self.most_rounds)
        # A factor can fade out of sight for months, too seldom for tuning to see. Only a second round brings it back.
        of_factors = self.moves.rounds[len(self.panel.y) :]
        of_factors[:] = np.maximum(of_factors, 2)
        of_loadings = draws[:, np.flatnonzero(np.isin(self.parameters.entries, self.panel.loadings))]
        most = MOST_SWEEPS
        if self.whole is not None and self.whole.count:
            self.whole.pace(draws)
            most = 1
        if (followers := self.followers) is not None:
            followers.pace(draws, SLOWEST)
            draws = np.delete(draws, followers.own_columns(), axis=1)
            most = MOST_WITH_FOLLOWERS if followers.is_follower.mean() > WIDE else most
        # Twins have their second turns, and covariances need no more of them than the loadings do.
        if self.twins:
            draws, most = of_loadings, min(most, MOST_WITH_TWINS)
        self.sweeps = sweeps_for(draws, most, target=SLOWEST)
