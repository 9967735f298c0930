"""One stretch of a back-test: fit to the past, then forecast each day before seeing it."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from .diagnosis import diagnose
from .files.writing import atomic
from .kernels.exceptions import InputError
from .kernels.jit import Array
from .models.draws import Draws
from .models.inputs import show
from .models.notices import quiet_task as quiet_worker
from .models.part import only_part
from .samplers.tracking import tracker
from .sampling import sample
from .zoo import Choice

FEWEST_MOVES = 20
"""An asset joins at the first refit by which its price has changed this often."""


class Plan(NamedTuple):
    choice: Choice
    inputs: Any
    window: int | None
    sampling: dict[str, Any]
    particles: int
    draws: int
    seed: int


@dataclass
class Stretch:
    """Each day's forecast of the log returns of the `assets`, by position. `start` is where the next fit may begin."""

    assets: Array
    mean: Array
    covariance: Array
    draws: Array
    log_density: Array
    r_hat: Array
    start: dict[str, Array]
    notes: list[str]

    def write(self, path: Path) -> None:
        arrays = {key: value for key, value in vars(self).items() if key not in ("start", "notes")}
        with atomic(path) as temporary, temporary.open("wb") as file:
            np.savez(file, *self.start.values(), **arrays, text=json.dumps([list(self.start), self.notes]))

    @classmethod
    def read(cls, path: Path) -> "Stretch":
        with np.load(path) as file:
            arrays = dict(file)
        names, notes = json.loads(str(arrays.pop("text")))
        start = {name: arrays.pop(f"arr_{i}") for i, name in enumerate(names)}
        return cls(**arrays, start=start, notes=notes)


def walk(plan: Plan, prices: pd.DataFrame, first: int, start: tuple[Array, dict[str, Array]] | None) -> Stretch:
    """Forecast the rows of `prices` from `first` on. `start` is an earlier fit's assets and parameters."""
    past, days = prices.iloc[max(0, first - 1 - (plan.window or first)) : first], len(prices) - first
    assets = np.flatnonzero(((past.diff().abs() > 0).sum() >= FEWEST_MOVES) & past.iloc[-10:].notna().any())
    if not assets.size:
        raise InputError(f"No price has changed {FEWEST_MOVES} times before {show(prices.index[first])}. Start later.")
    prices, rng = prices.iloc[first - len(past) :, assets], np.random.default_rng([plan.seed, first])
    data, rows = plan.choice.data(prices), []
    with quiet_worker(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        initial = start[1] if start and np.array_equal(start[0], assets) else None
        fitted = plan.choice(
            data.iloc[:-days], **{key: x[:-1] for key, x in _inputs(plan, data, len(data) - days).items()}
        )
        running, r_hat, following = (
            _fit(plan, fitted, initial, rng) if isinstance(fitted, pm.Model) else (fitted, np.nan, {})
        )
        levels = 0 * data.fillna(0.0).to_numpy() if plan.choice.of_returns else data.ffill().to_numpy()
        for t in range(len(data) - days, len(data)):
            inputs = {key: x[-1:] for key, x in _inputs(plan, data, t).items()}
            draws = running.forecast(1, draws=plan.draws, random_seed=rng, **inputs)["y"].values.reshape(plan.draws, -1)
            try:
                mean, covariance, _ = map(np.asarray, running.moments(**inputs))
            except ValueError:  # No closed form today.
                mean, covariance = draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))
            rows.append((mean - levels[t - 1], covariance, (draws - levels[t - 1]).astype(np.float32)))
            running.update(data.iloc[t : t + 1], **inputs)
    density = np.nansum(running.log_density.to_numpy()[-days:].reshape(days, -1), axis=1)
    notes = [str(each.message) for each in caught if each.category is UserWarning and "BLAS" not in str(each.message)]
    mean, covariance, draws = map(np.array, zip(*rows))
    return Stretch(assets, mean, covariance, draws, density, np.array(r_hat), following, notes)


def _inputs(plan: Plan, data: pd.DataFrame, t: int) -> dict[str, Any]:
    """The user's inputs for the rows up to t, made with row t hidden."""
    return {} if plan.inputs is None else plan.inputs(data.iloc[:t].reindex(data.index[: t + 1]))


def _fit(plan: Plan, model: pm.Model, initial: Any, rng: np.random.Generator) -> tuple[Any, float, dict[str, Array]]:
    defaults: dict[str, Any] = {
        "draws": 1000,
        "tune": 500,
        "chains": 1,
        "cores": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
        "path_memory": 0,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All draws of the paths")
        idata = sample(
            model, initvals=initial or None, random_seed=int(rng.integers(2**62)), **defaults | plan.sampling
        )
    draws, part = Draws(model, idata), only_part(model)
    if draws.shape != ((defaults | plan.sampling)["chains"], (defaults | plan.sampling)["draws"]):
        raise KeyboardInterrupt  # `sample` kept a part of the draws, which must not reach a checkpoint.
    start = {v.name: np.array(draws.of(v)[-1]) for v in model.free_RVs if v not in part.paths}
    return tracker(part, draws, plan.particles, rng), diagnose(idata).table["r_hat"].max(), start
