import numba
import numpy as np
import pytest
from scipy import stats

from dynzoo.kernels.compiling.jit import QuickGenerator
from dynzoo.kernels.numerics.normals import exponential, fill_gamma, normal, normals


def test_the_draws_are_box_and_mullers_to_rounding():
    u, v = np.random.default_rng(0).random((2, 5000))
    radius = np.sqrt(-2 * np.log1p(-u))
    angle = 2 * np.pi * (v - 0.5)
    expected = radius * np.array([np.cos(angle), np.sin(angle)])
    np.testing.assert_allclose(normals((2, 5000), np.random.default_rng(0)), expected, atol=1e-11)


@pytest.mark.parametrize("size", [1, 3])
def test_each_place_in_an_odd_row_is_standard_normal(size):
    rng = np.random.default_rng(1)
    draws = np.array([normals((size,), rng) for _ in range(4000)])
    assert stats.kstest(draws, "norm").pvalue.min() > 0.001


@pytest.mark.parametrize(("draw", "distribution"), [(normal, "norm"), (exponential, "expon")])
def test_single_draws_have_their_distribution(draw, distribution):
    many = numba.njit(lambda rng: [draw(rng) for _ in range(50_000)])
    assert stats.kstest(many(QuickGenerator.seeded_by(np.random.default_rng(1))), distribution).pvalue > 0.001


@pytest.mark.parametrize("shape", [1.0, 1.6, 40.0])
def test_gamma_draws_have_their_distribution(shape):
    draws = np.empty(200_000)
    fill_gamma(draws, shape, np.empty((2, draws.size)), np.random.default_rng(0))
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 0.01
