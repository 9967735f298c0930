"""Labels for the steps after the data end."""

import numpy as np
import pandas as pd


def future_labels(time: pd.Index, horizon: int) -> pd.Index:
    """Carry on the spacing of `time`. Daily data without weekends go on over weekdays; holidays are not known."""
    steps = np.arange(1, horizon + 1)
    if time.inferred_type == "date":
        time = pd.DatetimeIndex(time)
    if isinstance(time, pd.PeriodIndex):
        return pd.period_range(time[-1] + 1, periods=horizon)
    if isinstance(time, pd.DatetimeIndex):
        spacing = _spacing(time)
        return pd.date_range(time[-1] + spacing, periods=horizon, freq=spacing)
    if time.dtype.kind in "iuf":
        gaps = np.sort(np.diff(time)) if len(time) > 1 else np.ones(1, time.dtype)
        return pd.Index(time[-1] + gaps[(len(gaps) - 1) // 2] * steps)
    return pd.Index([f"{time[-1]}+{step}" for step in steps])


def _spacing(time: pd.DatetimeIndex) -> pd.DateOffset:
    known = time.freq or (pd.infer_freq(time) if len(time) > 2 else None)
    if known is not None:
        return pd.tseries.frequencies.to_offset(known)
    gap = (time[1:] - time[:-1]).sort_values()[(len(time) - 2) // 2] if len(time) > 1 else pd.Timedelta(days=1)
    if gap == pd.Timedelta(days=1) and (time.day_of_week < 5).all():
        return pd.offsets.BDay()
    if gap.days >= 28:
        months = round(gap.days / 30.44)
        return pd.offsets.MonthEnd(months) if time.is_month_end.all() else pd.DateOffset(months=months)
    return pd.tseries.frequencies.to_offset(gap)
