import inspect
import warnings

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from zoo import FILTERS, LEVELS, MODELS, STORED, Y, example, forecast_of, own_priors, short_fit

import dynzoo as dz
from dynzoo.models.core.compat import from_groups, group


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
    name = path.stem if path.stem in MODELS | FILTERS else "own_priors"  # The rest are fits of isv too.
    future = forecast_of(name, *load(name, path))
    np.testing.assert_allclose(future.values.ravel(), np.loadtxt(path.with_suffix(".txt")), rtol=1e-6, atol=1e-9)


def test_a_version_1_combined_model_keeps_its_inverse_wishart(tmp_path):
    model, idata = dz.load(STORED / "version_1" / "dlm_fsv.nc")
    dz.save(tmp_path / "again.nc", model, idata)
    W, prior = idata.posterior["W"].values[0, 0], stats.invwishart(4, np.diag(0.02 * LEVELS.diff().var(ddof=0)))
    for loaded in (model, dz.load(tmp_path / "again.nc")[0]):
        assert tuple(loaded.named_vars_to_dims["W"]) == ("series", "other_series")
        assert pm.logp(loaded["W"], W).eval() == pytest.approx(prior.logpdf(W))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["dlm_isv", "dlm_fsv"])
def test_an_older_combined_model_keeps_its_half_normal_sigmas(name, version, tmp_path):
    model, idata = dz.load(STORED / f"version_{version}" / f"{name}.nc")
    dz.save(tmp_path / "again.nc", model, idata)
    for loaded in (model, dz.load(tmp_path / "again.nc")[0]):
        for key in {"sigma", "factor_sigma"} & set(idata.posterior.data_vars):
            assert tuple(loaded.named_vars_to_dims.get(key, ())) == idata.posterior[key].dims[2:]
            np.testing.assert_allclose(pm.logp(loaded[key], 3.0).eval(), stats.halfnorm.logpdf(3.0))


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_dynamic_factor_model_keeps_its_vague_factors(version, tmp_path):
    model, idata = dz.load(STORED / f"version_{version}" / "dynamic_factor.nc")
    dz.save(tmp_path / "again.nc", model, idata)
    spread = np.nanstd(model["y_data"].get_value(), axis=0)
    priors = {
        "loadings_free": stats.norm(0, 2 * spread[1:] / spread[0]),
        "factor_mu": stats.norm(2 * np.log(spread[0]), 5),
        "factor_phi": stats.beta(5, 1.5, loc=-1, scale=2),
    }
    for loaded in (model, dz.load(tmp_path / "again.nc")[0]):
        for key, prior in priors.items():
            value = idata.posterior[key][0, 0]
            assert tuple(loaded.named_vars_to_dims[key]) == value.dims
            np.testing.assert_allclose(pm.logp(loaded[key], value.values).eval(), prior.logpdf(value))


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


@pytest.mark.parametrize("name", ["own_priors", "mdm"])
def test_after_a_predictive_check_a_fit_samples_saves_and_loads(name, tmp_path):
    model, idata = example(name)
    for _ in range(2):
        pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    xr.testing.assert_equal(group(short_fit(model), "posterior"), group(idata, "posterior"))
    dz.save(tmp_path / "fit.nc", model, idata)
    xr.testing.assert_identical(forecast_of(name, *dz.load(tmp_path / "fit.nc")), forecast_of(name, model, idata))


INDEXES = {
    "1659": pd.date_range("1659-01-01", periods=30, freq="MS", unit="s"),
    "2300": pd.date_range("2300-01-01", periods=30, unit="s", tz="UTC"),
    "arrow": pd.Index(pd.array(Y.index.tz_localize("Asia/Tokyo"), dtype="timestamp[us, tz=Asia/Tokyo][pyarrow]")),
    "arrow text": pd.Index(pd.array(Y.index.strftime("%d %b %Y"), dtype="string[pyarrow]")),
    "dateutil": Y.index.shift(60, "D").tz_localize("dateutil/Europe/London"),
    "dates": pd.Index(Y.index.date),
    "categories": pd.CategoricalIndex(Y.index),
    "spans": pd.timedelta_range(0, periods=30, freq="h"),
    "nullable": pd.Index(range(30), dtype="Int64"),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_and_any_attribute_saves_and_loads(kind, tmp_path):
    y = Y.iloc[:, 0].set_axis(INDEXES[kind])
    idata = short_fit(model := dz.isv(y))
    idata["posterior"].attrs |= {"tags": ["a", 1, None], "nested": [[1], [2, 3]], "none": []}
    idata["posterior"]["mu"].attrs["about"] = {"a": 1}
    dz.save(tmp_path / "fit.nc", model, idata)
    loaded = dz.load(tmp_path / "fit.nc")
    assert list(loaded[1].posterior.indexes["time"]) == list(idata.posterior.indexes["time"])
    assert loaded[1].posterior.attrs["tags"] == "['a', 1, None]"
    dz.save(tmp_path / "filter.nc", running := dz.variance_discounting(y))
    assert list(dz.load(tmp_path / "filter.nc").log_density.index) == list(y.index)
    futures = (dz.forecast(*loaded, 2), dz.forecast(model, idata, 2), running.forecast(2))
    assert len({tuple(future.get_index("time")) for future in futures}) == 1


PRIORS = {
    "AsymmetricLaplace": {"kappa": 1.5, "mu": 0.1, "b": 2},
    "Interpolated": {"x_points": np.linspace(-1, 1, 9), "pdf_points": np.linspace(1, 2, 9)},
    "PolyaGamma": {"h": 1, "z": 0.5},
    "Triangular": {"lower": -1, "c": 0.2, "upper": 2},
    "TruncatedNormal": {"mu": 0.1, "sigma": 2, "lower": -1},
    "Uniform": {"lower": -1, "upper": 2},
    "Wald": {"mu": 1.5, "lam": 2},
    "Rice": {"nu": 1.5, "sigma": 2},
    "SkewNormal": {"mu": 0.1, "sigma": 2, "alpha": 1},
    "SkewStudentT": {"a": 2, "b": 3, "mu": 0.1, "sigma": 2},
    "Exponential": {"lam": 2},
    "ExGaussian": {"mu": 0.1, "sigma": 2, "nu": 1},
    "Pareto": {"alpha": 3, "m": 0.5},
    "VonMises": {"mu": 0.1, "kappa": 2},
}
ARGUMENTS = [("alpha", "beta"), ("nu", "sigma"), ("mu", "sigma"), ("mu", "b"), ("mu", "s"), ("mu", "beta"), ("a", "b")]


@pytest.mark.parametrize("name", pm.distributions.continuous.__all__)
def test_every_continuous_prior_of_pymcs_is_saved(name, tmp_path):
    kind = getattr(pm, name)
    taken = inspect.signature(kind.dist).parameters
    keys = next((keys for keys in [*ARGUMENTS, ("sigma",), ("beta",), ("nu",)] if set(keys) <= set(taken)), ())
    with pm.Model() as model:
        dz.isv(np.sin(np.arange(1, 9)), mu=kind("level", **PRIORS.get(name, dict(zip(keys, (2.5, 1.5))))))
    idata = from_groups({"posterior": xr.Dataset({"level": (("chain", "draw"), [[1.0]])})})
    with warnings.catch_warnings(action="error", category=dz.exceptions.DynzooWarning):
        dz.save(tmp_path / "fit.nc", model, idata)
    loaded = dz.load(tmp_path / "fit.nc")[0]
    assert type(loaded["level"].owner.op).__name__ == type(model["level"].owner.op).__name__
    assert [v.name for v in loaded.value_vars] == [v.name for v in model.value_vars]
    if name != "PolyaGamma":  # Its density needs another package.
        assert pm.logp(loaded["level"], 0.7).eval() == pytest.approx(pm.logp(model["level"], 0.7).eval())
