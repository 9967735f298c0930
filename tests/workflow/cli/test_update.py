"""`dynzoo update`, the daily routine."""

import numpy as np
import pandas as pd
import pytest
from support import ODD_NAMES, prices

import dynzoo as dz
from dynzoo.cli import daily, main

PRICES = prices(90, 5).set_axis(ODD_NAMES, axis=1)


def run(folder, table, *extra):
    table.to_csv(file := folder / "prices.csv")
    main(["update", str(file), "--state", str(folder / "filter.nc"), "--out", str(folder / "out"), *extra])


def written(folder):
    files = [folder / "filter.nc", *(folder / "out").iterdir()]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def test_days_taken_in_turn_give_the_whole_files_risk_and_a_second_run_changes_nothing(tmp_path, capsys):
    for table in (PRICES[:60], PRICES[:61], PRICES[60:].iloc[:, ::-1] * 0.97):
        run(tmp_path, table)
    expected = dz.approximate_fsv_filter(dz.log_returns(PRICES)).moments().covariance
    risk = pd.read_csv(tmp_path / "out" / "risk.csv", index_col=0)
    assert risk.index.tolist() == [name.replace("=", "'=") for name in ODD_NAMES]
    np.testing.assert_allclose(risk["volatility"], np.sqrt(np.diag(expected)), rtol=1e-6)
    np.testing.assert_allclose(risk["min_variance_weight"], dz.portfolio.min_variance(expected), atol=1e-6)
    assert pd.Timestamp(risk["date"].iloc[0]) > PRICES.index[-1]
    before = written(tmp_path)
    run(tmp_path, PRICES)
    assert written(tmp_path) == before
    assert "revised" not in capsys.readouterr().err


def test_a_revised_price_is_named(tmp_path, capsys):
    run(tmp_path, PRICES[:60])
    revised = PRICES.copy()
    revised.iloc[30, 0] *= 1.01
    run(tmp_path, revised)
    assert f"returns of {ODD_NAMES[0]} on {PRICES.index[30].date()}, {ODD_NAMES[0]} on" in capsys.readouterr().err


@pytest.mark.parametrize("victim", ["write_text", "save"])
def test_a_killed_run_loses_nothing(tmp_path, monkeypatch, victim):
    def die(*arguments):
        raise SystemExit(137)

    run(tmp_path, PRICES[:60])
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(daily, victim, die)
        run(tmp_path, PRICES)
    assert len(dz.load(tmp_path / "filter.nc").log_density) == 59
    run(tmp_path, PRICES)
    expected = dz.approximate_fsv_filter(dz.log_returns(PRICES)).log_density
    np.testing.assert_allclose(dz.load(tmp_path / "filter.nc").log_density, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "extra", "message"),
    [
        (PRICES[60:], [], "a move would be lost"),
        (PRICES.assign(new=PRICES.iloc[:, 0] ** 2), [], "differ in the series new"),
        (PRICES, ["--zeros", "exact"], "has --zeros missing"),
    ],
)
def test_a_file_that_does_not_follow_the_state_is_refused(tmp_path, capsys, table, extra, message):
    run(tmp_path, PRICES[:60])
    before = written(tmp_path)
    with pytest.raises(SystemExit):
        run(tmp_path, table, *extra)
    assert message in capsys.readouterr().err
    assert written(tmp_path) == before


def test_a_split_is_named_on_the_day_that_brings_it_and_not_again(tmp_path, capsys):
    split = PRICES.copy()
    split.iloc[60:, 2] /= 2
    for rows, named in ((60, False), (61, True), (62, False)):
        run(tmp_path, split[:rows])
        assert ("may have a split" in capsys.readouterr().err) == named
