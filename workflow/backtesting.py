"""Walk forward through prices with a model and a portfolio rule."""

import hashlib
import inspect
import json
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import Progress

from . import __version__, portfolio
from .conic import per_asset
from .evaluation import evaluate, hold
from .files.writing import write_text
from .kernels.exceptions import InputError
from .kernels.jit import Array
from .models.inputs import as_count, check_choice, check_memory, show
from .models.notices import warn
from .prices import as_prices
from .samplers.parallel import completed
from .scoring import Backtest
from .walking import Plan, Stretch, walk
from .zoo import choose

RULES = (
    "min_variance",
    "equal_weights",
    "target_return",
    "max_sharpe",
    "exponential_utility",
    "expected_utility",
    "min_expected_shortfall",
)


class Outlook(NamedTuple):
    """The next simple returns of the assets that can be traded, and the weights now held in them."""

    mean: pd.Series
    cov: pd.DataFrame
    draws: pd.DataFrame
    previous: pd.Series


def backtest(
    prices: Any,
    model: Any = "isv",
    rule: Any = "min_variance",
    *,
    start: Any = None,
    cost: Any = 0.0,
    rebalance_every: int = 1,
    refit_every: int = 250,
    window: int | None = None,
    model_options: dict[str, Any] | None = None,
    rule_options: dict[str, Any] | None = None,
    sample_options: dict[str, Any] | None = None,
    data: str | None = None,
    inputs: Callable[[pd.DataFrame], dict[str, Any]] | None = None,
    particles: int = 4000,
    draws: int = 1000,
    refits_at_once: int = 4,
    random_seed: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    executor: Any = None,
    workers: int | None = None,
    progressbar: bool = True,
) -> Backtest:
    """Forecast each day from the days before it, trade at the last close, and score both.

    An asset with no price at that close is not traded: it keeps its drifted weight, and the rule shares out the rest.

    Parameters
    ----------
    model : str or function
        A builder or filter of the zoo, or its name, with `model_options` as its keywords. Your own function of the
        past will do too; `data` says whether it takes "log returns", the default, or "log prices".
    rule : str or function
        A rule of `dz.portfolio`, or its name, with `rule_options`. Your own function gets an object with `mean`,
        `cov`, `draws` and `previous`, all of one step's simple returns, and returns weights.
    start : int or date
        The first row to hold a portfolio through. By default half way.
    cost : float, or one for each asset
        Of a trade, as a share of its size. To have the rule weigh it too, put `cost` in `rule_options`.
    refit_every, window, sample_options
        The model is fitted afresh after so many rows, to the last `window` rows or to all. In between, a filter
        updates daily. `sample_options` are keywords of `dz.sample`; by default one chain of 1,000 draws after 500.
    inputs : function, optional
        For a model with regressors or designs. From the past data, with one empty row added for the day to come, to
        a dict of the model's keywords for all those rows.
    refits_at_once : int
        So many refits run side by side, each starting from the last fit before them. With 1, that is the very last.
    checkpoint : path, optional
        A folder for finished stretches. Run again with the same arguments, and a stopped run resumes.
    executor, workers
        Where refits run. By default in a local process for each core. The result does not depend on them.
    """
    table, decide = as_prices(prices), _rule(rule, rule_options or {})
    frame, n, m = pd.DataFrame(table.values, table.time, table.series), *table.values.shape
    first = (
        n // 2 if start is None else start if isinstance(start, int | np.integer) else table.time.searchsorted(start)
    )
    if not 2 <= first < n:
        raise InputError(f"start must lie after the first two rows and within the {n} rows of prices, not at {start}.")
    check_choice("data", data, (None, "log returns", "log prices"))
    choice, costs = choose(model, model_options), per_asset("cost", cost, table.series)
    choice = choice if data is None else choice._replace(of_returns=data == "log returns")
    counts = {
        "rebalance_every": rebalance_every,
        "refit_every": refit_every,
        "refits_at_once": refits_at_once,
        "draws": draws,
        "window": window or 1,
    }
    every, length, wave, *_ = (as_count(key, value) for key, value in counts.items())
    check_memory(wave * min(length, n) * m * (8 * m + 4 * draws), f"The forecasts of {m:,} assets")
    plan = Plan(choice, inputs, window, sample_options or {}, particles, draws, 0)
    folder = None if checkpoint is None else Path(checkpoint)
    plan = plan._replace(seed=_seed(folder, random_seed, (plan, frame, int(first), length, wave)))
    book = _Book(frame, int(first), decide, every, costs)
    with Progress(console=Console(stderr=True), disable=not progressbar) as bar:
        task = bar.add_task("Back-test", total=n - first)
        for stretch in _stretches(plan, frame, range(first, n, length), wave, folder, executor, workers):
            book.trade(stretch)
            bar.advance(task, len(stretch.mean))
    return book.close()


def _rule(rule: Any, options: dict[str, Any]) -> Callable[[Outlook], Any]:
    name = rule.__name__ if getattr(rule, "__module__", "").startswith("dynzoo.") else rule
    if callable(name):
        return lambda outlook: rule(outlook, **options)
    check_choice("rule", name, RULES)
    signature = inspect.signature(function := getattr(portfolio, name))
    taken = [key for key in ("assets", *Outlook._fields) if key in signature.parameters]
    try:
        signature.bind(**dict.fromkeys(taken), **options)
    except TypeError as error:
        raise InputError(f"The options do not fit the rule {name}: {error}.") from None
    return lambda outlook: function(
        **{key: outlook.mean.index if key == "assets" else getattr(outlook, key) for key in taken}, **options
    )


def _describe(value: Any) -> Any:
    """Enough of a value to tell whether a checkpoint belongs to it."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return [str(list(axis)) for axis in value.axes] + [_describe(value.to_numpy(float))]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if inspect.isfunction(value):
        return [
            value.__code__,
            [cell.cell_contents for cell in value.__closure__ or () if not callable(cell.cell_contents)],
        ]
    return [value.co_code.hex(), value.co_names, value.co_consts] if inspect.iscode(value) else repr(value)


def _seed(folder: Path | None, seed: int | None, settings: Any) -> int:
    """The run's seed: the one given, or the one that the checkpoint began with."""
    fresh = int(np.random.default_rng().integers(2**62)) if seed is None else as_count("random_seed", seed, 0)
    if folder is None:
        return fresh
    key = hashlib.sha256(json.dumps([__version__, seed, settings], default=_describe).encode()).hexdigest()
    folder.mkdir(parents=True, exist_ok=True)
    if not (record := folder / "run.json").exists():
        write_text(record, json.dumps({"key": key, "seed": fresh}))
    if (found := json.loads(record.read_text()))["key"] != key:
        raise InputError(
            f"The checkpoint {folder} is from other prices, settings or another version. Remove it, or name another."
        )
    return found["seed"]


def _stretches(
    plan: Plan, frame: pd.DataFrame, firsts: range, wave: int, folder: Path | None, executor: Any, workers: int | None
) -> Iterator[Stretch]:
    start = None
    for rows in (firsts[i : i + wave] for i in range(0, len(firsts), wave)):
        paths = {row: folder / f"{row}.npz" for row in rows} if folder else {}
        done = {row: Stretch.read(path) for row, path in paths.items() if path.exists()}
        left = [row for row in rows if row not in done]
        for i, stretch in completed(
            walk, [(plan, frame.iloc[: row + firsts.step], row, start) for row in left], executor, workers
        ):
            done[left[i]] = stretch
            if folder:
                stretch.write(paths[left[i]])
        yield from (done[row] for row in rows)
        start = done[rows[-1]].assets, done[rows[-1]].start


class _Book:
    """Turns forecasts into trades, in order."""

    def __init__(
        self, prices: pd.DataFrame, first: int, decide: Callable[[Outlook], Any], every: int, costs: Array
    ) -> None:
        self.prices, self.first, self.decide, self.every, self.costs = prices, first, decide, every, costs
        # A holding earns the whole move across a gap on the day that the price comes back.
        self.returns, self.moves = (prices / prices.ffill().shift() - 1).to_numpy(), np.log(prices).diff().to_numpy()
        self.drifted, self.rows, self.refits, self.notes = (
            np.zeros(prices.shape[1]),
            list[Any](),
            dict[Any, float](),
            list[str](),
        )

    def trade(self, stretch: Stretch) -> None:
        assets, names = stretch.assets, self.prices.columns
        self.refits[self.prices.index[self.first + len(self.rows)]] = float(stretch.r_hat)
        self.notes += stretch.notes
        for mean, covariance, draws, density in zip(
            stretch.mean, stretch.covariance, stretch.draws, stretch.log_density
        ):
            t, growth, simple = (
                self.first + len(self.rows),
                np.exp(mean + np.diag(covariance) / 2),
                np.expm1(draws.astype(float)),
            )
            cov, priced = np.outer(growth, growth) * np.expm1(covariance), self.prices.iloc[t - 1].notna().to_numpy()
            wanted, free = np.full(len(names), np.nan), priced[assets]
            if len(self.rows) % self.every == 0 and free.any():
                labels, wanted = names[assets[free]], np.where(priced, 0.0, self.drifted)
                outlook = Outlook(
                    pd.Series(growth[free] - 1, labels),
                    pd.DataFrame(cov[np.ix_(free, free)], labels, labels),
                    pd.DataFrame(simple[:, free], columns=labels),
                    pd.Series(self.drifted[assets[free]], labels),
                )
                try:
                    wanted[assets[free]] = (1 - wanted.sum()) * per_asset(
                        "The rule's result", self.decide(outlook), labels
                    )
                except ValueError as error:
                    raise InputError(f"The rule failed for {show(self.prices.index[t])}: {error}") from error
            held, self.drifted = hold(self.drifted, wanted, self.returns[t], self.costs)[:2]
            w, pit = held[assets], np.full(len(names), np.nan)
            pit[assets] = _rank(draws, self.moves[t, assets])
            rank = _rank(simple @ w, w @ np.where(w == 0, 0.0, np.expm1(self.moves[t, assets])))
            self.rows.append((wanted, pit, (density, w @ (growth - 1), np.sqrt(w @ cov @ w), rank)))

    def close(self) -> Backtest:
        time, names = self.prices.index[self.first :], self.prices.columns
        wanted, pit, scores = map(np.array, zip(*self.rows))
        evaluation = evaluate(
            pd.DataFrame(wanted, time, names), pd.DataFrame(self.returns[self.first :], time, names), self.costs
        )
        forecasts = pd.DataFrame(scores, time, ["log_density", "projected_return", "projected_risk", "rank"])
        forecasts.insert(3, "projected_sharpe_ratio", forecasts["projected_return"] / forecasts["projected_risk"])
        refits, notes = pd.Series(self.refits, name="r_hat"), []
        if (poor := refits > 1.05).any():
            notes.append(f"{poor.sum()} of {len(refits)} fits have an R-hat above 1.05. Raise draws in sample_options.")
        if collapses := sum("collapsed" in note for note in self.notes):
            notes.append(f"The particle filter collapsed on {collapses} days. Raise particles, or refit more often.")
        # Every refit repeats the same remarks on the data, so the last of each kind stands for the rest.
        notes += {note[:25]: note for note in self.notes if "collapsed" not in note}.values()
        for note in notes:
            warn(note)
        return Backtest(
            **vars(evaluation), forecasts=forecasts, pit=pd.DataFrame(pit, time, names), refits=refits, notes=notes
        )


def _rank(draws: Array, value: Any) -> Any:
    return np.where(np.isnan(value), np.nan, ((draws < value).sum(axis=0) + 0.5) / (len(draws) + 1))
