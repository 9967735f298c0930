"""Zhao's bank beside pybats, the search on 100 series, and out-of-sample coverage."""

import resource
import time

import numpy as np
import pandas as pd
from common import main, show, table, timed

import dynzoo as dz

TRAINING = 1489


def log_prices() -> pd.DataFrame:
    return np.log(table("fx_markets_13_1999_2018.csv").loc["2000-08":"2011"])


def bank() -> None:
    y = log_prices()[:TRAINING]
    dz.mdm_average(y.iloc[:20, :3], 1)
    result, seconds = timed(lambda: dz.mdm_average(y, 1, workers=1))
    rate = result.models * len(y) / seconds
    print(
        f"{result.models:,} models in {seconds:.1f} CPU s; "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"
    )
    one, two = (timed(lambda k=k: dz.mdm_average(y, 1, workers=k), 2, time.perf_counter)[1] for k in (1, 2))
    show("Banks a minute on two threads", 60 / two, "one", 60 / one)
    from pybats.dglm import dlm

    peer = dlm(a0=np.zeros(7), R0=np.eye(7), nregn=6, ntrend=1, deltrend=0.99, delregn=0.99, delVar=0.98)
    spent = timed(lambda: [peer.update(y=row[0], X=row[1:7]) for row in y.diff().dropna().to_numpy()], 3)[1]
    show("Updates per CPU second", rate, "pybats", (len(y) - 1) / spent)


def search() -> None:
    y = pd.DataFrame(np.random.default_rng(0).standard_normal((TRAINING, 100)))
    for j in range(90, -1, -1):
        y[j] += 0.5 * y[j + 1] - 0.4 * y[j + 9]
    found, seconds = timed(lambda: dz.mdm_search(y, rho=0.02, iterations=20, random_seed=1), clock=time.perf_counter)
    right = sum(set(found.best["parents"][j]) == ({j + 1, j + 9} if j <= 90 else set()) for j in range(100))
    print(f"100 series: {found.scored:,} models in {seconds:.0f} s; {right} parent sets exactly right")


def coverage() -> None:
    y = log_prices()
    average, inside = dz.mdm_average(y[:TRAINING], [1, 2], alpha=[0.98, 0.99, 1.0], threshold=0.001), []
    print(f"{average.models} models kept; alpha:", average.alpha_probabilities.iloc[-1].round(3).to_dict())
    for t in range(TRAINING, len(y) - 4):
        low, high = np.quantile(
            average.forecast(5, 500, random_seed=t)["y"].values[0][:, [0, 4]], [0.05, 0.95], axis=0, method="weibull"
        )
        inside.append((low < y.iloc[[t, t + 4]].to_numpy()) & (y.iloc[[t, t + 4]].to_numpy() < high))
        average.update(y[t : t + 1])
    for days, shares in zip((1, 5), np.mean(inside, axis=0)):
        print(
            f"90% intervals {days} days ahead, over {len(inside)} days: {shares.mean():.1%}, "
            f"from {shares.min():.1%} to {shares.max():.1%} by series"
        )


if __name__ == "__main__":
    main(bank, search, coverage)
