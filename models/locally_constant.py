"""The locally constant model: a level that wanders, seen with noise (Simpson, chapter 2)."""

import pymc as pm

from dynzoo.models.core.builder import building
from dynzoo.models.core.call_record import register
from dynzoo.models.data.inputs import as_series
from dynzoo.models.data.types import Data, Parameter
from dynzoo.models.linear.observations import observe_linear
from dynzoo.models.linear.system_matrices import polynomial


@register("log prices")
def locally_constant(
    y: Data,
    *,
    V: Parameter = None,
    W: Parameter = None,
    m0: Parameter = None,
    C0: Parameter = None,
    name: str | None = None,
) -> pm.Model:
    """A level that wanders, seen with noise, for one series or many.

        y[t] = level[t] + N(0, V)
        level[t] = level[t-1] + N(0, W)

    The arguments are those of `dlm`. By default the level starts near the first value seen.
    """
    with building(as_series(y), name) as graph:
        observe_linear(graph, polynomial(graph, {"W": W}, m0, C0), V)
    return graph.model
