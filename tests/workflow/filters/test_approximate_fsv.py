"""The approximate factor filter: its density against its own draws, awkward data, saving and starting from a fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import fit, returns, shared_table

import dynzoo as dz
from dynzoo.exceptions import DataWarning, InputError, ZerosWarning
from dynzoo.filters.daily.books import TOLERANCE, Books, forms_of
from dynzoo.filters.daily.progress import Progress
from dynzoo.kernels.factor.daily_filter import log_densities_by_freedom
from dynzoo.kernels.factor.daily_model import JUMP


def panel(n, m, k=3, seed=0):
    """Returns, and their true covariance."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.4, (m, k)) + np.eye(1, k)
    y = rng.standard_t(9, (n, k)) @ loadings.T * (7 / 9) ** 0.5 + rng.standard_t(5, (n, m)) * 0.6**0.5
    frame = pd.DataFrame(y / 100, pd.bdate_range("2015-01-01", periods=n), [f"S{i}" for i in range(m)])
    return frame, (loadings @ loadings.T + np.eye(m)) / 1e4


def density_at(running, row):
    past = running._table.values
    return np.exp(running._progress.copy().take(np.array(row), len(past), lambda: np.vstack([past, row])))


def test_the_density_integrates_to_one_and_is_that_of_the_forecast():
    running = dz.approximate_fsv_filter(returns(150, 2))
    angles = np.linspace(-4.5, 4.5, 60)
    grids = [sd * np.sinh(angles) / 2 for sd in np.sqrt(np.diag(running.moments().covariance))]
    heights = np.array([[density_at(running, [a, b]) for b in grids[1]] for a in grids[0]])
    masses = heights * np.outer(*map(np.gradient, grids))
    assert masses.sum() == pytest.approx(1, abs=0.01)

    draws = running.forecast(1, 400_000, random_seed=1)["y"].values[0, :, 0]
    for i, j in [(30, 30), (20, 59), (59, 38), (22, 24), (40, 18)]:
        corner = [(grid[at - 1] + grid[at]) / 2 for grid, at in zip(grids, (i, j))]
        assert masses[:i, :j].sum() / masses.sum() == pytest.approx((draws < corner).all(axis=1).mean(), abs=0.004)


def test_a_row_with_gaps_gets_the_margin_of_the_forecast_under_many_linked_factors():
    running = dz.approximate_fsv_filter(panel(300, 12)[0], 6, samples=4096)
    assert np.abs(running._progress.state.links).max() > 0.01
    draws = running.forecast(1, 400_000, random_seed=1)["y"].values[0, :, 0, 4]
    for x in (0.0, 0.01, -0.025):
        row = np.where(np.arange(12) == 4, x, np.nan)
        assert density_at(running, row) == pytest.approx((np.abs(draws - x) < 0.001).mean() / 0.002, rel=0.06)


def test_the_moments_are_those_of_the_draws_and_of_the_factor_form():
    running = dz.approximate_fsv_filter(panel(300, 12)[0], 6)
    mean, covariance, precision = running.moments()
    risk = running.factor_covariance()
    assert risk.loadings.shape == (12, 6)
    assert not mean.any()
    whole = risk.loadings @ risk.factor_covariance @ risk.loadings.T + np.diag(risk.own_variance)
    np.testing.assert_allclose(whole, covariance)
    np.testing.assert_allclose(risk.to_frame(), covariance)
    np.testing.assert_allclose(precision @ covariance, np.eye(12), atol=1e-9)
    draws = running.forecast(1, 400_000, random_seed=1)["y"].values[0, :, 0]
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.03 * covariance.max(axis=None))


def leveraged(n=1500, m=12):
    """A market whose falls raise its volatility."""
    rng, h, market = np.random.default_rng(0), 0.0, []
    for shock in rng.standard_normal(n):
        market.append(np.exp(h / 2) * shock)
        h = 0.97 * h - 0.15 * shock + 0.1 * rng.standard_normal()
    return pd.DataFrame(np.array(market)[:, None] + rng.standard_normal((n, m))) / 100


@pytest.mark.parametrize("sign", [1, -1])
def test_it_learns_which_moves_raise_the_volatility_so_inverted_quotes_do_as_well(sign):
    running = dz.approximate_fsv_filter(sign * leveraged())
    assert sign * running.learnt["market_leverage"] > 0.06
    assert running.learnt["own_nu"] > 5
    draws = sign * running.forecast(2, 100_000, random_seed=1)["y"].values[0].mean(axis=2)
    assert draws[draws[:, 0] < -0.01, 1].std() > 1.05 * draws[draws[:, 0] > 0.01, 1].std()
    assert running.log_density.mean() == pytest.approx(
        dz.approximate_fsv_filter(leveraged()).log_density.mean(), abs=0.01
    )


@pytest.mark.parametrize("sigma", [0.1, 0.6])
def test_it_learns_how_much_a_single_day_scales_all_the_series(sigma):
    y = panel(1500, 20)[0]
    scales = np.exp(sigma * np.random.default_rng(1).standard_normal((1500, 1)) / 2)
    assert dz.approximate_fsv_filter(scales * y).learnt["daily_sigma"] == pytest.approx(sigma, abs=0.1)


def test_the_tilts_follow_a_change_of_beta_sooner_than_the_slow_loadings_alone():
    y = panel(800, 30, 1)[0]
    y.iloc[700:, 0] += y.iloc[700:, 1:].mean(axis=1)
    tilted, slow = (dz.approximate_fsv_filter(y[:650], 1) for _ in range(2))
    slow._progress.settings = slow._progress.settings._replace(tilt_gain=0.0)
    loadings = [running.update(y[650:]).factor_covariance().loadings[1] for running in (slow, tilted)]
    without, with_tilts = (each.iloc[0] / each.iloc[1:].mean() for each in loadings)
    truth = np.polyfit(y.iloc[700:, 1:].mean(axis=1), y.iloc[700:, 0], 1)[0]
    assert without + 0.1 < with_tilts < truth
    assert tilted.log_density[700:].sum() > slow.log_density[700:].sum()


def awkward(n=700):
    """Correlations that the loadings cannot follow, and an index beside its members."""
    y = panel(n, 6)[0]
    y.iloc[:, 1] += np.sin(np.arange(n) / 25) * 1.5 * y.iloc[:, 2]
    y.iloc[:, 3] -= np.cos(np.arange(n) / 25) * 1.5 * y.iloc[:, 4]
    return y.assign(index=y.mean(axis=1) + 2e-4 * np.random.default_rng(1).standard_normal(n))


@pytest.mark.parametrize("horizon", [1, 10])
def test_the_covariance_over_a_horizon_is_that_of_the_draws_with_hedges_and_quick_correlations(horizon):
    running = dz.approximate_fsv_filter(awkward(), 1)
    assert running.learnt["correlation_weight"] > 0.1
    assert running.hedges["index"].to_numpy() == pytest.approx(1 / 6, abs=0.01)
    covariance = running.factor_covariance(horizon).to_frame().to_numpy()
    draws = running.forecast(horizon, 100_000, random_seed=1)["y"].values[0].sum(axis=1)
    spread = np.append(np.full(6, -1 / 6), 1)
    books = np.column_stack([np.eye(7), spread, np.random.default_rng(0).normal(size=(7, 5))])
    np.testing.assert_allclose((draws @ books).var(axis=0), np.diag(books.T @ covariance @ books), rtol=0.05)


def test_an_index_beside_its_members_gets_about_its_true_tracking_error():
    """Over many days, since each day's forecast rises and falls with the members' volatility."""
    y, spread, errors = awkward(), np.append(np.full(6, -1 / 6), 1), []
    running = dz.approximate_fsv_filter(y[:200], 1)
    for t in range(200, 700, 25):
        errors.append(np.sqrt(spread @ running.update(y[t : t + 25]).moments().covariance @ spread))
    assert np.mean(errors) == pytest.approx(2e-4, rel=0.25)


def test_duplicates_leave_the_growth_of_risk_over_a_horizon_as_it_was():
    y, growth = panel(1200, 12)[0], []
    for each in (y, y.assign(copy=y["S0"], short=-y["S1"])):
        running = dz.approximate_fsv_filter(each)
        year, day = (np.trace(running.factor_covariance(horizon).to_frame()) for horizon in (250, 1))
        growth.append(np.sqrt(year / day))
    assert growth[1] == pytest.approx(growth[0], rel=0.05)


def test_a_long_forecast_does_not_revert_to_a_rough_start_that_is_years_past():
    y, truth = panel(2000, 30)
    y.iloc[:600] *= 3
    covariance = dz.approximate_fsv_filter(y).factor_covariance(120).to_frame()
    assert np.sqrt(np.trace(covariance) / np.trace(120 * truth)) == pytest.approx(1, abs=0.15)


def test_a_hedge_that_has_never_failed_is_not_taken_for_riskless():
    y = panel(400, 5)[0]
    covariance = dz.approximate_fsv_filter(y.assign(copy=y["S0"])).moments().covariance
    pair = covariance.loc[["S0", "copy"], ["S0", "copy"]].to_numpy()
    assert np.sqrt([1, -1] @ pair @ [1, -1] / pair[0, 0]) == pytest.approx(0.0057, rel=0.1)


def test_the_likelihoods_of_the_degrees_of_freedom_are_those_of_student_t_with_jumps():
    shocks, freedoms, widths = np.array([0.1, 2.0, 30.0]), np.array([5, 9, 15]), np.array([1.3, 1.1, 1.0])
    found = log_densities_by_freedom(shocks**2, np.zeros(3), freedoms, widths, 0.1)
    usual, jump = (stats.t(freedoms, scale=np.sqrt(size * widths * (1 - 2 / freedoms))) for size in (1, JUMP))
    expected = np.log(0.9 * usual.pdf(shocks[:, None]) + 0.1 * jump.pdf(shocks[:, None]))
    np.testing.assert_allclose(found, expected + np.log(np.pi) / 2)


@pytest.mark.parametrize("excess", [[0.0, 0.0, 0.0], [-0.15, 0.25, 0.1]])
def test_with_all_the_layers_the_density_is_still_that_of_the_draws(excess):
    """Under a true density p, the mean of q / p over its own draws is 1 for any narrower density q."""
    running = dz.approximate_fsv_filter(awkward(), 1)
    running._progress.books.excess = np.array(excess)
    narrower = stats.multivariate_normal(cov=0.6 * running.moments().covariance, allow_singular=True)
    draws = running.forecast(1, 1500, random_seed=1)["y"].values[0, :, 0]
    ratios = narrower.pdf(draws) / [density_at(running, row) for row in draws]
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(len(ratios)))


@pytest.mark.parametrize("kind", [0, 1, 2])
def test_a_stretch_widens_its_own_books_by_that_share_through_the_hedges(kind):
    running = dz.approximate_fsv_filter(awkward(), 1)
    record = running._progress.books
    record.excess = np.zeros(3)
    before = running.moments().covariance.to_numpy()
    long_short = (np.eye(7) - 1 / 7) @ np.random.default_rng(7).standard_normal((7, 2000))
    books = [np.ones((7, 1)), np.linalg.solve(before, np.ones((7, 1))), long_short][kind]
    record.excess[kind] = TOLERANCE + 0.1
    after = running.moments().covariance.to_numpy()
    ratios = (books * (after @ books)).sum(axis=0) / (books * (before @ books)).sum(axis=0)
    assert ratios.mean() == pytest.approx(1.1**2, rel=0.02)


def test_the_stretches_settle_where_a_wrong_covariance_gives_each_kind_its_true_risk():
    rng, record = np.random.default_rng(0), Books()
    forecast = 0.5 + np.diag([0.3, 0.5, 0.8, 1.0, 1.5])
    truth = 0.8 + 0.75 * np.diag([0.3, 0.5, 0.8, 1.0, 1.5])
    forms, ratios = forms_of(np.eye(5), forecast), []
    for row in rng.multivariate_normal(np.zeros(5), truth, 8000):
        stretching = record.stretching(forms, forecast)
        record.learn(forms, covariance := stretching @ forecast @ stretching.T, np.zeros(5), row)
        ratios.append((forms * truth).sum(axis=(1, 2)) / (forms * covariance).sum(axis=(1, 2)))
    assert np.abs(ratios[0] - 1).min() > 0.2
    assert np.mean(ratios[3000:], axis=0) == pytest.approx(1, abs=0.05)


def two_markets(n, each):
    """The second market gets half of the news a row late. Returns the rows, and the covariance of a sum of ten."""
    rng = np.random.default_rng(0)
    early, late = rng.standard_normal((2, n + 1))
    markets = np.column_stack([early[1:] + late[1:], early[1:] + late[:-1]])
    y = np.repeat(markets, each, axis=1) + rng.standard_normal((n, 2 * each))
    truth = np.kron([[20, 19], [19, 20]], np.ones((each, each))) + 10 * np.eye(2 * each)
    return pd.DataFrame(y / 100).add_prefix("S"), truth / 1e4


@pytest.mark.parametrize("each", [2, 25])
def test_a_forecast_over_ten_rows_allows_for_markets_that_close_apart(each):
    y, truth = two_markets(1500, each)
    running = dz.approximate_fsv_filter(y)
    with warnings.catch_warnings(action="error"):
        ours = running.factor_covariance(10).to_frame().to_numpy()
        draws = running.forecast(10, 20_000, random_seed=1)["y"].values[0]
    books = np.repeat([[1, 1], [1, -1]], each, axis=0)
    np.testing.assert_allclose((draws.sum(axis=1) @ books).var(axis=0), np.diag(books.T @ ours @ books), rtol=0.05)

    running._progress.lags = None
    with pytest.warns(DataWarning, match="a row later"):
        blind = running.factor_covariance(10).to_frame().to_numpy()
        blind_draws = running.forecast(10, 20_000, random_seed=1)["y"].values[0]
    np.testing.assert_allclose((draws[:, -1] @ books).var(axis=0), (blind_draws[:, -1] @ books).var(axis=0), rtol=0.08)
    uncorrelated = 10 * np.diag(books.T @ y.cov().to_numpy() @ books)
    np.testing.assert_allclose(
        np.sqrt(np.diag(books.T @ ours @ books) / np.diag(books.T @ blind @ books)),
        np.sqrt(np.diag(books.T @ truth @ books) / uncorrelated),
        atol=0.1,
    )


def test_uncorrelated_rows_get_next_to_no_lag():
    running = dz.approximate_fsv_filter(panel(1000, 12)[0])
    ours = running.factor_covariance(10).to_frame()
    running._progress.lags = None
    np.testing.assert_allclose(np.diag(ours), np.diag(running.factor_covariance(10).to_frame()), rtol=0.05)


def test_among_many_series_a_market_that_follows_another_is_named_when_the_horizon_is_longer():
    y = panel(500, 70)[0]
    y["S3"] += 2 * y["S0"].shift(fill_value=0.0)
    running = dz.approximate_fsv_filter(y)
    with warnings.catch_warnings(action="error"):
        running.factor_covariance()
    with pytest.warns(DataWarning, match="S3 follows S0 a row later"):
        running.factor_covariance(10)


def test_series_join_retire_return_and_are_renamed():
    y, truth = panel(400, 6)
    running = dz.approximate_fsv_filter(y.iloc[:390, :5])
    with pytest.warns(DataWarning, match="S5 with 290 earlier values"), pytest.warns(DataWarning, match="retire: S1"):
        running.update(y[100:395].drop(columns="S1"))
    covariance = running.factor_covariance().to_frame()
    assert "S1" not in covariance
    assert covariance.loc["S5", "S0"] == pytest.approx(truth[5, 0], rel=0.5)
    with pytest.warns(DataWarning, match="come back: S1"), pytest.warns(DataWarning, match="Renamed S0 to new"):
        running.update(y[395:].rename(columns={"S0": "new"}), rename={"S0": "new"})
    assert list(running.factor_covariance().loadings.index) == ["new", *y.columns[1:]]
    before = running.log_density
    with pytest.raises(InputError, match="not after the last row"):
        running.update(y[-2:], rename={"new": "S0"})
    assert running.log_density.equals(before)
    assert "new" in running.moments().mean


def test_accepted_revisions_give_what_a_fresh_run_would():
    y = panel(200, 4)[0]
    wrong = y.copy()
    wrong.iloc[150, 2] = 0.3
    running = dz.approximate_fsv_filter(wrong[:190]).update(y[100:], accept_revisions=True)
    pd.testing.assert_series_equal(running.log_density, dz.approximate_fsv_filter(y).log_density, check_freq=False)


@pytest.mark.parametrize(("n", "m"), [(900, 30), (60, 150)])
def test_the_safest_portfolio_is_about_as_risky_as_projected_with_more_series_than_days_too(n, m):
    y, truth = panel(n, m)
    risk = dz.approximate_fsv_filter(y).factor_covariance()
    weights = dz.portfolio.min_variance(risk)
    assert 0.7 < np.sqrt(weights @ truth @ weights / (weights @ risk.to_frame() @ weights)) < 1.5
    assert weights @ truth @ weights < truth.mean()


def test_no_split_of_the_rows_changes_a_result_and_units_only_shift_the_density():
    y = panel(900, 8)[0]
    y.iloc[:700, 3] = np.nan
    whole = dz.approximate_fsv_filter(y)
    split = dz.approximate_fsv_filter(y[:5]).update(y[5:31]).update(y[31:710]).update(y[710:])
    np.testing.assert_allclose(split.log_density, whole.log_density, rtol=1e-9)
    assert whole.log_density[:20].isna().all()
    in_percent = dz.approximate_fsv_filter(100 * y).log_density + np.log(100) * np.where(np.arange(900) < 720, 7, 8)
    np.testing.assert_allclose(in_percent, whole.log_density, atol=1e-3)


def test_late_listings_delistings_gaps_and_empty_rows():
    y, truth = panel(1000, 10)
    y.iloc[:700, 0] = y.iloc[800:, 1] = y.iloc[::5, 2] = y.iloc[500] = y.iloc[:995, 3] = np.nan
    running = dz.approximate_fsv_filter(y)
    assert np.isfinite(running.log_density[20:]).all()
    with pytest.warns(DataWarning, match="no forecast for S3"), pytest.warns(DataWarning, match="includes S1"):
        covariance = running.moments().covariance
    assert covariance["S3"].isna().all()
    assert "S3" not in running.factor_covariance().loadings.index
    ratios = (np.diag(covariance) / np.diag(truth))[:3]
    assert ((ratios > 0.5) & (ratios < 2)).all()


def test_a_universe_that_fills_up_late_gets_its_factors():
    y = panel(1300, 30, 5)[0]
    y.iloc[:800, 2:] = np.nan
    running = dz.approximate_fsv_filter(y[:800])
    assert running.factors == 1
    assert running.update(y[800:]).factors >= 5


@pytest.mark.parametrize(("noise", "listed"), [(1e-3, 0), (1e-3, 650), (0.0, 0)])
def test_the_spread_between_twins_gets_its_own_small_risk(noise, listed):
    y = panel(1100, 10)[0]
    y["twin"] = (y["S4"] + noise * np.random.default_rng(1).standard_normal(len(y)))[listed:]
    running = dz.approximate_fsv_filter(y, 3)
    covariance = running.moments().covariance.loc[["S4", "twin"], ["S4", "twin"]]
    assert np.isfinite(running.log_density[20:]).all()
    assert 0.7 * noise < np.sqrt([1, -1] @ covariance @ [1, -1]) < 1.5 * noise + 1e-4


def test_zeros_are_gaps_unless_they_are_exact_and_a_frozen_series_or_a_wild_quote_breaks_nothing():
    y = panel(700, 5)[0]
    y.iloc[100:, 0] = 0.0
    y.iloc[300, 1] = 9.0
    with pytest.warns(ZerosWarning, match="carried forward in S0"):
        missing = dz.approximate_fsv_filter(y)
    pd.testing.assert_series_equal(missing.log_density, dz.approximate_fsv_filter(y.replace(0, np.nan)).log_density)
    exact = dz.approximate_fsv_filter(y, zeros="exact")
    assert np.isfinite(exact.log_density[20:]).all()
    frozen, wild = np.sqrt(np.diag(exact.moments().covariance))[:2]
    assert frozen < 0.002
    assert 0.005 < wild < 0.03


def test_an_update_writes_into_nothing_that_the_filter_held_before():
    y = awkward()
    running = dz.approximate_fsv_filter(y[:650], 1)
    before = running._progress
    as_it_was = pickle.dumps(before)
    running.update(y[650:])
    assert pickle.dumps(before) == as_it_was


def test_a_load_keeps_the_state_and_filters_nothing(tmp_path, monkeypatch):
    y = panel(120, 6)[0]
    dz.save(tmp_path / "filter.nc", dz.approximate_fsv_filter(y[:70]))
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "take", None)
        loaded = dz.load(tmp_path / "filter.nc")
    pd.testing.assert_series_equal(loaded.update(y[70:]).log_density, dz.approximate_fsv_filter(y).log_density)


@pytest.mark.xdist_group("factors")
def test_it_starts_from_a_fit_and_scores_only_what_the_fit_never_saw():
    y = returns(260, 4)
    model = dz.fsv(y[:200])
    start = model, fit(model, 100)
    running = dz.approximate_fsv_filter(y, start=start)
    assert running.log_density.isna().tolist() == [True] * 200 + [False] * 60
    pd.testing.assert_series_equal(dz.approximate_fsv_filter(y[200:], start=start).log_density, running.log_density)
    assert running.log_density.mean() == pytest.approx(dz.approximate_fsv_filter(y).log_density[200:].mean(), abs=0.3)
    with pytest.raises(InputError, match="differs from the data of the fit"):
        dz.approximate_fsv_filter(2 * y, start=start)
    with pytest.raises(InputError, match="the fit in start has 1"):
        dz.approximate_fsv_filter(y, 2, start=start)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"factors": 3}, "below the number of series"),
        ({"factors": 0}, "factors must be a whole number"),
        ({"zeros": "rounded"}, "zeros must be one of"),
        ({"samples": 33}, "must be even"),
        ({"start": 1}, "must be a pair"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(InputError, match=message):
        dz.approximate_fsv_filter(returns(), **keywords)


def test_too_few_rows_give_no_forecast():
    with pytest.raises(InputError, match="no forecast yet"):
        dz.approximate_fsv_filter(returns(19)).forecast()


def test_on_real_shares_it_beats_the_garch_copula():
    y = np.log(shared_table("stocks_us_250_2007_2024.csv.gz").iloc[:, :100]).diff()[1:]
    assert dz.approximate_fsv_filter(y, zeros="exact").log_density[-1500:].mean() > 296.89 + 5
