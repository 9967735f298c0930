"""Every route by which data reach a model treats real markets' faults alike."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import prices, returns

import dynzoo as dz
from dynzoo.base.data import quirks
from dynzoo.models.core.part import only_part

ROUTES = {
    "isv": lambda y: only_part(dz.isv(y)).data(),
    "fsv": lambda y: only_part(dz.fsv(y)).data(),
    "mdm": lambda y: only_part(dz.mdm(y)).data(),
    "daily": lambda y: dz.approximate_fsv_filter(y)._table.values,
    "discounting": lambda y: dz.variance_discounting(y)._table.values,
    "update": lambda y: dz.variance_discounting(y[:101]).update(y[101:104]).update(y[104:])._table.values,
    "mdm update": lambda y: dz.mdm_filter(y[:90]).update(y[90:])._table.values,
}
routes = pytest.mark.parametrize("seen_by", ROUTES.values(), ids=ROUTES)


def missing(values):
    return np.argwhere(np.isnan(values)).tolist()


@routes
def test_a_halt_is_a_gap_and_so_is_the_move_after_it(seen_by):
    y = returns()
    y.iloc[100:110, 1] = 0.0
    with pytest.warns(dz.exceptions.ZerosWarning, match="carried forward in B"):
        gaps = missing(seen_by(y))
    assert gaps[-9:] == [[t, 1] for t in range(102, 111)]
    assert len(gaps) <= 10


@routes
def test_a_closed_day_is_missing_and_the_next_move_is_kept(seen_by):
    y = returns()
    y.iloc[102:104] = 0.0
    with pytest.warns(dz.exceptions.ZerosWarning, match="Nothing moves on 2020-05-22"):
        assert missing(seen_by(y)) == [[t, i] for t in (102, 103) for i in range(3)]


@routes
@pytest.mark.parametrize("code", [-99.99, -999.0, -0.9999])
def test_a_code_is_a_missing_value(seen_by, code):
    y = returns()
    y.iloc[[3, 102], 2] = code
    with pytest.warns(dz.exceptions.DataWarning, match=f"Took {code:g} as a code for a missing value, in C"):
        assert missing(seen_by(y)) == [[3, 2], [102, 2]]


@routes
def test_the_move_across_a_hole_is_missing(seen_by):
    y = returns(200)
    y = y.drop(y.index[101:140])
    with pytest.warns(dz.exceptions.DataWarning, match="hole before 2020-07-15"):
        assert missing(seen_by(y)) == [[101, i] for i in range(3)]


def test_kind_data_pass_untouched_and_in_silence():
    rounded = dz.log_returns((prices(600) / 10).round(2))
    limit_down = 100 * returns()
    limit_down.iloc[50, 0] = -9.99
    assert (rounded == 0).sum().sum() > 30
    for y in (rounded, limit_down, returns().set_axis(pd.date_range("2000", periods=150, freq="ME"))):
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(dz.variance_discounting(y)._table.values, y)


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_thin_trading_leaves_the_daily_variance_alone(share):
    table = prices(4000)
    thin = table.assign(A=table["A"].where(np.random.default_rng(0).random(4000) < share).ffill())
    seen = dz.variance_discounting(dz.log_returns(thin))._table.values[:, 0]
    assert np.nanstd(seen) == pytest.approx(returns(4000)["A"].std(), rel=0.1)


def test_zeros_that_the_user_calls_exact_are_kept_and_named():
    y = returns()
    y.iloc[100:, 1] = 0.0
    with pytest.warns(dz.exceptions.ZerosWarning, match="rounding explains in B, and zeros='exact' keeps"):
        assert not missing(dz.approximate_fsv_filter(y, zeros="exact")._table.values)
    with pytest.warns(dz.exceptions.DataWarning, match="last value is repeated .* in B"):
        dz.dlm_isv(y.cumsum())


def test_log_returns_pass_over_a_closed_day_but_not_a_hole_or_a_total_loss():
    table = prices(100)
    table.iloc[10] = np.nan
    table.iloc[90:, 0] = 0.0
    with pytest.warns(dz.exceptions.DataWarning) as said:
        y = dz.log_returns(table.drop(table.index[40:70]))
    np.testing.assert_allclose(y.iloc[10], np.log(table.iloc[11] / table.iloc[9]))
    assert y.loc[table.index[70]].isna().all() and y["A"][-10:].isna().all()
    assert [str(each.message)[:20] for each in said] == ["A price of 0 is take", "The data have a hole"]


@pytest.mark.parametrize("start", [dz.approximate_fsv_filter, dz.variance_discounting, dz.mdm_filter])
def test_a_filter_of_returns_refuses_prices_and_names_per_cent(start):
    running = start(returns()[:-2])
    with pytest.raises(dz.exceptions.InputError, match="they are prices"):
        running.update(prices()[-2:])
    with pytest.warns(dz.exceptions.DataWarning, match="per cent"):
        running.update(100 * returns()[-2:])


def test_repeats_and_sums_are_found_and_the_index_is_the_one_named():
    y = returns(400, 10)
    noise = np.random.default_rng(1).normal(0, 2e-4, 400)
    y = pd.concat([(y.mean(axis=1) + noise).rename("INDEX"), y, -2 * y["C"].rename("SHORT")], axis=1)
    with pytest.warns(dz.exceptions.DataWarning, match="INDEX is a mix of .*; SHORT repeats C"):
        dz.variance_discounting(y)
    wide = np.random.default_rng(2).normal(size=(60, 300))
    wide[:, 290] = wide[:, 7]
    wide[30] *= 100
    assert quirks.repeats(wide) == {290: [7]}


def test_what_was_set_aside_is_saved_with_a_filter(tmp_path):
    y = returns()
    y.iloc[100:110, 1] = 0.0
    dz.save(tmp_path / "filter.nc", dz.approximate_fsv_filter(y[:105]))
    later = dz.load(tmp_path / "filter.nc").update(y[105:])
    pd.testing.assert_series_equal(later.log_density, dz.approximate_fsv_filter(y).log_density)


def test_the_quick_test_of_zeros_spares_only_series_with_no_carried_price():
    rng = np.random.default_rng(0)
    spared = 0
    for _ in range(300):
        returns = rng.standard_t(2, rng.integers(12, 300))
        returns[rng.random(len(returns)) < 0.1] = np.nan
        returns[rng.integers(len(returns) - 11) + rng.integers(0, 12, rng.integers(1, 7))] = 0
        rows = rng.integers(1, len(returns) + 1)
        if not quirks._may_be_carried(returns, rows):
            spared += 1
            judged = quirks._judge_zeros(returns)
            assert (judged.rows[judged.is_carried] < len(returns) - rows).all()
    assert spared > 100
