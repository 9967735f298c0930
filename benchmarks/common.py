"""What the benchmarks share: data, timing, effective sample sizes, and calls to R.

Third-party data are read from the folder in DYNZOO_DATA, by default `../shared/data`.
"""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import dynzoo as dz

DATA = Path(os.environ.get("DYNZOO_DATA", Path(__file__).parents[2] / "shared" / "data"))
QUIET = {"progressbar": False, "compute_convergence_checks": False}
warnings.simplefilter("ignore", UserWarning)
logging.disable(logging.WARNING)
threadpool_limits(1)


def table(name: str) -> pd.DataFrame:
    if not (DATA / name).exists():
        raise SystemExit(f"{name} is not in {DATA}. Set DYNZOO_DATA.")
    return pd.read_csv(DATA / name, index_col=0, parse_dates=True)


def percent_returns(prices: Any) -> Any:
    returns = 100 * dz.log_returns(prices)
    return returns - returns.mean()


def timed(
    function: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.process_time
) -> tuple[Any, float]:
    """The result, and the least CPU time of so many calls."""
    seconds = []
    for _ in range(repeats):
        start, result = clock(), function()
        seconds.append(clock() - start)
    return result, min(seconds)


def one_chain(model: Any, draws: int, tune: int, seed: int = 1, **keywords: Any) -> tuple[Any, float]:
    """Through `dz.sample`, after a short run that fills the compilers' caches."""
    keywords = {"cores": 1} | keywords
    dz.sample(model, 5, tune=5, chains=1, **QUIET | keywords)
    return timed(lambda: dz.sample(model, draws, tune=tune, chains=1, random_seed=seed, **QUIET | keywords))


def columns(*arrays: Any) -> np.ndarray:
    """One chain's draws of several variables, as (draw, entry)."""
    return np.hstack([np.reshape(np.asarray(x)[0], (x.shape[1], -1)) for x in arrays])


def worst_ess(draws: np.ndarray) -> float:
    """ArviZ's bulk ESS of the slowest column that moves."""
    draws = draws[:, np.ptp(draws, axis=0) > 0]
    return float(az.ess(xr.Dataset({"x": (("chain", "draw", "entry"), draws[None])}), method="bulk")["x"].min())


def run_r(package: str, y: Any, call: str, draws: str, seed: int = 1) -> tuple[np.ndarray, float] | None:
    """Time `fit <- call` on the matrix `y`, and return the matrix `draws`. None where R or the package is absent."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        return None
    script = f"""library({package}); set.seed({seed}); y <- as.matrix(read.table("y"))
        spent <- system.time(fit <- {call})
        write.table({draws}, "draws", row.names = FALSE, col.names = FALSE); cat(spent[1] + spent[2])"""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y"), y)
        Path(folder, "run.R").write_text(script)
        done = subprocess.run(
            ["Rscript", "run.R"],
            cwd=folder,
            capture_output=True,
            text=True,
            check=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        return np.loadtxt(Path(folder, "draws")), float(done.stdout.split()[-1])


def show(what: str, ours: float, peer: str, theirs: float) -> None:
    print(f"{what}: {ours:.4g}, against {theirs:.4g} for {peer}: {ours / theirs:.3g}x", flush=True)


def main(*cases: Callable[[], None]) -> None:
    """Run the cases named on the command line, or all."""
    for case in cases:
        if case.__name__ in (sys.argv[1:] or [case.__name__]):
            case()
