import numpy as np
import pymc as pm
import pytest
from factor_graphs import small
from oracles import LIMIT, joint_distribution_z, posterior_z
from support import fit, returns

import dynzoo as dz
from dynzoo.kernels.factor import factor_posterior, follower_sums, given_factors
from dynzoo.kernels.volatility.log_variance import NORMAL
from dynzoo.samplers import FactorStep
from dynzoo.samplers.factor import followers

pytestmark = pytest.mark.xdist_group("factors")


@pytest.mark.parametrize(
    ("kind", "count"), [("free", 5), ("unit", 3), ("shared", 3), ("dynamic_factor with a mean", 5)]
)
def test_followers_keep_the_joint_distribution(kind, count, draws, monkeypatch):
    monkeypatch.setattr(FactorStep, "fewest_for_followers", 0)
    monkeypatch.setattr(followers, "MOST_SWAY", np.inf)
    step = FactorStep(model=(model := small(kind)))
    assert joint_distribution_z(model, draws=draws, step=step) < LIMIT
    # The loadings of "shared" are no free entries, so its series must stay with the moves that follow the tape.
    assert step.followers.is_follower.sum() == count * (kind != "shared")


def test_followers_beside_other_series_keep_the_joint_distribution(draws, monkeypatch):
    monkeypatch.setattr(FactorStep, "fewest_for_followers", 0)
    monkeypatch.setattr(given_factors, "sways", lambda *arguments: np.array([1, 0, 1, 0, 0]))
    step = FactorStep(model=(model := small("free")))
    assert joint_distribution_z(model, draws=draws, step=step) < LIMIT
    assert list(step.followers.series) == [1, 3, 4]


def test_adding_up_the_followers_precisions_gives_the_factors_their_usual_distribution():
    y = returns(60, 12)
    y.iloc[5:9, 3] = np.nan
    step = FactorStep(model=dz.fsv(y, 3))
    panel = step.panel
    arguments = panel, step.paths, step.parameters.registers
    lower = np.tril_indices(3)
    factor_posterior.rebuild(*arguments, 1, False)
    mean, covariance = panel.M.copy(), panel.C[lower]
    step.paths.kind[2:12] = NORMAL
    for spell in ((0, 25), (25, 60)):
        follower_sums.add_up(*arguments, np.arange(2, 12), *spell)
    follower_sums.rebuild(*arguments, 1)
    np.testing.assert_allclose(panel.M, mean, atol=1e-9)
    np.testing.assert_allclose(panel.C[lower], covariance, atol=1e-9)


def test_the_draws_do_not_depend_on_the_number_of_threads():
    model = dz.fsv(returns(60, 12))
    one, three = (fit(model, 10, tune=30, chains=1, cores=cores).posterior for cores in (1, 3))
    for name in ("loadings", "h", "sigma"):
        np.testing.assert_array_equal(one[name], three[name])


@pytest.mark.parametrize(("joined", "teams"), [(False, followers.TEAMS), (True, 1)])
def test_series_that_a_prior_joins_share_a_thread(joined, teams, monkeypatch):
    monkeypatch.setattr(followers, "MOST_SWAY", np.inf)
    with dz.fsv(returns(60, 12)) as model:
        if joined:
            pm.Potential("alike", -((model["mu"][0] - model["mu"][-1]) ** 2))
        step = FactorStep()
    step.followers.choose(np.random.default_rng(0), but=[])
    assert len(step.followers.teams) == teams


@pytest.mark.slow
def test_a_wide_fit_agrees_with_one_that_has_no_followers(monkeypatch):
    model = dz.fsv(returns(200, 16))
    ours = fit(model, 1500, tune=300)
    monkeypatch.setattr(FactorStep, "fewest_for_followers", np.inf)
    assert posterior_z(ours, fit(model, 1500, tune=300, random_seed=2), ["loadings", "phi", "sigma", "mu"]) < LIMIT
