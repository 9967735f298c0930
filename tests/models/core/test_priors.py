import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import prices

import dynzoo as dz
from dynzoo.models.core.covariance_prior import Separated, SpreadsAndSlopes

SPREAD = np.array([0.5, 2.0, 1.0])
PRIOR = Separated.of(np.zeros((3, 3)), {"size": 3}, spread=SPREAD)
LOWER = np.tril_indices(3)


def slopes(function, x):
    return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(x.size)])


def test_the_separated_density_is_half_cauchy_by_uniform_correlations():
    def covariance(x):
        correlation = np.eye(3)
        correlation[np.tril_indices(3, -1)] = correlation[np.triu_indices(3, 1)] = x[3:]
        return correlation * np.outer(x[:3], x[:3])

    x = np.array([0.3, 1.5, 4.0, 0.2, -0.5, 0.1])
    volume = np.pi**2 / 2  # Of the 3 x 3 correlation matrices.
    expected = stats.halfcauchy(scale=SPREAD).logpdf(x[:3]).sum() - np.log(volume)
    stretch = np.linalg.slogdet(slopes(lambda x: covariance(x)[LOWER], x))[1]
    assert pm.logp(PRIOR, covariance(x)).eval() == pytest.approx(expected - stretch)
    assert pm.logp(PRIOR, np.ones((3, 3)) * 2 - np.eye(3)).eval() == -np.inf


def test_separated_draws_have_those_margins():
    draws = pm.draw(PRIOR, 3000, random_seed=1)
    spreads = np.sqrt(np.einsum("dii->di", draws))
    assert stats.kstest((spreads / SPREAD).ravel(), stats.halfcauchy.cdf).pvalue > 0.001
    assert stats.kstest(draws[:, 2, 1] / spreads[:, 1:].prod(axis=1), stats.beta(1.5, 1.5, -1, 2).cdf).pvalue > 0.001


def test_the_separated_transform_inverts_and_has_its_jacobian():
    transform, value, x = SpreadsAndSlopes(3), pt.vector(), np.random.default_rng(0).standard_normal(6)
    backward = pytensor.function([value], transform.backward(value, SPREAD))
    np.testing.assert_allclose(transform.forward(pt.as_tensor(backward(x)), SPREAD).eval(), x)
    stretch = np.linalg.slogdet(slopes(lambda x: backward(x)[LOWER], x))[1]
    assert transform.log_jac_det(pt.as_tensor(x), SPREAD).eval() == pytest.approx(stretch)


def test_the_combined_models_level_prior_follows_the_units():
    y = np.log(prices(40))
    small, large = (pm.draw(dz.dlm_isv(scale * y)["W"], random_seed=1) for scale in (1, 100))
    np.testing.assert_allclose(large, 1e4 * small)
