"""Factor stochastic volatility beside R's factorstochvol, its scaling, and the combined model's convergence."""

import resource
import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from common import QUIET, columns, main, one_chain, percent_returns, run_r, show, table, timed, worst_ess

import dynzoo as dz
from dynzoo.diagnostics.convergence import summarise
from dynzoo.models.factor.loadings import column_signs

RATES = "fx_ecb_23_2000_2012.csv"


def like_factorstochvol(y: pd.DataFrame, k: int) -> pm.Model:
    m = y.shape[1]
    with pm.Model() as model:
        phis = {key: 2 * pm.Beta(f"{key}_unit", 10, 3, shape=size) - 1 for key, size in (("phi", m), ("factor_phi", k))}
        dz.fsv(
            y,
            k,
            loadings=pm.Normal("free", 0, 1, shape=m * k - k * (k - 1) // 2),
            mu=pm.Normal("mu", 0, 10, shape=m),
            **phis,
        )
    return model


def fsvsample(k: int, draws: int, *more: str) -> str:
    return f"""fsvsample(y, factors = {k}, draws = {draws}, burnin = {draws // 10}, restrict = 'upper',
        priorfacloadtype = 'normal', priorfacload = 1, priormu = c(0, 10), priorphiidi = c(10, 3),
        priorphifac = c(10, 3), runningstore = 0, signident = FALSE, {", ".join([*more, "quiet = TRUE"])})"""


class Run(NamedTuple):
    """One chain's (draw, entry) of the loadings, of the volatility parameters and of the last day's covariances."""

    groups: list[np.ndarray]
    seconds: float


def our_run(y: pd.DataFrame, k: int, draws: int, seed: int) -> Run:
    model = like_factorstochvol(y, k)
    idata, seconds = one_chain(model, draws, draws // 10, seed, path_memory=2**27)
    posterior = idata.posterior
    parameters = columns(*(posterior[name] for name in ("mu", "phi", "sigma", "factor_phi", "factor_sigma")))
    return Run([columns(posterior["loadings"]), parameters, columns(dz.covariance(model, idata))], seconds)


def their_run(y: pd.DataFrame, k: int, draws: int, seed: int) -> Run | None:
    """The same of factorstochvol, where it is installed."""
    m = y.shape[1]
    flat = ", ".join(f"t(matrix({x}, ncol = {draws}))" for x in ("fit$facload", "fit$para", "covmat(fit, 'last')"))
    if not (peer := run_r("factorstochvol", y, fsvsample(k, draws), f"cbind({flat})", seed)):
        return None
    loadings, parameters, covariances = np.split(peer[0], [m * k, m * k + 3 * (m + k)], axis=1)
    loadings = loadings.reshape(draws, k, m).swapaxes(1, 2)
    aligned = (loadings * column_signs(loadings)[:, None]).reshape(draws, -1)
    return Run([aligned, parameters, covariances], peer[1])


def speeds(runs: list[Run], group: int) -> np.ndarray:
    return np.array([worst_ess(run.groups[group]) / run.seconds for run in runs] or [np.nan])


def together(runs: list[Run]) -> tuple[float, float]:
    """The covariances' worst ESS a second and R-hat, with the runs as the chains of one fit. That shows their modes."""
    draws = np.array([run.groups[-1] for run in runs])
    summary = summarise(draws, list(range(draws.shape[-1])))
    return summary["ess_bulk"].min() / sum(run.seconds for run in runs), summary["r_hat"].max()


def beside_factorstochvol(label: str, y: pd.DataFrame, k: int, draws: int, seeds: int = 1) -> None:
    """The medians over the seeds, then every run, and then all the runs together."""
    ours, theirs = [], []
    for seed in range(1, seeds + 1):
        ours.append(our_run(y, k, draws, seed))
        theirs += filter(None, [their_run(y, k, draws, seed)])
    for group, what in enumerate(("loadings", "volatility parameters", "covariances")):
        our_speeds, their_speeds = speeds(ours, group), speeds(theirs, group)
        show(f"{label}, {what}", np.median(our_speeds), "factorstochvol", np.median(their_speeds))
        print(f"  By seed: {our_speeds.round(2)} and {their_speeds.round(2)}", flush=True)
    if len(theirs) > 1:
        (our_speed, our_r_hat), (their_speed, their_r_hat) = together(ours), together(theirs)
        show(f"{label}, covariances of all chains together", our_speed, "factorstochvol", their_speed)
        print(f"  R-hat: {our_r_hat:.3f} and {their_r_hat:.3f}", flush=True)


def first() -> None:
    beside_factorstochvol(
        "First set", percent_returns(table(RATES)[["USD", "PLN", "JPY", "NOK", "SEK", "NZD"]])[-1000:], 2, 10_000
    )


def second_set() -> pd.DataFrame:
    return percent_returns(table(RATES)[["AUD", "CAD", "CHF", "CZK", "DKK", "GBP"]])[-1000:]


def second() -> None:
    """This posterior has two modes, so the figures vary with the seed."""
    beside_factorstochvol("Second set", second_set(), 2, 10_000, 5)


def pegs() -> None:
    """Three more sets of six, in which two currencies are twins or one is a factor's."""
    for names in ("USD HKD JPY GBP CHF DKK", "USD HKD SGD MYR THB PHP", "AUD NZD CAD DKK NOK SEK"):
        beside_factorstochvol(names, percent_returns(table(RATES)[names.split()])[-1000:], 2, 10_000, 5)


def modes() -> None:
    """The share of the second set's lesser mode, and factorstochvol's covariances from two starts against ours."""
    y, draws = second_set(), 10_000
    idata = one_chain(model := like_factorstochvol(y, 2), draws, 1000, path_memory=2**27)[0]
    ours, smooth = columns(dz.covariance(model, idata)), idata.posterior["sigma"].values[0, :, 2] < 0.7
    print(f"The franc's own volatility is smooth in {smooth.mean():.1%} of our draws ({np.diff(smooth).sum()} changes)")
    stored = idata.posterior_paths["draw"].values
    last, paths = (x.sel(chain=0, draw=stored[~smooth[stored]][-1]) for x in (idata.posterior, idata.posterior_paths))
    h, loadings = np.hstack([paths["h"], paths["factor_h"]]), last["loadings"].values
    precisions = np.exp(-h)
    weighted = loadings.T * precisions[:, None, :6]
    factors = np.linalg.solve(weighted @ loadings + precisions[:, 6:, None] * np.eye(2), weighted @ y.values[..., None])
    start = {
        "startpara": [np.r_[last["mu"], 0, 0], *(np.r_[last[x], last[f"factor_{x}"]] for x in ("phi", "sigma"))],
        "startlogvar": h,
        "startfacload": loadings,
        "startfac": factors[..., 0].T,
    }
    given = [f"{key} = matrix(scan(text = '{in_lines(x)}', quiet = TRUE), {len(x)})" for key, x in start.items()]
    given.append(f"startlogvar0 = c({', '.join(map(str, h[0]))})")
    kept = f"cbind(fit$para[3, 3, ], t(matrix(covmat(fit, 'last'), ncol = {draws})))"
    for label, more in (("its own start", []), ("one of our draws", given)):
        if peer := run_r("factorstochvol", y, fsvsample(2, draws, *more), kept):
            sigma, theirs = peer[0][:, 0], peer[0][:, 1:]
            distance = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
            print(
                f"factorstochvol from {label}: smooth in {np.mean(sigma < 0.7):.1%}; "
                f"covariances within {distance.max():.2f} posterior standard deviations of ours"
            )


def in_lines(matrix: Any) -> str:
    return "\n".join(map(str, np.ravel(matrix, order="F")))


def whole() -> None:
    beside_factorstochvol("All 23", percent_returns(table(RATES)), 4, 3000, 5)


def simulated(n: int, m: int, k: int) -> pm.Model:
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((n, m + k)) * np.exp(0.5 * np.sin(np.arange(n)[:, None] / rng.uniform(20, 80, m + k)))
    return dz.fsv(errors[:, :m] + errors[:, m:] @ rng.standard_normal((k, m)), k)


def scaling() -> None:
    small, long, wide = (
        one_chain(simulated(n, m, 3), 1, 100)[0].posterior.attrs["sampling_time"]
        for n, m in ((1000, 10), (10_000, 10), (1000, 100))
    )
    show("Seconds for 100 sweeps of ten times the days", long, "1,000 days of 10 series", small)
    show("Seconds for 100 sweeps of ten times the series", wide, "1,000 days of 10 series", small)


def memory() -> None:
    seconds = timed(lambda: dz.sample(simulated(2500, 100, 5), tune=100, **QUIET), clock=time.perf_counter)[1]
    peaks = [resource.getrusage(who).ru_maxrss / 2**20 for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    print(
        f"100 series, 2,500 days, 5 factors, default storage: {seconds:.0f} s; "
        f"{peaks[0]:.2f} GiB, and {peaks[1]:.2f} GiB in a chain's process"
    )


def thesis_example(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Simpson's section 5.3, and the true covariance on its last day."""
    rng, beta, h = np.random.default_rng(seed), np.array([1, 0.5, 0.33, 0.25]), np.zeros((1000, 5))
    for t in range(1, 1000):
        h[t] = [0.7, 0.7, 0.7, 0.7, 0.8] * h[t - 1] + np.sqrt([0.02, 0.02, 0.02, 0.02, 0.01]) * rng.standard_normal(5)
    variance = np.exp(h + np.array([0, 1, 2, 3, 0]))
    errors, level = (
        np.sqrt(variance) * rng.standard_normal((1000, 5)),
        np.sqrt(0.001) * rng.standard_normal((1000, 4)).cumsum(axis=0),
    )
    return level + errors[:, :4] + errors[:, 4:] * beta, np.outer(beta, beta) * variance[-1, 4] + np.diag(
        variance[-1, :4]
    )


def converges(label: str, y: object) -> None:
    model = dz.dlm_fsv(y)
    idata, seconds = timed(lambda: dz.sample(model, random_seed=1, **QUIET), clock=time.perf_counter)
    whole = dz.diagnose(idata).table
    tables = {
        "W": whole.filter(regex=r"^W\[", axis=0),
        "covariances": dz.diagnose(dz.covariance(model, idata).to_dataset()).table,
        "all": whole,
    }
    print(
        label,
        f"{seconds:.0f} s;",
        *(f"{k}: R-hat {t['r_hat'].max():.4f}, ESS {t['ess_bulk'].min():.0f};" for k, t in tables.items()),
        flush=True,
    )


def combined_simulated() -> None:
    converges("Simulated:", thesis_example(0)[0])


def combined_shares() -> None:
    converges("Six shares:", np.log(table("stocks_six_1997_2001.csv").loc[:"2000"]))


def coverage() -> None:
    inside = []
    for seed in range(12):
        y, truth = thesis_example(seed)
        idata = dz.sample(model := dz.dlm_fsv(y), 400, tune=300, chains=1, random_seed=seed, **QUIET)
        for draws, value in ((idata.posterior["W"], 0.001 * np.eye(4)), (dz.covariance(model, idata), truth)):
            low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
            inside.append(((low < value) & (value < high))[np.tril_indices(4)])
    print(
        f"90% intervals over 12 data sets hold W {np.mean(inside[::2]):.0%} and "
        f"the covariances {np.mean(inside[1::2]):.0%} of the time"
    )


def threads() -> None:
    """The medians of five runs each, taken in turns."""
    model = dz.fsv(percent_returns(table("stocks_us_250_2007_2024.csv.gz").iloc[-1001:, :100]), 3)
    fits = [one_chain(model, 600, 200, cores=cores, path_memory=0)[0] for cores in (2, 1) * 5]
    speeds = [800 / idata.posterior.attrs["sampling_time"] for idata in fits]
    two, one = np.median(np.reshape(speeds, (-1, 2)), axis=0)
    show("Draws a second of 100 shares on two threads", two, "one", one)


def diagonal() -> None:
    """`dlm_fsv` with independent levels. Tuning makes one sweep a draw, so its time is that of the sweeps."""

    def seconds(m: int) -> float:
        rng = np.random.default_rng(0)
        level = 0.3 * rng.standard_normal((1000, m)).cumsum(axis=0)
        with pm.Model() as model:
            y = level + rng.standard_normal((1000, 1)) + rng.standard_normal((1000, m))
            dz.dlm_fsv(y, W=pm.HalfNormal("W", shape=m))
        return one_chain(model, 1, 300)[0].posterior.attrs["sampling_time"]

    show("Seconds for 300 sweeps of 30 series", seconds(30), "10 series", seconds(10))


def wide() -> None:
    model = dz.fsv(percent_returns(table("stocks_us_250_2007_2024.csv.gz").iloc[-1001:, :100]), 3)
    idata, seconds = one_chain(model, 1200, 400, path_memory=0)
    matrices = dz.covariance(model, idata).values[0]
    print(f"100 shares: {worst_ess(matrices[:, *np.triu_indices(100)]) / seconds:.3g} ESS a second of the covariances")


if __name__ == "__main__":
    main(
        wide,
        first,
        second,
        pegs,
        modes,
        whole,
        scaling,
        memory,
        combined_simulated,
        combined_shares,
        coverage,
        threads,
        diagonal,
    )
