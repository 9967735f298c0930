"""Which graphs the path step takes, and what it says of the others."""

import pickle
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from path_graphs import composed
from pymc.sampling.mcmc import assign_step_methods
from support import fit, returns

import dynzoo as dz
from dynzoo.exceptions import FallbackWarning, InputError
from dynzoo.models.core.contents import Contents
from dynzoo.samplers import PathStep
from dynzoo.samplers.assign import make_steps, match

N = 30
Y = np.sin(np.arange(N) / 3)


def steps_of(model):
    contents = Contents(model)
    return make_steps(contents, "default", match(contents, "default"), model.initial_point())


def takes_all(model):
    with warnings.catch_warnings(action="error", category=FallbackWarning):
        (step,) = steps_of(model)
    return isinstance(step, PathStep) and set(step.vars) == set(model.value_vars)


def model_over_time():
    return pm.Model(coords={"time": range(N)})


START = {"init_dist": pm.Normal.dist(0, 2)}
PYMCS_OWN = {
    "walk": lambda: pm.GaussianRandomWalk("x", sigma=pm.HalfNormal("s"), shape=N, **START),
    "panel": lambda: pm.GaussianRandomWalk("x", sigma=pm.HalfNormal("s", shape=2), shape=(2, N), **START).sum(axis=0),
    "ar": lambda: pm.AR("x", pm.Normal("rho", 0, 0.3, shape=3), sigma=0.3, constant=True, shape=N, **START),
    "joint walks": lambda: pm.MvGaussianRandomWalk(
        "x",
        mu=np.zeros(2),
        chol=pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1))[0],
        init_dist=pm.MvNormal.dist(np.zeros(2), np.eye(2)),
        steps=N - 1,
    )[:, 0],
}


@pytest.mark.parametrize("name", PYMCS_OWN)
def test_pymcs_own_paths_are_taken_by_dz_sample_and_left_alone_by_pm_sample(name):
    with pm.Model() as model:
        pm.StudentT("y", 5, PYMCS_OWN[name](), sigma=0.3, observed=Y)
    assert takes_all(model)
    assert list(assign_step_methods(model)[1]) == [pm.NUTS]
    idata = fit(model, 200, tune=1000)
    assert idata.sample_stats["path_acceptance"].mean() > 0.5
    assert len(dz.diagnose(idata).table) < N


@pytest.mark.parametrize(
    "build",
    [
        lambda: dz.isv(returns(N)["A"])["h"],
        lambda: dz.locally_constant(Y)["level"],
        lambda: dz.dlm(Y, dz.components.level() + dz.components.seasonal(4))["states"][:, 1],
        lambda: dz.fsv(returns(N))["h"][:, 0],
    ],
)
def test_a_term_on_a_builders_path_no_longer_means_nuts(build):
    with pm.Model() as model:
        pm.Normal("second", build() + pm.Normal("bias"), 1.0, observed=Y)
    assert takes_all(model)


def test_a_tuned_step_keeps_its_part_beside_a_path_of_the_users():
    with dz.isv(returns(N)["A"]) as model:
        pm.Poisson("trades", pt.exp(dz.paths.random_walk("rate", 0.1)), observed=np.arange(N), dims="time")
    assert [type(step).__name__ for step in steps_of(model)] == ["VolatilityStep", "PathStep"]
    assert fit(model).sample_stats["diverging"].dims == ("chain", "draw")


@pytest.mark.parametrize(
    ("term", "is_pointwise"),
    [
        (lambda x: -(x**4).sum(), True),
        (lambda x: x.mean(), True),
        (lambda x: -abs(x[[3, 3, 7]]), True),
        (lambda x: -((x[1:] - x[:-1]) ** 4), False),
        (lambda x: -(x.sum() ** 2), False),
        (lambda x: -(x.cumsum() ** 2).sum(), False),
        (lambda x: -(pt.sort(x)[3] ** 2), False),
    ],
)
def test_a_term_that_is_not_pointwise_is_declined_by_name(term, is_pointwise):
    with model_over_time() as model:
        pm.Potential("mine", term(dz.paths.random_walk("x", 0.3)))
    if is_pointwise:
        assert takes_all(model)
        return
    with pytest.warns(FallbackWarning, match="NUTS takes x.*an entry of mine reads x at several times"):
        assert steps_of(model) == []
    with pytest.raises(InputError, match="mine reads x"):
        PathStep(model=model)


def test_a_prior_that_is_not_gaussian_is_declined_by_name_and_the_other_path_is_kept():
    with model_over_time() as model:
        jumpy = pm.RandomWalk("jumpy", innovation_dist=pm.StudentT.dist(3), steps=N - 1, **START)
        pm.Normal("y", jumpy, pt.exp(dz.paths.random_walk("h", 0.1)), observed=Y)
    with pytest.warns(FallbackWarning, match="the prior of jumpy is not Gaussian"):
        (step,) = steps_of(model)
    assert [v.name for v in step.vars] == ["h"]


def test_missing_counts_are_drawn_from_their_forecast():
    counts = pd.Series(np.full(N, 40.0)).mask(np.arange(N) % 7 == 2)
    with model_over_time() as model, pytest.warns(UserWarning, match="missing values"):
        pm.Poisson("y", pt.exp(dz.paths.random_walk("x", 0.01)), observed=counts, dims="time")
    assert takes_all(model)
    drawn = fit(model, 500).posterior["y_unobserved"]
    assert drawn.dtype.kind == "i"
    assert (drawn.mean(), drawn.var()) == pytest.approx((40, 41.5), rel=0.1)


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e9])
def test_it_finds_the_posterior_in_any_units(unit):
    y = unit * np.exp(Y) * np.random.default_rng(0).standard_normal(N)
    with model_over_time() as model:
        h = dz.paths.random_walk("h", pm.HalfNormal("s", 0.3), start_sigma=100)
        pm.StudentT("y", 6, pm.Normal("mean", 0, unit), sigma=pt.exp(h), observed=y)
    idata = fit(model, 500, tune=300)
    assert dz.diagnose(idata).table["r_hat"].max() < 1.05
    assert idata.posterior["h"].mean() == pytest.approx(np.log(unit), abs=0.5)


def test_a_step_pickles_follows_set_data_and_gives_the_same_draws_on_any_cores():
    model = composed("level and fixed season", "poisson")
    assert fit(model, cores=2).posterior.equals(fit(model).posterior)
    step = PathStep(model=model)
    assert pickle.loads(cloudpickle.dumps(step)).step(model.initial_point())[0].keys() == model.initial_point().keys()
    pm.set_data({"y_data": np.full(6, 50)}, model=model)
    assert fit(model, step=step).posterior["x"].mean() > 3


def test_a_plain_pm_sample_and_the_race_find_it():
    with composed("walk", "poisson") as model:
        plain = pm.sample(20, tune=20, chains=1, progressbar=False, compute_convergence_checks=False)
    assert "path_acceptance" in plain.sample_stats
    race = dz.compare_samplers(model, draws=30, tune=30, random_seed=1)
    assert race["backend"].str[:4].to_dict() == {"default": "dynz", "nuts": "PyMC"}
