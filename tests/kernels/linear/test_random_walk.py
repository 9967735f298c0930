import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import dense

from dynzoo.kernels.linear import random_walk
from dynzoo.kernels.linear.kalman import System, workspace


def levels(seed, m, n=8):
    """Data with an empty row and a gap, and the matrices of their model."""
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((n + 2, m, m + 3))
    covariances = roots @ roots.swapaxes(1, 2)
    y = rng.standard_normal((n, m))
    y[2] = y[n - 2, 0] = np.nan
    eye = np.eye(m)[None]
    return y, System(eye, eye, covariances[:n], covariances[n : n + 1], rng.standard_normal(m), covariances[-1])


@given(st.integers(0, 999), st.integers(1, 9))
def test_the_likelihood_and_smoothed_levels_equal_a_dense_gaussians(seed, m):
    y, system = levels(seed, m)
    filtered = workspace(y, m)
    mean, _, likelihood = dense(y, *system)
    assert random_walk.forward(y, system, filtered) == pytest.approx(likelihood, abs=1e-8)
    np.testing.assert_allclose(random_walk.smoothed_steps(system, filtered).cumsum(axis=0)[1:], mean, atol=1e-8)


@given(st.integers(0, 999), st.integers(1, 9))
def test_other_data_can_reuse_the_filters_covariances(seed, m):
    y, system = levels(seed, m)
    filtered = workspace(y, m)
    random_walk.forward(y**2, system, filtered)
    random_walk.forward_again(y, system, filtered)
    smoothed = random_walk.smoothed_steps(system, filtered).cumsum(axis=0)[1:]
    np.testing.assert_allclose(smoothed, dense(y, *system)[0], atol=1e-8)


@pytest.mark.parametrize("name", ["W", "m0", "C0"])
def test_the_score_is_that_of_finite_differences(name):
    y, system = levels(0, 3)
    filtered = workspace(y, 3)
    random_walk.forward(y, system, filtered)
    value = getattr(system, name)
    direction = np.random.default_rng(1).standard_normal(value.shape)
    direction = direction if name == "m0" else direction + direction.swapaxes(-1, -2)
    up, down = (dense(y, *system._replace(**{name: value + step * direction}))[2] for step in (1e-6, -1e-6))
    slope = np.sum(getattr(random_walk.score(system, filtered), name) * direction)
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-5)
