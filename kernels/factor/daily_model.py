"""The model of the approximate factor filter. For series i and factor j, with Student-t shocks of unit variance:

    y[i] = loadings[i] @ f + tilts[i] @ x + exp((h[i] + s) / 2) * e[i]
    f[j] = links[j, :j] @ f[:j] + x[j]
    x[j] = centre[j] + exp((g[j] + reach[j] * s) / 2) * u[j]
    s    = c + a normal shock of the day

For a market factor, `u` is stretched by 1 + skew below 0 and 1 - skew above, and `centre` keeps the mean at 0.
Only such a factor has `tilts`: quick departures from the slow loadings, which fade.

`h`, `g` and `c` are autoregressions. Each is carried from day to day as a normal, by its mean and variance
(assumed-density filtering; Opper 1998). In the day's density, `h` and `g` take the five values of a Gauss-Hermite rule.

Shapes: m series, k factors, n samples.
"""

import math
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import allocating, allocating_inner

NODES, MASSES = np.polynomial.hermite_e.hermegauss(5)
MASSES /= MASSES.sum()

JUMP = 25.0
"""With a small chance, an own shock has so many times its usual variance, as on the day of a firm's results."""

WILDEST_SHOCK = 4.0
"""In standard deviations. A larger fall raises the next day's volatility no further."""


class Settings(NamedTuple):
    """The model's settings. The filter learns some as it goes. `benchmarks/covariance_tuning.py` chose the rest."""

    own_phi: float = 0.986
    own_sigma: float = 0.07
    factor_phi: float = 0.98
    factor_sigma: float = 0.1
    market_phi: float = 0.97
    market_sigma: float = 0.15
    level_caution: float = 0.0025
    """A daily push up on the fixed factor's `g`. It is set so that the least-variance portfolio's risk is honest."""
    common_phi: float = 0.987
    common_sigma: float = 0.105
    daily_sigma: float = 0.2
    """Of the day's shock to `s`."""
    factor_reach: float = 1.0
    market_reach: float = 1.2
    """How strongly `s` scales the other factors, and the market's."""
    market_skew: float = 0.17
    market_leverage: float = 0.12
    common_leverage: float = 0.02
    own_leverage: float = 0.015
    """The rise in the market's `g` and in `c` after a fall of the first factor, and in `h` after its series' own."""
    own_level_rate: float = 0.0106
    factor_level_rate: float = 0.00375
    common_level_rate: float = 0.003
    """The share of its distance from the level by which a log variance draws that level along, each day."""
    loading_rate: float = 0.0035
    link_rate: float = 0.0168
    """One less the discount of each regression."""
    tilt_gain: float = 0.0025
    """The share of a usual day's error that the tilts take up."""
    tilt_phi: float = 0.99
    link_shrinkage: float = 2.0
    """A link with a t-statistic of z is shrunk by 1 / (1 + link_shrinkage / (DOUBTFUL + z^2))."""
    flattening: float = 2.25
    """How much of an outlier's loss of curvature the proposal allows for."""
    narrowing: float = 0.85
    """The proposal's precision, as a share of that at the mode."""
    own_nu: int = 5
    factor_nu: int = 9
    """The shocks' degrees of freedom. They are odd, so that a density is a whole power, and at most 15.

    `own_nu` is the usual one. Each series has its own, which `take_day` gets as `own_nus`.
    """
    jump_chance: float = 0.0


class LogVariances(NamedTuple):
    """Each is normal with this `mean` and `variance` on the day to come, and reverts to its `level`."""

    mean: Array
    variance: Array
    level: Array


class State(NamedTuple):
    """All that the filter knows before a day. A day changes its arrays in place."""

    loadings: Array  # (m, k)
    learnt: Array  # The columns of `loadings` that are learnt. Any other is the same for all series, and fixed.
    is_market: Array  # (k,): true of the first factor, and of a fixed one
    gram: Array  # (m, k, k): discounted sums of f f', weighted by the series' precision
    cross: Array  # (m, k): the same of f y
    links: Array  # (k, k), zero on and above the diagonal
    link_gram: Array  # (k, k, k): as `gram`, weighted by each factor's precision
    own: LogVariances  # h, (m,)
    factor: LogVariances  # g, (k,)
    common: LogVariances  # c, (1,)
    floor: Array  # (m,): the least h, which keeps a copied or frozen series from a variance of 0
    tilts: Array = np.zeros((0, 0))  # (m, k). Version 3 of the stored format has none, so `Progress` fills them in.


def copied(state: State) -> State:
    own, factor, common = (LogVariances(*map(np.copy, logs)) for logs in (state.own, state.factor, state.common))
    arrays = {name: part.copy() for name, part in zip(state._fields, state) if isinstance(part, np.ndarray)}
    return State(own=own, factor=factor, common=common, **arrays)


class Points(NamedTuple):
    """Draws from a standard proposal, and their log densities. The last row is for `s`."""

    values: Array  # (k + 1, n)
    log_density: Array  # (n,)


class Day(NamedTuple):
    """What one day showed. The first four are for each log variance: the `h`, the `g`, and then `c`."""

    variance: Array  # Before the day.
    shift: Array  # Of its mean.
    gain: Array  # The share of that variance which the day took away.
    leaning: Array  # The standardised shock that its leverage multiplies.
    shocks: Array  # (m + k,): one draw of them, over their median scales. NaN for a series that is missing.
    jumps: float  # The expected number.
    log_density: float


@allocating
def mean_size(nu: int) -> float:
    """E|u| of a Student-t of unit variance."""
    return math.sqrt((nu - 2) / math.pi) * math.gamma((nu - 1) / 2) / math.gamma(nu / 2)


@allocating
def factor_shapes(state: State, settings: Settings) -> tuple[Array, Array, Array]:
    """Each factor's reach, skew and centre on the day to come."""
    k = len(state.links)
    reach = np.full(k, settings.factor_reach)
    skew = np.zeros(k)
    centre = np.zeros(k)
    s_variance = state.common.variance[0] + settings.daily_sigma**2
    for j in range(k):
        if state.is_market[j]:
            reach[j] = settings.market_reach
            skew[j] = settings.market_skew
            log_scale = (state.factor.mean[j] + reach[j] * state.common.mean[0]) / 2 + reach[j] ** 2 * s_variance / 8
            for q in range(len(NODES)):
                scale = math.exp(log_scale + math.sqrt(state.factor.variance[j]) * NODES[q] / 2)
                centre[j] += 2 * skew[j] * mean_size(settings.factor_nu) * MASSES[q] * scale
    return reach, skew, centre


@allocating
def own_reaches(state: State) -> Array:
    """How strongly `s` scales each own shock: wholly, or not at all for a series at its floor.

    A duplicate's spread is always 0. That is no sign of a calm day, and would drag `c` far below its level.
    """
    reaches = np.ones(len(state.floor))
    for i in range(len(reaches)):
        if state.own.mean[i] <= state.floor[i]:
            reaches[i] = 0.0
    return reaches


@allocating
def present_loadings(state: State) -> Array:
    """With the tilts, since x = f - links @ f."""
    return state.loadings + state.tilts - state.tilts @ state.links


@allocating_inner
def _mean_variances(logs: LogVariances, reach: Array, state: State, settings: Settings) -> Array:
    """E[exp(log variance + reach * s)]."""
    s_variance = state.common.variance[0] + settings.daily_sigma**2
    means = np.zeros(len(reach))
    for i in range(len(reach)):
        centre = logs.mean[i] + reach[i] * state.common.mean[0] + reach[i] ** 2 * s_variance / 2
        for q in range(len(NODES)):
            means[i] += MASSES[q] * math.exp(centre + math.sqrt(logs.variance[i]) * NODES[q])
    return means


@allocating
def next_variances(state: State, settings: Settings) -> tuple[Array, Array]:
    """Of each `x`, and of each own shock but for its jumps, on the day to come."""
    reach, skew, centre = factor_shapes(state, settings)
    shocks = (1 + 3 * skew**2) * _mean_variances(state.factor, reach, state, settings) - centre**2
    return shocks, _mean_variances(state.own, own_reaches(state), state, settings)


@allocating
def mixing(links: Array) -> Array:
    """The matrix that turns `x` into `f`: the inverse of I - links."""
    inverse = np.eye(len(links))
    for j in range(len(links)):
        for earlier in range(j):
            for i in range(earlier + 1):
                inverse[j, i] += links[j, earlier] * inverse[earlier, i]
    return inverse


@allocating
def caution(state: State, settings: Settings) -> float:
    """Among 20 series an optimiser finds few errors, and needs none. It grows to the whole of it at 100."""
    return settings.level_caution * min(max(math.log(len(state.floor) / 20) / math.log(5), 0.0), 1.0)
