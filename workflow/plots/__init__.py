"""Plots. Each returns its Matplotlib figure. Bands hold 50% and 90% of the probability."""

from dynzoo.plots.decisions import backtest, comparison, weights
from dynzoo.plots.filters import residuals, states
from dynzoo.plots.fits import correlation, forecast, paths, summary, traces
from dynzoo.plots.networks import inclusion, load_curve, network, trajectories

__all__ = [
    "backtest",
    "comparison",
    "correlation",
    "forecast",
    "inclusion",
    "load_curve",
    "network",
    "paths",
    "residuals",
    "states",
    "summary",
    "traces",
    "trajectories",
    "weights",
]
