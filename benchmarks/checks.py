"""How often `dz.check` passes a right model, and names a planted misfit. Each is fitted to simulated data."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
from common import QUIET, main

import dynzoo as dz

DAYS = 1000
VOLATILITY = {"mu": -9.0, "phi": 0.97, "sigma": 0.2}
FACTORS = {"factor_phi": 0.97, "factor_sigma": 0.2}
HEAVY = {"errors": "t", "leverage": True, "common_volatility": True}
Simulation = Callable[[int], np.ndarray]


def drawn(builder: Callable[..., pm.Model], m: int, seed: int, days: int = DAYS, **truth: object) -> np.ndarray:
    placeholder = np.random.default_rng(0).standard_normal((days, m))
    return pm.draw(builder(placeholder, **truth)["y"], random_seed=seed, mode="FAST_COMPILE")


def with_factors(m: int, k: int, seed: int, **truth: object) -> np.ndarray:
    loadings = np.tril(np.random.default_rng(seed).normal([1.0, 0.0, 0.0][:k], 0.6, (m, k))) / 100
    return drawn(dz.fsv, m, seed, factors=k, loadings=loadings, **VOLATILITY, **FACTORS, **truth)


def level(m: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return rng.standard_normal((DAYS, m)).cumsum(axis=0) + rng.standard_normal((DAYS, m))


def trial(title: str, simulate: Simulation, builder: Callable[..., pm.Model], runs: int) -> None:
    results = []
    for seed in range(runs):
        model = builder(simulate(seed))
        idata = dz.sample(model, 60, tune=150, chains=1, path_memory=0, random_seed=seed, **QUIET)
        results.append(dz.check(model, idata, random_seed=seed))
    failed = Counter(name for result in results for name in result.failed)
    print(f"{title}: {sum(result.passed for result in results)} of {runs} pass. Failed: {dict(failed)}", flush=True)


def right() -> None:
    trial("isv", partial(drawn, dz.isv, 1, **VOLATILITY), dz.isv, 60)
    options = {"errors": "t", "leverage": True}
    simulate = partial(drawn, dz.isv, 1, nu=6.0, rho=-0.5, **VOLATILITY, **options)
    trial("isv, t errors and leverage", simulate, partial(dz.isv, **options), 40)
    trial("locally_constant, 2 series", partial(level, 2), dz.locally_constant, 20)
    trial("fsv, 5 series", partial(with_factors, 5, 1), dz.fsv, 20)


def many() -> None:
    trial("isv, 30 series", partial(drawn, dz.isv, 30, **VOLATILITY), dz.isv, 24)
    trial("fsv, 30 series and 2 factors", partial(with_factors, 30, 2), partial(dz.fsv, factors=2), 24)
    truth = {
        "nu": 6.0,
        "factor_nu": 8.0,
        "factor_rho": -0.4,
        "common_phi": 0.95,
        "common_sigma": 0.1,
        "daily_sigma": 0.3,
    }
    trial(
        "fsv with all options, 10 series", partial(with_factors, 10, 1, **truth, **HEAVY), partial(dz.fsv, **HEAVY), 24
    )


def planted() -> None:
    returns = partial(drawn, dz.isv, 1, days=2000, **VOLATILITY)

    def with_trend(seed: int) -> np.ndarray:
        return level(1, seed) + np.random.default_rng([seed, 1]).normal(0, 0.1, (DAYS, 1)).cumsum(0).cumsum(0)

    trial("A mean", lambda seed: returns(seed) + 0.002, dz.isv, 10)
    trial("t errors", partial(returns, errors="t", nu=4.0), dz.isv, 10)
    trial(
        "t steps of a level",
        lambda seed: np.random.default_rng(seed).standard_t(4, DAYS).cumsum(),
        dz.locally_constant,
        10,
    )
    trial("Leverage", partial(returns, leverage=True, rho=-0.7), dz.isv, 10)
    trial("Changing volatility", lambda seed: returns(seed).cumsum(), dz.locally_constant, 10)
    trial("A trend", with_trend, dz.locally_constant, 10)
    trial("A factor", partial(with_factors, 5, 1), dz.isv, 10)
    trial("A second factor", partial(with_factors, 8, 2), dz.fsv, 10)


if __name__ == "__main__":
    main(right, many, planted)
