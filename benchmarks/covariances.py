"""`approximate_fsv_filter` out of sample, beside seven peers; its value at risk; its cost; and the exact `fsv`."""

import resource
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import QUIET, main, show, table, timed
from covariance_peers import PEERS
from scipy import stats

import dynzoo as dz

SHARES = "stocks_us_250_2007_2024.csv.gz"
ETFS = "etfs_multi_asset_18_2008_2023.csv.gz"
INDICES = "indices_world_9_1997_2015.csv.gz"
TEST_DAYS = 1500
HEAVY = {"errors": "t", "leverage": True, "common_volatility": True}
HORIZONS = (1, 10)
BOOKS = ("equal weights", "minimum variance", "long-short")
BLOCKS = 25
"""Standard errors come from so many blocks of days, which allows for dependence."""


def log_returns(name: str) -> pd.DataFrame:
    return np.log(table(name)).diff().iloc[1:]


def bonds() -> pd.DataFrame:
    """A yield's return is its change times minus its maturity."""
    yields = table("yields_us_zero_10_1985_2015.csv.gz")
    maturities = yields.columns.str.extract(r"(\d+)")[0].astype(float).to_numpy()
    return (-maturities * yields.diff() / 100).iloc[1:]


class Forecast(NamedTuple):
    """One day of ours. `ranks` holds those of three books' returns among the draws, over each of the `HORIZONS`."""

    log_density: float
    weights: np.ndarray
    ranks: np.ndarray
    long_short: np.ndarray  # Some books' returns over their forecast standard deviations.


def ours(returns: pd.DataFrame, first: int) -> Iterator[Forecast]:
    """The horizons do not overlap, and the long-short book is drawn afresh each day. So breaches are independent."""
    running = dz.approximate_fsv_filter(returns[:first], zeros="exact")
    rng = np.random.default_rng(1)
    values = returns.to_numpy()
    for t in range(first, len(returns)):
        risk = running.factor_covariance()
        weights = dz.portfolio.min_variance(risk).to_numpy()
        spreads = rng.standard_normal((len(weights), 20))
        spreads -= spreads.mean(axis=0)
        books = np.column_stack([np.ones(len(weights)) / len(weights), weights, spreads[:, 0]])
        ranks = np.full((len(HORIZONS), len(BOOKS)), np.nan)
        for row, horizon in enumerate(HORIZONS):
            if (t - first) % horizon == 0:
                draws = np.expm1(running.forecast(horizon, 2000, random_seed=rng)["y"].values[0].sum(axis=1)) @ books
                came = np.expm1(values[t : t + horizon].sum(axis=0)) @ books
                ranks[row] = ((draws < came).sum(axis=0) + 0.5) / (len(draws) + 1)
        long_short = (
            values[t] @ spreads / np.sqrt(np.einsum("ib,ij,jb->b", spreads, risk.to_frame(), spreads, optimize=True))
        )
        yield Forecast(running.update(returns[t : t + 1]).log_density.iloc[-1], weights, ranks, long_short)


def standard_error(daily: np.ndarray) -> float:
    return np.std([block.mean() for block in np.array_split(daily, BLOCKS)], ddof=1) / np.sqrt(BLOCKS)


def show_breaches(ranks: np.ndarray) -> None:
    """Each count beside what is due, and the least p-value, times the number of tests (Bonferroni)."""
    p_values = []
    for horizon, by_book in zip(HORIZONS, ranks.transpose(1, 2, 0)):
        for book, rank in zip(BOOKS, by_book):
            rank = rank[~np.isnan(rank)]
            counts = {chance: ((rank < chance).sum(), (rank > 1 - chance).sum()) for chance in (0.05, 0.01)}
            p_values += [stats.binomtest(n, len(rank), chance).pvalue for chance, both in counts.items() for n in both]
            words = "; ".join(f"{low} and {high} of {chance * len(rank):g}" for chance, (low, high) in counts.items())
            print(f"  Lower and upper breaches, {book}, {horizon} ahead: {words}")
    print(f"  All {len(p_values)} tests together: p = {min(min(p_values) * len(p_values), 1):.3f}")


def race(title: str, returns: pd.DataFrame) -> None:
    first = len(returns) - TEST_DAYS
    simple = np.expm1(returns[first:].to_numpy())
    our_scores, our_weights, ranks, long_short = map(np.array, zip(*ours(returns, first)))
    scores, weights = {}, {}
    for name, peer in PEERS.items():
        try:
            scores[name], weights[name] = map(np.array, zip(*peer(returns.to_numpy(), first)))
        except np.linalg.LinAlgError:
            print(f"{name} gave a singular covariance on {title}, and is left out.")
    earned = {name: (held * simple).sum(axis=1) for name, held in weights.items()}
    our_earned = (our_weights * simple).sum(axis=1)

    print(f"\n{title}: log score, risk, turnover")
    for name, daily in (scores | {"Ours": our_scores}).items():
        turnover = np.abs(np.diff(weights.get(name, our_weights), axis=0)).sum(axis=1).mean()
        print(f"  {name}: {daily.mean():.2f}, {earned.get(name, our_earned).std() * np.sqrt(252):.3%}, {turnover:.3f}")
    gain = our_scores - max(scores.values(), key=lambda daily: np.nan_to_num(daily.mean(), nan=-np.inf))
    safest = min(earned.values(), key=lambda daily: np.nan_to_num(daily.std(), nan=np.inf))
    ratio = our_earned.std() / safest.std()
    # By the delta method, the log of the ratio varies as half the mean of this.
    relative = (our_earned - our_earned.mean()) ** 2 / our_earned.var() - (safest - safest.mean()) ** 2 / safest.var()
    print(f"  Log score above the best peer: {gain.mean():+.2f} ({standard_error(gain):.2f})")
    print(f"  Risk against the best peer: {ratio - 1:+.1%} ({ratio * standard_error(relative) / 2:.1%})")
    print(f"  Long-short returns over forecast risk: {long_short.std():.3f}")
    show_breaches(ranks)
    sys.stdout.flush()


def markets() -> None:
    race("18 ETFs", log_returns(ETFS))
    race("9 world indices", log_returns(INDICES))


def curve() -> None:
    race("10 yields", bonds())


def shares() -> None:
    for m in (20, 100, 250):
        race(f"{m} shares", log_returns(SHARES).iloc[:, :m])


def awkward() -> None:
    """Inverted quotes, and an index beside its members."""
    returns = log_returns(SHARES).iloc[:, :20]
    plain, inverted = (dz.approximate_fsv_filter(sign * returns, zeros="exact").log_density for sign in (1, -1))
    print(f"Inverted quotes, less plain ones: {(inverted - plain)[-TEST_DAYS:].mean():+.3f} a day")
    index = returns.mean(axis=1) + 0.0002 * np.random.default_rng(1).standard_normal(len(returns))
    covariance = dz.approximate_fsv_filter(returns.assign(index=index), zeros="exact").moments().covariance
    book = np.append(np.full(20, -1 / 20), 1)
    print(f"An index's tracking error, whose truth is 0.020%: {np.sqrt(book @ covariance @ book):.3%}")


def show_update(title: str, returns: pd.DataFrame) -> None:
    running = dz.approximate_fsv_filter(returns[:-200])
    spent = [timed(lambda row=returns[t:][:1]: running.update(row))[1] for t in range(-200, 0)]
    print(f"One update of {title}: {1000 * np.median(spent):.1f} ms")


def scale() -> None:
    """Run this alone for the memory, which is the whole process's peak."""
    y = log_returns(SHARES)
    seconds = timed(lambda: dz.approximate_fsv_filter(y), 2)[1]
    for m in (20, 60, 100, 250):
        show_update(f"{m} shares", y.iloc[:, :m].copy())
    show_update("250 shares, from a frame that holds each column apart, as pd.read_csv makes it", y)
    for title, returns in (("18 ETFs", log_returns(ETFS)), ("9 indices", log_returns(INDICES)), ("10 yields", bonds())):
        show_update(title, returns.copy())
    print(
        f"250 shares, all days: {seconds:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"
    )
    rng = np.random.default_rng(1)
    spent = {}
    for m in (250, 2500):
        y = rng.standard_t(9, (2000, 20)) @ rng.normal(0, 0.3, (20, m)) + rng.standard_t(5, (2000, m))
        spent[m] = timed(lambda y=y: dz.approximate_fsv_filter(y / 100))[1]
    show("CPU seconds for 2,000 days of 2,500 series", spent[2500], "250 series", spent[250])


def book() -> None:
    """Run this alone, too."""
    rng = np.random.default_rng(1)
    y = rng.standard_t(9, (300, 20)) @ rng.normal(0, 0.3, (20, 2500)) + rng.standard_t(5, (300, 2500))
    running = dz.approximate_fsv_filter(y / 100)
    holdings = pd.Series(rng.uniform(size=2500))
    seconds = timed(lambda: dz.book_risk(running, holdings, random_seed=1).by_position)[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"The risk of a book of 2,500 series: {seconds:.1f} s, {peak:.2f} GiB")


def exact_score() -> None:
    """Five factors, refitted every 250 days to the last 1,500."""
    prices = table(SHARES).iloc[:, :20]
    walk = {"start": len(prices) - TEST_DAYS, "window": 1500, "workers": 1, "random_seed": 1, "progressbar": False}
    scores = {}
    for name, options in (("With all options", HEAVY), ("Plain", {})):
        model = {"factors": 5, "zeros": "exact"} | options
        result = dz.backtest(prices, "fsv", model_options=model, sample_options={"draws": 400, "tune": 300}, **walk)
        scores[name] = result.forecasts["log_density"].to_numpy()
        risk = result.summary()["risk"] * np.sqrt(252)
        print(f"{name}: {scores[name].mean():.2f}, {risk:.2%}", result.breaches(), *result.notes, sep="\n", flush=True)
    gain = scores["With all options"] - scores["Plain"]
    print(f"Gain: {gain.mean():+.2f} ({standard_error(gain):.2f})")


def exact_convergence() -> None:
    """With default settings, on the 1,500 days before the test days."""
    returns = log_returns(SHARES).iloc[-2 * TEST_DAYS : -TEST_DAYS, :20]
    model = dz.fsv(returns, zeros="exact", **HEAVY)
    idata, seconds = timed(lambda: dz.sample(model, cores=1, random_seed=1, **QUIET))
    print(f"{seconds:.0f} CPU seconds. {dz.diagnose(idata).verdict}")


if __name__ == "__main__":
    main(scale, book, markets, curve, shares, awkward, exact_score, exact_convergence)
