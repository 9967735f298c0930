"""An approximate filter for factor stochastic volatility, for hundreds or thousands of series.

`kernels/factor/daily_model.py` has the model, and `daily_filter.py` there has one day's step.
The folder `daily` beside this file has the rest.
"""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.linalg import block_diag
from threadpoolctl import ThreadpoolController

from dynzoo.base.arrays import Array
from dynzoo.base.data.gate import (
    NAMES_SHOWN,
    admit,
    next_rows,
    warn_of_prices,
)
from dynzoo.base.data.inputs import Table, as_count, as_table, check_choice
from dynzoo.base.data.memory import check_memory
from dynzoo.base.data.notices import counted, some, warn
from dynzoo.base.data.types import Data, Fit, Options, Seed
from dynzoo.base.exceptions import DataWarning, InputError, ZerosWarning
from dynzoo.base.wording import spelling
from dynzoo.filters.daily import from_fit, universe
from dynzoo.filters.daily.books import KINDS
from dynzoo.filters.daily.correlations import HALF_LIVES
from dynzoo.filters.daily.covariance import FactorCovariance, LowRank
from dynzoo.filters.daily.leads import followers
from dynzoo.filters.daily.learning import FIRST, PRIOR_SPREAD
from dynzoo.filters.daily.points import SETS
from dynzoo.filters.daily.predictive import variances
from dynzoo.filters.daily.progress import JOINING_MOVES, Progress
from dynzoo.filters.daily.starting import MOST_FACTORS
from dynzoo.filters.results import Moments, Sequential, forecast_size, labelled_draws, labelled_moments
from dynzoo.kernels.factor.daily_model import State
from dynzoo.models.core.call_record import register

SILENT_ROWS = 20
"""A series with no value in so many last rows may have been delisted."""


_thread_pools = cache(ThreadpoolController)  # Finding them takes milliseconds.


@dataclass(eq=False, repr=False)
class ApproximateFSVFilter(Sequential):
    """What `dz.approximate_fsv_filter` returns. A saved one keeps its state, and loads without filtering again.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:])
    >>> dz.approximate_fsv_filter(returns[:100], zeros="exact").update(returns[100:])
    ApproximateFSVFilter(119 times, 3 series, 1 factors)
    """

    _table: Table
    _zeros: Literal["missing", "exact"]
    _progress: Progress
    _densities: Array
    _open_rows: int | None = None
    _zero_counts: Array | int = 0
    """Both follow from the table, and are kept so that an update need not read it all."""
    _retired: tuple[int, ...] = ()

    def __repr__(self) -> str:
        times, series = self._table.values.shape
        return f"ApproximateFSVFilter({times} times, {series} series, {self.factors} factors)"

    @property
    def factors(self) -> int:
        """How many there are now. The factor form may have more columns, for the layers around the model."""
        return self._progress.factors

    @property
    def log_density(self) -> pd.Series:
        """Of each row, one step ahead, over the series that had joined. NaN before any had, or where a fit saw it."""
        return pd.Series(self._densities, self._table.time, name="log_density", copy=True)

    @property
    def learnt(self) -> pd.Series:
        """The settings that it has learnt from the rows so far. The manual says what each means."""
        progress = self._progress
        names = [*PRIOR_SPREAD, "own_nu", "factor_nu", "jump_chance"]
        weights = progress.correlations.weights() if progress.correlations else np.zeros(len(HALF_LIVES))
        half_life = weights @ HALF_LIVES / weights.sum() if weights.any() else np.nan
        more = {"correlation_weight": weights.sum(), "correlation_half_life": half_life}
        more |= {f"{kind}_stretch": stretch for kind, stretch in zip(KINDS, progress.books.stretches())}
        return pd.Series({name: getattr(progress.settings, name) for name in names} | more, dtype=float, name="learnt")

    @property
    def hedges(self) -> dict[Hashable, pd.Series]:
        """For each series that others all but repeat, its present coefficients on those."""
        series = self._table.series
        return {series[h.child]: pd.Series(h.coefficients, series[h.parents], copy=True) for h in self._progress.hedges}

    def _cleaned(self, values: Array) -> Array:
        """The rows on which the market was open, as the model sees them. No time passes on the others."""
        values = values[~np.isnan(values).all(axis=1)]
        return np.where(values == 0, np.nan, values) if self._zeros == "missing" else values

    def _take(self, table: Table) -> None:
        """Filter the rows of `table` that follow those taken so far. An error leaves the filter as it was."""
        first = len(self._densities)
        if self._open_rows is None:
            self._open_rows = len(self._cleaned(table.values[:first]))
            self._zero_counts = (table.values[:first] == 0).sum(axis=0)
        zeros = (table.values[first:] == 0).sum(axis=0)
        if self._zeros == "missing" and zeros.any():
            _warn_of_zeros(table, self._zero_counts + zeros)
        progress = self._progress.copy()
        is_open = ~np.isnan(table.values[first:]).all(axis=1)
        rows = enumerate(self._cleaned(table.values[first:]), self._open_rows)
        whole = cache(lambda: self._cleaned(table.values))
        densities = []
        # The matrices are small, so more threads would only wait on each other.
        with _thread_pools().limit(limits=1):
            for has_values in is_open:
                if has_values:
                    t, row = next(rows)
                    densities.append(progress.take(row, t, lambda t=t: whole()[: t + 1]))  # type: ignore[misc]
                else:
                    densities.append(np.nan if progress.state is None else 0.0)
        self._table = table
        self._progress = progress
        self._densities = np.append(self._densities, densities)
        self._open_rows += int(is_open.sum())
        self._zero_counts = self._zero_counts + zeros

    def update(
        self, rows: Data, *, rename: Mapping[Hashable, Hashable] | None = None, accept_revisions: bool = False
    ) -> "ApproximateFSVFilter":
        """Take in later `rows`, and return this filter. An error leaves it as it was.

        In a DataFrame, a new column joins, and a missing one retires until it comes back. Each gets a warning.

        Parameters
        ----------
        rows
            Later rows. Rows without labels get the next dates. With a new column they may begin earlier, and so bring
            its history.
        rename
            From old names to new. A series keeps its history.
        accept_revisions
            Whether earlier rows take the place of those that the filter has. It then filters all its rows again.

        Returns
        -------
        filter
            This same filter, changed.
        """
        changed = copy(self)
        if rename:
            changed._table = universe.renamed(self._table, rename)
        if isinstance(rows, pd.Series) and rows.name is not None and rows.index.isin(changed._table.series).any():
            rows = rows.to_frame().T if not changed._table.single else rows
        if isinstance(rows, pd.DataFrame):
            rows = changed._follow_universe(rows, accept_revisions)
        elif accept_revisions:
            raise InputError("accept_revisions needs a DataFrame, whose labels say which rows are revised.")
        if rows is not None:
            changed._take(changed._table.followed_by(next_rows(changed._table, rows, self._zeros)))
        vars(self).update(vars(changed))
        return self

    def _follow_universe(self, rows: pd.DataFrame, accept_revisions: bool) -> pd.DataFrame | None:
        """Let series join and retire, and correct the past. Returns any rows that are left, with every series."""
        series = self._table.series
        if rows.columns.equals(series) and not (accept_revisions or self._retired):
            return rows
        if len(rows):
            as_table(rows, "rows")
        if not rows.columns.isin(series).any():
            raise InputError(f"rows has the columns {some(rows.columns)}, but the series are {some(series)}.")
        absent = np.flatnonzero(~series.isin(rows.columns)).tolist()
        if leaving := sorted(set(absent) - set(self._retired)):
            warn(f"These series are missing, so they retire: {some(series[leaving], NAMES_SHOWN)}.", DataWarning)
        if returning := sorted(set(self._retired) - set(absent)):
            warn(f"These series come back: {some(series[returning], NAMES_SHOWN)}.", DataWarning)
        newcomers = rows.columns[~rows.columns.isin(series)]
        has_changed = accept_revisions or len(newcomers) or absent != list(self._retired)
        is_past = rows.index <= self._table.time[-1] if has_changed else np.zeros(len(rows), bool)
        if is_past.any() and not (accept_revisions or len(newcomers) or is_past.all()):
            is_past[:] = False  # So that they are refused.
        if len(newcomers):
            self._table = universe.widened(self._table, rows.loc[is_past, newcomers], self._zeros)
        whole = universe.corrected(self._table, rows[is_past]) if accept_revisions else None
        if accept_revisions and whole is None and len(newcomers):
            whole = pd.DataFrame(self._table.given(), self._table.time, self._table.series)
        if whole is not None:
            progress = self._progress
            options: Options = {"zeros": self._zeros, "samples": progress.samples, "random_seed": progress.seed}
            vars(self).update(vars(approximate_fsv_filter(whole, progress.asked_factors, **options)))
        elif len(newcomers):
            self._progress = self._progress.copy()
            self._progress.widen(self._cleaned(self._table.values))
            self._open_rows = None
        self._retired = tuple(absent)
        return None if is_past.all() else rows[~is_past].reindex(columns=self._table.series)

    def _has_forecast(self) -> Array:
        return self._progress.joined & self._is_listed()

    def _is_listed(self) -> Array:
        return ~np.isin(np.arange(len(self._table.series)), self._retired)

    def _silent(self) -> Array:
        """A mask of the series that may have been delisted."""
        return np.isnan(self._table.values[-SILENT_ROWS:]).all(axis=0)

    def _state(self, horizon: int = 1) -> State:
        """For a forecast, with a warning of the series that it cannot speak for."""
        series = self._table.series
        joined = self._progress.joined
        if self._progress.state is None:
            raise InputError(f"There is no forecast yet: no series has {JOINING_MOVES} values that are not zero.")
        if (waiting := ~joined & self._is_listed()).any():
            warn(
                f"There is no forecast for {some(series[waiting], NAMES_SHOWN)}: a series needs {JOINING_MOVES} values "
                "that are not zero, and until then it counts as constant or empty.",
                DataWarning,
            )
        if (silent := self._has_forecast() & self._silent()).any():
            warn(
                f"The forecast includes {some(series[silent], NAMES_SHOWN)}, with no value in the last "
                f"{SILENT_ROWS} rows. Leave out of a portfolio whatever no longer trades.",
                DataWarning,
            )
        if horizon > 1 and self._progress.lags is None and (late := followers(self._table)):
            warn(
                f"{some(late, NAMES_SHOWN)} a row later, as markets that close at different hours do. This filter "
                "takes the rows as uncorrelated, so it understates their joint risk over several. Use weekly returns.",
                DataWarning,
            )
        return self._progress.state

    def factor_covariance(self, horizon: int = 1) -> FactorCovariance:
        """The next row's covariance in factor form. A series that has not joined is left out, with a warning.

        Parameters
        ----------
        horizon
            If above 1, it is that of the sum of so many next rows.

        Returns
        -------
        FactorCovariance
            `loadings`, `factor_covariance` and `own_variance`.
        """
        state = self._state(horizon := as_count("horizon", horizon))
        joined = self._has_forecast()
        series = self._table.series[joined]
        root = variances(state, self._progress.settings, horizon)[0]
        whole = self._progress.covariance(horizon)
        k = len(root)
        loadings = np.hstack([np.linalg.solve(root.T, whole.root[:, :k].T).T, whole.root[:, k:]])
        factors = pd.RangeIndex(1, loadings.shape[1] + 1, name="factor")
        return FactorCovariance(
            pd.DataFrame(loadings[joined], series, factors),
            pd.DataFrame(block_diag(root @ root.T, np.eye(len(factors) - k)), factors, factors),
            pd.Series(whole.own[joined], series, name="own_variance"),
        )

    def _variance_shares(self) -> pd.DataFrame:
        risk = self.factor_covariance()
        root = risk.loadings @ np.linalg.cholesky(risk.factor_covariance)
        return (root**2).div((root**2).sum(axis=1) + risk.own_variance, axis=0).set_axis(risk.loadings.columns, axis=1)

    def _next_moments(self) -> tuple[Array, LowRank]:
        covariance = self.factor_covariance()._low_rank()
        return np.zeros(len(covariance.own)), covariance

    def moments(self) -> Moments:
        """The next row's moments as whole matrices. For many series, `factor_covariance` is far smaller.

        Returns
        -------
        Moments
            `mean`, `covariance` and `precision`, labelled by series. NaN for a series that has not joined.
        """
        series = self._table.series
        check_memory(48 * len(series) ** 2, f"The whole covariance matrix of {len(series):,} series")
        risk = self.factor_covariance()
        names = risk.loadings.index
        low_rank = risk._low_rank()
        known = labelled_moments(names, np.zeros(len(names)), low_rank.dense(), low_rank.solve(np.eye(len(names))))
        return Moments(
            known.mean.reindex(series),
            known.covariance.reindex(index=series, columns=series),
            known.precision.reindex(index=series, columns=series),
        )

    def forecast(self, horizon: int = 1, draws: int = 4000, *, random_seed: Seed = None) -> xr.Dataset:
        """Draws of the next rows, as `dz.forecast` gives them. The first step's density is that of `log_density`.

        Parameters
        ----------
        horizon
            How many steps ahead.
        draws
            How many to make.
        random_seed
            Makes the result repeatable.

        Returns
        -------
        xarray.Dataset
            `y`, of shape (chain, draw, time[, series]). NaN for a series that has not joined.
        """
        horizon, draws = forecast_size(self._table, horizon, draws, len(self._table.series), copies=1)
        self._state(horizon)
        y = self._progress.simulate(horizon, draws, np.random.default_rng(random_seed))
        y[..., ~self._has_forecast()] = np.nan
        return labelled_draws(self._table, y)


def _warn_of_zeros(table: Table, counts: Array) -> None:
    """It counts them in all rows, so that the last warning says it all."""
    warn(
        f"Set aside {counted(counts.sum(), 'exact zero return')} as missing, in "
        f"{some(table.series[counts > 0], NAMES_SHOWN)}. {spelling().exact_zeros} keeps them.",
        ZerosWarning,
    )


@register("log returns", is_filter=True)
def approximate_fsv_filter(
    y: Data,
    factors: int | None = None,
    *,
    zeros: Literal["missing", "exact"] = "missing",
    start: tuple[pm.Model, Fit] | None = None,
    samples: int | None = None,
    random_seed: int = 0,
) -> ApproximateFSVFilter:
    """Track the covariance of many returns with mean zero, one day at a time, at a cost linear in their number.

    The model has heavy tails, factors and loadings that drift, and a volatility that all series share. It learns its
    own speeds, tails, skew and leverage as it goes. The filter is an approximation: it carries each log variance as a
    normal, and the loadings and those settings as point estimates.

    Parameters
    ----------
    y
        Returns, with times down and series across, oldest first. NaN is a missing value, so series may begin late
        and end early. A series joins after 20 values that are not zero, which are not scored.
    factors
        How many. By default the first 600 rows decide.
    zeros
        Whether a return of exactly zero is a missing value, as a stale price is, or a true one.
    start
        `(model, idata)` of an `fsv`, to begin from its loadings, levels and last volatilities. `y` may begin with the
        fit's own rows, or just after them. The filter then holds the fit's rows too, and does not score them.
    samples
        Importance samples a day, an even number. By default 128, or 1,024 for ten series or fewer.
    random_seed
        For those samples. The same seed gives the same results, however the rows are split between calls.

    Returns
    -------
    ApproximateFSVFilter
        Each row's log density, and forecasts.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb").iloc[-500:])
    >>> risk = dz.approximate_fsv_filter(returns, zeros="exact").factor_covariance()
    >>> round(float(dz.portfolio.min_variance(risk, long_only=True).sum()), 6)
    1.0
    """
    check_choice("zeros", zeros, ("missing", "exact"))
    table = as_table(y)
    m = len(table.series)
    if factors is not None and as_count("factors", factors) > max(m - 1, 1):
        raise InputError(f"factors is {factors}, but must be below the number of series, {m}.")
    if samples is None:
        samples = 1024 if m <= 10 else 128  # Few series leave the factors further from normal, and cost little.
    if as_count("samples", samples, 8) % 2:
        raise InputError(f"samples must be even, since they come in pairs, not {samples}.")
    check_memory(8 * samples * (SETS + 8) * (min(factors or MOST_FACTORS, m) + 3), f"{samples:,} samples a day")
    warn_of_prices(table)
    seed = as_count("random_seed", random_seed, 0)
    progress = Progress(FIRST, factors, samples, seed, np.zeros(m, int))
    if start is None:
        table = admit(table, zeros)
        running = ApproximateFSVFilter(table, zeros, progress, np.zeros(0))
        running._take(table)
        return running
    seen = from_fit.begin(progress, start)
    running = ApproximateFSVFilter(seen, zeros, progress, np.full(len(seen.time), np.nan))
    later = pd.DataFrame(table.values, table.time, table.series).iloc[from_fit.rows_after(seen, table) :]
    return running.update(later) if len(later) else running
