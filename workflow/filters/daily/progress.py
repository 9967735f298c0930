"""How the filter gets through the rows: when a series joins, and when the factors are found afresh.

Every decision rests on the rows so far. So no row's density depends on a later row, or on how the rows were split
between calls.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.filters.daily import hedges
from dynzoo.filters.daily.books import Books
from dynzoo.filters.daily.correlations import MOST_SERIES, Correlations
from dynzoo.filters.daily.covariance import LowRank
from dynzoo.filters.daily.hedges import BREAK_CHANCE, FLOOR_SHARE, Hedge
from dynzoo.filters.daily.lags import Carry, Lags
from dynzoo.filters.daily.learning import Learner
from dynzoo.filters.daily.outlook import Outlook
from dynzoo.filters.daily.points import SETS, points
from dynzoo.filters.daily.predictive import factor_model, simulate, variances
from dynzoo.filters.daily.starting import Estimate, estimate, first_state, standardise
from dynzoo.kernels.factor.daily_filter import score_day, take_day
from dynzoo.kernels.factor.daily_model import Day, Points, Settings, State, copied

Past = Callable[[], Array]
"""Gives the rows up to the present one. Few days need them."""

JOINING_MOVES = 20
"""A series joins once so many of its values are neither zero nor missing. They set its scale, and are not scored."""
JOINING_DAYS = 20.0
"""A newcomer's loadings start as the usual ones, and count as so many days of data."""
FIRST_WAIT = 10
LONGEST_WAIT = 250
"""The rows between reviews double from the one to the other."""
START_ROWS = 600
"""Every review within so many rows of the first start starts afresh. A start looks back this far."""
GROWTH = 1.5
"""A later review starts afresh if the series have grown by this ratio, or if the hedges no longer serve."""
PLAIN_NU = 6.0
"""Where a plain Student-t stands in for the model."""
GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly over the unit interval."""


@dataclass
class Progress:
    """All that the filter carries from row to row. `state` is None until a series has joined."""

    settings: Settings
    asked_factors: int | None
    samples: int
    seed: int
    moves: Array
    state: State | None = None
    factors: int = 0
    series_at_start: int = 0
    settled_row: int = 0
    review_row: int = 0
    wait: int = FIRST_WAIT
    hedges: list[Hedge] = field(default_factory=list)
    correlations: Correlations | None = None
    lags: Lags | None = None
    books: Books = field(default_factory=Books)
    learner: Learner = field(default_factory=lambda: Learner(np.zeros((2, 0))))

    def __post_init__(self) -> None:
        if self.state is not None and not self.state.tilts.size:
            self.state = self.state._replace(tilts=np.zeros(self.state.loadings.shape))

    def copy(self) -> "Progress":
        """One that can take rows while this stays as it is. Only `state` has arrays that a row writes into."""
        return replace(
            self,
            state=self.state and copied(self.state),
            hedges=[copy(hedge) for hedge in self.hedges],
            correlations=copy(self.correlations),
            lags=copy(self.lags),
            books=copy(self.books),
            learner=copy(self.learner),
        )

    @property
    def joined(self) -> Array:
        return self.moves >= JOINING_MOVES

    @property
    def own_nus(self) -> Array:
        return self.learner.own_nus(self.settings, len(self.moves))

    def covariance(self, horizon: int = 1) -> LowRank:
        """Of the sum of so many next rows. Its rows for the series that have not joined mean nothing."""
        assert self.state is not None
        outlook = self._outlook(np.flatnonzero(self.joined))
        carry = self._carry(outlook, horizon)
        carried = None if carry is None else carry.of_sum(horizon)
        held = outlook.coloured(factor_model(self.state, self.settings, horizon), carried)
        return hedges.of_returns(self.hedges, LowRank(held.root, held.own + horizon * BREAK_CHANCE * outlook.breaks))

    def simulate(self, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        """(draw, step, series)"""
        assert self.state is not None
        y = simulate(self.state, self.settings, self.own_nus, horizon, draws, rng)
        among = np.flatnonzero(self.joined)
        outlook = self._outlook(among)
        if outlook.colouring is not None:
            y[..., among] = y[..., among] @ outlook.colouring.T
        if (carry := self._carry(outlook, horizon)) is not None:
            y[..., among] = carry.through(y[..., among])
        if self.hedges:
            fails = np.nonzero(rng.random(y.shape[:2]) < BREAK_CHANCE)
            failures = outlook.if_hedges_fail().draw_student(len(fails[0]), PLAIN_NU, rng)
            y[fails[0][:, None], fails[1][:, None], among] = failures
        return hedges.restore(self.hedges, y)

    def _outlook(self, among: Array) -> Outlook:
        assert self.state is not None
        return Outlook.of(factor_model(self.state, self.settings), among, self.hedges, self.correlations, self.books)

    def _carry(self, outlook: Outlook, horizon: int) -> Carry | None:
        if horizon == 1 or self.lags is None or outlook.few is None:
            return None
        return self.lags.carry(outlook.among, outlook.held.root)

    def take(self, row: Array, t: int, past: Past) -> float:
        """Take in row t. Returns its log density over the series that have joined, or NaN if none has."""
        joined = self.joined
        density = np.nan if self.state is None else self._learn_from(self.state, np.where(joined, row, np.nan), t)
        if np.isnan(row[joined]).all() and not np.isnan(row).all():
            density = np.nan
        self.moves = self.moves + (np.abs(row) > 0)
        if self.state is not None:
            if (newcomers := self.joined & ~joined).any():
                self._admit(self.state, past(), newcomers)
            if t >= self.review_row:
                self.review(past())
        elif self.joined.any():
            self.settled_row = t + START_ROWS
            self.review(past())
        return density

    def _learn_from(self, state: State, row: Array, t: int) -> float:
        spreads = hedges.spreads(self.hedges, row)
        among = np.flatnonzero(~np.isnan(spreads))
        of_orphans = self._density_of_orphans(row, among)
        if not (len(among) and (self.hedges or self.correlations)):
            return of_orphans + self._learn_model(state, spreads, t)
        outlook = self._outlook(among)
        plain = spreads.copy()
        if outlook.colouring is None:
            density = self._learn_model(state, spreads, t)
        else:
            plain[among] = np.linalg.solve(outlook.colouring, spreads[among])
            density = score_day(state, plain, self._points(state, t), self.settings, self.own_nus)
            density -= np.linalg.slogdet(outlook.colouring)[1]
            self._learn_model(state, spreads, t)  # From the row as it is, or the model would unlearn its factors.
        self._learn_layers(outlook, spreads[among], plain[among], t)
        if self.hedges:
            self._learn_hedges(outlook, row, spreads)
            if_failed = outlook.if_hedges_fail().log_student(spreads[among], PLAIN_NU)
            density = np.logaddexp(np.log(BREAK_CHANCE) + if_failed, np.log1p(-BREAK_CHANCE) + density)
        return of_orphans + density

    def _learn_model(self, state: State, spreads: Array, t: int) -> float:
        """Returns the factor model's own log density."""
        day = self._take_day(state, spreads, t)
        if not np.isnan(spreads).all():
            self.settings = self.learner.learnt(self.settings, state, day)
        return day.log_density

    def _learn_layers(self, outlook: Outlook, spreads: Array, plain: Array, t: int) -> None:
        """`plain` holds the spreads with the colouring undone."""
        if self.correlations is None or outlook.few is None:
            return
        self.correlations.learn(outlook.among, outlook.few.whitening @ spreads)
        if self.lags is not None:
            self.lags.learn(outlook.among, outlook.few.whitening @ plain)
        if t > self.settled_row:  # Earlier errors are those of starts that have since been replaced.
            breaks = BREAK_CHANCE * outlook.breaks[outlook.among]
            self.books.learn(outlook.few.forms, outlook.held.dense(), breaks, spreads)

    def _learn_hedges(self, outlook: Outlook, row: Array, spreads: Array) -> None:
        forecasts = dict(zip(outlook.among.tolist(), outlook.held.diagonal()))
        for hedge in self.hedges:
            if hedge.child in forecasts:
                hedge.learn(row, spreads[hedge.child], forecasts[hedge.child])

    def _density_of_orphans(self, row: Array, among: Array) -> float:
        """A child whose parent is missing teaches nothing. A Student-t scores it, given the rest."""
        seen = np.flatnonzero(~np.isnan(row))
        if len(seen) == len(among):
            return 0.0
        covariance = self.covariance()
        rest = covariance.rows(among).log_student(row[among], PLAIN_NU) if len(among) else 0.0
        return covariance.rows(seen).log_student(row[seen], PLAIN_NU) - rest

    def _points(self, state: State, t: int) -> Points:
        return points(len(state.links) + 1, self.samples, self.seed, t % SETS)

    def _take_day(self, state: State, row: Array, t: int) -> Day:
        return take_day(state, row, self._points(state, t), self.settings, self.own_nus, t * GOLDEN % 1)

    def widen(self, past: Array) -> None:
        """Take in the series that `past` has after ours, with their history."""
        self.moves = np.append(self.moves, (np.abs(past[:, len(self.moves) :]) > 0).sum(axis=0))
        if self.joined.any():
            self.settled_row = self.settled_row if self.state is not None else len(past) + START_ROWS
            self.state = None
            self.review(past, afresh=True)

    def review(self, past: Array, afresh: bool = False) -> None:
        """Start afresh from the recent rows if they can show more than those of the last start did."""
        t = len(past) - 1
        self.review_row = t + self.wait
        self.wait = min(2 * self.wait, LONGEST_WAIT)
        recent = past[-START_ROWS:]
        used = np.flatnonzero((np.abs(recent) > 0).sum(axis=0) >= JOINING_MOVES)
        if self.state is None:
            recent = recent if used.size else past  # A series may have moved too seldom for any one window.
            used = used if used.size else np.flatnonzero(self.joined)
        elif not used.size:
            return
        trading = used[~np.isnan(recent[-JOINING_MOVES:, used]).all(axis=0)]
        found = hedges.find(recent[:, trading]) if len(trading) > 1 else []
        for hedge in found:
            hedge.child, hedge.parents = int(trading[hedge.child]), trading[hedge.parents]
        unsettled = t <= self.settled_row or len(used) >= GROWTH * self.series_at_start
        is_bereft = any(not np.isin(hedge.parents, trading).all() for hedge in self.hedges)
        if afresh or unsettled or is_bereft or len(found) > len(self.hedges):
            self.hedges = found
            self._start(past, len(recent), used, self.asked_factors if unsettled else self.factors)

    def _start(self, past: Array, rows: int, used: Array, factors: int | None) -> None:
        """From an estimate for the `used` series, filter the last `rows` again. Their first scores stand."""
        m = len(self.moves)
        is_used = np.isin(np.arange(m), used)
        spreads = np.where(is_used, hedges.spreads(self.hedges, past[-rows:]), np.nan)
        floors = np.zeros(m)
        floors[[hedge.child for hedge in self.hedges]] = [hedge.floor for hedge in self.hedges]
        found = estimate(spreads[:, used], floors[used], hedges.spreads(self.hedges, np.ones(m))[used], factors)
        self.state = _widened(found, used, m, rows)
        self.state.floor[floors > 0] = np.log(floors[floors > 0])
        self.factors = found.factors
        self.series_at_start = len(used)
        scores = self.correlations.scores if self.correlations else None
        self.correlations = Correlations.none_yet(m) if 1 < m <= MOST_SERIES else None
        if self.correlations and scores is not None:
            self.correlations.scores = scores
        if self.lags is None or len(self.lags.last) != m:
            self.lags = Lags.none_yet(m) if self.correlations else None
        for t, row in enumerate(spreads, len(past) - rows):
            self._take_day(self.state, row, t)
        self._admit(self.state, past, self.joined & ~is_used)

    def _admit(self, state: State, past: Array, newcomers: Array) -> None:
        """Give each the usual loadings and own variance of the other series, in proportion to its own moves."""
        if not newcomers.any():
            return
        root, own = variances(state, self.settings)
        factor_covariance = root @ root.T
        others = self.joined & ~newcomers
        totals = (((state.loadings @ factor_covariance) * state.loadings).sum(axis=1) + own)[others]
        usual_loadings = np.median(state.loadings[others] / np.sqrt(totals)[:, None], axis=0)
        usual_share = max(np.median(own[others] / totals), 0.5)  # Its loadings are a guess, so much is its own.
        for i in np.flatnonzero(newcomers):
            moves = past[np.abs(past[:, i]) > 0, i][-JOINING_MOVES:]
            scale = standardise(moves[:, None])[1][0]
            own_variance = usual_share * scale**2
            state.loadings[i] = np.median(state.loadings[others], axis=0)  # A fixed column is the same for most.
            state.loadings[i, state.learnt] = scale * usual_loadings[state.learnt]
            state.gram[i] = JOINING_DAYS * factor_covariance / own_variance
            state.cross[i] = state.gram[i] @ state.loadings[i]
            state.own.mean[i] = state.own.level[i] = np.log(own_variance) - state.common.mean[0]
            state.own.variance[i] = 0.2
            state.floor[i] = np.log(FLOOR_SHARE * scale**2)


def _widened(found: Estimate, used: Array, m: int, rows: int) -> State:
    loadings = np.zeros((m, found.loadings.shape[1]))
    loadings[used] = found.loadings
    own_variance = np.ones(m)  # For a series that has not joined, this is never read.
    own_variance[used] = found.own_variance
    return first_state(loadings, own_variance, rows, found.fixed)
