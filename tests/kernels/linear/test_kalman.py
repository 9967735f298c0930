import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_gaussian, dense
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dynzoo as dz


def system(seed, n=9, m=2, p=3, varying=False, singular=False):
    rng = np.random.default_rng(seed)

    def covariance(size, rank):
        root = rng.standard_normal((size, rank))
        return root @ root.T

    y = rng.standard_normal((n, m))
    y[2], y[n - 2, 0] = np.nan, np.nan
    time = (n,) * varying
    return y, {
        "F": rng.standard_normal((*time, m, p)),
        "G": 0.8 * rng.standard_normal((*time, p, p)) / np.sqrt(p),
        "V": covariance(m, m + 3),
        "W": covariance(p, 1 if singular else p + 3),
        "m0": rng.standard_normal(p),
        "C0": covariance(p, p + 3),
    }


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 13), st.booleans())
def test_smoothed_moments_and_likelihood_equal_a_dense_gaussians(seed, m, p, varying):
    y, matrices = system(seed, m=m, p=p, varying=varying)
    mean, covariance, likelihood = dense(y, **matrices)
    result = dz.kalman_filter(y, **matrices)
    assert result.log_likelihood == pytest.approx(likelihood, abs=1e-7)
    np.testing.assert_allclose(result.smoothed_means, mean, atol=1e-7)
    np.testing.assert_allclose(
        result.smoothed_covariances, np.einsum("titj->tij", covariance.reshape(9, p, 9, p)), atol=1e-7
    )


@pytest.mark.parametrize(("varying", "singular"), [(False, False), (True, False), (False, True)])
def test_sampled_paths_have_the_exact_joint_covariance(varying, singular):
    y, matrices = system(1, varying=varying, singular=singular)
    mean, covariance, _ = dense(y, **matrices)
    paths = dz.kalman_filter(y, **matrices).sample(20_000, random_seed=0).values
    assert_gaussian(paths.reshape(len(paths), -1), mean.ravel(), covariance)


def test_filter_and_smoother_equal_statsmodels_past_the_steady_state():
    y, s = system(2, n=300)
    peer = KalmanSmoother(
        2, 3, design=s["F"], transition=s["G"], obs_cov=s["V"], state_cov=s["W"], selection=np.eye(3), tolerance=0
    )
    peer.bind(y.copy())
    peer.initialize_known(s["G"] @ s["m0"], s["G"] @ s["C0"] @ s["G"].T + s["W"])
    theirs, ours = peer.smooth(), dz.kalman_filter(y, **s)
    np.testing.assert_allclose(ours.log_density, theirs.llf_obs, atol=1e-8)
    np.testing.assert_allclose(ours.filtered_means, theirs.filtered_state.T, atol=1e-8)
    np.testing.assert_allclose(ours.smoothed_means, theirs.smoothed_state.T, atol=1e-8)
    np.testing.assert_allclose(ours.smoothed_covariances, theirs.smoothed_state_cov.T, atol=1e-8)


def test_a_static_state_under_a_vague_prior_stays_finite_symmetric_and_constant():
    y = 0.01 * np.arange(5000) + np.random.default_rng(0).standard_normal(5000)
    result = dz.kalman_filter(y, F=[1, 0], G=[[1, 1], [0, 1]], V=1, W=[0.01, 0], C0=1e7)
    for covariances in (result.filtered_covariances.values, result.smoothed_covariances.values):
        assert np.array_equal(covariances, covariances.swapaxes(1, 2))
        assert (np.diagonal(covariances, axis1=1, axis2=2) > 0).all()
    path = result.sample(random_seed=0).values[0]
    assert np.isfinite(path).all()
    assert np.ptp(path[:, 1]) == 0


def test_update_equals_the_batch_run_and_forecasting_changes_nothing():
    y, s = system(3, n=30)
    y = pd.DataFrame(y, pd.bdate_range("2020-01-01", periods=30), ["a", "b"])
    early, whole = dz.kalman_filter(y[:20], **s), dz.kalman_filter(y, **s)
    assert early.forecast(3)["mean"].shape == (3, 2)
    later = early.update(y[20:25]).update(y[25:])
    pd.testing.assert_frame_equal(later.smoothed_means, whole.smoothed_means, check_freq=False)
    assert later.log_likelihood == pytest.approx(whole.log_likelihood)


def test_the_likelihood_op_has_the_gradient_of_finite_differences():
    y, s = system(4)
    rng, step = np.random.default_rng(0), pt.scalar()
    for name, value in s.items():
        direction = rng.standard_normal(value.shape)
        direction = direction + direction.T if name in ("V", "W", "C0") else direction
        total = dz.kalman_log_likelihood(y, **s | {name: value + step * direction})
        slope = pytensor.grad(total, step).eval({step: 0.0})
        up, down = (dense(y, **s | {name: value + e * direction})[2] for e in (1e-6, -1e-6))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-6), name
