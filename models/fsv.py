"""Factor stochastic volatility (Simpson, chapter 4)."""

from functools import partial
from typing import Literal

import numpy as np
import pymc as pm

from dynzoo.base import aliases
from dynzoo.base.data.gate import (
    as_returns,
    warn_of_repeats,
)
from dynzoo.base.data.inputs import check_choice
from dynzoo.base.data.types import Data, Zeros
from dynzoo.base.exceptions import InputError
from dynzoo.models.core.builder import building
from dynzoo.models.core.call_record import register
from dynzoo.models.core.priors import DegreesOfFreedom
from dynzoo.models.core.types import Parameter
from dynzoo.models.factor.factors import FactorReturns, add_factors, factor_log_variances, series_mean
from dynzoo.models.factor.heavy_factors import (
    SMOOTH,
    HeavyFactorPath,
    HeavyFactorReturns,
    common_scale,
    tails_and_leverage,
)
from dynzoo.models.factor.loadings import add_loadings, check_factors, usual_scales
from dynzoo.models.factor.observed_factors import add_observed_factors
from dynzoo.models.volatility.log_variance import VAGUE, log_variance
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
    errors: Literal["normal", "t"] = "normal",
    nu: Parameter = None,
    factor_nu: Parameter = None,
    leverage: bool = False,
    factor_rho: Parameter = None,
    common_volatility: bool = False,
    common_phi: Parameter = None,
    common_sigma: Parameter = None,
    daily_sigma: Parameter = None,
    observed_factors: Data | None = None,
    observed_loadings: Parameter = None,
    observed_mu: Parameter = None,
    observed_phi: Parameter = None,
    observed_sigma: Parameter = None,
    observed_nu: Parameter = None,
    observed_rho: Parameter = None,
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
    errors
        With "t", `eps` and `xi` are Student-t with unit variance.
    nu, factor_nu
        Their degrees of freedom, for each series and each factor.
    leverage
        Whether a factor's shock has a correlation with the next step of its log variance.
    factor_rho
        That correlation, for each factor.
    common_volatility
        Whether every `h[t]` gains one shared `log_scale[t]`: an AR(1), `common_h`, plus a normal shock of the day.
    common_phi, common_sigma
        The persistence of `common_h`, and the standard deviation of its steps.
    daily_sigma
        The standard deviation of the day's shock.
    observed_factors
        Returns of further factors that are data, such as an index, with no gaps on the days of `y`. Each gets a
        volatility, and the tails and leverage of the latent factors, so forecasts need no future values.
    observed_loadings
        The (series, observed factor) loadings on them.
    observed_mu, observed_phi, observed_sigma, observed_nu, observed_rho
        The parameters of their volatilities, tails and leverage.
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
    check_choice("errors", errors, ("normal", "t"))
    student = errors == "t"
    observed = {
        "observed_loadings": observed_loadings,
        "observed_mu": observed_mu,
        "observed_phi": observed_phi,
        "observed_sigma": observed_sigma,
        "observed_nu": observed_nu,
        "observed_rho": observed_rho,
    }
    for needs, has, given in (
        ("errors='t'", student, {"nu": nu, "factor_nu": factor_nu, "observed_nu": observed_nu}),
        ("observed_factors", observed_factors is not None, observed),
        ("leverage=True", leverage, {"factor_rho": factor_rho, "observed_rho": observed_rho}),
        (
            "common_volatility=True",
            common_volatility,
            {"common_phi": common_phi, "common_sigma": common_sigma, "daily_sigma": daily_sigma},
        ),
    ):
        if not has and (unused := [argument for argument, value in given.items() if value is not None]):
            raise InputError(f"{unused[0]} needs {needs}.")
    returns = as_returns(y, zeros)
    warn_of_repeats(returns)
    k = check_factors(returns.values, returns.series, factors, unit_diagonal)
    with building(returns, name) as graph:
        variance = np.nanvar(returns.values, axis=0)
        inputs = {
            "mean": series_mean(graph, mean),
            "h": log_variance(graph, "", graph.series, variance, mu, phi, sigma, SMOOTH if student else VAGUE),
        }
        scales = usual_scales(np.sqrt(variance), k, unit_diagonal)
        inputs["loadings"], mirrored = add_loadings(graph, loadings, scales, unit_diagonal, shrinkage)
        factor_h = factor_log_variances(graph, variance[:k], unit_diagonal, factor_mu, factor_phi, factor_sigma)
        is_plain = not (student or leverage or common_volatility) and observed_factors is None
        if is_plain:
            inputs["factors"] = add_factors(graph, factor_h)
        else:
            shapes = tails_and_leverage(graph, "factor_", factor_h, student, leverage, factor_nu, factor_rho)
            inputs["factors"] = add_factors(graph, factor_h, HeavyFactorPath, **shapes)
        if observed_factors is not None:
            inputs |= add_observed_factors(graph, observed_factors, observed, student, leverage)
        if student:
            inputs["nu"] = graph.parameter("nu", nu, graph.prior(DegreesOfFreedom, rate=0.1), graph.series, (2, np.inf))
        if common_volatility:
            inputs["log_scale"] = common_scale(graph, common_phi, common_sigma, daily_sigma)
        # The user's own leverage may tell a factor from its mirror image.
        options = {"zeros": zeros, "mirrored": mirrored if factor_rho is None else None}
        kind = FactorReturns if is_plain else HeavyFactorReturns
        graph.observe(kind, options, **inputs, **tick_inputs(graph, zeros, tick))
    return graph.model


__getattr__ = partial(aliases.find, __name__)
