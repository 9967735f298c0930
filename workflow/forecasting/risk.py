"""Predictive densities, value at risk and expected shortfall, from a forecast's draws."""

from typing import Literal

import numpy as np
import scipy
import xarray as xr

from dynzoo.kernels.exceptions import InputError
from dynzoo.kernels.jit import Array
from dynzoo.models.data.inputs import check_choice
from dynzoo.models.data.types import Numbers

SAMPLE = ("chain", "draw")


def _returns(future: xr.Dataset | xr.DataArray, cumulative: bool) -> xr.DataArray:
    y = future["y"] if isinstance(future, xr.Dataset) else future
    return y.cumsum("time") if cumulative else y


def _tail(level: float) -> float:
    if not 0.5 <= level < 1:
        raise InputError(f"level must lie in [0.5, 1), such as 0.99 for the worst 1% of outcomes, not {level}.")
    return 1 - level


def value_at_risk(future: xr.Dataset | xr.DataArray, level: float = 0.99, *, cumulative: bool = False) -> xr.DataArray:
    """The loss that is passed with probability `1 - level`, at each step of a forecast, in the units of the data.

    With `cumulative`, it is the loss summed over all steps up to each one.

    Parameters
    ----------
    future
        What `dz.forecast` returns, or its `y`.
    level
        The probability of doing no worse, such as 0.99.
    cumulative
        Whether to sum the steps up to each one.

    Returns
    -------
    xarray.DataArray
        By time and series. A loss is positive.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:])
    >>> future = dz.variance_discounting(returns).forecast(5, draws=1000, random_seed=1)
    >>> dz.value_at_risk(future, 0.99).shape
    (5, 3)
    """
    return -_returns(future, cumulative).quantile(_tail(level), SAMPLE).drop_vars("quantile").rename("value_at_risk")


def expected_shortfall(
    future: xr.Dataset | xr.DataArray, level: float = 0.99, *, cumulative: bool = False
) -> xr.DataArray:
    """The mean loss at or beyond `value_at_risk`.

    Parameters
    ----------
    future
        What `dz.forecast` returns, or its `y`.
    level
        The probability of doing no worse, such as 0.99.
    cumulative
        Whether to sum the steps up to each one.

    Returns
    -------
    xarray.DataArray
        By time and series. A loss is positive.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:])
    >>> future = dz.variance_discounting(returns).forecast(5, draws=1000, random_seed=1)
    >>> bool((dz.expected_shortfall(future) > dz.value_at_risk(future)).all())
    True
    """
    loss = -_returns(future, cumulative)
    return (
        loss.where(loss >= value_at_risk(future, level, cumulative=cumulative))
        .mean(SAMPLE)
        .rename("expected_shortfall")
    )


def predictive_density(future: xr.Dataset, of: Literal["y", "volatility"] = "y", points: Numbers = 200) -> xr.DataArray:
    """A kernel estimate of the density of "y" or of the "volatility", `exp(h / 2)`, at each step of a forecast.

    `points` is the values at which to give it, or how many to spread over the draws' range.

    Parameters
    ----------
    future
        What `dz.forecast` returns.
    of
        Which to give the density of.
    points
        The values at which to give it, or how many.

    Returns
    -------
    xarray.DataArray
        By time, series and `value`.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:])
    >>> future = dz.variance_discounting(returns).forecast(5, draws=1000, random_seed=1)
    >>> dz.predictive_density(future, points=50).shape
    (5, 3, 50)
    """
    check_choice("of", of, ("y", "volatility") if "h" in future else ("y",))
    draws = future["y" if of == "y" else "h"]
    if isinstance(points, int | np.integer):
        ends = np.quantile(draws if of == "y" else np.exp(draws / 2), [0.0005, 0.9995])
        points = np.linspace(ends[0], ends[1], points)
    grid = np.asarray(points, dtype=float)

    def density(values: Array) -> Array:
        kernel = scipy.stats.gaussian_kde(values.ravel())
        if of == "y":
            return kernel(grid)
        positive = np.where(grid > 0, grid, 1.0)  # Smoothing `h` keeps all the mass above zero.
        return (grid > 0) * kernel(2 * np.log(positive)) * 2 / positive

    result = xr.apply_ufunc(density, draws, input_core_dims=[SAMPLE], output_core_dims=[["value"]], vectorize=True)
    return result.assign_coords(value=grid).rename("density")
