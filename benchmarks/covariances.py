"""`approximate_fsv_filter` out of sample, beside six peers; its value at risk; its cost; and the exact `fsv`."""

import resource
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import QUIET, main, show, table, timed
from covariance_peers import COPULA, PEERS
from scipy import stats

import dynzoo as dz

SHARES = "stocks_us_250_2007_2024.csv.gz"
TEST_DAYS = 1500
HEAVY = {"errors": "t", "leverage": True, "common_volatility": True}
BLOCKS = 25
"""Standard errors come from so many blocks of days, which allows for dependence."""


def log_returns(name: str) -> pd.DataFrame:
    return np.log(table(name)).diff().iloc[1:]


def ours(returns: pd.DataFrame, first: int) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Each day's log density, its minimum-variance weights, and the rank among the draws of two portfolios' returns."""
    running = dz.approximate_fsv_filter(returns[:first], zeros="exact")
    rng = np.random.default_rng(1)
    for t in range(first, len(returns)):
        weights = dz.portfolio.min_variance(running.factor_covariance()).to_numpy()
        both = np.column_stack([np.ones(len(weights)) / len(weights), weights])
        draws = np.expm1(running.forecast(1, 2000, random_seed=rng)["y"].values[0, :, 0]) @ both
        ranks = ((draws < np.expm1(returns.iloc[t].to_numpy()) @ both).sum(axis=0) + 0.5) / (len(draws) + 1)
        yield running.update(returns[t : t + 1]).log_density.iloc[-1], weights, ranks


def standard_error(daily: np.ndarray) -> float:
    return np.std([block.mean() for block in np.array_split(daily, BLOCKS)], ddof=1) / np.sqrt(BLOCKS)


def kupiec(breaches: int, days: int, chance: float) -> float:
    ratio = stats.binom.logpmf(breaches, days, breaches / days) - stats.binom.logpmf(breaches, days, chance)
    return stats.chi2.sf(2 * ratio, 1)


def race(title: str, returns: pd.DataFrame) -> None:
    first = len(returns) - TEST_DAYS
    simple = np.expm1(returns[first:].to_numpy())
    scores = {}
    earned = {}
    seconds = {}
    for name, peer in PEERS.items():
        days, seconds[name] = timed(lambda peer=peer: list(peer(returns.to_numpy(), first)))
        scores[name] = np.array([density for density, _ in days])
        earned[name] = (np.array([weights for _, weights in days]) * simple).sum(axis=1)
    our_scores, our_weights, ranks = map(np.array, zip(*ours(returns, first)))
    our_earned = (our_weights * simple).sum(axis=1)

    print(f"\n{title}")
    for name, daily in (scores | {"Ours": our_scores}).items():
        print(f"  {name}: {daily.mean():.2f}, {earned.get(name, our_earned).std() * np.sqrt(252):.2%}")
    gain = our_scores - max(scores.values(), key=lambda daily: np.nan_to_num(daily.mean(), nan=-np.inf))
    safest = min(earned.values(), key=lambda daily: np.nan_to_num(daily.std(), nan=np.inf))
    ratio = our_earned.std() / safest.std()
    # By the delta method, the log of the ratio varies as half the mean of this.
    relative = (our_earned - our_earned.mean()) ** 2 / our_earned.var() - (safest - safest.mean()) ** 2 / safest.var()
    print(f"  Log score above the best peer: {gain.mean():+.2f} ({standard_error(gain):.2f})")
    print(f"  Risk against the best peer: {ratio - 1:+.1%} ({ratio * standard_error(relative) / 2:.1%})")
    for portfolio, rank in zip(("equal weights", "minimum variance"), ranks.T):
        for chance in (0.05, 0.01):
            count = int((rank < chance).sum())
            p_value = kupiec(count, TEST_DAYS, chance)
            print(f"  Breaches, {portfolio}: {count} where {chance * TEST_DAYS:.0f} are due, p = {p_value:.2f}")
    own_seconds = timed(lambda: dz.approximate_fsv_filter(returns, zeros="exact"), 2)[1]
    show("  CPU seconds for all days", own_seconds, "the copula's test days", seconds[COPULA])


def shares() -> None:
    for m in (20, 100, 250):
        race(f"{m} shares", log_returns(SHARES).iloc[:, :m])


def others() -> None:
    race("20 shares of 1990-2022", log_returns("stocks_sp500_20_1990_2022.csv"))
    race("23 euro rates", log_returns("fx_ecb_23_2000_2012.csv"))


def scale() -> None:
    """Run this alone for the memory, which is the whole process's peak."""
    dz.approximate_fsv_filter(log_returns(SHARES), zeros="exact")
    print(f"250 shares, all days: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")
    rng = np.random.default_rng(1)
    seconds = {}
    for m in (250, 2500):
        y = rng.standard_t(9, (2000, 20)) @ rng.normal(0, 0.3, (20, m)) + rng.standard_t(5, (2000, m))
        seconds[m] = timed(lambda y=y: dz.approximate_fsv_filter(y / 100))[1]
    show("CPU seconds for 2,000 days of 2,500 series", seconds[2500], "250 series", seconds[250])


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
    main(scale, shares, others, exact_score, exact_convergence)
