"""Plots. Each returns its Matplotlib figure. Bands hold 50% and 90% of the probability.

Start with `fits.py`. `base.py` has what all plots share, and `html.py` puts figures and tables on a page.
"""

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
