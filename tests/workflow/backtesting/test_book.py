"""A back-test judges every day on what was held, and names what it leaves out."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import prices, returns

import dynzoo as dz
from dynzoo.cli import main

DELTA = 0.99


def run(table, model="variance_discounting", rule="equal_weights", **keywords):
    return dz.backtest(
        table, model, rule, **{"start": 60, "random_seed": 1, "workers": 1, "progressbar": False} | keywords
    )


def known(y):
    """The true model of `walks`, in which every return is N(0, 0.01**2)."""
    return dz.kalman_filter(y, V=1e-4, W=0.0, C0=0.0)


def walks(n, names="ABC"):
    moves = np.random.default_rng(0).normal(0, 0.01, (n, len(names)))
    return pd.DataFrame(100 * np.exp(moves.cumsum(axis=0)), pd.bdate_range("2020-01-01", periods=n), list(names))


def test_after_a_delisting_each_day_is_ranked_on_the_holdings_that_still_trade():
    table = walks(120)
    table.iloc[70:, 2] = np.nan
    result = run(table, known, draws=20_000, refit_every=30)
    live = result.weights[["A", "B"]][10:]
    expected = stats.norm.cdf(result.returns[10:] / (0.01 * np.sqrt((live**2).sum(axis=1))))
    np.testing.assert_allclose(result.forecasts["rank"][10:], expected, atol=0.02)
    assert result.breaches().loc[0.95, "expected"] == pytest.approx(3)
    assert "C after 2020-04-07" in " ".join(result.notes)


@pytest.mark.parametrize("levels", [False, True])
def test_the_move_across_a_gap_is_ranked_among_draws_of_as_many_days(levels):
    table = walks(80)
    table.iloc[64:67, 0] = np.nan
    model = partial(dz.kalman_filter, V=0.0, W=1e-4) if levels else known
    result = run(table, model, data="log prices" if levels else None, draws=20_000)
    move = np.log(table.iloc[67, 0] / table.iloc[63, 0])
    assert result.pit.iloc[7, 0] == pytest.approx(stats.norm.cdf(move / 0.02), abs=0.015)
    assert result.forecasts["rank"].notna().all()
    assert ("1 of A" in " ".join(result.notes)) != levels


@pytest.mark.parametrize("rate", [0.0, 1e-4])
def test_cash_is_held_like_any_asset(rate):
    table = prices(70, 2).assign(CASH=np.exp(rate * np.arange(70)))
    equal = run(table)
    np.testing.assert_allclose(equal.weights, 1 / 3)
    np.testing.assert_allclose(
        equal.forecasts["projected_risk"], 2 / 3 * run(table[["A", "B"]]).forecasts["projected_risk"]
    )
    safest = run(table, rule="min_variance")
    np.testing.assert_allclose(safest.returns, np.expm1(rate), atol=1e-12)
    assert safest.breaches()["breaches"].sum() == 0
    assert "CASH" in safest.notes[0]


def test_a_rule_sees_the_lognormals_mean_and_variance():
    forecasts = run(walks(62, "A"), lambda y: dz.kalman_filter(y, V=0.25, W=0.0, C0=0.0)).forecasts
    np.testing.assert_allclose(forecasts["projected_return"], stats.lognorm(0.5).mean() - 1)
    np.testing.assert_allclose(forecasts["projected_risk"], stats.lognorm(0.5).std())


def test_a_late_listing_is_named_until_it_joins():
    table = prices(100)
    table.iloc[:50, 2] = np.nan
    result = run(table, refit_every=20)
    assert result.weights["C"].gt(0).tolist() == [False] * 20 + [True] * 20
    assert "C on 20 days" in result.notes[0]


def test_a_file_of_returns_shows_the_model_the_one_after_a_gap(tmp_path):
    y = returns(80, 2)
    y.iloc[70, 0], y.iloc[71, 0] = np.nan, -0.2
    y.to_csv(path := tmp_path / "returns.csv")
    main(["backtest", str(path), "--log-returns", "--model", "variance_discounting", "--out", str(tmp_path)])
    expected = dz.portfolio.min_variance(dz.variance_discounting(y[:-1]).moments().covariance)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "weights.csv", index_col=0).iloc[-1], expected, atol=0.003)


def test_every_distinct_warning_of_a_model_is_noted_once():
    said = {
        "B collapsed.": UserWarning,
        "Same beginning, then one.": RuntimeWarning,
        "Same beginning, then two.": FutureWarning,
    }

    def model(y):
        for text, category in said.items():
            warnings.warn(text, category, stacklevel=1)
        return dz.variance_discounting(y)

    assert run(prices(70), model, refit_every=5).notes == list(said)


def test_a_forecast_with_no_variance_is_noted():
    result = run(prices(66, 2), model_options={"delta": 0.65})
    assert "On 6 days the forecast had no variance" in result.notes[0]


def test_the_summary_equals_figures_worked_by_hand():
    summary = dz.portfolio.evaluate(np.ones((4, 1)), [[-0.1], [0.5], [-0.2], [-0.1]]).summary()
    assert summary["cumulative_return"] == pytest.approx(0.9 * 1.5 * 0.8 * 0.9 - 1)
    assert summary["sharpe_ratio"] == pytest.approx(0.025 / np.sqrt(0.3075 / 3))
    assert summary["max_drawdown"] == pytest.approx(0.28)
    assert dz.portfolio.evaluate(np.ones((2, 1)), [[-0.1], [0.05]]).summary()["max_drawdown"] == pytest.approx(0.1)


def test_kupiecs_test_equals_its_formula():
    result = run(walks(260), lambda y: dz.kalman_filter(y, V=0.5e-4, W=0.0, C0=0.0))
    count, expected, p_value = result.breaches().loc[0.95]
    ratio = 2 * (count * np.log(count / 10) + (200 - count) * np.log((200 - count) / 190))
    assert (count, expected) == ((result.forecasts["rank"] < 0.05).sum(), pytest.approx(10))
    assert p_value == pytest.approx(stats.chi2.sf(ratio, 1))


class Settings:
    def __init__(self, delta):
        self.delta = delta

    def model(self, y):
        return dz.variance_discounting(y, self.delta)


def discount():
    return DELTA


def by_global(delta):
    global DELTA
    DELTA = delta
    return lambda y: dz.variance_discounting(y, discount())


MAKERS = {
    "default": lambda delta: lambda y, delta=delta: dz.variance_discounting(y, delta),
    "keyword default": lambda delta: lambda y, *, delta=delta: dz.variance_discounting(y, delta),
    "closure": lambda delta: (lambda inner: lambda y: dz.variance_discounting(y, inner()))(lambda: delta),
    "helper's global": by_global,
    "partial": lambda delta: partial(dz.variance_discounting, delta=delta),
    "method": lambda delta: Settings(delta).model,
    "long array": lambda delta: (lambda x: lambda y: dz.variance_discounting(y, x[999]))(
        np.where(np.arange(2000) == 999, delta, 1)
    ),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_a_checkpoint_resumes_its_own_model_and_refuses_another(kind, tmp_path):
    first = run(prices(63), MAKERS[kind](0.99), checkpoint=tmp_path)
    written = (tmp_path / "60.npz").stat().st_mtime_ns
    assert run(prices(63), MAKERS[kind](0.99), checkpoint=tmp_path).forecasts.equals(first.forecasts)
    assert (tmp_path / "60.npz").stat().st_mtime_ns == written
    with pytest.raises(ValueError, match="another model"):
        run(prices(63), MAKERS[kind](0.9), checkpoint=tmp_path)


def test_a_model_that_reads_a_file_is_never_resumed(tmp_path):
    (path := tmp_path / "delta.txt").write_text("0.9")

    def model(y):
        return dz.variance_discounting(y, float(path.read_text()))

    with pytest.warns(UserWarning, match="it cannot be resumed"):
        run(prices(63), model, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="cannot be proved to be the same, because .* uses read_text"):
        run(prices(63), model, checkpoint=tmp_path)
