import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import ODD_NAMES, fit, returns
from zoo import FILTERS, MODELS, example

import dynzoo as dz
from dynzoo.checking import statistics
from dynzoo.filters import columns
from dynzoo.filters.particle import _step
from dynzoo.models.core.particles import Cloud

VOLATILITY = {"mu": -9.0, "phi": 0.97, "sigma": 0.2}


def white_noise_check(y, V=1.0):
    return dz.check(dz.kalman_filter(y, V=V, W=0.0, C0=0.0), random_seed=1)


def test_right_forecasts_of_many_dependent_series_seldom_fail():
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(25):
        values = rng.standard_t(5, (30, 1 + statistics.DRAWS, 8)) + rng.standard_normal((30, 1 + statistics.DRAWS, 1))
        values[rng.random(values.shape[0]) < 0.2, 0, 3] = np.nan
        evidence = statistics.examine(values[:, 0], iter(values[:, 1:])).evidence
        names = {each.check for each in evidence}
        p_values += [statistics.p_value([each for each in evidence if each.check == name]) for name in sorted(names)]
    assert len(p_values) == 25 * 7
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


@pytest.mark.parametrize(("bias", "passes"), [(0.02, True), (0.06, False)])
def test_a_slight_bias_is_not_held_against_many_series(bias, passes):
    """With no leeway, the smaller would be 3.5 standard deviations of the pooled sum."""
    errors = np.random.default_rng(0).standard_normal((1000, 30))
    result = white_noise_check(errors - errors.mean(axis=0) + bias)
    assert result.table.loc["calibration", "passed"] == passes


def planted(kind, n=1200):
    rng = np.random.default_rng(1)
    e = rng.standard_normal((n, 2))
    before = np.roll(e, 1, axis=0)
    return {
        "calibration": 0.8 * e,
        "tails": rng.standard_t(4, e.shape) / np.sqrt(2),
        "breaches": np.where(e < -1.9, 1.4 * e, e),
        "autocorrelation": (e + 0.25 * before) / np.hypot(1, 0.25),
        "volatility": e * np.sqrt(1 + 0.7 * np.sin(np.arange(n)[:, None] / 20)),
        "leverage": e * np.sqrt(1 - 0.5 * np.tanh(before)),
        "correlation": e @ np.linalg.cholesky([[1, 0.25], [0.25, 1]]).T,
    }[kind]


@pytest.mark.parametrize(
    "kind", ["calibration", "tails", "breaches", "autocorrelation", "volatility", "leverage", "correlation"]
)
def test_a_planted_misfit_is_caught_and_named(kind):
    result = white_noise_check(planted(kind))
    assert not result.passed
    assert kind in result.failed[:2]
    assert f"{kind.capitalize()}: " in result.verdict


@pytest.mark.parametrize(
    ("errors", "advice"),
    [
        (stats.norm(0.2, 1), "too low (all series). Try a mean that is learnt"),
        (stats.norm(0, 0.8), "too wide (all series). That overstates the risk. Try variances that are learnt"),
        (stats.pearson3(0.6), "skewed upwards (all series). No exact model has skewed errors"),
    ],
)
def test_the_advice_on_calibration_follows_the_symptom(errors, advice):
    assert advice in white_noise_check(errors.rvs((1200, 4), random_state=1)).verdict


def test_forecasts_that_only_wild_days_have_widened_get_the_remedy_for_tails():
    verdict = white_noise_check(stats.t(3, scale=3**-0.5).rvs((1200, 4), random_state=1)).verdict
    assert "may explain the other failures: calibration" in verdict
    assert "Try a model with t errors" in verdict
    assert "Try variances that are learnt" not in verdict


def test_the_ranks_are_those_of_the_filtered_forecast_and_gaps_stay_gaps():
    y = returns(200, 2).cumsum()
    y.iloc[50:53, 0] = np.nan
    running = dz.kalman_filter(y, V=1e-4, W=1e-4, C0=1.0)
    exact = stats.norm.cdf(running.standardized_errors)[10:]
    model = dz.locally_constant(y, V=1e-4, W=1e-4, m0=0.0, C0=1.0)
    for result in (dz.check(running, random_seed=1), dz.check(model, fit(model, 5, tune=0), random_seed=1)):
        assert result.pit.index.equals(y.index)
        np.testing.assert_allclose(result.pit[10:], exact, atol=0.07)


def test_the_filter_by_columns_follows_the_joint_particle_filter():
    rng = np.random.default_rng(0)
    ones = np.ones((1, 4))
    loadings = np.array([[[1.0], [0.8], [-0.6]]])
    start = Cloud(0 * ones[:, :3], 0 * ones, 0 * ones, 0.95 * ones, 0.3 * ones, loadings)
    truth = start.restarted(1, rng)
    apart = start.restarted(1000, rng)
    joint = start.take(np.zeros(4000, int)).restarted(4000, rng)
    weights = np.full(4000, 1 / 4000)
    gaps = []
    for _ in range(120):
        truth, (y,), _ = truth.stepped(rng).errors(rng)
        apart = columns.update(apart.stepped(rng), y, rng)
        joint, weights, _ = _step(joint, weights, y, rng)
        gaps.append(apart.h.mean(axis=0) - weights @ joint.h)
    assert np.std(gaps) < 0.12  # The filtered spread of a log variance is about 0.6.


def test_leverage_is_asked_for_only_by_a_model_that_lacks_it():
    truth = VOLATILITY | {"leverage": True, "rho": -0.8}
    y = pm.draw(dz.isv(np.sin(np.arange(1500) + 0.5), **truth)["y"], random_seed=1)
    wrong, right = (dz.check(m := dz.isv(y, **x), fit(m, 5, tune=0), random_seed=1) for x in (VOLATILITY, truth))
    assert wrong.failed[0] == "leverage"
    assert "leverage=True" in wrong.verdict
    assert right.passed


def test_a_posterior_that_is_its_prior_is_flagged():
    with pm.Model() as model:
        dz.isv(returns(150, 1), phi=pm.Beta("phi", 9000, 1000), sigma=0.2)
    result = dz.check(model, fit(model, 400), random_seed=1)
    assert result.unlearnt == ["phi"]
    assert "say little of phi" in result.verdict


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_is_checked_and_left_as_it_was(name):
    (running,) = example(name)
    before = running.log_density.copy()
    result = dz.check(running, random_seed=1)
    assert result.pit.iloc[-5:].notna().all(axis=None)
    assert result.table.equals(dz.check(running, random_seed=1).table)
    assert running.log_density.equals(before)


@pytest.mark.parametrize("name", ["isv", "rounded", "dlm", "cscdlm"])
def test_fits_with_regressors_designs_or_rounding_are_checked(name):
    assert name in MODELS
    assert dz.check(*example(name), rows=12, random_seed=1).pit.notna().all(axis=1).sum() == 12


def test_filters_with_gaps_in_their_data_parents_and_designs_are_checked():
    y = returns(60, 3)
    y.iloc[[35, 41], [0, 2]] = np.nan
    design = np.ones((60, 3, 1))
    design[45, 1] = np.nan
    with pytest.warns(UserWarning):
        coupled = dz.cscdlm_filter(y, design, parents={"B": ["A"]}, approximate_beta=0.98)
    for running in (dz.mdm_filter(y, {"B": ["A"]}, 1), coupled, dz.variance_discounting(y)):
        result = dz.check(running, random_seed=1)
        assert result.pit.iloc[35, [0, 2]].isna().all()
        assert result.pit.iloc[50:].notna().all(axis=None)


def test_bad_arguments_are_named_and_labels_stay_text():
    y = pd.DataFrame(planted("correlation", 300) * [3, 1], columns=ODD_NAMES[:2])
    html = white_noise_check(y)._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    for arguments, message in (((dz.isv(y),), "needs its fit"), ((y,), "not a DataFrame")):
        with pytest.raises(ValueError, match=message):
            dz.check(*arguments)
    with pytest.raises(ValueError, match="Too few rows"):
        white_noise_check(y[:12])


def test_forecasts_that_are_too_wide_are_never_told_to_take_heavier_tails():
    assert "t errors" not in white_noise_check(stats.norm(0, 0.8).rvs((1200, 4), random_state=1)).verdict
