import numpy as np

from dynzoo.kernels.volatility import log_variance as kernel


def test_a_student_likelihood_never_rises_as_the_variance_vanishes():
    record = np.ones((kernel.RECORD_ROWS, 8))
    scratch = np.zeros((kernel.SCRATCH_ROWS, 8))
    process = kernel.Process(kernel.STUDENT, 1, 0.0, 0.5, 1.0, 2.5, 0.0)
    values = [kernel.log_likelihood(process, record, np.full(8, h), scratch) for h in (-1.0, -500.0, -800.0, -2e4)]
    assert (np.diff(values) <= 0).all()
    assert values[-1] < -700
