"""The models that the command line and back-tests know by name."""

import inspect
from typing import Any, NamedTuple

import dynzoo
from dynzoo.kernels.exceptions import InputError
from dynzoo.models.data.inputs import check_choice

# Whether each is fitted to log returns or to log prices.
MODELS = {
    "isv": True,
    "fsv": True,
    "dynamic_factor": True,
    "mdm": True,
    "locally_constant": False,
    "locally_linear": False,
    "dlm_isv": False,
    "dlm_fsv": False,
}
FILTERS = {"variance_discounting": True, "mdm_filter": True, "mdm_average": True}
NEED_INPUTS = {"dlm": False, "cscdlm": True, "cscdlm_filter": True, "kalman_filter": False}
_DEFAULTS = {"mdm": {"parents": "learn"}}


class Choice(NamedTuple):
    """A function from data to a model or a filter, its keywords, and what data it takes."""

    function: Any
    options: dict[str, Any]
    of_returns: bool

    @property
    def is_filter(self) -> bool:
        """Whether it is known to be one."""
        return isinstance(self.function, str) and self.function in (*FILTERS, "cscdlm_filter", "kalman_filter")

    def __call__(self, data: Any, **inputs: Any) -> Any:
        function = getattr(dynzoo, self.function) if isinstance(self.function, str) else self.function
        return function(data, **self.options, **inputs)


def choose(
    model: Any, options: dict[str, Any] | None = None, known: dict[str, bool] = MODELS | FILTERS | NEED_INPUTS
) -> Choice:
    """`model` is a name, one of our builders or filters, or the user's own function of log returns."""
    name = model.__name__ if getattr(model, "__module__", "").startswith("dynzoo.") else model
    if callable(model) and name not in known:
        return Choice(model, options or {}, True)
    check_choice("model", name, tuple(known))
    if unknown := set(options or ()) - set(inspect.signature(getattr(dynzoo, name)).parameters):
        raise InputError(f"The model {name} takes no {', '.join(sorted(unknown))}.")
    return Choice(name, _DEFAULTS.get(name, {}) | (options or {}), known[name])
