"""Group a factor model's free loadings and means for their Gibbs draws."""

from collections.abc import Sequence

import numpy as np

from dynzoo.kernels.factor.factor_posterior import Panel
from dynzoo.kernels.factor.gibbs import Coefficients
from dynzoo.kernels.jit import Array
from dynzoo.samplers.core.parameters import Parameters
from dynzoo.samplers.core.proposals import make_blocks


def coefficients_of(parameters: Parameters, panel: Panel, scales: Array, groups: Sequence[Array]) -> Coefficients:
    """A block for the free entries within each group of the loadings' registers."""
    wanted = np.intersect1d(panel.loadings[panel.direct], np.concatenate([np.zeros(0, int), *groups]))
    positions = np.searchsorted(parameters.entries, wanted).tolist()
    largest = max(map(len, groups), default=1)
    blocks = make_blocks(parameters, list(groups), scales, positions, largest)
    place = np.zeros(parameters.registers.size, np.int64)
    place[panel.loadings] = np.arange(panel.loadings.size).reshape(panel.loadings.shape)
    return Coefficients(blocks, *np.divmod(place[blocks.entries], panel.loadings.shape[1]))
