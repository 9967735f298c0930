"""Plots that help to choose: between portfolios, and between samplers."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dynzoo.plots.base import MOST_PANELS, along, chosen, legend, lines, panels, text


def weights(table: pd.DataFrame) -> Figure:
    """Weights against risk aversion, from a table with a row for each aversion and a column for each asset.

    Parameters
    ----------
    table
        Risk aversions down and assets across.

    Returns
    -------
    Figure
        A line for each asset.

    Examples
    --------
    >>> import pandas as pd
    >>> import dynzoo as dz
    >>> len(dz.plots.weights(pd.DataFrame({"A": [0.9, 0.5], "B": [0.1, 0.5]}, index=[2, 20])).axes)
    1
    """
    figure, (axes,) = panels(["Weights"], height=3.2)
    lines(axes, table.index, table, marker=".")
    axes.set(xscale="log", xlabel="risk aversion")
    return figure


def holdings(table: pd.DataFrame, assets: Hashable | list[Hashable] | None = None) -> Figure:
    """Portfolio weights through time, with a panel for each asset.

    Parameters
    ----------
    table
        Times down and assets across, such as a back-test's `weights`.
    assets
        A label or a list of them. By default the twelve that are held most.

    Returns
    -------
    Figure
        Panels on one scale.

    Examples
    --------
    >>> import dynzoo as dz
    >>> prices = dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:]
    >>> result = dz.backtest(prices, "variance_discounting", workers=1, progressbar=False)
    >>> len(dz.plots.holdings(result.weights).axes)
    3
    """
    if assets is None:
        assets = table.columns[table.columns.isin(table.abs().mean().nlargest(MOST_PANELS).index)]
    shown = table.iloc[:, chosen(table.columns, assets, "assets")]
    figure, grid = panels(shown.columns, columns=2, height=1.6, sharey=True)
    for axes, column in zip(grid, shown.to_numpy().T):
        axes.axhline(0, color="0.3", linestyle=":", linewidth=0.8)
        axes.plot(along(axes, table.index), column, linewidth=0.8, rasterized=True)
    return figure


def comparison(table: pd.DataFrame) -> Figure:
    """The table from `dz.compare_samplers`: speed, and distance from the other methods.

    Parameters
    ----------
    table
        What `dz.compare_samplers` returned.

    Returns
    -------
    Figure
        Two bar charts.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:])
    >>> table = dz.compare_samplers(dz.isv(returns["USD"]), ["default", "simpson"], draws=50, tune=50)
    >>> len(dz.plots.comparison(table).axes)
    2
    """
    table = table.dropna(subset="ess_per_second").sort_values("ess_per_second")
    titles = ["Worst effective draws a second", "Distance from the others, in Monte Carlo errors"]
    figure, grid = panels(titles, columns=2, height=0.8 + 0.3 * len(table), sharey=True)
    kinds = {"converged": "C0", "approximate": "C1", "not converged": "0.7"}
    colours = np.where(~table["converged"].astype(bool), "0.7", np.where(table["exact"].astype(bool), "C0", "C1"))
    for axes, column in zip(grid, ("ess_per_second", "distance")):
        bars = axes.barh([text(method) for method in table.index], table[column].fillna(0), color=colours)
        axes.bar_label(
            bars,
            [f"{value:,.{int(value < 100)}f}" if np.isfinite(value) else "" for value in table[column]],
            padding=3,
            fontsize=8,
        )
        axes.margins(x=0.12)
    if len(table):
        grid[0].set_xscale("log")
    legend(grid[1], [Patch(color=colour) for colour in kinds.values()], list(kinds))
    return figure


def backtest(result: Any) -> Figure:
    """From `dz.backtest`: wealth, weights, projected against realised risk, and the forecasts' ranks.

    Parameters
    ----------
    result
        What `dz.backtest` returned.

    Returns
    -------
    Figure
        Four panels.

    Examples
    --------
    >>> import dynzoo as dz
    >>> prices = dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:]
    >>> result = dz.backtest(prices, "variance_discounting", workers=1, progressbar=False)
    >>> len(dz.plots.backtest(result).axes)
    4
    """
    titles = [
        "Wealth",
        "Weights",
        "Risk of one step",
        "Where the assets' returns fell in their forecasts (flat is right)",
    ]
    figure, (wealth, held, risk, ranks) = panels(titles)
    time = result.wealth.index
    wealth.plot(along(wealth, time), result.wealth.to_numpy(), linewidth=1)
    largest = result.weights.abs().mean().nlargest(14).index
    lines(held, along(held, time), result.weights[largest], linewidth=0.7, rasterized=True)
    realised = result.returns.rolling(20, center=True).std()
    lines(
        risk,
        along(risk, time),
        pd.DataFrame({"projected": result.forecasts["projected_risk"], "realised, 20 steps": realised}),
    )
    ranks.hist(result.pit.to_numpy()[result.pit.notna()], bins=20, range=(0, 1), density=True, rwidth=0.92)
    ranks.axhline(1, color="0.3", linestyle=":", linewidth=0.8)
    return figure


def score_gaps(log_scores: pd.DataFrame) -> Figure:
    """The first column is the best model's."""
    figure, (axes,) = panels([f"Log score so far, less that of {log_scores.columns[0]}"], height=3.6)
    lines(axes, along(axes, log_scores.index), log_scores.sub(log_scores.iloc[:, 0], axis=0).cumsum())
    return figure


def strategies(returns: pd.DataFrame) -> Figure:
    wealth = (1 + returns).cumprod()
    steps = int(np.clip(len(returns) // 10, 2, 60))
    shown = {
        "Wealth": wealth,
        "Drawdown": wealth / wealth.cummax().clip(lower=1) - 1,
        f"Risk of one step, over the last {steps}": returns.rolling(steps).std(),
    }
    figure, grid = panels(list(shown), sharex=True)
    for axes, frame in zip(grid, shown.values()):
        lines(axes, along(axes, returns.index), frame, linewidth=0.9)
    return figure
