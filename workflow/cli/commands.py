"""What each command does, once its arguments are read."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dynzoo import portfolio
from dynzoo.backtesting.checkpoints import clear
from dynzoo.backtesting.market import Market
from dynzoo.backtesting.trading import backtest
from dynzoo.files.storage import save
from dynzoo.files.writing import csv_text, write_text
from dynzoo.forecasting.predictive import forecast
from dynzoo.models.data.notices import warn
from dynzoo.models.data.spellings import is_date
from dynzoo.models.data.types import Options, Pool
from dynzoo.registry import Choice
from dynzoo.report import write_comparison, write_report
from dynzoo.sampling.comparison import compare_samplers
from dynzoo.sampling.mcmc import sample

AVERSIONS = (2, 5, 10, 20, 50, 100, 200)


def fit(
    choice: Choice, data: pd.DataFrame, out: Path, horizon: int, seed: int, notes: list[str], **sampling: Any
) -> str:
    """Write report.html, fit.nc and forecast.csv. Returns the verdict."""
    model = choice(data)
    rng = np.random.default_rng(seed)
    idata = sample(model, random_seed=seed, compute_convergence_checks=False, **sampling)
    out.mkdir(parents=True, exist_ok=True)
    save(out / "fit.nc", model, idata)
    future = forecast(model, idata, horizon, random_seed=rng)
    write_text(out / "forecast.csv", csv_text(_quantiles(future["y"], data.columns)))
    weights = None
    if data.shape[1] > 1:
        # Noise in the draws' means would steer the bolder portfolios, so they rest on several forecasts.
        levels: Options = {} if choice.of_returns else {"of": "log prices", "last": data.ffill().iloc[-1]}
        repeats = range(int(np.clip(2e5 // future["y"].isel(time=0).size, 1, 10)))
        draws = pd.concat(
            portfolio.simple_returns(forecast(model, idata, horizon, random_seed=rng), **levels) for _ in repeats
        )
        weights = _weights(draws.loc[:, data.iloc[-5:].notna().any().to_numpy()])
        notes.append(f"Portfolios are long-only, under exponential utility, and held for {horizon} steps.")
    notes.insert(0, f"The model is fitted to log {'returns' if choice.of_returns else 'prices'}.")
    return write_report(out / "report.html", model, idata, future, weights, notes=notes).verdict


def _weights(draws: pd.DataFrame) -> pd.DataFrame | None:
    try:
        rows = [portfolio.expected_utility(draws, aversion, long_only=True) for aversion in AVERSIONS]
    except ValueError as error:
        warn(f"The report has no portfolio. {error}")
        return None
    return pd.DataFrame(rows, pd.Index(AVERSIONS, name="risk aversion"))


def _quantiles(y: xr.DataArray, series: pd.Index) -> pd.DataFrame:
    values = y.values.reshape(-1, y.sizes["time"] * len(series))
    columns = {"series": list(series) * y.sizes["time"], "mean": values.mean(axis=0), "sd": values.std(axis=0)}
    columns |= {f"q{level:02}": np.quantile(values, level / 100, axis=0) for level in (5, 25, 50, 75, 95)}
    return pd.DataFrame(columns, y.get_index("time").repeat(len(series)).rename("date"))


def compare(choice: Choice, data: pd.DataFrame, out: Path, notes: list[str], **racing: Any) -> str:
    """Write comparison.html and comparison.csv. Returns the table as text."""
    table = compare_samplers(choice(data), **racing)
    out.mkdir(parents=True, exist_ok=True)
    write_text(out / "comparison.csv", csv_text(table))
    write_comparison(out / "comparison.html", table, notes)
    return table[["ess_per_second", "r_hat", "distance", "converged", "exact"]].to_string(float_format="{:.4g}".format)


def walk_forward(
    choice: Choice,
    market: Market,
    out: Path,
    notes: list[str],
    fresh: bool,
    *,
    start: str | None,
    seed: int,
    scheduler: str | None,
    **given: Any,
) -> str:
    """Write weights.csv and report.html. Returns the summary as text."""
    rule = {key: value for key in ("risk_aversion", "target", "long_only") if (value := given.pop(key)) is not None}
    sampling = {key: value for key in ("draws", "tune", "chains") if (value := given.pop(key)) is not None}
    checkpoint = out / "checkpoint"
    if fresh:
        clear(checkpoint)
    first = int(start) if start and start.isdigit() and not is_date(start) else start
    with _cluster(scheduler) as executor:
        result = backtest(
            market,
            choice.function,
            start=first,
            model_options=choice.options,
            rule_options=rule,
            sample_options=sampling,
            random_seed=seed,
            checkpoint=checkpoint,
            executor=executor,
            **given,
        )
    result.to_html(out / "report.html", notes)
    write_text(out / "weights.csv", csv_text(result.weights))
    clear(checkpoint)
    return repr(result)


def _cluster(address: str | None) -> AbstractContextManager[Pool | None]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('--scheduler needs Dask: pip install "dynzoo[cluster]".') from None
    return Client(address, timeout=10, set_as_default=False)
