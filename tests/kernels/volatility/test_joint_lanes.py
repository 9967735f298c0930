import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from dynzoo.kernels.volatility import joint_lanes, log_variance
from dynzoo.kernels.volatility.joint_lanes import LANES, LOG_WEIGHT, MU, NU, PHI, SIGMA
from dynzoo.kernels.volatility.log_variance import (
    ABOVE,
    BELOW,
    CENTRE,
    EXTRA,
    NOISY,
    NORMAL,
    RESIDUAL,
    SEEN,
    SPREAD,
    STUDENT,
    B,
    H,
    W,
)


def approximation(mu, phi, sigma, w, b):
    """The path's prior, and the mean and the root of its precision under the sites."""
    prior = sigma**2 / (1 - phi**2) * linalg.toeplitz(phi ** np.arange(w.size))
    precision = np.linalg.inv(prior) + np.diag(w)
    mean = np.linalg.solve(precision, np.linalg.solve(prior, np.full(w.size, mu)) + b)
    return stats.multivariate_normal(np.full(w.size, mu), prior), mean, linalg.cholesky(precision)


@given(st.integers(0, 999), st.integers(2, 30) | st.just(300), st.sampled_from([NORMAL, NOISY, STUDENT]))
def test_the_lanes_weights_are_those_of_dense_matrices(seed, n, kind):
    rng = np.random.default_rng(seed)
    record = np.zeros((log_variance.RECORD_ROWS, n))
    scratch = np.zeros((log_variance.SCRATCH_ROWS, n))
    seen = record[SEEN] = rng.random(n) < 0.8
    record[[H, RESIDUAL]] = rng.standard_normal((2, n))
    record[EXTRA], scratch[W], scratch[B] = rng.random((3, n))
    record[EXTRA] *= kind == NOISY
    record[RESIDUAL] *= seen
    table = np.zeros((LOG_WEIGHT + 1, LANES))
    table[[MU, PHI, SIGMA, NU]] = rng.uniform([-1, -0.9, 0.1, 2.1], [1, 0.99, 1, 20], (LANES, 4)).T
    centre, spread = record[[CENTRE, SPREAD]] = rng.uniform(0.1, 1, (2, n))
    record[[BELOW, ABOVE]] = np.exp([spread - centre, -spread - centre])

    def sites(nu):
        if kind != STUDENT:
            return scratch[W], scratch[B]
        scaled = record[RESIDUAL] ** 2 * record[[BELOW, ABOVE]]
        below, above = ((nu + 1) * scaled / (nu - 2 + scaled) - seen) / 2
        w = (below - above) / (2 * spread)
        return w, (below + above) / 2 + w * centre

    lanes = [approximation(*theta, *sites(nu)) for *theta, nu in table[[MU, PHI, SIGMA, NU]].T]
    white = lanes[0][2] @ (record[H] - lanes[0][1])
    expected = []
    for (prior, mean, root), nu in zip(lanes, table[NU]):
        h = mean + np.linalg.solve(root, white)
        errors = stats.t(nu, scale=np.sqrt(1 - 2 / nu)) if kind == STUDENT else stats.norm()
        scale = np.sqrt(np.exp(h) + record[EXTRA])
        likelihood = (errors.logpdf(record[RESIDUAL] / scale) - np.log(scale))[seen].sum()
        expected.append(prior.logpdf(h) + likelihood - np.log(np.diag(root)).sum())

    joint_lanes.weigh(kind, n, table, record, scratch)
    np.testing.assert_allclose(table[LOG_WEIGHT] - table[LOG_WEIGHT, 0], np.subtract(expected, expected[0]), atol=1e-7)
