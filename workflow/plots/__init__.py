"""Plots. Each returns its Matplotlib figure. Bands hold 50% and 90% of the probability."""

from .decisions import backtest, comparison, weights
from .filters import residuals, states
from .fits import correlation, forecast, paths, summary, traces
from .networks import inclusion, load_curve, network, trajectories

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
