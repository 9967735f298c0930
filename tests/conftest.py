import os
import warnings

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_configure():
    """ArviZ 0.23 writes a file at the day's first import, which fails in two workers at once. So go first."""
    import arviz  # noqa: F401


@pytest.fixture(scope="session", autouse=True)
def interpreted_graphs():
    """Most graphs here run a few times, so compiling them would be most of a test's time."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
        yield


@pytest.fixture(params=[1000, pytest.param(8000, marks=pytest.mark.slow)])
def draws(request):
    """The length of a joint-distribution test."""
    return request.param


@pytest.fixture
def compiled():
    """PyTensor as users have it."""
    import pytensor

    from dynzoo.models.core.compat import PYMC6

    with pytensor.config.change_flags(mode="NUMBA" if PYMC6 else "FAST_RUN"):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
