"""How the filter learns its own settings as it goes, by recursive maximum likelihood (Ljung and Soderstrom 1983).

A day moves each log variance from N(mean, variance) by `shift`. Its likelihood has the slope `shift / variance` in that
mean. A setting's *sensitivity* is the derivative of the mean in it, which the filter's own recursion carries along. So

    information = DISCOUNT * information + sum(sensitivity**2 * the day's information)
    setting += sum(sensitivity * slope) / information

The degrees of freedom are whole numbers, so those are chosen by their discounted likelihoods instead.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import digamma

from dynzoo.base.arrays import Array
from dynzoo.kernels.factor.daily_filter import log_densities_by_freedom
from dynzoo.kernels.factor.daily_model import Day, Settings, State, mean_size

DISCOUNT = 0.999
PRIOR_SPREAD = {
    "own_sigma": 0.1,
    "market_sigma": 0.15,
    "common_sigma": 0.15,
    "daily_sigma": 0.3,
    "own_leverage": 0.01,
    "market_leverage": 0.04,
    "common_leverage": 0.015,
    "market_skew": 0.07,
}
"""How far from its first value each setting is expected to be. For a sigma, that is in its log."""
LIMITS = {"sigma": (0.02, 0.4), "leverage": (-0.3, 0.3), "skew": (-0.4, 0.4), "daily_sigma": (0.1, 0.8)}
QUICKEST_OWN = 0.1
"""The most for `own_sigma` and `factor_sigma`. Errors in the loadings look like a restless volatility, so the recursion
can go to twice this. That scored no better on any of seven markets, and overstated the variances.
"""
WIDEST_MARKET_DAY = 0.35
"""The most for `market_reach * daily_sigma`. A larger daily shock is one to the spreads, as when a yield curve is
fitted badly. The market does not share it, and would get too sharp a peak.
"""
FREEDOMS = np.array([5, 7, 9, 15])
"""Odd, so that a density is a whole power. With 3 there would be no fourth moment."""
HEAD_START = 3.0
"""In log likelihood, for the usual degrees of freedom."""
MATCHING = 0.7
"""At 1, two Student-t would have the same mean log size. Maximum likelihood goes about so far towards that."""
WIDTHS = np.exp(MATCHING * (digamma(FREEDOMS / 2) - np.log(FREEDOMS / 2 - 1)))
"""The variance that each Student-t needs to fit the same data, over a normal's. Heavier tails need more."""
PRIOR_SHOCKS = 5000.0
"""The first chance of a jump counts as so many own shocks."""
MOST_JUMPS = 0.02
JUMP_HASTE = 4.0
"""Most jumps look like ordinary shocks, so plain EM would take about so many times too long."""
SKEW_INFORMATION = 0.6
"""About what one shock tells of the skew."""
FIRST = Settings(
    market_skew=0.0, market_leverage=0.0, common_leverage=0.0, own_leverage=0.0, factor_nu=15, jump_chance=0.001
)
"""Nothing leans either way, so that inverted quotes do as well as plain ones."""


def _likeliest(log_likelihoods: Array, usual: int) -> Array:
    return FREEDOMS[np.argmax(log_likelihoods + HEAD_START * (usual == FREEDOMS), axis=-1)]


def _log_densities(squares: Array, variances: Array, present: Array, jump_chance: float) -> Array:
    """(shock, freedom), from the shocks' squares in units of their median variances.

    Those variances have settled to suit the `present` degrees of freedom, and would settle anew under any other.
    """
    settled = WIDTHS[np.searchsorted(FREEDOMS, present)]
    return (
        log_densities_by_freedom(squares * settled, variances, FREEDOMS, WIDTHS, jump_chance)
        + np.log(settled)[:, None] / 2
    )


@dataclass
class Learner:
    """`sensitivity` is (2, log variance): to the log of its sigma, and to its leverage. They run h, then g, then c."""

    sensitivity: Array
    information: dict[str, float] = field(default_factory=lambda: dict.fromkeys(PRIOR_SPREAD, 0.0))
    tails: Array = field(default_factory=lambda: np.zeros((1, len(FREEDOMS))))
    """Discounted log likelihoods of the degrees of freedom: of all the factors' shocks, and then of each series'."""
    shocks: float = 0.0

    def own_nus(self, settings: Settings, m: int) -> Array:
        """For each of m series, the usual degrees of freedom unless its own record is against them."""
        nus = np.full(m, settings.own_nu)
        nus[: len(self.tails) - 1] = _likeliest(self.tails[1:], settings.own_nu)
        return nus

    def learnt(self, settings: Settings, state: State, day: Day) -> Settings:
        """The settings after this day."""
        m, k = state.loadings.shape
        if self.sensitivity.shape[1] != m + k + 1:
            self.sensitivity = np.zeros((2, m + k + 1))
        is_market = m + np.flatnonzero(state.is_market)
        scores = self.sensitivity * day.shift / day.variance
        informations = self.sensitivity**2 * np.maximum(day.gain, 0) / day.variance
        self.information = dict(self.information)  # A copy of the learner may share it.
        changes = {}
        for name, row, among in (
            ("own_sigma", 0, slice(m)),
            ("market_sigma", 0, slice(m, m + 1)),
            ("common_sigma", 0, slice(m + k, None)),
            ("own_leverage", 1, slice(m)),
            ("market_leverage", 1, is_market),
            ("common_leverage", 1, slice(m + k, None)),
        ):
            changes[name] = self._moved(name, settings, scores[row, among].sum(), informations[row, among].sum())
        changes["own_sigma"] = min(changes["own_sigma"], QUICKEST_OWN)
        # A weak factor's own record would mislead even more, so the factors follow the series.
        changes["factor_sigma"] = min(changes["own_sigma"] * FIRST.factor_sigma / FIRST.own_sigma, QUICKEST_OWN)
        changes["market_skew"] = self._moved("market_skew", settings, *_skew_score(day, m, settings))
        changes["daily_sigma"] = self._moved("daily_sigma", settings, *_daily_score(day, settings))
        changes["market_reach"] = min(FIRST.market_reach, WIDEST_MARKET_DAY / changes["daily_sigma"])

        phi = np.concatenate([np.full(m, settings.own_phi), np.full(k, settings.factor_phi), [settings.common_phi]])
        phi[is_market] = settings.market_phi
        # A sigma that is larger by a share raises the settled gain, and so the shift, by about that share.
        self.sensitivity = phi * ((1 - day.gain) * self.sensitivity + [day.shift, -day.leaning])
        return settings._replace(**changes, **self._tails(settings, state, day))  # type: ignore[arg-type]

    def _moved(self, name: str, settings: Settings, score: float, information: float) -> float:
        self.information[name] = DISCOUNT * self.information[name] + information
        step = score / (self.information[name] + PRIOR_SPREAD[name] ** -2)
        kind = name.rpartition("_")[2]
        value = getattr(settings, name)
        lowest, highest = LIMITS.get(name, LIMITS[kind])
        return float(min(max(value * np.exp(step) if kind == "sigma" else value + step, lowest), highest))

    def _tails(self, settings: Settings, state: State, day: Day) -> dict[str, float]:
        """From one draw of the day's shocks, as in stochastic EM."""
        m = len(state.loadings)
        seen = np.flatnonzero(~np.isnan(day.shocks[:m]))
        factors = day.shocks[m:] / (1 - np.sign(day.shocks[m:]) * settings.market_skew * state.is_market)
        present = self.own_nus(settings, m)[seen]
        self.tails = DISCOUNT * np.vstack([self.tails, np.zeros((m + 1 - len(self.tails), len(FREEDOMS)))])
        self.tails[1 + seen] += _log_densities(day.shocks[seen] ** 2, day.variance[seen], present, settings.jump_chance)
        self.tails[0] += _log_densities(factors**2, day.variance[m:-1], np.array([settings.factor_nu]), 0.0).sum(axis=0)
        own_nu = int(_likeliest(self.tails[1:].sum(axis=0), settings.own_nu))
        factor_nu = int(_likeliest(self.tails[0], settings.factor_nu))
        self.shocks = DISCOUNT * self.shocks + len(seen)
        excess = day.jumps - settings.jump_chance * len(seen)
        chance = settings.jump_chance + JUMP_HASTE * excess / (self.shocks + PRIOR_SHOCKS)
        return {"own_nu": own_nu, "factor_nu": factor_nu, "jump_chance": float(min(max(chance, 1e-4), MOST_JUMPS))}


def _daily_score(day: Day, settings: Settings) -> tuple[float, float]:
    """The slope of the day's log density in the log of `daily_sigma`, and its information.

    That shock only adds to the doubt about `c`, so both follow from what the day did to `c`.
    """
    slope = day.shift[-1] / day.variance[-1]
    curvature = day.gain[-1] / day.variance[-1]
    return settings.daily_sigma**2 * (slope**2 - curvature), 2 * (settings.daily_sigma**2 * curvature) ** 2


def _skew_score(day: Day, m: int, settings: Settings) -> tuple[float, float]:
    """The slope in the skew of the first factor's log density, and its information. The mean stays at 0."""
    skew, nu = settings.market_skew, settings.factor_nu
    u = day.shocks[m] * np.exp(-day.variance[m] / 8)
    stretch = 1 - np.sign(u) * skew
    x = u / stretch
    by_x = -(nu + 1) * x / (nu - 2 + x**2)
    return float(by_x * (x * np.sign(u) - 2 * mean_size(nu)) / stretch), SKEW_INFORMATION
