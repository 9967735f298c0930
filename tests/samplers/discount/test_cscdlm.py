import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import LIMIT, assert_gaussian, dense, joint_distribution_z, nuts_z, posterior_z
from scipy import linalg, stats
from support import fit

import dynzoo as dz

M, P, Q = 3, 2, 2
V = np.array([0.5, 1.0, 0.3])


def problem(n=6, gaps=True):
    rng = np.random.default_rng(0)
    y = rng.standard_normal((n, M))
    if gaps:
        y[2], y[3, 1] = np.nan, np.nan
    return y, rng.standard_normal((n, M, P)), rng.standard_normal((n, M, Q))


def stacked(y, H, F, explicit, deltas=None, V=V):
    """The same model with one big state, whose evolution variance comes from a plain Kalman filter's covariance."""
    design = np.array([np.hstack([h, linalg.block_diag(*f)]) for h, f in zip(H, F)])
    C, W = 2 * np.eye(P + M * Q), []
    V = np.broadcast_to(V, y.shape)[:, None] * np.eye(M)
    for row, x, noise in zip(y, design, V):
        carry = np.linalg.solve(C[:P, :P], C[:P]).T
        rest = (C - carry @ C[:P])[P:, P:]
        common, own = (
            (0.2 * np.eye(P), 0.1 * np.eye(M * Q)) if explicit else (C[:P, :P] * (1 / 0.8 - 1), rest * (1 / 0.9 - 1))
        )
        common = common if deltas is None else np.diag(np.diag(C)[:P] * (1 / np.array(deltas) - 1))
        W.append(carry @ common @ carry.T + linalg.block_diag(np.zeros((P, P)), own))
        R, seen = C + W[-1], ~np.isnan(row)
        C = R - R @ x[seen].T @ np.linalg.solve(x[seen] @ R @ x[seen].T + noise[np.ix_(seen, seen)], x[seen] @ R)
    return dense(y, design, np.eye(len(C)), V, np.array(W), np.zeros(len(C)), 2 * np.eye(len(C)))


def joined(states):
    own = states["own_states"].values
    return np.concatenate([states["common_states"].values, own.reshape(*own.shape[:-2], -1)], axis=-1)


@pytest.mark.parametrize(
    "evolution",
    [
        {"W": 0.2, "own_W": 0.1},
        {"delta": 0.8, "own_delta": 0.9},
        {"blocks": ["slow", "fast"], "delta": {"fast": 0.6, "slow": 0.95}, "own_delta": 0.9},
    ],
)
def test_filter_smoother_and_sampled_paths_equal_a_dense_model(evolution):
    y, H, F = problem()
    mean, covariance, likelihood = stacked(y, H, F, "W" in evolution, [0.95, 0.6] if "blocks" in evolution else None)
    result = dz.cscdlm_filter(y, H, F, V=V, C0=2, **evolution)
    smoothed, blocks = result.smoothed(), np.einsum("titj->tij", covariance.reshape(6, 8, 6, 8))
    assert result.log_likelihood == pytest.approx(likelihood, abs=1e-9)
    np.testing.assert_allclose(joined(smoothed), mean, atol=1e-9)
    np.testing.assert_allclose(joined(result.filtered())[-1], mean[-1], atol=1e-9)
    np.testing.assert_allclose(smoothed["common_covariance"], blocks[:, :P, :P], atol=1e-9)
    np.testing.assert_allclose(smoothed["own_covariance"][:, -1], blocks[:, -Q:, -Q:], atol=1e-9)
    assert_gaussian(joined(result.sample(20_000, random_seed=0)).reshape(20_000, -1), mean.ravel(), covariance)


def test_the_graph_draws_states_from_the_dense_posterior():
    y, H, F = problem()
    mean, covariance, _ = stacked(y, H, F, False)
    posterior = fit(dz.cscdlm(y, H, F, V=V, C0=2, delta=0.8, own_delta=0.9), 1500, tune=0, chains=1).posterior
    assert_gaussian(joined(posterior).reshape(1500, -1), mean.ravel(), covariance)


def small(parents=None, gaps=False, **more):
    with pm.Model() as model:
        priors = {
            "V": pm.InverseGamma("V", 4, 3, shape=M),
            "delta": pm.Beta("delta", 6, 2, shape=P if "blocks" in more else ()),
            "own_delta": pm.Beta("own_delta", 6, 2),
        }
        dz.cscdlm(*problem(5, gaps), parents, parents_form="residuals", C0=0.5, **priors, **more)
    return model


DRIFTING = {"beta": [0.8, 0.7, 0.9], "blocks": ["a", "b"]}


@pytest.mark.parametrize("method", ["default", "zhao"])
@pytest.mark.parametrize("more", [{}, DRIFTING])
def test_steps_keep_the_joint_distribution(method, more, draws):
    assert joint_distribution_z(small({0: [1, 2], 1: [2]}, **more), method, draws) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, DRIFTING])
def test_zhaos_step_agrees_with_the_default_only_when_corrected(more, compiled):
    with pm.Model() as model:
        y, H, F = problem(25)
        V = pm.InverseGamma("V", 4, 3, shape=M)
        dz.cscdlm(y, H, F, V=V, delta=0.7, own_delta=0.7, C0=0.5, **more)
    names = ["V", "variance"] if more else ["V"]
    ours = fit(model, 3000, tune=300)
    assert posterior_z(ours, fit(model, 15_000, tune=300, method="zhao"), names) < LIMIT
    assert posterior_z(ours, fit(model, 15_000, tune=300, method="zhao_approximate"), names) > LIMIT


def test_drifting_variances_have_the_dense_likelihood_and_the_discount_models_prior():
    y, H, F = problem()
    model = dz.cscdlm(y, H, F, V=V, C0=2, delta=0.8, own_delta=0.9, beta=0.8)
    shocks, variance = pm.draw([model["variance_shocks"], model["variance"]], 3000, random_seed=0)
    point = {"variance_shocks": shocks[0], "path_key": 0.0}
    likelihood, prior = (model.compile_logp(model[name])(point) for name in ("y", "variance_shocks"))
    assert likelihood == pytest.approx(stacked(y, H, F, False, V=variance[0])[2])
    gamma = 0.8 * variance[:, :-1] / variance[:, 1:]
    first = V / variance[:, 0]
    assert stats.kstest(gamma.ravel(), stats.beta(2, 0.5).cdf).pvalue > 0.001
    assert stats.kstest(first.ravel(), stats.gamma(2, scale=0.5).cdf).pvalue > 0.001
    of_steps = stats.beta(2, 0.5).logpdf(gamma[0]) + np.log(gamma[0] * (1 - gamma[0]))
    assert prior == pytest.approx(
        of_steps.sum() + (stats.gamma(2, scale=0.5).logpdf(first[0]) + np.log(first[0])).sum()
    )


@pytest.mark.parametrize("method", ["default", "zhao_approximate"])
def test_drifting_variances_follow_a_change_and_reach_the_forecast(method):
    y = np.random.default_rng(0).standard_normal((200, 2)) * np.where(np.arange(200) < 120, 0.1, [[0.1], [0.5]]).T
    model = dz.cscdlm(y, np.ones((200, 2, 1)), beta=0.95, delta=0.99)
    with pytest.warns(UserWarning, match="one in"):
        idata = fit(model, method=method, path_memory=3e5)
    spread = dz.forecast(model, idata, 2, common=np.ones((2, 2, 1)), random_seed=1)["y"].std(("chain", "draw", "time"))
    np.testing.assert_allclose(spread, [0.1, 0.5], rtol=0.35)
    early = dz.covariance(model, idata, 50).mean(("chain", "draw"))
    np.testing.assert_allclose(np.sqrt(np.diag(early)), 0.1, rtol=0.35)


def test_blocks_and_drift_refuse_what_they_cannot_use():
    y, H, F = problem()
    for keywords, message in (
        ({"delta": [0.9, 0.8]}, "Say with blocks="),
        ({"blocks": ["a"]}, "each of the 2 common regressors"),
        ({"blocks": ["a", "b"], "delta": {"a": 0.9}}, "one for each block: a, b"),
    ):
        for function in (dz.cscdlm, dz.cscdlm_filter):
            with pytest.raises(ValueError, match=message):
                function(y, H, F, V=1, **keywords)
    with pytest.raises(ValueError, match="beta must lie below 1"):
        dz.cscdlm(y, H, F, beta=1)
    with pytest.raises(ValueError, match="would pin the variances"):
        dz.sample(dz.cscdlm(y, H, F, own_delta=1), method="zhao")


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, DRIFTING])
def test_the_step_agrees_with_nuts(more, compiled):
    assert nuts_z(small(gaps=bool(more), **more), ["V", "delta", "own_delta", "common_states"]) < LIMIT


@pytest.mark.parametrize(
    "keywords", [{}, {"parents": {0: [1, 2], 1: [2]}}, {"parents": {2: [0]}, "parents_form": "residuals"}]
)
def test_updates_equal_the_batch_run_and_moments_agree_with_monte_carlo(keywords):
    y, H, F = problem(60)
    y[:, 0] += y[:, 2]
    whole = dz.cscdlm_filter(y[:-1], H[:-1], F[:-1], approximate_beta=0.98, **keywords)
    stepwise = dz.cscdlm_filter(y[:40], H[:40], F[:40], approximate_beta=0.98, **keywords).update(
        y[40:-1], H[40:-1], F[40:-1]
    )
    np.testing.assert_allclose(stepwise.log_density, whole.log_density)
    mean, covariance, _ = whole.approximate_moments(H[-1:], F[-1:])
    draws = whole.forecast(2, H[:-3:-1], F[:-3:-1], 200_000, random_seed=0)["y"].values[0, :, 0]
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.015)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.03)


def test_unknown_variances_are_learnt_and_an_idle_regressor_stays_bounded():
    _, H, F = problem(3000)
    H[200:2500, :, 0] = F[200:2500, :, 0] = 0.0
    y = H.sum(axis=2) + np.sqrt(V) * np.random.default_rng(1).standard_normal((3000, M))
    result = dz.cscdlm_filter(y, H, F, delta=0.9, own_delta=0.9, approximate_beta=0.999)
    filtered = result.filtered()
    assert np.isfinite(result.log_density[21:]).all()
    assert filtered["common_covariance"].max() < 1e6
    np.testing.assert_allclose(filtered["V"][-1], V, rtol=0.2)


def test_designs_of_the_wrong_shape_are_named():
    y, H, F = problem()
    with pytest.raises(ValueError, match=r"own has shape \(5, 3, 2\), but 6 times of 3 series"):
        dz.cscdlm_filter(y, H, F[:5], V=1)
    with pytest.raises(ValueError, match=r"pass common= with shape \(2, 3, 2\)"):
        dz.cscdlm_filter(y, H, F, V=1).forecast(2)


def test_clock_changes_and_partial_days_never_shift_the_hours():
    time = pd.date_range("2021-03-27 20:00", "2021-11-01 05:00", freq="h", tz="Europe/London")
    with pytest.warns(UserWarning, match="2021-10-31 01:00"):
        days = dz.electricity.by_day(pd.Series(time.hour, time, dtype=float))
    assert ((days == np.arange(24)) | days.isna()).all(axis=None)
    assert days.isna().sum(axis=1).loc[lambda count: count > 0].tolist() == [20, 1, 18]


def test_splines_wrap_around_the_day_and_sum_to_one():
    basis = dz.electricity.periodic_splines(8)
    np.testing.assert_allclose(basis.sum(axis=1), 1)
    np.testing.assert_allclose(np.roll(basis[:, -1], 3), basis[:, 0], atol=1e-12)


def test_chains_find_variances_far_above_the_default_start():
    y = 0.01 * np.random.default_rng(0).standard_normal((200, 4)) * [1, 1, 5, 20]
    V = fit(dz.cscdlm(y, np.ones((200, 4, 1))), 100, tune=100).posterior["V"].mean("draw")
    np.testing.assert_allclose(V, np.tile(y.var(axis=0), (2, 1)), rtol=0.2)
