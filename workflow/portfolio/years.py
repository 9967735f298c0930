"""From rows to years: how many rows a year has, and what cash earns in one."""

import numpy as np
import pandas as pd

from dynzoo.kernels.exceptions import InputError
from dynzoo.kernels.jit import Array
from dynzoo.models.data.dates import as_dates, show

TRADING_DAYS = 252
USUAL = (52, 26, 12, 4, 2, 1)
"""Weekly to yearly."""


def periods_in_a_year(time: pd.Index, given: float | None = None) -> float:
    """`given`, or else what the dates suggest. NaN without either."""
    if given is not None:
        if isinstance(given, bool) or not isinstance(given, int | float | np.number) or not 0 < given < np.inf:
            raise InputError(f"periods_per_year must be a number above 0, such as 252 or 12, not {given!r}.")
        return float(given)
    dates = as_dates(time)
    if dates is None or len(dates) < 2:
        return np.nan
    days = dates.tz_localize(None).normalize()
    gap = (days[1:] - days[:-1]).median() / pd.Timedelta(days=1)
    if gap < 2:
        every_day = np.bincount(days.day_of_week, minlength=7).min() > len(days) / 10
        return float((365 if every_day else TRADING_DAYS) * days.value_counts().median())
    rough = 365.25 * (len(days) - 1) / (days[-1] - days[0]).days
    return float(next((count for count in USUAL if abs(365.25 / gap / count - 1) < 0.15), rough))


def cash_returns(rate: float | pd.Series, time: pd.Index, periods: float) -> Array:
    """What cash earns in each row, at a yearly `rate`. A Series gives each row its last value from an earlier date."""
    if isinstance(rate, pd.Series):
        rates = _known_before(rate.dropna(), time)
    elif isinstance(rate, int | float | np.number):
        rates = np.full(len(time), float(rate))
    else:
        raise InputError(f"cash_rate must be a number or a Series by date, not a {type(rate).__name__}.")
    if (wrong := ~(np.abs(rates) < 1)).any():
        raise InputError(f"cash_rate is a fraction a year, such as 0.03 for 3%, not {rates[wrong][0]:g}.")
    if not rates.any():
        return rates
    if np.isnan(periods):
        raise InputError("cash_rate is for a year, and the rows have no dates. Give periods_per_year=.")
    return np.expm1(np.log1p(rates) / periods)


def _known_before(rate: pd.Series, time: pd.Index) -> Array:
    dates = as_dates(time)
    quoted = as_dates(rate.index)
    if dates is None or quoted is None or not quoted.is_monotonic_increasing:
        raise InputError("As a Series, cash_rate needs dates in order, and so do the prices.")
    rows = quoted.tz_localize(None).searchsorted(dates.tz_localize(None)) - 1
    if rows[0] < 0:
        raise InputError(f"cash_rate has no value before {show(time[0])}, the first row that is traded.")
    return rate.to_numpy(float)[rows]
