import numba
import numpy as np

from dynzoo.kernels.mcmc import candidates


@numba.njit
def shares_chosen(log_weights, rng):
    counts = np.zeros(log_weights.size)
    for _ in range(200_000):
        counts[candidates.choose(log_weights, rng)] += 1
    return counts / counts.sum()


def test_the_choice_among_candidates_is_in_detailed_balance():
    rng = np.random.default_rng(0)
    weights = np.array([0.1, 0.6, 0.05, 0.25])
    flows = np.array([weights[i] * np.roll(shares_chosen(np.log(np.roll(weights, -i)), rng), i) for i in range(4)])
    np.testing.assert_allclose(flows, flows.T, atol=0.002)
    assert np.trace(flows) < np.sum(weights**2)  # How often a plain draw by weight would stay.


def test_an_impossible_candidate_is_never_chosen():
    shares = shares_chosen(np.array([0.0, np.nan, -np.inf, 0.0]), np.random.default_rng(0))
    np.testing.assert_array_equal(shares, [0, 0, 0, 1])
