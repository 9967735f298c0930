"""What brings a saved call of a builder up to date, so that an old file gives the model that was fitted."""

import numpy as np
import pymc as pm

from dynzoo.base.data.gate import as_returns, as_series
from dynzoo.base.data.types import Options
from dynzoo.models.core.builder import claim
from dynzoo.models.core.priors import inverse_wishart, signed_beta
from dynzoo.models.factor.loadings import free_entries, loadings_prior, usual_scales
from dynzoo.models.linear.variance_priors import change_variance


def upgraded(version: int, builder: str, arguments: Options) -> Options:
    """Call it within the model that is being rebuilt."""
    if builder == "dynamic_factor" and version < 4:
        return arguments | _vague_factors(arguments)
    if builder not in ("dlm_isv", "dlm_fsv"):
        return arguments
    if version < 2 and all(arguments.get(key) is None for key in ("W", "components", "F", "G")):
        arguments = arguments | _inverse_wishart_level(arguments)
    if version < 3:
        arguments = arguments | _half_normal_sigmas(builder, arguments)
    return arguments


def _named(arguments: Options, base: str) -> str:
    return f"{arguments['name']}_{base}" if arguments.get("name") else base


def _vague_factors(arguments: Options) -> Options:
    """The default priors of versions 1 to 3 for the factors and the loadings of `dynamic_factor`."""
    k = arguments.get("factors", 1)
    variance = np.nanvar(as_returns(arguments["y"], arguments.get("zeros", "missing")).values, axis=0)
    priors: Options = {}
    if arguments.get("loadings") is None:
        scale = usual_scales(np.sqrt(variance), k, True)[free_entries(len(variance), k, True)]
        priors["loadings"] = loadings_prior(
            _named(arguments, "loadings_free"), scale, arguments.get("shrinkage", False)
        )
        priors["shrinkage"] = False
    if arguments.get("factor_mu") is None:
        priors["factor_mu"] = claim(pm.Normal(_named(arguments, "factor_mu"), np.log(variance[:k]), 5.0))
    if arguments.get("factor_phi") is None:
        priors["factor_phi"] = claim(signed_beta(_named(arguments, "factor_phi"), 5.0, 1.5, (k,)))
    return priors


def _half_normal_sigmas(builder: str, arguments: Options) -> Options:
    """The default priors of versions 1 and 2 for the steps of the log variances."""
    table = as_series(arguments["y"])
    shapes = {"sigma": () if table.single else (len(table.series),)}
    if builder == "dlm_fsv":
        shapes["factor_sigma"] = (arguments.get("factors", 1),)
    return {
        key: claim(pm.HalfNormal(_named(arguments, key), 1.0, shape=shape))
        for key, shape in shapes.items()
        if arguments.get(key) is None
    }


def _inverse_wishart_level(arguments: Options) -> Options:
    """Version 1's default prior for the level steps of several series."""
    values = as_series(arguments["y"]).values
    n, m = values.shape
    scale = np.diag(min(0.02, 20 / n**2) * change_variance(values))
    return {"W": claim(inverse_wishart(_named(arguments, "W"), m + 1, scale))} if m > 1 else {}
