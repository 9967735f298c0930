"""Forecasts, covariances and the loadings' priors against formulas that share no code with them."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from support import fit, returns

import dynzoo as dz
from dynzoo import components
from dynzoo.models.core.compat import from_groups

DRAWS = 100_000
L = np.array([[1.0], [0.5], [-2.0]])
OWN = {"mu": -1.0, "phi": 0.8, "sigma": 0.4}
FACTOR = {"factor_mu": 0.3, "factor_phi": 0.6, "factor_sigma": 0.5}
Y = 100 * returns(4)


def at(draws=DRAWS, **paths):
    """A posterior whose every draw is these paths."""
    variables = {
        name: (
            ("chain", "draw", *(f"{name}{i}" for i in range(np.ndim(x)))),
            np.broadcast_to(x, (1, draws, *np.shape(x))),
        )
        for name, x in paths.items()
    }
    return from_groups({"posterior": xr.Dataset(variables, {"chain": [0], "draw": range(draws)})})


def mean_variance(h, steps, mu, phi, sigma):
    """E[exp(h)] of an AR(1), so many steps on."""
    return np.exp(mu + phi**steps * (h - mu) + sigma**2 * (1 - phi ** (2 * steps)) / (1 - phi**2) / 2)


def factor_covariance(steps):
    own = mean_variance(np.array([1.0, 0.0, -2.0]), steps, *OWN.values())
    return L @ L.T * mean_variance(-1.5, steps, *FACTOR.values()) + np.diag(own)


def factor_fit(draws=DRAWS):
    h, g = np.zeros((4, 3)), np.zeros((4, 1))
    h[-1], g[-1] = [1.0, 0.0, -2.0], -1.5
    return dz.fsv(Y, loadings=L, **OWN, **FACTOR), at(draws, h=h, factor_h=g, factors=g)


@pytest.mark.parametrize("keywords", [{}, {"errors": "t", "nu": 9.0}])
def test_a_volatility_forecast_has_the_lognormals_variance_at_each_step(keywords):
    model, idata = dz.isv(Y["A"], mean=0.5, **OWN, **keywords), at(h=[0, 0, 0, 1.0])
    future, expected = dz.forecast(model, idata, 4, random_seed=1), mean_variance(1.0, np.arange(1, 5), *OWN.values())
    np.testing.assert_allclose(((future["y"] - 0.5) ** 2).mean(("chain", "draw")), expected, rtol=0.025)
    assert float(dz.covariance(model, idata, ahead=3, random_seed=1).mean()) == pytest.approx(expected[2], rel=0.01)


def test_leverage_carries_the_last_error_and_each_forecast_error_into_the_next_volatility():
    model = dz.isv(Y["A"], leverage=True, rho=-0.6, **OWN)
    future = dz.forecast(model, at(h=[0, 0, 0, 1.0]), 2, random_seed=1)
    h, y = future["h"].values[0], future["y"].values[0]
    assert h[:, 0].mean() == pytest.approx(0.6 - 0.4 * 0.6 * Y["A"].iloc[-1] * np.exp(-0.5), abs=0.005)
    assert h[:, 0].std() == pytest.approx(0.4 * 0.8, rel=0.01)
    assert np.corrcoef(y[:, 0] * np.exp(-h[:, 0] / 2), h[:, 1] - 0.8 * h[:, 0])[0, 1] == pytest.approx(-0.6, abs=0.01)


def test_factor_forecasts_and_covariances_ahead_have_the_lognormals_moments():
    model, idata = factor_fit()
    y = dz.forecast(model, idata, 3, random_seed=1)["y"].values[0]
    running = dz.particle_filter(model, idata, DRAWS, random_seed=1)
    np.testing.assert_allclose(running.moments().covariance, factor_covariance(1), rtol=0.01)
    for steps in (1, 3):
        np.testing.assert_allclose(np.cov(y[:, steps - 1].T), factor_covariance(steps), rtol=0.04)
        ahead = dz.covariance(model, idata, ahead=steps, random_seed=1).mean(("chain", "draw"))
        np.testing.assert_allclose(ahead, factor_covariance(steps), rtol=0.01)


def test_correlations_and_variance_shares_equal_their_formulas():
    model, idata = factor_fit(2)
    common, own = L[:, 0] ** 2 * np.exp(-1.5), np.exp([1.0, 0.0, -2.0])
    shares = common / (common + own)
    np.testing.assert_allclose(dz.variance_shares(model, idata)[0, 0, :, 0], shares)
    np.testing.assert_allclose(dz.variance_shares(model, idata, 0)[0, 0, :, 0], [0.5, 0.2, 0.8])
    expected = [1, np.sqrt(shares[0] * shares[1]), -np.sqrt(shares[0] * shares[2])]
    np.testing.assert_allclose(dz.correlation(model, idata)[0, 0, 0], expected)


def test_linked_factor_volatilities_step_with_their_covariance():
    U = np.array([[0.3, 0.2], [0.2, 0.4]])
    model = dz.dynamic_factor(
        100 * returns(4, 5), 2, loadings=np.tri(5, 2), mean=0.0, factor_mu=0.0, factor_phi=0.5, U=U, **OWN
    )
    g = dz.forecast(model, at(h=np.zeros((4, 5)), factor_h=np.ones((4, 2))), random_seed=1)["factor_h"].values[0, :, 0]
    np.testing.assert_allclose([*g.mean(axis=0), *np.cov(g.T).ravel()], [0.5, 0.5, *U.ravel()], atol=0.01)


def test_a_combined_forecast_adds_the_levels_steps_to_the_errors():
    model = dz.dlm_isv(Y["A"], W=0.3, **OWN)
    y = dz.forecast(model, at(h=[0, 0, 0, 1.0], level=[0, 0, 0, 7.0]), 3, random_seed=1)["y"].values[0]
    steps = np.arange(1, 4)
    expected = 0.3 * np.minimum.outer(steps, steps) + np.diag(mean_variance(1.0, steps, *OWN.values()))
    np.testing.assert_allclose((y - 7).T @ (y - 7) / DRAWS, expected, atol=0.04)


def test_shrinkage_is_a_student_t_on_a_tenth_of_each_series_spread():
    values = np.array([0.05, -0.4, 3.0])
    density = pm.logp(dz.fsv(Y, shrinkage=True)["loadings_free"], values).eval()
    np.testing.assert_allclose(density, stats.t.logpdf(values, 2, scale=0.1 * Y.std(ddof=0)))


@pytest.mark.parametrize("kind", ["isv", "components", "F"])
def test_with_regressors_and_constant_variances_the_particle_filter_is_a_kalman_filter(kind):
    y, x = 100 * returns(30)["A"], np.cos(np.arange(31.0))[:, None]
    F = np.hstack([np.ones((31, 1)), x])
    start = {"m0": [0.2, 1.5], "C0": 1e-12}
    W = 0.0 if kind == "isv" else 0.1
    if kind == "isv":
        model = dz.isv(y[:20], mu=0.0, phi=0.0, sigma=1e-6, mean=0.2, regressors=x[:20], coefficients=1.5)
    elif kind == "components":
        model = dz.dlm(y[:20], components.level(W) + components.regression(x[:20], W), V=1.0, **start)
    else:
        model = dz.dlm(y[:20], F=F[:20], V=1.0, W=W, **start)
    new, last = ({"F": F[rows]} if kind == "F" else {"regressors": x[rows]} for rows in (slice(20, 30), slice(30, 31)))
    running = dz.particle_filter(model, fit(model, 1500, tune=0), 3000, random_seed=1).update(y[20:], **new)
    exact = dz.kalman_filter(y, F=F[:30], V=1.0, W=W, **start)
    np.testing.assert_allclose(running.log_density, exact.log_density[20:], atol=0.05)
    mean, covariance, _ = exact.moments(F=F[30:])
    np.testing.assert_allclose(running.moments(**last).mean, mean, atol=0.03)
    for draws in (
        running.forecast(1, 20_000, **last, random_seed=1),
        exact.forecast(1, 20_000, F=F[30:], random_seed=1),
    ):
        np.testing.assert_allclose(
            [draws["y"].mean(), draws["y"].var()], [mean.iloc[0], covariance.iloc[0, 0]], atol=0.06
        )


def test_the_particle_filters_t_errors_have_unit_variance():
    running = dz.particle_filter(dz.isv(Y["A"], errors="t", nu=9.0, **OWN), at(h=[0, 0, 0, 1.0]), 1000, random_seed=1)
    draws = running.forecast(1, DRAWS, random_seed=1)["y"]
    assert float(draws.var()) == pytest.approx(mean_variance(1.0, 1, *OWN.values()), rel=0.025)


def test_cumulative_expected_shortfall_grows_with_the_root_of_the_horizon():
    future = dz.forecast(dz.isv(Y["A"], mu=0.0, phi=0.0, sigma=1e-6), at(h=np.zeros(4)), 4, random_seed=1)
    np.testing.assert_allclose(
        dz.expected_shortfall(future, 0.95, cumulative=True), 2.063 * np.sqrt([1, 2, 3, 4]), rtol=0.02
    )
