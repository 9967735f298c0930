"""Plots. Each returns its Matplotlib figure. Bands hold 50% and 90% of the probability.

Start with `fits.py`. `base.py` has what all plots share, and `html.py` puts figures and tables on a page.
"""

from dynzoo.plots.decisions import backtest, comparison, holdings, weights
from dynzoo.plots.filters import residuals, states
from dynzoo.plots.fits import correlation, factors, forecast, paths, summary, traces, variance_shares
from dynzoo.plots.networks import inclusion, load_curve, network, trajectories

__all__ = [
    "backtest",
    "comparison",
    "correlation",
    "factors",
    "forecast",
    "holdings",
    "inclusion",
    "load_curve",
    "network",
    "paths",
    "residuals",
    "states",
    "summary",
    "traces",
    "trajectories",
    "variance_shares",
    "weights",
]
