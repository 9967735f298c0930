"""How far `approximate_fsv_filter` is from an exact particle filter for the same model, on six shares.

Both start from one state, with the loadings and the levels held fixed, and no skew. What is left to differ is the
approximation: normal log variances, five nodes for each, and importance sampling.
"""

import numpy as np
from covariances import SHARES, log_returns, standard_error

import dynzoo as dz
from dynzoo.filters.daily.points import SETS, points
from dynzoo.kernels.factor.daily_filter import take_day
from dynzoo.kernels.factor.daily_model import WILDEST_SHOCK, Settings, State

START = 1500
DAYS = 300
OWN_NU = Settings().own_nu
FACTOR_NU = Settings().factor_nu
PARTICLES = 100_000


def particle_filter(state: State, settings: Settings, y: np.ndarray, seed: int) -> np.ndarray:
    """Each day's log density, for one factor. Given the t shocks' mixing variables, the factor is integrated out."""
    rng = np.random.default_rng(seed)
    loadings = state.loadings[:, 0]
    h, g, c = (
        rng.normal(logs.mean, np.sqrt(logs.variance), (PARTICLES, len(logs.mean)))
        for logs in (state.own, state.factor, state.common)
    )
    densities = []
    for row in y:
        s = rng.normal(c, settings.daily_sigma)
        own = np.exp(h + s) * (OWN_NU - 2) / rng.chisquare(OWN_NU, h.shape)
        factor_scale = np.exp(g + settings.market_reach * s)
        factor = factor_scale * (FACTOR_NU - 2) / rng.chisquare(FACTOR_NU, g.shape)
        precision = 1 / factor[:, 0] + (1 / own) @ loadings**2
        pull = (1 / own) @ (loadings * row)
        distance = (1 / own) @ row**2 - pull**2 / precision
        log_determinant = np.log(2 * np.pi * own).sum(axis=1) + np.log(factor[:, 0] * precision)
        weights = np.exp(-(distance + log_determinant) / 2)
        densities.append(np.log(weights.mean()))

        kept = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(PARTICLES) + rng.random()) / PARTICLES)
        f = rng.normal(pull / precision, precision**-0.5)[kept, None]
        market = np.clip(f / np.sqrt(factor_scale[kept]), -WILDEST_SHOCK, WILDEST_SHOCK)
        shocks = np.clip((row - f * loadings) / np.exp((h + s)[kept] / 2), -WILDEST_SHOCK, WILDEST_SHOCK)
        h = rng.normal(state.own.level + settings.own_phi * (h[kept] - state.own.level), settings.own_sigma)
        h -= settings.own_leverage * shocks
        g = rng.normal(state.factor.level + settings.market_phi * (g[kept] - state.factor.level), settings.market_sigma)
        g -= settings.market_leverage * market
        c = rng.normal(state.common.level + settings.common_phi * (c[kept] - state.common.level), settings.common_sigma)
        c -= settings.common_leverage * market
    return np.array(densities)


if __name__ == "__main__":
    returns = log_returns(SHARES).to_numpy()[: START + DAYS, :6].copy()
    progress = dz.approximate_fsv_filter(returns[:START], 1, zeros="exact")._progress
    fixed = progress.state._replace(learnt=np.zeros(0, int), tilts=np.zeros((6, 1)))
    still = Settings(own_level_rate=0.0, factor_level_rate=0.0, common_level_rate=0.0, market_skew=0.0, tilt_gain=0.0)
    first, second = (particle_filter(fixed, still, returns[START:], seed) for seed in (1, 2))
    nus = np.full(6, OWN_NU)
    ours = [
        take_day(fixed, row, points(2, progress.samples, 0, t % SETS), still, nus, 0.5).log_density
        for t, row in enumerate(returns[START:])
    ]
    for title, gap in (("Ours less exact", ours - first), ("Exact less exact, by another seed", second - first)):
        print(f"{title}: {gap.mean():+.4f} ({standard_error(gap):.4f}) a day, standard deviation {gap.std():.3f}")
