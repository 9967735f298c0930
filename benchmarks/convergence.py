"""Default runs of models with several factors or shared priors: the worst R-hat and ESS, and the CPU seconds.

`python benchmarks/convergence.py etfs` runs one case. DYNZOO_SEEDS says on how many seeds, by default one.
"""

import os
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from common import QUIET, main, table, timed

import dynzoo as dz
from dynzoo.diagnostics.convergence import summarise

SEEDS = range(1, 1 + int(os.environ.get("DYNZOO_SEEDS", 1)))

HEAVY = {"errors": "t", "leverage": True, "common_volatility": True}


def run(title: str, model: pm.Model, **keywords: Any) -> None:
    dz.sample(model, 5, tune=5, chains=1, **QUIET | keywords)
    for seed in SEEDS:
        idata, seconds = timed(lambda seed=seed: dz.sample(model, cores=1, random_seed=seed, **QUIET | keywords))
        every = dz.diagnose(idata).table
        words = f"all entries {every['r_hat'].max():.3f} ({every['r_hat'].idxmax()}), {every['ess_bulk'].min():.0f}"
        parameters = every[~every.index.str.contains(r"\d{4}-\d\d")]  # The entries of paths have dates.
        words += f"; parameters {parameters['r_hat'].max():.3f}, {parameters['ess_bulk'].min():.0f}"
        if "loadings" in model.named_vars:
            draws = dz.covariance(model, idata).values
            draws = draws[(..., *np.triu_indices(draws.shape[-1]))]
            own = summarise(draws, list(range(draws.shape[-1])))
            words += f"; covariances {own['r_hat'].max():.3f}, {own['ess_bulk'].min():.0f}"
        diverged = int(idata.sample_stats["diverging"].sum()) if "diverging" in idata.sample_stats else 0
        print(f"{title}, seed {seed}: {words}; {diverged} divergences; {seconds:.0f} s", flush=True)


def shares(first: int, count: int, days: int = 1000) -> pd.DataFrame:
    return dz.log_returns(table("stocks_us_250_2007_2024.csv.gz").iloc[-days - 1 :, first : first + count])


def currencies() -> pd.DataFrame:
    prices = table("fx_west_usd_1986_1996.csv").loc["1992":"1995-10", ["DEM", "GBP", "JPY", "FRF", "CAD", "ESP"]]
    return dz.log_returns(prices)


def funds() -> pd.DataFrame:
    return dz.log_returns(table("etfs_multi_asset_18_2008_2023.csv.gz"))[-1000:]


def aguilar_west() -> None:
    run("Aguilar and West's study", dz.dynamic_factor(currencies(), 3))


def etfs() -> None:
    run("18 ETFs, four factors", dz.fsv(funds(), 4))


def twelve_shares() -> None:
    for first in (0, 12, 24):
        run(f"Shares {first + 1} to {first + 12}, three factors", dz.fsv(shares(first, 12), 3))


def heavy_tails() -> None:
    run("20 shares, three factors", dz.fsv(shares(0, 20), 3))
    run("The same with t errors, leverage and a common volatility", dz.fsv(shares(0, 20), 3, **HEAVY))
    run("20 other shares, one factor", dz.fsv(shares(20, 20)))
    run("The same with all three options", dz.fsv(shares(20, 20), **HEAVY))


def euro_rates() -> None:
    for factors in (1, 2, 3, 4):
        run(f"23 euro rates, factors={factors}", dz.fsv(dz.log_returns(table("fx_ecb_23_2000_2012.csv")), factors))


def pooled_model() -> pm.Model:
    y = shares(0, 8)
    with pm.Model(coords={"series": y.columns}) as model:
        persistence = pm.Normal(
            "persistence", pm.Normal("usual_persistence", 2, 1), pm.Gamma("spread", 2, 5), dims="series"
        )
        sigma = pm.LogNormal("sigma", pm.Normal("usual_sigma", -1.5, 1), pm.Gamma("sigma_spread", 2, 5), dims="series")
        dz.isv(y, phi=pm.math.tanh(persistence), sigma=sigma)
    return model


def drifting_model(prior: str) -> pm.Model:
    data = table("macro_us_3_1953_2015.csv")
    X = data.shift().dropna().assign(constant=1.0)
    with pm.Model() as model:
        if prior == "horseshoe":
            W = (pm.HalfCauchy("overall", 0.05) * pm.HalfCauchy("local", 1, shape=4)) ** 2
        else:  # Bitto and Fruehwirth-Schnatter (2019)
            local = pm.Gamma("local", 0.1, 0.1 * pm.Gamma("overall", 2, 0.01) / 2, shape=4)
            W = pm.Gamma("W", 0.5, 0.5 / local)
        dz.dlm(data["inflation"][1:], F=X, W=W)
    return model


def joined_priors() -> None:
    run("isv on eight shares, with phi and sigma pooled", pooled_model())
    for prior in ("horseshoe", "double gamma"):
        run(f"A drifting regression under a {prior}", drifting_model(prior))


def levels() -> None:
    run("locally_constant, 20 shares, 1990-2022", dz.locally_constant(np.log(table("stocks_sp500_20_1990_2022.csv"))))


def combined() -> None:
    y = np.log(table("stocks_six_1997_2001.csv").loc[:"2000"])
    run("dlm_isv, six shares", dz.dlm_isv(y))
    run("dlm_fsv, six shares", dz.dlm_fsv(y))
    y = np.log(table("fx_west_usd_1986_1996.csv").iloc[-500:, :6])
    run("dlm_isv, six dollar rates", dz.dlm_isv(y))
    run("dlm_fsv, six dollar rates", dz.dlm_fsv(y))


if __name__ == "__main__":
    main(aguilar_west, etfs, twelve_shares, heavy_tails, euro_rates, joined_priors, levels, combined)
