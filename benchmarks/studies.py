"""The papers' portfolio studies, rerun on the nearest data that we have."""

import tempfile

import numpy as np
import pandas as pd
from common import QUIET, main, table

import dynzoo as dz

WALK = {"random_seed": 1, "progressbar": False}


def report(results: dict[str, object]) -> None:
    print(
        pd.DataFrame({name: result.summary() for name, result in results.items()}).T.iloc[:, :5].round(5).to_string(),
        flush=True,
    )


def simpson() -> None:
    """Sections 7.4 and 7.6: fit to 1997-2000, choose long-only weights by exponential utility, and hold them."""
    prices = table("stocks_six_1997_2001.csv")
    y = np.log(prices.loc[:"2000"])
    levels = {"of": "log prices", "last": y.iloc[-1]}
    models = {
        "locally_constant": (dz.locally_constant(y), levels, [10, 20, 50]),
        "locally_linear": (dz.locally_linear(y), levels, [10, 50]),
        "fsv": (dz.fsv(y.diff()[1:], mean=None), {}, [10, 50]),
        "dlm_fsv": (dz.dlm_fsv(y), levels, [20]),
    }
    for name, (model, units, horizons) in models.items():
        idata = dz.sample(model, 300, tune=200, chains=2, cores=1, random_seed=1, **QUIET)
        for horizon in horizons:
            futures = (dz.forecast(model, idata, horizon, random_seed=k) for k in range(30))
            draws = pd.concat(dz.portfolio.simple_returns(future, **units) for future in futures)
            came = prices.iloc[len(y) + horizon - 1] / prices.iloc[len(y) - 1] - 1
            print(f"{name}, {horizon} days. Equal weights returned {came.mean():.1%}.")
            print("  0.1% quantiles of the log returns:", np.log1p(draws.quantile(0.001)).round(2).to_dict())
            for aversion in (2, 20):
                weights = dz.portfolio.expected_utility(draws, aversion, long_only=True)
                print(f"  Aversion {aversion}: {weights.round(2).to_dict()} returned {weights @ came:.1%}", flush=True)


def aguilar_west() -> None:
    """Sections 4 and 5.4: fit to January 1992 - October 1995, then aim at 0.016% a day."""
    prices = table("fx_west_usd_1986_1996.csv").loc["1992":, ["DEM", "GBP", "JPY", "FRF", "CAD", "ESP"]]
    y = dz.log_returns(prices.loc[:"1995-10"])
    idata = dz.sample(dz.dynamic_factor(y, 3), cores=1, random_seed=1, **QUIET)
    print(dz.diagnose(idata).table.filter(regex=r"^(loadings|factor_phi)\[", axis=0)[["mean", "sd", "r_hat"]].round(3))
    best = dz.variance_discounting(y).discount_likelihood(np.arange(0.9, 1, 0.002)).idxmax()
    print(f"Best discount: {best:.3f}")
    mean, results = idata.posterior["mean"].mean(("chain", "draw")).to_pandas(), {}
    models = {"dynamic_factor": {"factors": 3}, "variance_discounting": {"delta": best}}
    for model, options in models.items():
        for label, budget in (("sum to 1", True), ("free", False)):
            # As in the paper, both models take the expected returns from the first fit.
            def rule(outlook: object, budget: bool = budget) -> pd.Series:
                return dz.portfolio.target_return(mean, outlook.cov, 0.00016, sum_to_one=budget)

            settings = {
                "start": len(y) + 1,
                "refit_every": 10**6,
                "model_options": options,
                "sample_options": {"draws": 400, "tune": 400},
            }
            results[f"{model}, {label}"] = dz.backtest(prices, model, rule, **settings, **WALK)
    report(
        results
        | {"equal weights": dz.backtest(prices, "variance_discounting", "equal_weights", start=len(y) + 1, **WALK)}
    )


def zhao() -> None:
    """Section 4.5.5: train on 1,489 days of log prices, then aim at 0.1% a day under three rules."""
    prices = table("fx_markets_13_1999_2018.csv").loc["2000-08":"2011"]

    def long_only(outlook: object) -> pd.Series:
        target = np.clip(0.001, *outlook.mean.quantile([0.001, 0.999]))
        return dz.portfolio.target_return(outlook.mean, outlook.cov, target, long_only=True)

    rules = {
        "target": ("target_return", {"target": 0.001}),
        "long only": (long_only, {}),
        "neutral": ("target_return", {"target": 0.001, "neutral_to": "SP500"}),
    }
    settings = {
        "start": 1489,
        "refit_every": 10**6,
        "data": "log prices",
        "draws": 100,
        "model_options": {"lags": [1, 2], "alpha": 0.98, "threshold": 0.001},
    }
    with tempfile.TemporaryDirectory() as folder:  # The rules share one set of forecasts.
        report(
            {
                name: dz.backtest(
                    prices, "mdm_average", rule, rule_options=options, checkpoint=folder, **settings, **WALK
                )
                for name, (rule, options) in rules.items()
            }
        )


if __name__ == "__main__":
    main(simpson, aguilar_west, zhao)
