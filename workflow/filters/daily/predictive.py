"""The distribution of the next rows, given the filter's state. `kernels/factor/daily_model.py` has the model."""

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.filters.daily.covariance import LowRank
from dynzoo.kernels.factor.daily_model import (
    JUMP,
    MASSES,
    NODES,
    WILDEST_SHOCK,
    LogVariances,
    Settings,
    State,
    caution,
    factor_shapes,
    mean_size,
    mixing,
    next_variances,
    own_reaches,
    present_loadings,
)


def _later_variances(state: State, settings: Settings, horizon: int) -> tuple[Array, Array]:
    """Of the factors' shocks and of the own ones, summed over the steps after the first.

    Each log variance is taken as normal. The first factor's shock moves both `g` and `c`, so those covary.
    """
    reach, skew, _ = factor_shapes(state, settings)
    phi, sigma, push = _factor_steps(state, settings)
    lean = state.is_market * settings.market_leverage
    shape = 1 + 3 * skew**2 - (2 * skew * mean_size(settings.factor_nu)) ** 2
    h, h_variance, _ = state.own
    g, g_variance, _ = state.factor
    c, c_variance, _ = state.common
    own_reach = own_reaches(state)
    together = np.zeros(len(g))
    factors = own = 0.0
    for _ in range(horizon - 1):
        h = state.own.level + settings.own_phi * (h - state.own.level)
        h_variance = settings.own_phi**2 * h_variance + settings.own_sigma**2 + settings.own_leverage**2
        g = state.factor.level + phi * (g - state.factor.level) + push
        g_variance = phi**2 * g_variance + sigma**2 + shape[0] * lean**2
        c = state.common.level + settings.common_phi * (c - state.common.level)
        c_variance = (
            settings.common_phi**2 * c_variance + settings.common_sigma**2 + shape[0] * settings.common_leverage**2
        )
        together = phi * settings.common_phi * together + shape[0] * lean * settings.common_leverage
        s_variance = c_variance + settings.daily_sigma**2
        factors += shape * np.exp(g + reach * c + (g_variance + reach**2 * s_variance) / 2 + reach * together)
        own += np.exp(h + own_reach * c + (h_variance + own_reach**2 * s_variance) / 2)
    return np.asarray(factors), np.asarray(own)


def variances(state: State, settings: Settings, horizon: int = 1) -> tuple[Array, Array]:
    """The Cholesky factor of the factors' covariance, and each series' own variance, for a sum of so many next rows."""
    shocks, own = next_variances(state, settings)
    if horizon > 1:
        later_shocks, later_own = _later_variances(state, settings, horizon)
        shocks, own = shocks + later_shocks, own + later_own
    return mixing(state.links) * np.sqrt(shocks), own * (1 + settings.jump_chance * (JUMP - 1))


def factor_model(state: State, settings: Settings, horizon: int = 1) -> LowRank:
    root, own = variances(state, settings, horizon)
    return LowRank(present_loadings(state) @ root, own)


def _factor_steps(state: State, settings: Settings) -> tuple[Array, Array, Array]:
    """Each `g`'s persistence, the spread of its steps, and its daily push."""
    is_first = np.arange(len(state.links)) == 0
    phi = np.where(state.is_market, settings.market_phi, settings.factor_phi)
    sigma = np.where(is_first, settings.market_sigma, settings.factor_sigma)
    return phi, sigma, caution(state, settings) * (state.is_market & ~is_first)


def _at_nodes(logs: LogVariances, draws: int, rng: np.random.Generator) -> Array:
    return logs.mean + np.sqrt(logs.variance) * rng.choice(NODES, (draws, len(logs.mean)), p=MASSES)


def _student(nu: Array | float, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return np.sqrt((nu - 2) / nu) * rng.standard_t(nu, shape)


def _with_jumps(shocks: Array, chance: float, rng: np.random.Generator) -> Array:
    return np.where(rng.random(shocks.shape) < chance, np.sqrt(JUMP) * shocks, shocks) if chance else shocks


def skewed(symmetric: Array, skew: Array | float, rng: np.random.Generator) -> Array:
    """Stretch each half of a symmetric distribution, and share out the draws so that its density stays unbroken."""
    falls = rng.random(symmetric.shape) < (1 + skew) / 2
    return np.abs(symmetric) * np.where(falls, -1 - skew, 1 - skew)


def simulate(
    state: State, settings: Settings, own_nus: Array, horizon: int, draws: int, rng: np.random.Generator
) -> Array:
    """(draw, step, series). The loadings, the tilts and the levels stay where they are."""
    m, k = state.loadings.shape
    reach, skew, centre = factor_shapes(state, settings)
    exposures = present_loadings(state) @ mixing(state.links)
    factor_phi, factor_sigma, push = _factor_steps(state, settings)
    own_reach = own_reaches(state)
    h = _at_nodes(state.own, draws, rng)
    g = _at_nodes(state.factor, draws, rng)
    c = rng.normal(state.common.mean, np.sqrt(state.common.variance), (draws, 1))
    y = np.empty((draws, horizon, m))
    for step in range(horizon):
        s = rng.normal(c, settings.daily_sigma)
        e = _student(own_nus, (draws, m), rng)
        scale = np.exp((g + reach * s) / 2)
        if step:  # Each draw has its own volatility by now, and so its own centre.
            centre = (
                2
                * skew
                * mean_size(settings.factor_nu)
                * np.exp((g + reach * c) / 2 + (reach * settings.daily_sigma) ** 2 / 8)
            )
        shocks = centre + scale * skewed(_student(settings.factor_nu, (draws, k), rng), skew, rng)
        y[:, step] = shocks @ exposures.T + np.exp((h + own_reach * s) / 2) * _with_jumps(e, settings.jump_chance, rng)
        if step + 1 == horizon:
            break
        market = np.clip((shocks / scale)[:, :1], -WILDEST_SHOCK, WILDEST_SHOCK)
        h = rng.normal(state.own.level + settings.own_phi * (h - state.own.level), settings.own_sigma)
        h -= settings.own_leverage * np.clip(e, -WILDEST_SHOCK, WILDEST_SHOCK)
        g = rng.normal(state.factor.level + factor_phi * (g - state.factor.level), factor_sigma)
        g += push - state.is_market * settings.market_leverage * market
        c = rng.normal(state.common.level + settings.common_phi * (c - state.common.level), settings.common_sigma)
        c -= settings.common_leverage * market
    return y
