import numpy as np
import pymc as pm
import pytest
from oracles import LIMIT, joint_distribution_z, nuts_z, posterior_z
from scipy.optimize import minimize
from scipy.stats import invgamma
from support import fit, returns, shared_table

import dynzoo as dz
from dynzoo import components
from dynzoo.samplers import LinearStep
from dynzoo.samplers.linear import default


def small(kind):
    y = 100 * returns(7, 2)
    y.iloc[3, 0] = y.iloc[5] = np.nan
    with pm.Model() as model:
        if kind == "level":
            dz.locally_constant(y["A"], V=pm.InverseGamma("V", 4, 3), W=1 / pm.Gamma("precision", 4, 2), m0=0, C0=1)
        elif kind == "two levels":
            dz.locally_constant(
                y,
                V=dz.inverse_wishart("V", 7, 4 * np.eye(2)),
                W=dz.inverse_wishart("W", 7, [[2, 1], [1, 2]]),
                m0=0,
                C0=1,
            )
        elif kind == "hierarchy":
            rate = pm.Gamma("rate", 8, 8 / pm.Gamma("usual", 16, 4))
            dz.locally_constant(y["A"], V=pm.Gamma("V", 4, rate), W=pm.Gamma("W", 3, rate), m0=0, C0=1)
        elif kind == "trend":
            dz.locally_linear(y["A"], V=pm.Gamma("V", 8, 2), W=0.0, Z=pm.HalfNormal("Z", 0.05), m0=0, C0=0.2)
        else:
            parts = components.level(pm.Gamma("w", 4, 20)) + components.autoregression(1, W=0.5)
            dz.dlm(y["A"], parts, V=pm.Gamma("V", 8, 4), m0=0, C0=1)
    return model


@pytest.mark.parametrize(
    ("kind", "method"),
    [(kind, "default") for kind in ("level", "two levels", "hierarchy", "trend", "components")]
    + [("level", "gibbs"), ("two levels", "gibbs")],
)
def test_steps_keep_the_joint_distribution(kind, method, draws):
    assert joint_distribution_z(small(kind), method, draws=draws) < LIMIT


def test_the_step_moves_the_variables_of_its_priors_too():
    assert {v.name for v in LinearStep(model=small("hierarchy")).vars} >= {"rate_log__", "usual_log__"}


def test_it_leaves_one_that_another_likelihood_reads_and_keeps_the_rest():
    y = 100 * returns(30, 2)
    with pm.Model() as model:
        rate = pm.Gamma("rate", 8, 2)
        with pm.Model("first"):
            dz.locally_constant(y["A"], V=pm.Gamma("V", 4, rate), W=0.1)
        pm.Potential(
            "second",
            dz.kalman_log_likelihood(y[["B"]].to_numpy(), [[1.0]], [[1.0]], rate * np.eye(1), [[0.1]], [0.0], [[1.0]]),
        )
    assert [v.name for v in LinearStep(model=model).parameters.owned] == ["first::V_log__"]


@pytest.mark.parametrize(("kind", "order"), [("level", 1), ("two levels", 1), ("trend", 2), ("components", 0)])
def test_the_stand_in_likelihood_leaves_the_draws_exact_where_it_is_poor(kind, order, draws, monkeypatch):
    monkeypatch.setattr(LinearStep, "fewest_values", 0)
    monkeypatch.setattr(default, "LEAST_AGREEMENT", 0.0)
    monkeypatch.setattr(default.stand_in, "MOST_MISSING", 1.0)
    step = LinearStep(model=(model := small(kind)))
    assert joint_distribution_z(model, draws=draws, step=step) < LIMIT
    assert step.order == order


@pytest.mark.parametrize("builder", [dz.locally_constant, dz.locally_linear])
def test_the_stand_in_serves_a_long_series_and_is_given_up_if_it_is_refused(builder, monkeypatch):
    model = builder(simulate([[4.0]], [[1.0]], [[0.001 * (builder is dz.locally_linear)]], 400))
    step = LinearStep(model=model)
    ours = fit(model, 400, tune=150, step=step)
    assert step.order > 0
    monkeypatch.setattr(default, "LEAST_AGREEMENT", 1.0)
    exact = fit(model, 400, tune=150, step=step, random_seed=2)
    assert step.order == 0
    assert posterior_z(ours, exact, ["V", "W"]) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["level", "two levels", "trend", "components"])
@pytest.mark.parametrize("nuts", ["nuts", "nuts_marginal"])
def test_the_default_step_agrees_with_nuts(kind, nuts, compiled):
    model = small(kind)
    assert nuts_z(model, [v.name for v in model.free_RVs], nuts) < LIMIT


def test_gibbs_marginal_nuts_and_the_default_agree():
    model = small("level")
    default = fit(model, 1500, tune=300)
    for method, draws in (("gibbs", 1500), ("nuts_marginal", 300)):
        assert (
            posterior_z(default, fit(model, draws, tune=200, method=method, random_seed=2), ["V", "W", "level"]) < LIMIT
        )


def test_gibbs_declines_a_prior_that_is_not_conjugate():
    with pytest.raises(ValueError, match="These do: default, nuts_marginal, paths, nuts"):
        fit(small("trend"), method="gibbs")


def test_an_lkj_prior_is_read_from_the_graph():
    y = (100 * returns(80, 2)).cumsum()
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(2), compute_corr=True)[0]
        dz.locally_constant(y, V=0.01, W=root @ root.T)
    W = fit(model, 300, tune=300).posterior["W"].mean(("chain", "draw"))
    np.testing.assert_allclose(W, y.diff().cov(), rtol=0.2)


def test_em_climbs_to_the_mode_and_starts_the_chains():
    y = dz.load_dataset("nile").iloc[:, 0]
    with pm.Model() as model:
        dz.locally_constant(y, V=pm.InverseGamma("V", 1, 100), W=pm.InverseGamma("W", 1, 100), m0=0, C0=1e7)

    def cost(x):
        return (
            -dz.kalman_filter(y, V=np.exp(x[0]), W=np.exp(x[1])).log_likelihood
            - invgamma.logpdf(np.exp(x), 1, scale=100).sum()
        )

    found, best = dz.em(model), np.exp(minimize(cost, [9, 7], method="Nelder-Mead").x)
    assert np.diff(found.log_posterior).min() > -1e-9
    np.testing.assert_allclose([found.mode["V"], found.mode["W"]], best, rtol=0.01)
    assert fit(model, initvals=found.initvals).posterior["V"].shape == (2, 60)


def simulate(V, W, Z, n=1000):
    rng = np.random.default_rng(1)
    v, w, z = (rng.multivariate_normal(np.zeros(len(X)), X, n) for X in (V, W, Z))
    return (w + z.cumsum(axis=0)).cumsum(axis=0) + v


def test_em_on_many_series_never_falls():
    found = dz.em(dz.locally_constant(simulate(4 * np.eye(2) + 1, np.eye(2) + 0.5, np.zeros((2, 2)), 400)))
    assert np.diff(found.log_posterior).min() > -1e-8
    np.testing.assert_allclose(found.mode["V"], 4 * np.eye(2) + 1, atol=1)


def lkj(name, sd):
    root = pm.LKJCholeskyCov(f"{name}_root", n=4, eta=1, sd_dist=pm.HalfNormal.dist(sd), compute_corr=True)[0]
    return root @ root.T


FOUR = (np.diag([125, 200, 150, 250]) + 100, np.diag([39, 25, 50, 65]) + 10, np.diag([0.01, 0.02, 0.05, 0.025]))


@pytest.mark.parametrize("truth", [([[225]], [[49]], [[0.01]]), pytest.param(FOUR, marks=pytest.mark.slow)])
def test_the_simulated_examples_of_simpson_are_recovered(truth):
    with pm.Model() as model:
        # The default inverse Wishart overstates weakly identified correlations (docs/models/linear.md).
        priors = {name: lkj(name, sd) for name, sd in zip("VWZ", (30, 30, 1))} if truth is FOUR else {}
        dz.locally_linear(simulate(*truth), **priors)
    posterior = fit(model, 500, tune=400).posterior
    for name, value in zip("VWZ", truth):
        low, high = posterior[name].quantile([0.001, 0.999], ("chain", "draw")).values
        assert np.all((low < value) & (value < high)), name


@pytest.mark.slow
@pytest.mark.parametrize("builder", [dz.locally_constant, dz.locally_linear])
def test_the_six_shares_converge(builder):
    y = np.log(shared_table("stocks_six_1997_2001.csv").loc[:"2000"])
    table = dz.diagnose(dz.sample(builder(y), random_seed=1, progressbar=False)).table.filter(regex=r"^[VW]\[", axis=0)
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
