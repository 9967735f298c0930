from itertools import combinations, product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import LIMIT, assert_gaussian, dense, joint_distribution_z, nuts_z
from scipy import stats
from scipy.special import logsumexp, softmax
from support import fit, prices, returns

import dynzoo as dz

PRIOR = {"m0": 0.0, "C0": 1.0, "n0": 6.0, "s0": 0.8}


def plain(y, X, delta, beta, m0, C0, n0, s0):
    """West and Harrison's recursion. Returns the log densities, and each time's scale-free evolution variance."""
    m, C, n, s, out, W = np.full(X.shape[1], m0), C0 * np.eye(X.shape[1]), n0, s0, [], []
    for value, F in zip(y, X):
        R, r = C / delta, beta * n
        W.append((R - C) / s)
        q, e = s + F @ R @ F, value - F @ m
        out.append(stats.t.logpdf(e, r, scale=np.sqrt(q)))
        A, z = R @ F / q, (r + e**2 / q) / (r + 1)
        m, C, n, s = m + A * e, (R - np.outer(A, A) * q) * z, r + 1, s * z
    return np.array(out), np.array(W)


def planted(n=200, m=5, seed=0):
    y = 0 * returns(n, m) + np.random.default_rng(seed).standard_normal((n, m))
    y["B"] += 0.8 * y.iloc[:, -1]
    y["A"] += 0.7 * y["B"] + 0.2 * y["C"]
    return y


def test_the_filter_equals_a_plain_recursion_in_any_order_of_parents():
    y, x = planted(80, 3), np.sin(np.arange(80))
    result = dz.mdm_filter(
        y, {"C": ["A", "B"], "A": ["B"]}, lags=1, regressors=x, delta=[0.99, 0.98, 0.95], beta=0.96, **PRIOR
    )
    X = np.column_stack([np.ones(80), y["C"].shift(), y["A"], y["B"], x])[1:]
    np.testing.assert_allclose(result.log_density["C"][1:], plain(y["C"][1:], X, 0.95, 0.96, **PRIOR)[0], atol=1e-9)
    assert result.log_density.iloc[0].isna().all()


@pytest.mark.parametrize(
    "make",
    [
        lambda y: dz.mdm_filter(y, {"A": ["B"]}, 2),
        lambda y: dz.mdm_average(y, [1, 2], alpha=[0.97, 1], threshold=0.001, training=50),
    ],
)
def test_update_equals_the_batch_run(make):
    y = planted(90, 3)
    y.iloc[60, 1] = np.nan
    stepwise = make(y[:40]).update(y[40:70])
    for _, row in y[70:].iterrows():
        stepwise.update(row)
    np.testing.assert_allclose(stepwise.log_density, make(y).log_density, atol=1e-9)
    np.testing.assert_allclose(stepwise.moments().covariance, make(y).moments().covariance)
    assert stepwise.log_density.iloc[60].isna().tolist() == [True, True, False]


@pytest.mark.parametrize(
    "make",
    [
        lambda y: dz.mdm_filter(y, {"A": ["B", "C"], "C": ["B"]}, 1, delta=0.9),
        lambda y: dz.mdm_average(y, [0, 1], deltas=[0.9, 1], alpha=0.9),
    ],
)
def test_analytic_moments_agree_with_simulation(make):
    result = make(planted(60, 3) + 1)
    mean, covariance, precision = result.moments()
    draws = result.forecast(2, 200_000, random_seed=0)["y"].values[0, :, 0]
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.015)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.03)
    np.testing.assert_allclose(precision @ covariance, np.eye(3), atol=1e-10)


def test_the_average_equals_a_mixture_of_single_filters():
    y, alpha, rho = planted(50, 3), 0.95, 0.3
    sets = [s for size in range(3) for s in combinations("BC", size)]
    models = list(product(sets, (0.9, 0.99), (0.9, 0.98)))
    densities = np.array(
        [dz.mdm_filter(y, {"A": list(s)}, delta=d, beta=b, **PRIOR).log_density["A"] for s, d, b in models]
    )
    weights, expected = np.array([len(s) * np.log(rho / (1 - rho)) for s, _, _ in models]), []
    for column in densities.T:
        expected.append(logsumexp(alpha * weights + column) - logsumexp(alpha * weights))
        weights = alpha * weights + column
    result = dz.mdm_average(y, deltas=[0.9, 0.99], betas=[0.9, 0.98], alpha=alpha, rho=rho, **PRIOR)
    np.testing.assert_allclose(result.log_density["A"], expected, atol=1e-9)
    assert result.inclusion.loc["A", "C"] == pytest.approx(softmax(weights) @ ["C" in s for s, _, _ in models])
    assert result.trajectories["delta", "A"].iloc[-1] == pytest.approx(softmax(weights) @ [d for _, d, _ in models])
    assert result.trajectories["beta", "A"].iloc[-1] == pytest.approx(softmax(weights) @ [b for _, _, b in models])


def test_search_step_and_enumeration_agree_and_find_a_planted_network():
    y = planted()
    listed = dz.mdm_average(y, deltas=0.999, betas=0.99).inclusion
    found = dz.mdm_search(y, deltas=0.999, betas=0.99, random_seed=0)
    sampled = (
        fit(dz.mdm(y, "learn", delta=0.999, beta=0.99), 600, var_names=["parents"])
        .posterior["parents"]
        .mean(("chain", "draw"))
    )
    np.testing.assert_allclose(found.inclusion, listed, atol=1e-3)
    np.testing.assert_allclose(sampled, listed, atol=0.06)
    assert "B" in found.best["parents"]["A"]
    assert found.best["parents"]["B"] == ["E"]
    assert found.scored <= 31
    assert dz.mdm_filter(y, **found.best).log_likelihood > dz.mdm_filter(y).log_likelihood


def small(parents="learn"):
    with pm.Model() as model:
        rho = pm.Beta("rho", 4, 4) if parents == "learn" else 0.3
        dz.mdm(
            planted(10, 3),
            parents,
            1,
            delta=pm.Beta("delta", 8, 3),
            beta=pm.Beta("beta", 8, 2, shape=3),
            rho=rho,
            **PRIOR | {"C0": 0.1},
        )
    return model


def test_the_step_keeps_the_joint_distribution(draws):
    assert joint_distribution_z(small(), draws=draws) < LIMIT


@pytest.mark.slow
def test_the_step_agrees_with_nuts(compiled):
    assert nuts_z(small({"A": ["B"]}), ["delta", "beta"]) < LIMIT


def test_with_a_constant_variance_states_have_the_dense_posterior():
    y = planted(8, 3)[["A", "B"]]
    X = np.column_stack([np.ones(8), y["B"]])
    W = plain(y["A"], X, 0.8, 1.0, **PRIOR)[1]
    mean, covariance, _ = dense(y[["A"]].to_numpy(), X[:, None], np.eye(2), np.eye(1), W, np.zeros(2), np.eye(2) / 0.8)
    settings = {"parents": {"A": ["B"]}, "delta": 0.8, "beta": 1.0, **PRIOR}
    np.testing.assert_allclose(dz.mdm_filter(y, **settings).smoothed_means["A"], mean, atol=1e-9)
    posterior = fit(dz.mdm(y, **settings), 3000, tune=0, chains=1).posterior
    gaps = (posterior["states"].values[0, :, :, 0] - mean) / np.sqrt(posterior["variance"].values[0, :, :, :1])
    assert_gaussian(gaps.reshape(3000, -1), 0.0, covariance)


def test_sampled_precisions_average_to_the_smoothed_ones():
    y = planted(30, 3)["A"]
    drawn = (1 / fit(dz.mdm(y, delta=0.95, beta=0.8), 2000, tune=0, chains=1).posterior["variance"]).mean(
        ("chain", "draw")
    )
    np.testing.assert_allclose(drawn, 1 / dz.mdm_filter(y, delta=0.95, beta=0.8).smoothed_variances["A"], rtol=0.06)


def test_long_runs_on_hard_data_stay_finite_and_positive_definite():
    y = np.log(prices(20_000, 4))
    y["C"] = y["B"] + 1e-9 * np.random.default_rng(0).standard_normal(len(y))
    y.iloc[:300, 0] = y.iloc[0, 0]
    x = pd.Series(np.random.default_rng(1).standard_normal(len(y)), y.index)
    x.iloc[5000:5400] = 0.0
    single = dz.mdm_filter(y, {"A": ["B", "C", "D"]}, 2, regressors=x, delta=0.9)
    assert np.isfinite(single.log_density[320:]).all(axis=None)
    assert np.isfinite(single.smoothed_means).all(axis=None)
    assert np.linalg.eigvalsh(single._run(0, True).covariances).min() > 0
    assert np.isfinite(dz.mdm_average(y, 2, regressors=x, deltas=0.9, betas=0.97).log_density[320:]).all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: dz.mdm_filter(y, {"A": ["B"], "B": ["C"], "C": ["A"]}), "cycle: A -> C -> B -> A"),
        (lambda y: dz.mdm(y, {"A": ["Z"]}), "'Z', which is not one of the series"),
        (lambda y: dz.mdm_filter(y, delta=1.2), r"delta must lie in \(0, 1\]"),
        (lambda y: dz.mdm(y, beta=0.0), r"beta must lie in \(0, 1\]"),
        (lambda y: dz.mdm_average(returns(30, 20)), "26,214,375 models.*mdm_search"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(returns())


def test_lags_of_other_series_are_columns_of_the_plain_recursion():
    y = planted(60, 3)
    result = dz.mdm_filter(y, {"A": ["B"]}, {"A": 2, "B": 1}, lags_of={"A": ["C"]}, delta=0.95, beta=0.96, **PRIOR)
    X = np.column_stack([np.ones(60), y[["A", "C"]].shift(), y[["A", "C"]].shift(2), y["B"]])[2:]
    np.testing.assert_allclose(result.log_density["A"][2:], plain(y["A"][2:], X, 0.95, 0.96, **PRIOR)[0], atol=1e-9)
    assert list(result.filtered_means["A"])[1:3] == ["lag 1", "lag 1 of C"]
    with pytest.raises(ValueError, match="lags_of needs lags="):
        dz.mdm_filter(y, lags_of="all")


def rotating(n=400):
    """A follows B's last value, and B follows A's."""
    y = planted(n, 3)
    values = np.random.default_rng(1).standard_normal((n, 3))
    for t in range(1, n):
        values[t, :2] += [0.8 * values[t - 1, 1], -0.8 * values[t - 1, 0]]
    values[-1, :2] = 5.0, 0.0
    return 0 * y + values


def test_a_forecast_carries_other_series_lags_from_step_to_step():
    y = rotating()
    running = dz.mdm_filter(y, {"A": ["C"]}, 1, lags_of="all", delta=1.0)
    model = dz.mdm(y, {"A": ["C"]}, 1, lags_of="all", delta=1.0)
    for future in (running.forecast(2, random_seed=1), dz.forecast(model, fit(model, 300, tune=20), 2, random_seed=1)):
        np.testing.assert_allclose(future["y"].mean(("chain", "draw"))[:, :2], [[0, -4], [-3.2, 0]], atol=0.5)
    first = running.forecast(1, 100_000, random_seed=1)["y"].values[0, :, 0]
    np.testing.assert_allclose(np.cov(first.T), running.moments().covariance, atol=0.04)


def test_banks_take_other_series_lags_and_orders_by_series():
    y = rotating(150)
    settings = {"lags": {"A": [0, 1, 2], "B": 1}, "lags_of": "all", "deltas": 1.0, "betas": 0.98}
    average, search = dz.mdm_average(y, **settings), dz.mdm_search(y, **settings, random_seed=1)
    assert average.models == search.scored == 4 * 3 + 2 + 1
    np.testing.assert_allclose(average.trajectories["lag"].iloc[-1], [1, 1, 0], atol=0.05)
    np.testing.assert_allclose(search.inclusion, average.inclusion, atol=1e-8)
    best = dz.mdm_filter(y, **search.best)
    np.testing.assert_allclose(best.moments().mean, average.moments().mean, atol=0.2)
