import numpy as np
import pytest
from scipy import stats

from dynzoo.kernels.discount import regression


@pytest.mark.parametrize("degrees", [0.05, 1.0, 30.0, 1e6])
def test_each_rows_log_density_is_student_ts(degrees):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 2))
    y = rng.standard_t(1, 50)
    state = regression.start(np.zeros(2), np.eye(2), degrees, 1.0)
    out = regression.run(state, y, X, 0.98, 0.97, np.empty((0, 2)), np.empty((0, 2, 2)))
    log_density, forecast, squared_scale, freedom = out.T[:4]
    np.testing.assert_allclose(log_density, stats.t.logpdf(y, freedom, forecast, np.sqrt(squared_scale)), rtol=1e-9)
