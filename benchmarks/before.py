"""This checkout beside the release 3058f48, which DYNZOO_BEFORE names: a folder made by `pip install --target`.

Each measurement is a process of its own, which runs one function of this file under either version.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import QUIET, columns, main, one_chain, percent_returns, show, table, timed, worst_ess

import dynzoo as dz

FIRST_FIT = """
import dynzoo as dz
returns = dz.log_returns(dz.load_dataset("ecb")[["USD", "JPY", "GBP", "AUD"]].iloc[-501:])
dz.sample(dz.{}(returns), random_seed=1, progressbar=False, compute_convergence_checks=False)
"""
"""A whole program, which imports only what a user's would."""


def figure(call: str, path: dict[str, str], cold: bool) -> float:
    """`call` returns it. With `cold` that is a program, caches are empty, and the figure is its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"} if cold else {}
        command = [sys.executable, "-c", call if cold else f"from before import *; print({call})"]
        started = time.perf_counter()
        done = subprocess.run(
            command, cwd=os.path.dirname(__file__), env=os.environ | path | caches, stdout=subprocess.PIPE, check=True
        )
        return time.perf_counter() - started if cold else float(done.stdout)


def both(title: str, call: str, cold: bool = False, repeats: int = 1) -> None:
    """The versions take turns, and each gets its median."""
    if "DYNZOO_BEFORE" not in os.environ:
        raise SystemExit("Set DYNZOO_BEFORE to a folder that holds the earlier release.")
    paths = ({}, {"PYTHONPATH": os.environ["DYNZOO_BEFORE"]})
    now, before = np.median([[figure(call, path, cold) for path in paths] for _ in range(repeats)], axis=0)
    show(title, now, "the earlier release", before)


def seconds_on_shares(builder: str) -> float:
    """With default settings, after compiling. The worst R-hat and ESS go to standard error."""
    model = getattr(dz, builder)(np.log(table("stocks_six_1997_2001.csv").loc[:"2000"]))
    dz.sample(model, 5, tune=5, chains=1, **QUIET)
    idata, seconds = timed(lambda: dz.sample(model, random_seed=1, **QUIET), clock=time.perf_counter)
    found = dz.diagnose(idata).table
    print(f"  R-hat {found['r_hat'].max():.3f}, ESS {found['ess_bulk'].min():.0f}", file=sys.stderr)
    return seconds


def volatility_speed() -> float:
    idata, seconds = one_chain(dz.isv(percent_returns(table("fx_ecb_23_2000_2012.csv")["USD"])), 10_000, 1000)
    return worst_ess(columns(*(idata.posterior[name] for name in ("mu", "phi", "sigma")))) / seconds


def covariance_speed(file: str, names: list[str] | slice, factors: int, draws: int) -> float:
    """Of the last day's slowest covariance."""
    prices = table(file).iloc[-1001:]
    model = dz.fsv(percent_returns(prices[names] if isinstance(names, list) else prices.iloc[:, names]), factors)
    idata, seconds = one_chain(model, draws, draws // 3, path_memory=0)
    matrices = dz.covariance(model, idata).values[0]
    return worst_ess(matrices[:, *np.triu_indices(matrices.shape[1])]) / seconds


def first_use() -> None:
    for builder, repeats in (("isv", 3), ("fsv", 1)):
        both(f"Seconds for a first {builder}", FIRST_FIT.format(builder), cold=True, repeats=repeats)


def linear() -> None:
    both("Seconds for locally_linear", "seconds_on_shares('locally_linear')")


def combined() -> None:
    both("Seconds for dlm_fsv", "seconds_on_shares('dlm_fsv')")


def volatility() -> None:
    both("isv, worst ESS a second", "volatility_speed()")


def factors() -> None:
    pegged = ["AUD", "CAD", "CHF", "CZK", "DKK", "GBP"]
    both("A peg, covariances' ESS a second", f"covariance_speed('fx_ecb_23_2000_2012.csv', {pegged}, 2, 3000)")
    both("100 shares, the same", "covariance_speed('stocks_us_250_2007_2024.csv.gz', slice(100), 3, 1200)")


if __name__ == "__main__":
    main(first_use, linear, combined, volatility, factors)
