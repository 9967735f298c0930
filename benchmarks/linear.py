"""Dynamic linear models beside statsmodels and pymc-extras, their scaling, and the six shares.

`nile` needs pymc-extras, which needs an environment of its own with Python 3.12 or later.
"""

import time
import tracemalloc

import numpy as np
import pymc as pm
from common import QUIET, columns, main, one_chain, show, table, timed, worst_ess

import dynzoo as dz


def shares() -> object:
    return np.log(table("stocks_six_1997_2001.csv").loc[:"2000"])


def path() -> None:
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    y = shares()
    W, V = y.diff().cov().to_numpy(), 1e-5 * np.eye(6)
    peer = MLEModel(
        y.to_numpy(), 6, design=np.eye(6), transition=np.eye(6), selection=np.eye(6), obs_cov=V, state_cov=W
    )
    peer.ssm.initialize_known(np.zeros(6), 10 * np.eye(6) + W)
    theirs = min(timed(peer.simulation_smoother(method=method).simulate, 30)[1] for method in ("kfs", "cfa"))
    step = dz.samplers.LinearStep(model=(model := dz.locally_constant(y, V=V, W=W, m0=0, C0=10)))
    point = model.initial_point()
    show("Paths a second, filtering included", 1 / timed(lambda: step.step(point), 30)[1], "statsmodels", 1 / theirs)


def nile() -> None:
    from pymc_extras.statespace import structural

    y = dz.load_dataset("nile").iloc[:, 0].reset_index(drop=True)
    with pm.Model() as model:
        dz.locally_constant(y, V=pm.HalfNormal("v", 300) ** 2, W=pm.HalfNormal("w", 300) ** 2, m0=0, C0=1e7)
    idata, seconds = one_chain(model, 2000, 1000)
    ours = worst_ess(columns(idata.posterior["v"], idata.posterior["w"])) / seconds
    level = getattr(structural, "LevelTrend", None) or structural.LevelTrendComponent
    peer = (level(order=1, innovations_order=1, name="level") + structural.MeasurementError("error")).build(
        verbose=False
    )
    with pm.Model(coords=peer.coords):
        pm.Data("initial_level", np.zeros(1))
        pm.Data("P0", np.full((1, 1), 1e7))
        pm.HalfNormal("sigma_level", 300, shape=1)
        pm.HalfNormal("sigma_error", 300)
        peer.build_statespace_graph(y.to_frame())
        posterior = pm.sample(2000, tune=1000, chains=1, random_seed=1, **QUIET).posterior
    theirs = worst_ess(columns(posterior["sigma_level"], posterior["sigma_error"])) / posterior.attrs["sampling_time"]
    show("Nile, worst ESS a second", ours, "pymc-extras, compiling excluded", theirs)


def scaling() -> None:
    def work(n: int) -> tuple[float, int]:
        y = np.random.default_rng(0).standard_normal((n, 6))
        y[::7, 0] = np.nan  # Gaps keep the filter from settling.
        seconds = timed(lambda: dz.kalman_filter(y, V=1, W=1).sample(), 3)[1]
        tracemalloc.start()
        dz.kalman_filter(y, V=1, W=1).sample()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return seconds, peak

    for what, long, short in zip(("Seconds", "Bytes"), work(100_000), work(10_000)):
        show(f"{what} for 100,000 days", long, "10,000", short)


def converges(builder: object) -> None:
    idata, seconds = timed(lambda: dz.sample(builder(shares()), random_seed=1, **QUIET), clock=time.perf_counter)
    found = dz.diagnose(idata).table.filter(regex=r"^[VW]\[", axis=0)
    print(
        f"{builder.__name__}: {seconds:.0f} s, R-hat {found['r_hat'].max():.4f}, "
        f"bulk ESS {found['ess_bulk'].min():.0f}",
        flush=True,
    )


def constant() -> None:
    converges(dz.locally_constant)


def trend() -> None:
    converges(dz.locally_linear)


if __name__ == "__main__":
    main(path, scaling, constant, trend, nile)
