import numpy as np
import pytest
from scipy import stats
from support import fit, returns

import dynzoo as dz
from dynzoo.models.core.compat import group
from dynzoo.samplers import VolatilityStep


@pytest.mark.parametrize("context", ["fork", "spawn", "forkserver"])
def test_a_seed_gives_the_same_draws_in_any_process(context):
    model = dz.isv(returns()["A"])
    serial, parallel = (
        fit(model, **where).posterior["sigma"].values for where in ({}, {"cores": 2, "mp_ctx": context})
    )
    np.testing.assert_allclose(parallel, serial, rtol=1e-9)
    assert not np.array_equal(*serial)


def test_ctrl_c_keeps_the_draws_made_so_far(monkeypatch):
    advance = VolatilityStep.advance

    def interrupted(self, point):
        if self.count == 90:
            raise KeyboardInterrupt
        return advance(self, point)

    monkeypatch.setattr(VolatilityStep, "advance", interrupted)
    with pytest.warns(UserWarning, match="stopped early"):
        assert fit(dz.isv(returns()["A"])).posterior["h"].shape == (1, 30, 150)


def test_thinned_paths_change_no_forecast():
    model = dz.isv(returns())
    with pytest.warns(UserWarning, match="one in 5 is kept"):
        thinned = fit(model, path_memory=24 * 450 * 8)
    assert group(thinned, "posterior_paths")["h"].shape == (2, 12, 150, 3)
    assert dz.forecast(model, thinned, 3, random_seed=1).equals(dz.forecast(model, fit(model), 3, random_seed=1))
    assert dz.covariance(model, thinned, 10).shape == (2, 12, 3, 3)


def test_a_linear_forecast_has_the_filters_moments_and_the_next_weekdays():
    model = dz.locally_linear((100 * returns(48, 2)).cumsum(), V=[[1, 0.5], [0.5, 1]], W=0.5, Z=0.1)
    future, exact = dz.forecast(model, fit(model, 2000, tune=0), 3, random_seed=1), dz.kalman_filter(model).forecast(3)
    assert future.get_index("time").strftime("%a %d").tolist() == ["Mon 09", "Tue 10", "Wed 11"]
    last = future["y"].values[:, :, -1].reshape(-1, 2)
    np.testing.assert_allclose(last.mean(axis=0), exact["mean"][-1], atol=0.2)
    np.testing.assert_allclose(np.cov(last.T), exact["covariance"][-1], atol=0.7)


def test_risk_measures_of_a_constant_volatility_are_the_normals():
    model = dz.isv(100 * returns(20)["A"], mu=0.0, phi=0.0, sigma=1e-4)
    future = dz.forecast(model, fit(model, 5000, tune=0), 2, random_seed=1)
    np.testing.assert_allclose(dz.value_at_risk(future, 0.95, cumulative=True), 1.645 * np.sqrt([1, 2]), rtol=0.05)
    np.testing.assert_allclose(dz.expected_shortfall(future, 0.95), 2.063, rtol=0.05)
    np.testing.assert_allclose(dz.predictive_density(future, points=[0, 1])[0], stats.norm.pdf([0, 1]), rtol=0.08)


def test_a_long_wait_is_announced_before_it_begins(monkeypatch, caplog):
    model = dz.isv(returns(30, 1))
    fit(model, 5, tune=5)
    assert "may take" not in caplog.text
    monkeypatch.setattr("dynzoo.sampling.mcmc.LONG_WAIT", 0.0)
    fit(model, 5, tune=5)
    assert "minutes or more. For a first look" in caplog.text
