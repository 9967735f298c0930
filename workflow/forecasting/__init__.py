"""From a fit to forecasts and covariances in `predictive.py`, and from forecasts to measures of risk in `risk.py`."""

from dynzoo.forecasting.predictive import correlation, covariance, forecast, variance_shares

__all__ = ["correlation", "covariance", "forecast", "variance_shares"]
