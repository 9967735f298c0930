"""Each builder leaves a record of its call on the graph, from which a saved fit is rebuilt."""

import copy
import inspect
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import pymc as pm
from pytensor.graph.basic import Variable

Builder = TypeVar("Builder", bound=Callable[..., pm.Model])


class Recipe(NamedTuple):
    builder: str
    arguments: dict[str, Any]
    made: tuple[str, ...]
    """The names of the variables that the call added."""


class _KeepVariables(dict[int, Any]):
    """A memo under which `deepcopy` copies data, but not the variables of a graph."""

    def note(self, value: Any) -> None:
        if isinstance(value, Variable):
            self[id(value)] = value
        elif isinstance(value, list | tuple):
            for item in value:
                self.note(item)
        elif hasattr(value, "__dataclass_fields__"):
            self.note(list(vars(value).values()))


def _offer_steps() -> None:
    """Importing the samplers offers them to `pm.sample`. They import the models, so it waits for a builder's call."""
    import_module("dynzoo.samplers")


def recorded(builder: Builder) -> Builder:
    @wraps(builder)
    def build(*args: Any, **kwargs: Any) -> pm.Model:
        _offer_steps()
        outer = pm.Model.get_context(error_if_none=False)
        before = set(outer.named_vars) if outer is not None else set()
        model = builder(*args, **kwargs)
        arguments, memo = dict(inspect.signature(builder).bind(*args, **kwargs).arguments), _KeepVariables()
        memo.note(list(arguments.values()))
        made = tuple(name for name in model.named_vars if name not in before)
        model.observed_RVs[-1].tag.recipe = Recipe(builder.__name__, copy.deepcopy(arguments, memo), made)
        return model

    return build  # type: ignore[return-value]
