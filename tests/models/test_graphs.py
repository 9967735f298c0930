import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import prices, returns
from zoo import MODELS, short_fit

import dynzoo as dz
from dynzoo import components


@pytest.mark.parametrize("name", MODELS)
def test_pymcs_own_tools_work_on_every_graph(name):
    with MODELS[name][0]() as model:
        shape, idata = model["y_data"].get_value().shape, short_fit(model)
        assert pm.sample_prior_predictive(2, random_seed=1).prior_predictive["y"].shape == (1, 2, *shape)
        assert np.isfinite(
            pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1).posterior_predictive["y"]
        ).all()
        assert np.isfinite(pm.compute_log_likelihood(idata, progressbar=False).log_likelihood["y"]).all()
        assert "y_data" in pm.model_to_graphviz(model).source
    assert dz.plots.paths(model, idata).axes


@pytest.mark.parametrize("name", ["isv", "locally_linear", "dynamic_factor", "dlm_fsv", "cscdlm"])
def test_gradients_equal_finite_differences(name):
    model, rng = MODELS[name][0](), np.random.default_rng(0)
    point = {key: value + 0.01 * rng.standard_normal(value.shape) for key, value in model.initial_point().items()}
    way, logp = {key: rng.standard_normal(value.shape) for key, value in point.items()}, model.compile_logp()
    up, down = (logp({key: point[key] + step * way[key] for key in point}) for step in (1e-7, -1e-7))
    slope = model.compile_dlogp()(point) @ np.concatenate([way[v.name].ravel() for v in model.continuous_value_vars])
    assert slope == pytest.approx((up - down) / 2e-7, rel=1e-4)


def test_the_volatility_density_is_the_written_one():
    y, h = np.array([0.5, np.nan, -1.0, 0.2]), np.array([0.1, -0.3, 0.4, 0.0])
    prior = stats.multivariate_normal(
        np.full(4, -1.0), 0.25 / 0.36 * 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
    ).logpdf(h)
    expected = prior + np.nansum(stats.t.logpdf(y, 5, scale=np.exp(h / 2) * np.sqrt(3 / 5)))
    assert dz.isv(y, mu=-1, phi=0.8, sigma=0.5, errors="t", nu=5).compile_logp()({"h": h}) == pytest.approx(expected)


def test_two_builders_share_a_model_and_components_keep_their_names():
    with pm.Model() as model:
        dz.isv(returns(40)["A"], name="risk")
        dz.dlm(
            np.log(prices(50)["A"]), components.level() + components.trend() + components.seasonal(7, 2), name="price"
        )
    idata = short_fit(model)
    assert {"risk_h", "price_level", "price_trend", "price_seasonal"} <= set(idata.posterior.data_vars)
    assert dz.forecast(model, idata, 3)["price_seasonal"].shape == (1, 4, 3)


def test_builders_leave_the_callers_data_alone():
    y = returns().mask(lambda x: x.abs() < 0.001, 0.0)
    before = y.copy()
    with pytest.warns(UserWarning, match="Set aside exact zero returns"):
        dz.fsv(y)
    pd.testing.assert_frame_equal(y, before)


Y = returns(40)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dz.isv(Y.replace(Y.iloc[2, 1], np.inf)), "B is infinite at 2020-01-03"),
        (lambda: dz.isv(["a", "b", "c"]), "holds text"),
        (lambda: dz.isv(Y.assign(C=0.01)), "C is constant"),
        (lambda: dz.locally_constant(Y.assign(C=np.nan)), "C is empty"),
        (lambda: dz.isv(Y[:2]), "too few points"),
        (lambda: dz.isv(Y[::-1]), "not sorted"),
        (lambda: dz.isv(pd.concat([Y, Y[-1:]])), "repeats the date"),
        (lambda: dz.log_returns(Y), "must be above zero"),
        (lambda: dz.isv(Y, phi=1.0), r"phi must lie in \(-1, 1\)"),
        (lambda: dz.locally_constant(Y[["A", "B"]], V=[[1, 2], [2, 1]]), "V is not positive definite"),
        (lambda: dz.dlm(Y["A"], F=[1, 0], G=np.eye(3)), r"\(3, 3\)"),
        (lambda: components.regression(Y.shift()), r"shape \(40, 3\)\) has a missing value in A"),
        (lambda: dz.fsv(Y, 2), "3 series can identify at most 1"),
        (lambda: dz.fsv(Y.assign(C=-2 * Y["A"])), "A and C are identical or perfectly collinear"),
        (lambda: dz.fsv(Y.assign(D=Y["A"] + Y["B"])), "A, B, D are perfectly collinear"),
        (lambda: dz.sample(dz.isv(Y), 10**12), "would take .* GiB"),
        (lambda: dz.forecast(model := MODELS["dlm"][0](), short_fit(model), 2), r"regressors= with shape \(2, 1\)"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_misleading_input_gets_a_warning():
    with pytest.warns(UserWarning, match="looks like prices"):
        dz.isv(prices()["A"])
    with pytest.warns(UserWarning, match="A hardly loads on factor 1.*Put . first"):
        dz.fsv(returns(400, 4).assign(A=0.01 * np.random.default_rng(5).standard_normal(400)), unit_diagonal=True)
