"""A dynamic linear model whose errors have factor stochastic volatility (Simpson, chapter 5)."""

from functools import partial

import numpy as np
import pymc as pm

from dynzoo.base import aliases
from dynzoo.base.data.gate import (
    as_series,
    warn_of_repeats,
)
from dynzoo.base.data.types import Data
from dynzoo.models.core.builder import building
from dynzoo.models.core.call_record import register
from dynzoo.models.core.types import Parameter
from dynzoo.models.factor.factors import add_factors, factor_log_variances
from dynzoo.models.factor.loadings import add_loadings, check_factors, usual_scales
from dynzoo.models.factor.with_states import PRIORS, SHARE, observe_with_states
from dynzoo.models.linear.variance_priors import change_variance
from dynzoo.models.volatility.log_variance import log_variance


@register("log prices")
def dlm_fsv(
    y: Data,
    factors: int = 1,
    *,
    F: Parameter = None,
    G: Parameter = None,
    W: Parameter = None,
    m0: Parameter = None,
    C0: Parameter = None,
    unit_diagonal: bool = False,
    loadings: Parameter = None,
    shrinkage: bool = False,
    mu: Parameter = None,
    phi: Parameter = None,
    sigma: Parameter = None,
    factor_mu: Parameter = None,
    factor_phi: Parameter = None,
    factor_sigma: Parameter = None,
    name: str | None = None,
) -> pm.Model:
    """Wandering levels, seen through errors with factor stochastic volatility.

        y[t] = level[t] + loadings @ factors[t] + exp(h[t] / 2) * eps[t]
        level[t] = level[t-1] + N(0, W)

    The arguments are those of `dlm` and of `fsv`. With `F`, the states are those of `dlm`.

    Parameters
    ----------
    y
        Times down and series across, oldest first. NaN is a missing value.
    factors
        How many common factors.
    F
        The matrix that carries the state to the data, as in `dz.dlm`.
    G
        The matrix that carries the state to the next time.
    W
        The variance or covariance matrix of the state's steps.
    m0
        The state's mean, one step before the first row.
    C0
        Its covariance then.
    unit_diagonal
        Whether to fix the loadings' diagonal at 1, as in `dz.fsv`.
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
    factor_sigma
        The standard deviation of its steps.
    name
        A prefix for the variables, so that two builders can share a model.

    Returns
    -------
    pm.Model
        The enclosing model or a new one, with the path `level` and the variables of `dz.fsv`.

    Examples
    --------
    >>> import numpy as np
    >>> import dynzoo as dz
    >>> prices = dz.load_dataset("ecb")[["USD", "JPY", "GBP"]].iloc[-120:]
    >>> dz.dlm_fsv(np.log(prices), factors=1).named_vars_to_dims["W"]
    ('series', 'other_series')
    """
    table = as_series(y)
    warn_of_repeats(table)
    k = check_factors(np.diff(table.values, axis=0), table.series, factors, unit_diagonal)
    variance = change_variance(table.values)
    with building(table, name) as graph:
        inputs = {"h": log_variance(graph, "", graph.series, SHARE * variance, mu, phi, sigma, PRIORS)}
        scales = usual_scales(np.sqrt(variance) / 2, k, unit_diagonal)
        inputs["loadings"], mirrored = add_loadings(graph, loadings, scales, unit_diagonal, shrinkage)
        factor_h = factor_log_variances(
            graph, SHARE * variance[:k], unit_diagonal, factor_mu, factor_phi, factor_sigma, PRIORS
        )
        inputs["factors"] = add_factors(graph, factor_h)
        options = {"title": "Dynamic linear model with factor volatility", "mirrored": mirrored}
        observe_with_states(graph, None, F, G, W, m0, C0, options, **inputs)
    return graph.model


__getattr__ = partial(aliases.find, __name__)
