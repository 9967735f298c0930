"""A figure or a verdict that has nothing to rest on is refused, or is NaN."""

import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import fit, prices, returns

import dynzoo as dz
from dynzoo.base.data import memory
from dynzoo.cli import main
from dynzoo.sampling import mcmc

InputError = dz.exceptions.InputError
HUGE = 10**13


@pytest.mark.parametrize("measure", [dz.value_at_risk, dz.expected_shortfall])
def test_risk_is_nan_without_a_forecast_and_is_a_loss_from_the_last_level(measure):
    y = returns()
    y.iloc[:-10, 2] = np.nan
    future = dz.approximate_fsv_filter(y).forecast(3, random_seed=1)
    assert measure(future, cumulative=True).isnull().all("time").values.tolist() == [False, False, True]

    levels = dz.kalman_filter(np.log(prices()), V=0.0, W=1e-4).forecast(4, draws=40_000, random_seed=1)
    quantile = {dz.value_at_risk: 2.326, dz.expected_shortfall: 2.665}[measure]
    np.testing.assert_allclose(measure(levels)[-1], 0.02 * quantile, rtol=0.04)
    with pytest.warns(dz.exceptions.DataWarning, match="look like levels"):
        measure(levels["y"])
    assert float(measure(np.random.default_rng(0).normal(size=40_000))) == pytest.approx(quantile, rel=0.04)


def test_check_counts_only_rows_with_values():
    y = returns()
    y.iloc[-20:] = np.nan
    with pytest.raises(InputError, match="0 of the last 20 have a value"):
        dz.check(dz.variance_discounting(y), rows=20)
    y.iloc[-20:, :2] = returns().iloc[-20:, :2]
    assert "for lack of values: C" in dz.check(dz.variance_discounting(y), rows=20, random_seed=1).verdict


def test_check_names_a_market_that_follows_another_and_gives_light_tails_their_own_advice():
    rng = np.random.default_rng(0)
    news = rng.normal(0, 0.01, 401)
    y = pd.DataFrame({"EAST": news[:-1], "WEST": news[1:]}) + rng.normal(0, 0.01, (400, 2))
    found = dz.check(dz.variance_discounting(y, 0.99), random_seed=1)
    assert found.failed[0] == "autocorrelation" and found.table.loc["autocorrelation", "where"] == "WEST and EAST"
    verdict = dz.check(dz.variance_discounting(rng.uniform(-0.02, 0.02, 600)), random_seed=1).verdict
    assert "lighter" in verdict and "t errors" not in verdict


def test_until_converged_stops_at_a_derived_nan():
    with dz.isv(returns(40)["A"], mu=-9.0, sigma=0.2) as model:
        pm.Deterministic("root", pm.math.sqrt(model["phi"] - 0.5))
    with pytest.warns(UserWarning, match="More draws would not help.*root"):
        idata = fit(model, 600, tune=200, until_converged=True, time_budget=100)
    assert idata.posterior.sizes["draw"] < 10_000


def test_the_report_takes_its_risk_from_a_given_forecast(tmp_path):
    x = np.cos(np.arange(52.0))[:, None]
    model = dz.isv(returns(40)["A"], regressors=x[:40])
    idata = fit(model)
    dz.write_report(tmp_path / "page.html", model, idata, dz.forecast(model, idata, 12, regressors=x[40:]))
    assert "Value at risk, 10" in (tmp_path / "page.html").read_text()


def test_divergences_of_several_steps_are_one_statistic():
    with pm.Model() as model:
        dz.locally_constant(100 * returns(20)["A"].cumsum())
        pm.Normal("funnel", 0, pm.LogNormal("width", 0, 3), shape=9)  # NUTS takes these, and diverges.
    stats = fit(model, 30, tune=30, target_accept=0.2).sample_stats
    assert "tree_depth" in stats
    assert stats["diverging"].dims == ("chain", "draw") and stats["diverging"].any()
    with model:
        plain = pm.sample(5, tune=5, chains=1, progressbar=False, compute_convergence_checks=False)
    assert plain.sample_stats["diverging"].dims == ("chain", "draw")


def test_a_draw_that_compiles_is_not_taken_for_the_pace(monkeypatch):
    step = dz.samplers.VolatilityStep(model=(model := dz.isv(returns(20)["A"])))
    clock = SimpleNamespace(perf_counter=iter([0.0, 5.0, 5.0, 5.001]).__next__)
    monkeypatch.setattr("dynzoo.samplers.core.chain.time", clock)
    seconds = step._time_a_draw(model.initial_point())
    assert seconds == pytest.approx(0.001)


def test_an_unpickled_model_gets_our_steps(tmp_path):
    import cloudpickle

    (tmp_path / "model").write_bytes(cloudpickle.dumps(dz.isv([0.1, -0.2, 0.3]), pickle.HIGHEST_PROTOCOL))
    code = (
        "import pickle, pymc as pm; model = pickle.load(open('model', 'rb')); "
        "print(pm.sample(2, tune=2, chains=1, model=model, compute_convergence_checks=False).sample_stats)"
    )
    said = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "path_acceptance" in said.stdout, said.stderr


def test_every_size_is_refused_at_once(monkeypatch, tmp_path, capsys):
    y = returns(40)
    idata = fit(model := dz.isv(y), 5, tune=5)
    monkeypatch.setattr(mcmc.pm, "sample", None)
    kalman = dz.kalman_filter(y, V=1.0, W=1.0)
    coupled = dz.cscdlm_filter(y, np.ones((40, 3, 1)), V=1e-4)
    filters = [kalman, coupled, dz.particle_filter(model, idata, 10), dz.variance_discounting(y), dz.mdm_filter(y)]
    calls = [
        *(lambda f=f: f.forecast(HUGE, draws=1) for f in [*filters, dz.approximate_fsv_filter(y)]),
        *(lambda f=f: f.forecast(1, draws=HUGE) for f in filters),
        *(lambda key=key: dz.sample(model, **{key: HUGE}) for key in ("draws", "tune", "chains")),
        *(lambda key=key: dz.backtest(prices(60), **{key: HUGE}) for key in ("draws", "particles", "horizon")),
        lambda: dz.sample(model, tune=HUGE, method="nuts"),
        lambda: kalman.forecast(HUGE),
        lambda: kalman.sample(HUGE),
        lambda: coupled.sample(HUGE),
        lambda: dz.particle_filter(model, idata, HUGE),
        lambda: dz.approximate_fsv_filter(y, samples=HUGE),
        lambda: dz.covariance(model, idata, ahead=HUGE),
        lambda: dz.components.seasonal(HUGE),
        lambda: dz.components.autoregression(HUGE),
        lambda: dz.portfolio.efficient_frontier(y.mean(), y.cov(), points=HUGE),
        lambda: dz.predictive_density(dz.forecast(model, idata), points=HUGE),
    ]
    for call in calls:
        with pytest.raises(InputError, match="GiB"):
            call()
    prices().to_csv(tmp_path / "prices.csv")
    with pytest.raises(SystemExit):
        main(["fit", str(tmp_path / "prices.csv"), "--horizon", str(HUGE), "--out", str(tmp_path)])
    assert "GiB" in capsys.readouterr().err


def test_a_containers_limit_and_ulimit_count(monkeypatch, tmp_path):
    (tmp_path / "memory.max").write_text(f"{2**30}\n")
    monkeypatch.setattr(memory, "CONTAINER_LIMITS", [tmp_path / "memory.max"])
    assert memory.memory_limit() == 2**30
    if sys.platform == "linux":
        code = (
            f"import resource, {memory.__name__} as m; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)); "
            "print(m.memory_limit())"
        )
        assert 0 < int(subprocess.check_output([sys.executable, "-c", code])) < 2**31
