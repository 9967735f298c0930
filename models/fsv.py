"""Factor stochastic volatility (Simpson, chapter 4)."""

from functools import partial

import numpy as np
import pymc as pm

from dynzoo import _aliases
from dynzoo.models.core.builder import building
from dynzoo.models.core.call_record import register
from dynzoo.models.data.inputs import as_returns
from dynzoo.models.data.types import Data, Parameter, Zeros
from dynzoo.models.volatility.factors import FactorReturns, independent_factors, series_mean
from dynzoo.models.volatility.loadings import add_loadings, check_factors
from dynzoo.models.volatility.log_variance import log_variance
from dynzoo.models.volatility.rounding import tick_inputs


@register("log returns")
def fsv(
    y: Data,
    factors: int = 1,
    *,
    unit_diagonal: bool = False,
    loadings: Parameter = None,
    shrinkage: bool = False,
    mu: Parameter = None,
    phi: Parameter = None,
    sigma: Parameter = None,
    factor_mu: Parameter = None,
    factor_phi: Parameter = None,
    factor_sigma: Parameter = None,
    mean: Parameter = 0.0,
    zeros: Zeros = "missing",
    tick: Parameter = None,
    name: str | None = None,
) -> pm.Model:
    """Factor stochastic volatility of a table of returns.

        y[t] = mean + loadings @ factors[t] + exp(h[t] / 2) * eps[t]
        factors[t] = exp(factor_h[t] / 2) * xi[t]

    Each log variance is an AR(1), as in `isv`, whose other arguments this shares.

    Parameters
    ----------
    y
        Times down and series across, oldest first. NaN is a missing value.
    factors : int
        How many. The loadings are lower triangular.
    unit_diagonal : bool
        Fix the diagonal at 1, and free `factor_mu`. Otherwise the diagonal is free and `factor_mu` is 0.
    loadings
        A vector of the free entries, row by row, or a fixed (series, factor) matrix.
    shrinkage : bool
        Give the loadings a Student-t prior that pulls small ones to zero and spares large ones.
    mu
        The level about which a series' log variance moves.
    phi
        Its persistence, between -1 and 1.
    sigma
        The standard deviation of its steps.
    factor_mu
        The level of each factor's log variance.
    factor_phi
        Its persistence.
    factor_sigma
        The standard deviation of its steps.
    mean
        The mean return of each series.
    zeros
        What a return of exactly zero means, as in `dz.isv`.
    tick
        The smallest move that shows, as in `dz.isv`.
    name
        A prefix for the variables, so that two builders can share a model.

    Returns
    -------
    pm.Model
        The enclosing model or a new one, with `loadings` and the paths `factors`, `h` and `factor_h`.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:])
    >>> dz.fsv(returns, factors=1).named_vars_to_dims["loadings"]
    ('series', 'factor')
    """
    returns = as_returns(y, zeros)
    k = check_factors(returns.values, returns.series, factors, unit_diagonal)
    with building(returns, name) as graph:
        variance = np.nanvar(returns.values, axis=0)
        inputs = {
            "mean": series_mean(graph, mean),
            "h": log_variance(graph, "", graph.series, variance, mu, phi, sigma),
        }
        inputs["loadings"], mirrored = add_loadings(graph, loadings, k, np.sqrt(variance), unit_diagonal, shrinkage)
        inputs["factors"] = independent_factors(graph, variance[:k], unit_diagonal, factor_mu, factor_phi, factor_sigma)
        graph.observe(
            FactorReturns, {"zeros": zeros, "mirrored": mirrored}, **inputs, **tick_inputs(graph, zeros, tick)
        )
    return graph.model


__getattr__ = partial(_aliases.find, __name__)
