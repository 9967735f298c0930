"""`pm.sample`, with our steps."""

import logging
import time
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import flatten_steps

from .diagnosis import diagnose, fixed_entries
from .entries import mark_fixed
from .models import compat
from .models.inputs import as_count, warn
from .models.part import parts_of
from .samplers.assign import methods_for, steps_by_method, without_our_steps
from .samplers.parallel import usable_cores
from .samplers.step import ZooStep
from .traces import LeanTrace, PathStore

_log = logging.getLogger("pymc")


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int = 4,
    method: str = "default",
    options: dict[str, Any] | None = None,
    path_memory: float = 2**30,
    **kwargs: Any,
) -> Any:
    """Draw from a model's posterior. Takes every keyword of `pm.sample`, and returns what that returns.

    Ctrl-C stops early and keeps the draws made so far.

    Parameters
    ----------
    model : pm.Model, optional
        By default the enclosing model.
    method : str
        The sampler for the zoo's variables; NUTS takes any others. An unknown name lists those that fit the model.
    options : dict, optional
        Settings of that method, such as `{"block_length": 50}`.
    path_memory : float
        Bytes for the draws of paths. Past it they are thinned into `idata.posterior_paths`, while the posterior keeps
        every draw of the parameters and of the last states, such as `h_last`.
    """
    if not (model is None or isinstance(model, pm.Model)):
        raise ValueError(f"model must be a pm.Model, such as dz.isv(returns) gives, not {type(model).__name__}.")
    model = pm.modelcontext(model)
    draws, tune, chains = as_count("draws", draws), as_count("tune", tune, 0), as_count("chains", chains)
    if method not in ("default", "nuts") and method not in (fitting := methods_for(model)):
        raise ValueError(f"method {method!r} does not fit this model. These do: {', '.join(fitting)}.")
    if kwargs.get("step") is not None and method != "default":
        raise ValueError("Give either method= or step=, not both.")
    started, point = time.perf_counter(), model.initial_point(random_seed=0)
    if kwargs.get("cores") is None:
        kwargs["cores"] = min(chains, usable_cores())
    check = kwargs.pop("compute_convergence_checks", True)
    if assigned := kwargs.get("step") is None:
        kwargs["step"] = steps_by_method(model, method, point, **(options or {})) or None
    given = kwargs["step"] if isinstance(kwargs["step"], list | tuple) else [kwargs["step"]] if kwargs["step"] else []
    ours = [step for group in given for step in flatten_steps(group) if isinstance(step, ZooStep)]
    for step in ours:
        step.jitter = kwargs.get("initvals") is None
    store = _store(model, point, chains, draws, path_memory, kwargs) if given else None
    prepared = time.perf_counter() - started
    try:
        with model, without_our_steps(assigned):
            idata = pm.sample(draws, tune=tune, chains=chains, compute_convergence_checks=False, **kwargs)
    except ValueError as error:
        if "Not enough samples" not in str(error):
            raise
        raise KeyboardInterrupt("Stopped during tuning, before any draw was made.") from None
    if not kwargs.get("return_inferencedata", True):
        return idata
    idata = _finish(model, store.attach(idata) if store else idata, point, store)
    posterior = idata["posterior"]
    posterior.attrs |= {"dynzoo_method": method, "dynzoo_exact": int(all(step.exact for step in ours))}
    posterior.attrs["dynzoo_preparation_time"] = prepared
    if (made := (posterior.sizes["chain"], posterior.sizes["draw"])) != (chains, draws):
        warn(f"Sampling was stopped early. The result holds {made[0]} chains of {made[1]} draws.")
    elif check and not kwargs.get("quiet") and not (diagnosis := diagnose(idata)).converged:
        _log.warning(diagnosis.verdict)
    return idata


def _store(
    model: pm.Model, point: Any, chains: int, draws: int, budget: float, kwargs: dict[str, Any]
) -> PathStore | None:
    """Set up our own trace, unless the caller's keywords need PyMC's."""
    extra = kwargs.get("idata_kwargs") or {}
    plain = kwargs.get("return_inferencedata", True) and kwargs.get("discard_tuned_samples", True)
    if not plain or kwargs.get("trace") is not None or kwargs.get("callback") or set(extra) - {"dims", "coords"}:
        return None
    names = kwargs.pop("var_names", None)
    variables = [v for v in model.unobserved_RVs if names is None or v.name in names]
    if unknown := set(names or ()) - {v.name for v in variables}:
        raise ValueError(f"var_names holds {sorted(unknown)}, which the model does not.")
    store = PathStore(model, variables, point, chains, draws, budget)
    store.sequential = kwargs["cores"] == 1
    kwargs["trace"] = LeanTrace.around(store, point)
    # ArviZ copies the coordinates for each group, which is slow for dates held one by one.
    times = {
        part.time_dim: part.time.to_numpy()
        for part in parts_of(model)
        if isinstance(part.time.dtype, np.dtypes.DateTime64DType)
    }
    kwargs["idata_kwargs"] = {"dims": store.dims() | extra.get("dims", {}), "coords": times | extra.get("coords", {})}
    return store


def _finish(model: pm.Model, idata: Any, point: Any, store: PathStore | None) -> Any:
    groups = compat.groups(idata)
    for part in parts_of(model):
        part.align(groups)
    for name, fixed in fixed_entries(model, point, store.read if store else None).items():
        if name in groups["posterior"] and fixed.any():
            mark_fixed(groups["posterior"][name], fixed)
    return compat.from_groups(groups)
