import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import LIMIT, assert_gaussian, dense, posterior_z
from support import fit, returns

import dynzoo as dz
from dynzoo.kernels.linear import local_level
from dynzoo.models.core.part import only_part
from dynzoo.samplers import CombinedStep
from dynzoo.samplers.assign import step_for
from dynzoo.samplers.factor.separate_levels import SeparateLevelsStep

pytestmark = pytest.mark.xdist_group("factors")


def test_a_level_equals_the_dense_gaussian():
    y = np.array([0.3, np.nan, -1.0, 0.5, 2.0, np.nan])
    V = np.linspace(0.2, 2, 6)
    one = np.ones((1, 1))
    mean, covariance, likelihood = dense(y[:, None], one, one, V[:, None, None], 0.4 * one, np.ones(1), 2 * one)
    rng = np.random.default_rng(0)
    paths = np.array([local_level.draw(y, V, 0.4, 1.0, 2.0, rng)[1:] for _ in range(5000)])
    assert_gaussian(paths, mean.ravel(), covariance)
    ours = local_level._filter(y, V, 0.4, 1.0, 2.0, *np.empty((2, 7)))
    assert ours - 2 * np.log(2 * np.pi) == pytest.approx(likelihood)


@pytest.mark.parametrize(
    ("keywords", "kind"),
    [
        (lambda: {"W": pm.HalfNormal("W", shape=3)}, SeparateLevelsStep),
        (lambda: {"W": pt.diag(pm.HalfNormal("sd", shape=3) ** 2)}, SeparateLevelsStep),
        (lambda: {"W": 0.1}, SeparateLevelsStep),
        (dict, CombinedStep),
        (lambda: {"W": [0.1, 0.0, 0.1]}, CombinedStep),
        (lambda: {"W": 0.1, "C0": np.eye(3) + 1}, CombinedStep),
        (lambda: {"W": 0.1, "F": np.eye(3), "G": 0.9}, CombinedStep),
        (lambda: {"W": pt.eye(3) + (pm.Uniform("link", 0, 1) - 1) * (1 - np.eye(3)) / 4}, CombinedStep),
    ],
)
def test_only_independent_random_walks_get_the_step_of_linear_cost(keywords, kind):
    with pm.Model() as model:
        dz.dlm_fsv(returns(30).cumsum(), **keywords())
    assert step_for(only_part(model), "default") is kind


@pytest.mark.slow
def test_it_agrees_with_the_step_for_any_w():
    y = 100 * (returns(150, 4) + 0.3 * returns(150, 4, seed=1).cumsum())
    with pm.Model() as model:
        dz.dlm_fsv(y, W=pm.HalfNormal("W", shape=4))
        general = CombinedStep()
    names = ["W", "loadings", "mu", "sigma", "level_last"]
    fits = [fit(model, 1500, tune=300, path_memory=0, **more) for more in ({}, {"step": general})]
    assert posterior_z(*fits, names) < LIMIT


def test_its_fits_report_divergences_as_those_of_the_general_step_do():
    idata = fit(dz.dlm_isv(returns(30).cumsum(), W=1e-4), 5, tune=5, chains=1)
    assert not idata.sample_stats["diverging"].any()
