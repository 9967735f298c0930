"""Zeros as moves of less than half a tick."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import LIMIT, joint_distribution_z
from scipy import stats
from support import fit, returns

import dynzoo as dz


def on_ticks(y, tick):
    return y.where(y.abs() >= tick / 2, 0.0)


@pytest.mark.parametrize(
    ("keywords", "method"),
    [
        ({}, "default"),
        ({}, "mixture_corrected"),
        ({"errors": "t", "nu": 4.0, "mean": 0.6}, "default"),
        ({"errors": "t", "leverage": True, "rho": -0.8}, "default"),
    ],
)
def test_the_volatility_steps_keep_the_joint_distribution(keywords, method, draws):
    with pm.Model() as model:
        priors = {"mu": pm.Normal("mu", 0, 1), "sigma": pm.Gamma("sigma", 6, 12)}
        dz.isv(on_ticks(100 * returns(8, 1), 1.5), zeros="rounded", tick=1.5, **priors, **keywords)
    assert joint_distribution_z(model, method, draws=draws + 2000) < LIMIT


@pytest.mark.xdist_group("factors")
def test_the_factor_step_keeps_the_joint_distribution(draws):
    with pm.Model() as model:
        priors = {"mu": pm.Normal("mu", 0, 0.7, shape=3), "loadings": pm.Normal("free", 0.5, 0.8, shape=3)}
        y = on_ticks(100 * returns(6), 1.0)
        dz.fsv(y, sigma=0.4, factor_sigma=0.4, mean=0.3, zeros="rounded", tick=[1.0, 2.0, 1.5], **priors)
    assert joint_distribution_z(model, draws=draws + 1000) < LIMIT


@pytest.mark.parametrize(
    ("keywords", "error"),
    [
        ({}, stats.norm(0.2, np.exp(0.25))),
        ({"errors": "t", "nu": 5.0}, stats.t(5, 0.2, np.exp(0.25) * np.sqrt(3 / 5))),
        # The next step of h is one sigma up, so the error leans on it.
        ({"leverage": True, "rho": -0.6}, stats.norm(0.2 - 0.6 * np.exp(0.25), 0.8 * np.exp(0.25))),
    ],
)
def test_a_zero_has_the_probability_of_its_interval(keywords, error):
    model = dz.isv([0.0, 1.0, -2.0], mu=0.0, phi=0.0, sigma=1.0, mean=0.2, zeros="rounded", tick=0.8, **keywords)
    (density,) = model.compile_logp([model["y"]], sum=False)({"h": np.array([0.5, 1.0, 0.0])})
    assert density[0] == pytest.approx(np.log(error.cdf(0.4) - error.cdf(-0.4)))


def test_coarse_ticks_give_back_the_volatility_where_missing_zeros_overstate_it():
    y = pd.Series(0.01 * np.round(np.random.default_rng(0).normal(size=1500)))
    found = {}
    for zeros in ("rounded", "missing"):
        posterior = fit(dz.isv(y, phi=0.5, sigma=0.05, zeros=zeros), 200, tune=200).posterior
        found[zeros] = float(np.exp(posterior["mu"] / 2).mean()) / 0.01
    assert found["rounded"] == pytest.approx(1.04, abs=0.05)  # Rounding the other moves adds a little variance.
    assert found["missing"] > 1.25


def test_the_tick_is_inferred_where_the_zeros_are():
    rng = np.random.default_rng(0)
    prices = np.round(np.exp(np.linspace(0, 4, 2000) + 0.002 * rng.normal(size=2000)), 2)  # From 1 to 55, in cents.
    y = np.diff(np.log(prices))
    model = dz.isv(y, zeros="rounded")
    tick = model["y"].owner.inputs[-1].data
    assert tick == pytest.approx(np.median(0.01 / prices[1:][y == 0]), rel=0.3)


def test_the_particle_filter_scores_a_zero_by_its_probability():
    y = 100 * returns(31)["A"]
    y.iloc[-1] = 0.0
    model = dz.isv(y[:30], mu=0.0, phi=0.0, sigma=1e-6, zeros="rounded", tick=2.0)
    running = dz.particle_filter(model, fit(model, 20, tune=0), 20_000, random_seed=1).update(y[30:])
    assert running.log_density.iloc[0] == pytest.approx(np.log(0.6827), abs=0.01)


def test_a_tick_needs_rounded_zeros_and_a_size():
    with pytest.raises(ValueError, match="tick needs zeros='rounded'"):
        dz.isv(returns(), tick=0.01)
    with pytest.raises(ValueError, match="tick must be above 0"):
        dz.fsv(returns(), zeros="rounded", tick=[0.01, 0.0, 0.01])
