"""Out of sample: log scores beside GARCH, minimum-variance risk beside simple estimators, and two workers."""

import time

import numpy as np
import pandas as pd
from common import main, show, table, timed

import dynzoo as dz

DAYS, TEST = 2000, 500
WALK = {"start": DAYS - TEST, "refit_every": 250, "random_seed": 1, "progressbar": False}


def universes() -> dict[str, pd.DataFrame]:
    rates = dz.load_dataset("ecb").drop(columns="DKK", errors="ignore").dropna()
    return {"20 shares": table("stocks_sp500_20_1990_2022.csv")[-DAYS:], "ECB rates": 1 / rates[-DAYS:]}


def mean_and_error(daily: np.ndarray) -> str:
    """The standard error is from 25 blocks of days, which allows for dependence."""
    blocks = [np.nanmean(block) for block in np.array_split(daily, 25)]
    return f"{np.nanmean(daily):+.4f} ({np.std(blocks, ddof=1) / 5:.4f})"


def scores() -> None:
    from arch import arch_model
    from scipy import stats

    for name, prices in universes().items():
        returns, gaps = 100 * dz.log_returns(prices), {"GARCH": [], "GJR-t": []}
        for first in (DAYS - 1 - TEST, DAYS - 1 - TEST // 2):
            fits = dz.fit_many(
                returns[:first],
                model_options={"errors": "t", "leverage": True},
                chains=1,
                draws=500,
                tune=300,
                random_seed=1,
                progressbar=False,
            )
            rows, ours, peers = slice(first, first + TEST // 2), [], {key: [] for key in gaps}
            for series, y in returns.items():
                ours.append(
                    dz.particle_filter(fits.model(series), fits.idata[series], 2000, random_seed=1)
                    .update(y[rows])
                    .log_density.where(y[rows] != 0)
                )
                for key, extra in (("GARCH", {}), ("GJR-t", {"o": 1, "dist": "t"})):
                    fit = arch_model(y, mean="Zero", rescale=False, **extra).fit(
                        last_obs=first, disp="off", show_warning=False
                    )
                    sd, nu = (
                        np.sqrt(fit.forecast(start=first - 1).variance.to_numpy()[: TEST // 2, 0]),
                        fit.params.get("nu", 1e9),
                    )
                    peers[key].append(stats.t.logpdf(y[rows], nu, scale=sd * np.sqrt(1 - 2 / nu)))
            for key, theirs in peers.items():
                gaps[key] += list(np.nanmean(np.array(ours) - theirs, axis=0))
        print(
            name,
            "log score a day of isv with t errors and leverage, less that of",
            {key: mean_and_error(np.array(gap)) for key, gap in gaps.items()},
            flush=True,
        )


def risk() -> None:
    from sklearn.covariance import ledoit_wolf

    for name, prices in universes().items():
        simple = prices.pct_change().to_numpy()
        decay = 0.98 ** np.arange(499, -1, -1)[:, None]
        estimators = {
            "exponential weighting": lambda x, decay=decay: x.T @ (decay * x),
            "Ledoit-Wolf": lambda x: ledoit_wolf(x)[0],
            "equal weights": lambda x: np.eye(x.shape[1]),
        }
        short = {"model_options": {"factors": 3}, "sample_options": {"draws": 300, "tune": 300}, "window": 1000}
        ours = dz.backtest(prices, "fsv", **short, **WALK).returns.to_numpy()
        print(name, f"fsv: risk {ours.std() * np.sqrt(252):.2%} a year")
        for label, estimate in estimators.items():
            weights = np.array(
                [
                    np.linalg.solve(estimate(simple[t - 500 : t]), np.ones(prices.shape[1]))
                    for t in range(DAYS - TEST, DAYS)
                ]
            )
            theirs = (weights * simple[-TEST:]).sum(axis=1) / weights.sum(axis=1)
            # The ratio of risks less 1, as a mean of daily terms, with the delta method's spread.
            ratio = ours.std() / theirs.std()
            daily = (ours**2 - theirs**2) / (2 * ratio * np.mean(theirs**2))
            gap = mean_and_error(daily - daily.mean() + ratio - 1)
            print(f"  {label}: {theirs.std() * np.sqrt(252):.2%}; relative gap of fsv's risk {gap}", flush=True)


def workers() -> None:
    returns = dz.log_returns(table("stocks_sp500_20_1990_2022.csv")[-2501:])
    dz.fit_many(returns.iloc[:, :1], draws=5, tune=5, progressbar=False)
    one, new, running = (
        timed(lambda k=k: dz.fit_many(returns, workers=k, random_seed=1, progressbar=False), clock=time.perf_counter)[1]
        for k in (1, 2, 2)
    )
    for label, two in (("new", new), ("running", running)):
        show(f"Series of 2,500 days a minute on two {label} workers", 1200 / two, "one, running", 1200 / one)


if __name__ == "__main__":
    main(scores, risk, workers)
