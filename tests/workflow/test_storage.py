import arviz as az
import h5py
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from zoo import FILTERS, LEVELS, MODELS, STORED, Y, example, forecast_of, own_priors, short_fit

import dynzoo as dz
from dynzoo.models.compat import group


def load(name, path):
    return dz.load(path) if name in MODELS else (dz.load(path),)


@pytest.mark.parametrize("name", MODELS | FILTERS)
def test_a_loaded_fit_forecasts_exactly_as_the_original(name, tmp_path):
    saved = example(name)
    dz.save(tmp_path / "fit.nc", *saved)
    loaded = load(name, tmp_path / "fit.nc")
    xr.testing.assert_identical(forecast_of(name, *loaded), forecast_of(name, *saved))
    assert np.isfinite(forecast_of(name, *saved)).all()
    if name in MODELS:
        xr.testing.assert_equal(group(loaded[1], "posterior"), group(saved[1], "posterior"))
        assert set(az.from_netcdf(tmp_path / "fit.nc").posterior.data_vars) == set(saved[1].posterior.data_vars)


@pytest.mark.parametrize("path", sorted(STORED.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_stored_files_forecast_as_they_did(path):
    future = forecast_of(path.stem, *load(path.stem, path))
    np.testing.assert_allclose(future.values.ravel(), np.loadtxt(path.with_suffix(".txt")), rtol=1e-6, atol=1e-9)


def test_a_version_1_combined_model_keeps_its_inverse_wishart(tmp_path):
    model, idata = dz.load(STORED / "version_1" / "dlm_fsv.nc")
    dz.save(tmp_path / "again.nc", model, idata)
    W, prior = idata.posterior["W"].values[0, 0], stats.invwishart(4, np.diag(0.02 * LEVELS.diff().var(ddof=0)))
    for loaded in (model, dz.load(tmp_path / "again.nc")[0]):
        assert tuple(loaded.named_vars_to_dims["W"]) == ("series", "other_series")
        assert pm.logp(loaded["W"], W).eval() == pytest.approx(prior.logpdf(W))


def test_own_priors_and_new_data_come_back_as_the_same_density(tmp_path):
    with own_priors() as model:
        pm.set_data({"y_data": 2 * Y.iloc[:, 1].to_numpy()})
    dz.save(tmp_path / "fit.nc", model, short_fit(model))
    point = {name: value + 0.3 for name, value in model.initial_point().items()}
    assert dz.load(tmp_path / "fit.nc")[0].compile_logp()(point) == pytest.approx(model.compile_logp()(point))


def test_a_prior_that_cannot_be_saved_forecasts_but_refuses_to_sample(tmp_path):
    with pm.Model() as model:
        dz.isv(Y.iloc[:, 0], phi=pm.math.erf(pm.Normal("z")))
    idata = short_fit(model)
    with pytest.warns(UserWarning, match="definition of phi, z is not saved"):
        dz.save(tmp_path / "fit.nc", model, idata)
    loaded = dz.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(dz.forecast(*loaded, random_seed=1), dz.forecast(model, idata, random_seed=1))
    with pytest.raises(ValueError, match="cannot be sampled"):
        short_fit(loaded[0])


def test_cut_off_and_newer_files_get_a_clear_error(tmp_path):
    whole, path = (STORED / "version_1" / "fsv.nc").read_bytes(), tmp_path / "fit.nc"
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="cut off"):
        dz.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file["dynzoo"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="version 99, newer"):
        dz.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(self, path, **keywords):
        path.write_text("half")
        raise OSError("No space left")

    (path := tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", full)
    with pytest.raises(OSError, match="No space"):
        dz.save(path, dz.variance_discounting(Y))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
