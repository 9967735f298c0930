"""What brings a saved call of a builder up to date, so that an old file gives the model that was fitted."""

import numpy as np

from dynzoo.models.core.builder import claim
from dynzoo.models.core.priors import inverse_wishart
from dynzoo.models.data.inputs import as_series
from dynzoo.models.data.types import Options
from dynzoo.models.linear.variance_priors import change_variance


def upgraded(version: int, builder: str, arguments: Options) -> Options:
    """Call it within the model that is being rebuilt."""
    by_default = all(arguments.get(key) is None for key in ("W", "components", "F", "G"))
    if version < 2 and builder in ("dlm_isv", "dlm_fsv") and by_default:
        return arguments | _inverse_wishart_level(arguments)
    return arguments


def _inverse_wishart_level(arguments: Options) -> Options:
    """Version 1's default prior for the level steps of several series."""
    values = as_series(arguments["y"]).values
    name = arguments.get("name")
    n, m = values.shape
    scale = np.diag(min(0.02, 20 / n**2) * change_variance(values))
    return {"W": claim(inverse_wishart(f"{name}_W" if name else "W", m + 1, scale))} if m > 1 else {}
