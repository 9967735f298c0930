"""A model as data: its builders' calls, and users' priors in a small language of distributions and arithmetic.

A prior outside that language is stored as its draws alone. The loaded model then forecasts as before, and refuses
to be sampled, since its graph is no longer the whole truth.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions import continuous
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from dynzoo.base.data.inputs import same_labels
from dynzoo.base.data.notices import warn
from dynzoo.base.exceptions import InputError
from dynzoo.files.codec import Decoder, Encoder, Json, Node
from dynzoo.files.migrations import upgraded
from dynzoo.models.core.builder import shape_of
from dynzoo.models.core.call_record import Recipe
from dynzoo.models.core.compat import mend_observed
from dynzoo.models.core.draws import current_value
from dynzoo.models.core.part import parts_of
from dynzoo.models.core.priors import InverseWishart, SignedBeta, inverse_wishart, signed_beta
from dynzoo.models.core.random_variable import ZooVariable, is_a
from dynzoo.models.core.types import Tensor
from dynzoo.registry import registered

_ARITHMETIC = {
    "Add": pt.add,
    "Sub": pt.sub,
    "Mul": pt.mul,
    "TrueDiv": pt.true_div,
    "Pow": pt.pow,
    "Neg": pt.neg,
    "Exp": pt.exp,
    "Log": pt.log,
    "Sqrt": pt.sqrt,
    "Sqr": pt.sqr,
    "Abs": pt.abs,
    "Tanh": pt.tanh,
    "Sigmoid": pt.sigmoid,
    "Reciprocal": pt.reciprocal,
}
_SAME = ("Identity", "ViewOp", "SpecifyShape")
# By name: PyMC's continuous distributions of one number. Each one's `rv_op` takes the stored parameters as they are.
_DISTRIBUTIONS = {name: kind for name in continuous.__all__ if hasattr(kind := getattr(continuous, name), "rv_op")}
_BY_OP_NAME = {kind.rv_op.name: kind for kind in _DISTRIBUTIONS.values() if hasattr(kind.rv_op, "name")}
"""As formats 1 to 3 name them."""
_COMPOSED = "LogitNormal"
"""PyMC makes this one from a normal, with no class of its own."""


class _OutsideError(Exception):
    pass


class Unsaved(ZooVariable):
    """Stands for a part of the user's graph that the file does not hold."""

    def _refuse(self, *inputs: Any, **named: object) -> NoReturn:
        raise InputError(
            f"The file does not hold {self.option('what')}, so the loaded model cannot be sampled. Build it again."
        )

    draw = log_density = start = _refuse


def recipes_of(model: pm.Model) -> list[Recipe]:
    """The calls that build the model again. There are none for a named model, a copy or a transformed one."""
    mend_observed(model)
    if model.name or not all(hasattr(part.y.tag, "recipe") for part in parts_of(model)):
        return []
    return [y.tag.recipe for y in model.observed_RVs if hasattr(y.tag, "recipe")]


class ModelWriter:
    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.encode = Encoder(self._variable)
        self.written: set[str] = set()
        self.lost: list[str] = []

    def write(self) -> Node:
        model = self.model
        calls = []
        for recipe in recipes_of(model):
            self.aliases = [model[name] for name in recipe.made if model[name] in model.deterministics]
            calls.append({"builder": recipe.builder, "arguments": self.encode(recipe.arguments)})
            self.written.update(recipe.made)
        self.lost += [v.name for v in (*model.basic_RVs, *model.potentials) if v.name not in self.written]
        if self.lost:
            warn(
                f"The definition of {', '.join(self.lost)} is not saved. "
                "The fit will load and forecast, but cannot be sampled again, unless dz.load gets it as model=."
            )
        data = {v.name: current_value(v) for v in model.data_vars if v.name in self.written}
        coords = {dim: pd.Index(labels) for dim, labels in model.coords.items() if labels is not None}
        return {"calls": calls, "data": self.encode(data), "coords": self.encode(coords), "lost": self.lost}

    def _variable(self, variable: object) -> Json:
        """Encode a user's prior. One outside our small language is marked as lost."""
        if not isinstance(variable, Variable):
            raise InputError(f"A {type(variable).__name__} cannot be saved.")
        before = set(self.written)
        try:
            return self._expression(variable)
        except _OutsideError:
            self.written = before
        stored = (
            variable
            if variable.name in self.model.named_vars
            else next((v for v in self.aliases if variable in v.owner.inputs), None)
        )
        if stored is None:
            raise InputError(
                "An expression given to a builder cannot be saved. Wrap it in pm.Deterministic, and sample again."
            )
        self.lost.append(stored.name)
        return self._named(stored, {"unsaved": shape_of(variable)})

    def _named(self, variable: Tensor, node: Node) -> Node:
        self.written.add(variable.name)
        return {"variable": variable.name, "dims": self.model.named_vars_to_dims.get(variable.name), **node}

    def _expression(self, variable: Tensor) -> Json:
        model = self.model
        if variable.name in self.written and model[variable.name] is variable:
            return {"variable": variable.name}
        if set(model.basic_RVs).isdisjoint(ancestors([variable])):
            return {"constant": self.encode(current_value(variable))}
        op = variable.owner.op
        inputs = variable.owner.inputs
        if variable in model.free_RVs:
            if is_a(variable, InverseWishart):
                return self._named(variable, {"wishart": [self._expression(x) for x in inputs[3:]]})
            if is_a(variable, SignedBeta):
                node = {"signed_beta": [self._expression(x) for x in inputs[3:]], "shape": shape_of(variable)}
                return self._named(variable, node)
            name = next((name for name, kind in _DISTRIBUTIONS.items() if type(op) is kind.rv_type), None)
            name = _COMPOSED if type(op).__name__ == _COMPOSED else name
            if name is None or _is_constrained(model, variable):
                raise _OutsideError
            node = {"distribution": name, "inputs": [self._expression(x) for x in op.dist_params(variable.owner)]}
            return self._named(variable, node | {"shape": shape_of(variable)})
        kind = type(getattr(op, "scalar_op", op)).__name__
        if kind == "DimShuffle":
            node = {"shuffle": list(op.new_order), "input": self._expression(inputs[0])}
        elif kind in _ARITHMETIC:
            node = {"apply": kind, "inputs": [self._expression(x) for x in inputs]}
        elif kind in _SAME:
            node = self._expression(inputs[0])
        else:
            raise _OutsideError
        return self._named(variable, {"equals": node}) if variable in model.deterministics else node


def _is_constrained(model: pm.Model, variable: Tensor) -> bool:
    """Whether a transform of the user's own, such as `ordered`, changes the prior's support."""
    default = pm.distributions.transforms._default_transform(variable.owner.op, variable)
    return type(model.rvs_to_transforms[variable]) is not type(default)


def _builder(name: str) -> Callable[..., object]:
    """A file only names its builder. Loading imports nothing on a file's word, so the name must be registered."""
    found = registered().get(name)
    if found is None or found.is_filter:
        raise InputError(
            f"The file holds a model called {name!r}. Import the module that registers it, and load again."
        )
    return found.function


def _without_repeats(calls: list[Node]) -> list[Node]:
    """The first call under each name. A version 2 file lists a call again for each predictive check on PyMC 5."""
    first: dict[str, Node] = {}
    for call in calls:
        first.setdefault(dict(call["arguments"]["dict"]).get("name") or "", call)
    return list(first.values())


class ModelReader:
    def __init__(self, arrays: xr.Dataset) -> None:
        self.model = pm.Model(model=None)
        self.decode = Decoder(arrays, self._expression)
        self.version = arrays.attrs["format_version"]

    def read(self, content: Node) -> pm.Model:
        self.coords = self.decode(content["coords"])
        data = self.decode(content["data"])
        with self.model as model:
            for call in _without_repeats(content["calls"]):
                builder = _builder(call["builder"])
                builder(**upgraded(self.version, call["builder"], self.decode(call["arguments"])))
            for name, values in data.items():  # They differ from the builder's after `pm.set_data`.
                model[name].set_value(values)
            for dim, labels in self.coords.items():
                if dim in model.coords and not same_labels(labels, model.coords[dim]):
                    model.set_dim(dim, len(labels), labels)
            if content["lost"]:
                self._unsaved("unsaved_terms", (), None, ", ".join(content["lost"]))
        return model

    def _unsaved(self, name: str, shape: Sequence[int], dims: Sequence[str] | None, what: str) -> Tensor:
        return self.model.register_rv(
            Unsaved.of(pt.zeros(tuple(shape)), {"what": f"the definition of {what}"}), name, dims=dims
        )

    def _expression(self, node: Node) -> Tensor:
        if "constant" in node:
            return pt.as_tensor(np.asarray(self.decode(node["constant"])))
        if "shuffle" in node:
            return self._expression(node["input"]).dimshuffle(node["shuffle"])
        if "apply" in node:
            return _ARITHMETIC[node["apply"]](*map(self._expression, node["inputs"]))
        name = node["variable"]
        model = self.model
        if name in model.named_vars:
            return model[name]
        dims = node["dims"] if node["dims"] and all(dim in self.coords for dim in node["dims"]) else None
        for dim in dims or ():
            if dim not in model.coords:
                model.add_coord(dim, self.coords[dim])
        if "equals" in node:
            return pm.Deterministic(name, self._expression(node["equals"]), dims=dims)
        if "wishart" in node:
            nu, scale = (current_value(self._expression(x)) for x in node["wishart"])
            return inverse_wishart(name, float(nu), scale, dims)
        if "signed_beta" in node:
            a, b = (float(current_value(self._expression(x))) for x in node["signed_beta"])
            return signed_beta(name, a, b, tuple(node["shape"]))
        if "unsaved" in node:
            return self._unsaved(name, node["unsaved"], dims, name)
        inputs = [self._expression(x) for x in node["inputs"]]
        if node["distribution"] == _COMPOSED:
            return pm.LogitNormal(name, *inputs, shape=tuple(node["shape"]), dims=dims)
        kind = (_BY_OP_NAME if self.version < 4 else _DISTRIBUTIONS)[node["distribution"]]
        variable = pm.Distribution.dist.__func__(kind, inputs, shape=tuple(node["shape"]))
        return model.register_rv(variable, name, dims=dims)
