import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from dynzoo import portfolio


def moments(seed=0, m=4):
    rng = np.random.default_rng(seed)
    root = 0.01 * rng.standard_normal((m, m + 3))
    return 0.002 + 0.0005 * rng.standard_normal(m), root @ root.T


def assert_optimal(weights, slope):
    """Long-only and fully invested: every held asset has the best slope."""
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert (slope.max() - slope) @ weights < 1e-6 * np.abs(slope).max()


@given(st.integers(0, 999))
def test_rules_equal_their_closed_forms(seed):
    mean, cov = moments(seed)
    both = np.column_stack([np.ones(4), mean])
    solved = np.linalg.solve(cov, both)
    np.testing.assert_allclose(portfolio.min_variance(cov), solved[:, 0] / solved[:, 0].sum(), atol=1e-6)
    np.testing.assert_allclose(portfolio.max_sharpe(mean, cov), solved[:, 1] / solved[:, 1].sum(), atol=1e-5)
    np.testing.assert_allclose(
        portfolio.target_return(mean, cov, 0.003), solved @ np.linalg.solve(both.T @ solved, [1, 0.003]), atol=1e-5
    )
    np.testing.assert_allclose(
        portfolio.target_return(mean, cov, 0.003, sum_to_one=False),
        solved[:, 1] * 0.003 / (mean @ solved[:, 1]),
        atol=1e-5,
    )
    assert np.ptp(mean - 5 * cov @ portfolio.exponential_utility(mean, cov, 5)) < 1e-12


@given(st.integers(0, 999), st.floats(0.1, 100))
def test_long_only_rules_meet_their_optimality_conditions(seed, aversion):
    mean, cov = moments(seed, 6)
    w = portfolio.exponential_utility(mean, cov, aversion, long_only=True)
    assert_optimal(w, mean - aversion * cov @ w)
    w = portfolio.max_sharpe(mean, cov, long_only=True)
    assert_optimal(w, 1e-3 + mean - (w @ mean) / (w @ cov @ w) * cov @ w)


@pytest.mark.parametrize(
    ("utility", "aversion", "slope"),
    [
        ("exponential", 4, lambda r: np.exp(-4 * r)),
        ("power", 3, lambda r: (1 + r) ** -3),
        ("log", None, lambda r: 1 / (1 + r)),
        (lambda r: r - 2 * r**2, None, lambda r: 1 - 4 * r),
    ],
)
def test_expected_utility_meets_its_optimality_conditions(utility, aversion, slope):
    draws = np.random.default_rng(0).multivariate_normal(*moments(), 3000)
    w = portfolio.expected_utility(draws, aversion, utility=utility, long_only=True)
    assert_optimal(w, slope(draws @ w) @ draws)


def test_expected_shortfall_equals_a_linear_programme():
    draws = np.random.default_rng(0).multivariate_normal(*moments(), 400)
    rows, bounds = (
        np.hstack([-draws, -np.ones((400, 1)), -np.eye(400)]),
        [(0, None)] * 4 + [(None, None)] + [(0, None)] * 400,
    )
    best = linprog(
        np.r_[np.zeros(4), 1, np.full(400, 1 / 20)],
        rows,
        np.zeros(400),
        [np.r_[np.ones(4), np.zeros(401)]],
        [1],
        bounds,
    )
    np.testing.assert_allclose(portfolio.min_expected_shortfall(draws, 0.95, long_only=True), best.x[:4], atol=1e-5)


def test_bounds_neutrality_costs_and_the_frontier():
    mean, cov = moments()
    assert (cov @ portfolio.target_return(mean, cov, 0.003, neutral_to=1))[1] == pytest.approx(0, abs=1e-10)
    held = np.full(4, 0.25)
    np.testing.assert_allclose(portfolio.exponential_utility(mean, cov, 5, previous=held, cost=0.05), held, atol=1e-7)
    peer = minimize(
        lambda w: 1e4 * w @ cov @ w,
        held,
        bounds=[(0.2, 0.3)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(portfolio.min_variance(cov, bounds=(0.2, 0.3)), peer.x, atol=1e-5)
    np.testing.assert_allclose(portfolio.efficient_frontier(mean, cov).iloc[0], portfolio.min_variance(cov), atol=1e-5)
    line = portfolio.efficient_frontier(mean, cov, risk_free=0.001).index.to_frame()[1:]
    np.testing.assert_allclose(
        (line["mean"] - 0.001) / line["risk"], np.sqrt((mean - 0.001) @ np.linalg.solve(cov, mean - 0.001)), rtol=1e-5
    )


def test_weights_drift_and_trades_pay_on_the_drifted_weights():
    result = portfolio.evaluate([[0.5, 0.5]] * 2, [[0.1, 0.0], [0.0, 0.0]], cost=0.01)
    np.testing.assert_allclose(result.drifted.iloc[0], [0.5238, 0.4762], atol=1e-4)
    np.testing.assert_allclose(result.turnover, [1, 0.0476], atol=1e-4)
    assert result.wealth.iloc[-1] == pytest.approx(0.99 * 1.05 * (1 - 0.01 / 21))


def test_log_returns_compound_draw_by_draw():
    y = xr.DataArray(np.log([[[1.1], [1.1]], [[0.9], [1.0]]]), {"series": ["a"]}, ["draw", "time", "series"])
    np.testing.assert_allclose(portfolio.simple_returns(y)["a"], [0.21, -0.1])


def test_heavy_tails_get_a_warning():
    with pytest.warns(UserWarning, match="does not exist"):
        portfolio.expected_utility(0.01 * np.random.default_rng(0).standard_t(3, (4000, 3)), 5)


def test_bad_problems_are_named_and_return_no_weights():
    mean, cov = pd.Series([0.01, 0.02], ["a", "b"]), pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"])
    with pytest.raises(ValueError, match="from 0.01 to 0.02"):
        portfolio.target_return(mean, cov, 0.05, long_only=True)
    with pytest.raises(ValueError, match="singular.*a, b"):
        portfolio.max_sharpe(mean, 0 * cov + 1)
    with pytest.raises(ValueError, match="do not match.*b, c"):
        portfolio.max_sharpe(mean.rename({"b": "c"}), cov)


@pytest.mark.parametrize("gain", [1e2, 1e5, 1e12, 1e100])
@pytest.mark.parametrize("utility", ["exponential", "power"])
def test_one_vast_gain_hardly_moves_a_long_only_portfolio(utility, gain):
    draws = np.random.default_rng(0).normal([0.01, 0.01, 0.0, -0.2], [0.05, 0.07, 0.06, 0.05], (5000, 4))
    wanted = portfolio.expected_utility(draws, 10, utility=utility, long_only=True)
    draws[[0, 1, 2], [0, 1, 3]] = gain
    found = portfolio.expected_utility(draws, 10, utility=utility, long_only=True)
    np.testing.assert_allclose(found, wanted, atol=0.01)


@given(st.integers(0, 999))
def test_sound_problems_are_solved_with_near_cash_and_loose_bounds(seed):
    mean, cov = moments(seed, 10)
    scale = np.where(np.arange(10) == 0, 1e-3, 1.0)
    mean, cov = mean * scale, cov * np.outer(scale, scale)
    for highest in (1e9, np.where(scale < 1, np.inf, 1e12)):
        loose = portfolio.min_variance(cov, bounds=(0, highest))
        np.testing.assert_allclose(loose, portfolio.min_variance(cov, long_only=True), atol=1e-6)
    best = [portfolio.max_sharpe(mean, cov, **limit) for limit in ({"bounds": (0, 1e9)}, {"long_only": True})]
    np.testing.assert_allclose(*best, atol=1e-4)
    frontier = portfolio.efficient_frontier(mean, cov, long_only=True, points=3)
    assert frontier.iloc[-1, mean.argmax()] == pytest.approx(1, abs=1e-3)
    assert len(portfolio.efficient_frontier(mean, cov, long_only=True, points=3, risk_free=0.0)) == 3


def test_an_asset_with_no_variance_is_cash():
    mean, cov = np.array([0.0, 0.001]), np.diag([0.0, 1e-4])
    assert portfolio.min_variance(cov).tolist() == [1, 0]
    np.testing.assert_allclose(portfolio.min_variance(cov, bounds=(0, 0.7)), [0.7, 0.3], atol=1e-6)
    np.testing.assert_allclose(portfolio.exponential_utility(mean, cov, 40), [0.75, 0.25], atol=1e-6)
    np.testing.assert_allclose(portfolio.max_sharpe(mean, cov), [0, 1], atol=1e-6)
