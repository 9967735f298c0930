"""Dynamic linear models."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from dynzoo.kernels.jit import Array
from dynzoo.models.core.builder import Graph, Parameter, building
from dynzoo.models.core.call_record import recorded
from dynzoo.models.core.draws import Draws
from dynzoo.models.core.part import Forecast, Moment, Observed, Part
from dynzoo.models.core.particles import Cloud, Varying
from dynzoo.models.core.random_variable import Tensor
from dynzoo.models.data.inputs import as_series
from dynzoo.models.linear.ops import normal_rows
from dynzoo.models.linear.states import Design, States, as_rows, square_root, times
from dynzoo.models.linear.system_matrices import general, polynomial
from dynzoo.models.linear.variance_priors import block_diagonal, change_variance, default_share, layout, noise


@recorded
def locally_constant(
    y: Any,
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
        _observe(graph, polynomial(graph, {"W": W}, m0, C0), V)
    return graph.model


@recorded
def locally_linear(
    y: Any,
    *,
    V: Parameter = None,
    W: Parameter = None,
    Z: Parameter = None,
    m0: Parameter = None,
    C0: Parameter = None,
    name: str | None = None,
) -> pm.Model:
    """A level with a trend that wanders too, for one series or many.

        y[t] = level[t] + N(0, V)
        level[t] = level[t-1] + trend[t-1] + N(0, W)
        trend[t] = trend[t-1] + N(0, Z)

    The arguments are those of `dlm`. `m0` and `C0` list all the levels, then all the trends.
    """
    with building(as_series(y), name) as graph:
        _observe(graph, polynomial(graph, {"W": W, "Z": Z}, m0, C0), V)
    return graph.model


@recorded
def dlm(
    y: Any,
    components: Any = None,
    *,
    F: Any = None,
    G: Any = None,
    V: Parameter = None,
    W: Parameter = None,
    m0: Parameter = None,
    C0: Parameter = None,
    name: str | None = None,
) -> pm.Model:
    """Any dynamic linear model.

        y[t] = F[t] @ states[t] + N(0, V)
        states[t] = G[t] @ states[t-1] + N(0, W)

    Parameters
    ----------
    y : Series, DataFrame or array, shape (time,) or (time, series)
        NaN is a missing value, in part of a row too.
    components : optional
        A sum of `dz.components`, in place of F, G and W.
    F : array or tensor, shape ([time,] series, state)
        For one series, also (state,) or (time, state).
    G : array or tensor, shape ([time,] state, state)
        By default the identity.
    V, W
        None for the default prior. Otherwise numbers or a PyMC variable: one variance for all, a vector of
        variances, or a covariance matrix. A fixed W may be singular.
    m0, C0
        The mean and covariance of the state one step before the first observation. By default they are vague.
    name : str, optional
        A prefix for the variables, so that two builders can share a model.
    """
    with building(as_series(y), name) as graph:
        _observe(graph, general(graph, components, F, G, W, m0, C0), V)
    return graph.model


def _observe(graph: Graph, design: Design, V: Parameter) -> None:
    n, m = graph.table.values.shape
    scale = default_share("error", n) * change_variance(graph.table.values)
    errors = [noise(graph, "V", V, range(m), scale, graph.series, singular=False)]
    options, inputs = design.add_to(graph)
    graph.observe(LinearObservations, {**options, "V": layout(errors)}, **inputs, V=block_diagonal(errors))


class Linear(Part):
    title = "Dynamic linear model"

    @cached_property
    def states(self) -> States:
        return States(self)

    @property
    def paths(self) -> list[Tensor]:
        return self.states.paths

    def system(self) -> list[Tensor]:
        """F, G, V, W, m0 and C0."""
        return [self.states.F, self.states.G, self.inputs["V"], self.states.W, self.states.m0, self.states.C0]

    def forecast(self, draws: Draws, horizon: int, rng: np.random.Generator, future: dict[str, Any]) -> Forecast:
        signal, paths = self.states.forecast(draws, horizon, rng, future)
        errors = rng.standard_normal(signal.shape) @ square_root(draws.of(self.inputs["V"])).swapaxes(1, 2)
        return {"y": self.by_series(signal + errors), **paths}

    def covariance(self, draws: Draws, when: Moment) -> Array:
        return draws.of(self.inputs["V"])

    def clouds(self, draws: Draws, rng: np.random.Generator) -> list[Cloud]:
        V, none = draws.of(self.inputs["V"]), np.zeros((draws.count, 0))
        return [Cloud(0 * V[:, 0], none, none, none, none, V[..., :0], V=V, **self.states.present(draws))]

    def varying(self) -> Varying:
        return self.states.varying()

    def curves(self, draws: Draws, i: int) -> dict[str, Array]:
        return self.states.curves(draws, i)


class LinearObservations(Observed):
    part = Linear

    def draw(self, rng: np.random.Generator, like: Array, states: Array, F: Array, V: Array) -> Array:
        signal = times(F, as_rows(states))
        return (signal + rng.standard_normal(signal.shape) @ square_root(V).T).reshape(like.shape)

    def log_density(self, y: Tensor, states: Tensor, F: Tensor, V: Tensor) -> Tensor:
        return normal_rows(as_rows(y) - times(F, as_rows(states)), V)
