"""Plots. Each returns its Matplotlib figure. Bands hold 50% and 90% of the probability."""

from .decisions import comparison, weights
from .filters import residuals, states
from .fits import correlation, forecast, paths, summary, traces

__all__ = ["comparison", "correlation", "forecast", "paths", "residuals", "states", "summary", "traces", "weights"]
