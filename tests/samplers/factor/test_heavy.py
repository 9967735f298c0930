"""`fsv` with Student-t errors, leverage and a common volatility: the proofs, the filter and forecasts."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from oracles import LIMIT, assert_gaussian, joint_distribution_z, nuts_z
from scipy import stats
from support import fit, prices, returns

import dynzoo as dz
from dynzoo.kernels.factor import common_path
from dynzoo.kernels.numerics import tridiagonal
from dynzoo.models.core.draws import Draws
from dynzoo.models.core.part import only_part
from dynzoo.samplers.factor.heavy import HeavyFactorStep

pytestmark = pytest.mark.xdist_group("factors")
ALL = {"errors": "t", "leverage": True, "common_volatility": True}
KINDS = ["all", "normal", "unit", "tangled", "observed", "separate"]


def small(kind):
    m = 5 if kind == "all" else 3
    y = 100 * returns(6, m)
    y.iloc[2] = y.iloc[0, 0] = np.nan
    with pm.Model() as model:
        sigma = pm.Gamma("sigma", 6, 15, shape=m if kind == "separate" else ())  # Separate ones move in lanes.
        own = {"mu": pm.Normal("mu", 0, 0.7, shape=m), "sigma": sigma, "phi": 0.6}
        if kind != "unit":
            own["common_sigma"] = pm.Gamma("common_sigma", 6, 12)
            own["daily_sigma"] = own["sigma"] if kind == "tangled" else pm.Gamma("daily_sigma", 6, 12)
            own["common_phi"] = pm.Uniform("common_phi", 0, 0.8)
        if kind == "all":
            free = pm.Normal("free", 0.3, 0.8, shape=9)
            dz.fsv(y, 2, loadings=free, factor_sigma=0.6, factor_phi=0.5, factor_rho=[-0.7, 0.6], **own, **ALL)
        elif kind == "separate":
            dz.fsv(y, loadings=pm.Normal("free", 0.3, 0.8, shape=3), factor_sigma=0.6, factor_phi=0.5, **own, **ALL)
        elif kind == "normal":
            free = pm.Normal("free", 0.5, 0.5, shape=3)
            dz.fsv(y, loadings=free, factor_sigma=0.5, factor_phi=0.5, leverage=True, common_volatility=True, **own)
        elif kind == "observed":
            free = pm.Normal("free", 0.3, 0.7, shape=3)
            extras = {"observed_factors": 100 * returns(6, 2, 1), "observed_loadings": pm.Normal("betas", shape=(3, 2))}
            extras |= {"observed_mu": pm.Normal("levels", 0, 0.5, shape=2), "observed_phi": 0.5, "observed_sigma": 0.5}
            dz.fsv(y, loadings=free, factor_sigma=0.5, factor_phi=0.5, **extras, **own, **ALL)
        elif kind == "unit":
            level = pm.Normal("factor_mu", 0, 0.7, shape=1)
            extras = {"mean": pm.Normal("mean", shape=3), "loadings": pm.Normal("free", shape=2), "factor_mu": level}
            dz.fsv(y, unit_diagonal=True, factor_sigma=0.4, factor_phi=0.5, errors="t", **extras, **own)
        else:  # Parameters that reach unrelated parts of the model.
            scale = pm.Gamma("scale", 8, 8)
            extras = {"nu": 2 + 3 * scale, "factor_nu": 2 + 5 * scale, "factor_rho": -scale / (0.5 + scale)}
            free = scale * pm.Gamma("free", 3, 4, shape=3)
            dz.fsv(y, loadings=free, factor_sigma=own["sigma"], factor_phi=0.5, **extras, **own, **ALL)
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_the_step_keeps_the_joint_distribution(kind, draws):
    assert joint_distribution_z(small(kind), draws=draws) < LIMIT


@pytest.mark.parametrize("leaders", [0, 1])
def test_it_holds_where_only_some_paths_move_with_the_factors_integrated_out(leaders, draws, monkeypatch):
    def prepare(step, plain=HeavyFactorStep.prepare):
        plain(step)
        step.leads[leaders:] = False
        step.sweeps = 2 - leaders
        step.repeats[:] = 2

    monkeypatch.setattr(HeavyFactorStep, "prepare", prepare)
    monkeypatch.setattr(HeavyFactorStep, "adapt", lambda step, last: None)
    assert joint_distribution_z(small("separate"), draws=draws) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_step_agrees_with_nuts(kind, compiled):
    model = small(kind)
    assert nuts_z(model, [v.name for v in model.free_RVs]) < LIMIT


def test_the_common_scales_gaussian_parts_equal_a_dense_gaussians():
    rng = np.random.default_rng(0)
    w = np.array([2.0, 0.5, 1e-9, 3.0, 1.0])
    b = w * rng.normal(size=5)
    system = np.empty((tridiagonal.ROWS, 5))
    for phi, sigma, daily in ([0.8, 0.5, 0.3], [-0.2, 1.0, 0.7]):
        prior = sigma**2 / (1 - phi**2) * phi ** np.abs(np.subtract.outer(range(5), range(5))) + daily**2 * np.eye(5)
        covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(w))
        dense = (b @ covariance @ b + np.linalg.slogdet(covariance @ np.linalg.inv(prior))[1]) / 2
        assert common_path.approximate(w, b, phi, sigma, daily, system) == pytest.approx(dense, abs=1e-10)
    noise, paths = rng.standard_normal((2, 4000, 2, 5))
    for white, (c, s) in zip(noise, paths):
        common_path.colour(w, b, daily, system, white, c, s)
    found = np.empty((2, 5))
    common_path.whiten(w, b, daily, system, *paths[0], found)
    np.testing.assert_allclose(found, noise[0])
    assert_gaussian(paths[:, 1], covariance @ b, covariance)


@pytest.fixture(scope="module")
def fitted():
    model = dz.fsv(returns(80, 3), **ALL)
    return model, fit(model, 40)


@pytest.mark.parametrize("tails", [True, False])
def test_a_particles_weight_is_the_density_of_its_own_draws(fitted, tails):
    rng = np.random.default_rng(0)
    (cloud,) = only_part(fitted[0]).clouds(Draws(*fitted), rng)
    cloud = cloud.take(np.zeros(400_000, int))
    cloud = replace(cloud, nu=0 * cloud.nu + 4 if tails else None)
    y = cloud.errors(rng)[1][:, 1]
    spread = y.std()
    for x in (0.0, 1.5 * spread):
        density = np.exp(cloud.weigh(np.array([np.nan, x, np.nan]), rng)[1]).mean()
        assert density == pytest.approx((np.abs(y - x) < spread / 10).mean() * 5 / spread, rel=0.04)
    if not tails:
        row = np.array([0.01, -0.02, 0.005])
        exact = stats.multivariate_normal(cov=cloud.take([0]).error_covariance()[0]).logpdf(row)
        np.testing.assert_allclose(cloud.take([0, 1]).weigh(row, rng)[1], exact)


def test_forecasts_have_the_covariance_and_the_leverage_of_the_graph():
    fixed = {"mu": -2.0, "phi": 0.5, "sigma": 0.1, "nu": 12, "factor_nu": 12, "loadings": np.ones((3, 1))}
    fixed |= {"factor_phi": 0.5, "factor_sigma": 0.7, "factor_rho": -0.8}
    fixed |= {"common_phi": 0.5, "common_sigma": 0.5, "daily_sigma": 0.5}
    model = dz.fsv(100 * returns(30, 3), **fixed, **ALL)
    ours = dz.forecast(model, fit(model, 300), 820, random_seed=1)["y"].values[:, :, 20:].reshape(-1, 100, 3)
    graphs = pm.draw(model["y"], 10_000, random_seed=1)

    def features(y):
        market = y.mean(axis=2)
        sizes = np.abs(y - market[..., None])
        shared = np.corrcoef(sizes[:, 1:, 0].ravel(), sizes[:, :-1, 1].ravel())[0, 1]
        leverage = np.corrcoef(market[:, :-1].ravel(), np.abs(market[:, 1:]).ravel())[0, 1]
        return market.std(), sizes.mean(), shared, leverage

    np.testing.assert_allclose(features(ours), features(graphs), rtol=0.02, atol=0.015)
    assert features(ours)[3] < -0.2


def test_signs_are_aligned_with_the_leverage(fitted):
    posterior = fitted[1].posterior
    posterior = posterior.to_dataset() if hasattr(posterior, "to_dataset") else posterior
    groups = {"posterior": posterior.copy(deep=True)}
    for name in ("loadings", "loadings_free", "factors", "factor_rho"):
        groups["posterior"][name].values[1] *= -1
    only_part(fitted[0]).align(groups)
    np.testing.assert_allclose(groups["posterior"]["factor_rho"], posterior["factor_rho"])


def test_a_fit_starts_both_filters_and_they_save(fitted, tmp_path):
    later = returns(90, 3)[80:]
    for running in (
        dz.particle_filter(*fitted, 2000, random_seed=1).update(later),
        dz.approximate_fsv_filter(later, start=fitted),
    ):
        assert 8 < running.log_density[-10:].mean() < 11
        dz.save(tmp_path / "filter.nc", running)
        np.testing.assert_allclose(dz.load(tmp_path / "filter.nc").log_density, running.log_density)


@pytest.mark.parametrize("options", [{}, ALL])
def test_observed_factors_are_learnt_forecast_and_filtered_without_looking_ahead(options, tmp_path):
    rng = np.random.default_rng(0)
    index = (returns(330, 1, 5).iloc[:, 0] * 2).rename("index")
    y = returns(330, 3) / 2 + np.outer(index, [0.5, 1.0, 1.5]) + rng.normal(0, 1e-4, (330, 3))
    model = dz.fsv(y[:300], observed_factors=index, **options)
    dz.save(tmp_path / "fit.nc", model, fit(model, 150, tune=150))
    model, idata = dz.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(
        idata.posterior["observed_loadings"].mean(("chain", "draw"))[:, 0], [0.5, 1, 1.5], atol=0.07
    )
    future = dz.forecast(model, idata, 3, random_seed=1)
    assert np.corrcoef(future["y"].values[..., 2].ravel(), future["observed_factors"].values.ravel())[0, 1] > 0.9
    assert dz.variance_shares(model, idata).sel(factor="index").mean() > 0.5
    dz.write_report(tmp_path / "report.html", model, idata, future)

    def filtered(x):
        return dz.particle_filter(model, idata, 2000, random_seed=1).update(y[300:], observed_factors=x)

    wild = index.where(index.index < index.index[-1], 0.3)
    np.testing.assert_array_equal(filtered(wild).log_density, filtered(index).log_density)
    assert filtered(wild).moments().covariance.iloc[2, 2] != filtered(index).moments().covariance.iloc[2, 2]
    with pytest.raises(ValueError, match="needs observed_factors= for these rows: index"):
        filtered(None)


def test_a_back_test_takes_observed_factors_by_date_or_from_inputs():
    table = prices(64, 4)
    index = dz.log_returns(table.pop("D"))
    settings = {"start": 60, "sample_options": {"draws": 20, "tune": 20}, "particles": 100, "random_seed": 1}
    by_date, by_inputs = (
        dz.backtest(table, "fsv", workers=1, progressbar=False, **settings, **keywords).forecasts
        for keywords in (
            {"model_options": {"observed_factors": index}},
            {"inputs": lambda past: {"observed_factors": index[past.index]}},
        )
    )
    assert np.isfinite(by_date).all(axis=None)
    np.testing.assert_allclose(by_date, by_inputs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: x[1:], "has no row for"),
        (lambda x, y: x.shift(), "missing value"),
        (lambda x, y: 0 * x, "is constant"),
        (lambda x, y: y["B"], "B is a mix of the observed_factors"),
    ],
)
def test_bad_observed_factors_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        dz.fsv(returns(), observed_factors=change(returns(m=1, seed=1), returns()))


def test_it_takes_twenty_factors():
    model = dz.fsv(np.random.default_rng(0).normal(size=(60, 30)), 20, **ALL)
    assert np.isfinite(fit(model, 3, tune=3, chains=1).posterior["loadings"]).all()


@pytest.mark.parametrize(
    "argument", ["observed_loadings", "nu", "factor_nu", "factor_rho", "common_phi", "common_sigma", "daily_sigma"]
)
def test_a_parameter_without_its_option_is_refused(argument):
    with pytest.raises(ValueError, match=f"{argument} needs"):
        dz.fsv(returns(), **{argument: 0.5})
