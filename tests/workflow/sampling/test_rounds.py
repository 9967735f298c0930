import pytest
import xarray as xr
from support import fit, returns

import dynzoo as dz
from dynzoo.posterior.joining import thinned


@pytest.fixture(scope="module")
def model():
    return dz.isv(returns(80, 1), phi=0.9)


@pytest.mark.filterwarnings("ignore:Paths are kept")
@pytest.mark.parametrize("path_memory", [2**30, 50_000])
def test_sampling_goes_on_until_it_has_converged(model, path_memory, tmp_path):
    idata = fit(model, 50, until_converged=True, path_memory=path_memory)
    assert dz.diagnose(idata).converged
    assert idata.posterior.attrs["dynzoo_rounds"] > 1
    assert idata.posterior.sizes["draw"] == idata.sample_stats.sizes["draw"] > 50
    paths = idata.posterior if path_memory > 1e6 else idata.posterior_paths
    assert 0 < paths["h"].nbytes <= path_memory
    dz.save(tmp_path / "fit.nc", model, idata)
    assert dz.plots.paths(*dz.load(tmp_path / "fit.nc")).axes


def test_a_spent_budget_returns_the_draws_so_far_and_says_so(model):
    with pytest.warns(UserWarning, match="time budget of 0.001 seconds"):
        idata = fit(model, 20, until_converged=True, time_budget=0.001)
    xr.testing.assert_equal(idata.posterior["mu"], fit(model, 20).posterior["mu"])
    with pytest.warns(UserWarning, match="time_budget has no effect"):
        fit(model, 5, time_budget=10)


def test_a_fit_drawn_in_rounds_is_not_told_to_draw_in_rounds(model):
    assert "or pass until_converged=True" in dz.diagnose(fit(model, 20)).verdict
    with pytest.warns(UserWarning, match="by raising time_budget="):
        idata = fit(model, 20, until_converged=True, time_budget=0.001, compute_convergence_checks=True)
    assert "until_converged" not in dz.diagnose(idata).verdict


def test_a_thinned_and_compressed_file_gives_the_same_forecasts(model, tmp_path):
    idata = fit(model, 300)
    dz.save(tmp_path / "whole.nc", model, idata)
    dz.save(tmp_path / "small.nc", model, thinned(model, idata, 1e9, 20), compress=True)
    assert (tmp_path / "small.nc").stat().st_size < (tmp_path / "whole.nc").stat().st_size / 2
    future = dz.forecast(*dz.load(tmp_path / "small.nc"), 3, random_seed=1)
    xr.testing.assert_identical(future, dz.forecast(model, idata, 3, random_seed=1))
