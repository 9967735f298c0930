"""The dynamic factor model of Aguilar and West (2000), whose factor volatilities move together."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from dynzoo.base.arrays import Array
from dynzoo.base.data.gate import as_returns, warn_of_repeats
from dynzoo.base.data.inputs import as_covariance
from dynzoo.base.data.types import Data, Zeros
from dynzoo.base.exceptions import InputError
from dynzoo.models.core.builder import Graph, building, claim, shape_of
from dynzoo.models.core.call_record import register
from dynzoo.models.core.priors import inverse_wishart
from dynzoo.models.core.types import Parameter, Tensor
from dynzoo.models.factor.factors import FactorReturns, LinkedLogVariance, add_factors, series_mean
from dynzoo.models.factor.loadings import add_loadings, check_factors, correlations
from dynzoo.models.volatility.log_variance import Defaults, level_and_persistence, log_variance
from dynzoo.models.volatility.rounding import tick_inputs

FACTORS = Defaults(mu_sd=0.5, phi_a=20.0)
LEAST_LEFT = 1e-6
"""The share of a series' variance that other series never explain."""


@register("log returns")
def dynamic_factor(
    y: Data,
    factors: int = 1,
    *,
    mean: Parameter = None,
    loadings: Parameter = None,
    shrinkage: bool = False,
    mu: Parameter = None,
    phi: Parameter = None,
    sigma: Parameter = None,
    factor_mu: Parameter = None,
    factor_phi: Parameter = None,
    U: Parameter = None,
    zeros: Zeros = "missing",
    tick: Parameter = None,
    name: str | None = None,
) -> pm.Model:
    """Aguilar and West (2000): `fsv` with a mean, a unit diagonal, and factor volatilities that move together.

        factor_h[t+1] = factor_mu + factor_phi * (factor_h[t] - factor_mu) + N(0, U)

    `U` is a (factor, factor) covariance matrix, or a vector of variances. The other arguments are those of `fsv`.

    Parameters
    ----------
    y
        Times down and series across, oldest first. NaN is a missing value.
    factors
        How many common factors.
    mean
        The mean return of each series.
    loadings
        A vector of the free loadings, row by row, or a fixed (series, factor) matrix.
    shrinkage
        Whether the loadings' prior pulls small ones to zero.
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
    U
        The covariance of the steps of the factors' log variances.
    zeros
        What a return of exactly zero means, as in `dz.isv`.
    tick
        The smallest move that shows, as in `dz.isv`.
    name
        A prefix for the variables, so that two builders can share a model.

    Returns
    -------
    pm.Model
        The enclosing model or a new one, with the variables of `dz.fsv` and `U`.

    Examples
    --------
    >>> import dynzoo as dz
    >>> returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:])
    >>> "U" in dz.dynamic_factor(returns, factors=1).named_vars
    True
    """
    returns = as_returns(y, zeros)
    warn_of_repeats(returns)
    k = check_factors(returns.values, returns.series, factors, True)
    with building(returns, name) as graph:
        variance = np.nanvar(returns.values, axis=0)
        inputs = {
            "mean": series_mean(graph, mean),
            "h": log_variance(graph, "", graph.series, variance, mu, phi, sigma),
        }
        left = variance[:, None] * _unexplained(correlations(returns.values), k)
        of_factors = np.diag(left)
        inputs["loadings"], _ = add_loadings(graph, loadings, np.sqrt(left / of_factors), True, shrinkage)
        dims = (graph.time, graph.dim("factor", range(1, k + 1)))
        process = level_and_persistence(graph, "factor_", dims[1:], of_factors, factor_mu, factor_phi, FACTORS)
        path = LinkedLogVariance.of(graph.like(dims), **process, U=_shock_covariance(graph, U, graph.square(dims[1:])))
        inputs["factors"] = add_factors(graph, graph.path("factor_h", path, dims))
        inputs |= tick_inputs(graph, zeros, tick)
        graph.observe(FactorReturns, {"zeros": zeros, "title": "Dynamic factor model"}, **inputs)
    return graph.model


def _unexplained(correlation: Array, k: int) -> Array:
    """(series, factor): the share of each series' variance that the leaders of the earlier factors do not explain."""
    shares = []
    for j in range(k):
        shares.append(np.maximum(np.abs(np.diag(correlation)), LEAST_LEFT))  # Gaps can make a diagonal negative.
        correlation = correlation - np.outer(correlation[j], correlation[j]) / shares[j][j]
    return np.column_stack(shares)


def _shock_covariance(graph: Graph, U: Parameter, dims: tuple[str, ...]) -> Tensor:
    k = graph.shape(dims)[0]
    if U is None:
        return claim(inverse_wishart(graph.name("U"), k + 2, 0.05 * np.eye(k), dims))
    if not isinstance(U, Variable):
        return graph.adopt("U", as_covariance("U", U, k), dims)
    if shape_of(U) not in ((), (k,), (k, k)):
        raise InputError(f"U has shape {shape_of(U)}, but there are {k} factors.")
    variable = graph.adopt("U", U, dims[: U.ndim] or None)
    return pt.specify_shape(variable if variable.ndim == 2 else variable * np.eye(k), (k, k))
