"""Finding what market data get wrong: carried prices, closed days, holes, codes and repeated series.

These functions only find. `gate.py` decides what follows, and says so.

A zero return is either a move of less than a tick, or a price that was carried forward. Rounding makes zeros about
half as often as moves of one tick, so the earlier moves give the chance of a true zero:

    chance = q / (2 - q),    where q is the share of those moves that are of one tick

Zeros that this chance cannot explain are carried prices. Each is judged on earlier rows alone, so the first zero of a
halt counts as a true one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import bdtrc

from dynzoo.base.arrays import Array
from dynzoo.base.data.dates import as_dates

RECENT_MOVES = 100
"""A zero is judged by so many moves before it."""
ONE_TICK = 1.9
"""A move within this multiple of the smallest is of one tick. A tick is a larger return where the price is lower."""
FEW_TICKS = 5
"""Moves of one tick may be rare by chance, so those of up to so many are counted too."""
UNLIKELY = 1e-4
"""The chance under rounding below which a run of zeros, or their number, proves that prices were carried."""
FEWEST_FOR_THIN = 5
"""Fewer zeros than this cannot be so unlikely by their number."""
UNLIKELY_ROW = 0.01
"""The same for a row in which every series is zero."""
LONGEST_CLOSURE = 10
"""In rows. A market that is shut for longer opens with a move of many days' size."""
SHORTEST_HOLE = np.timedelta64(14, "D")
HOLE_IN_STEPS = 3.5
"""A hole is longer than both: two weeks, and so many of the usual steps between rows."""
RECENT_STEPS = 20
CODES = np.array([-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.99, -99999.0, 999.99, 9999.99, 99999.0])
SMALLEST_CODE = np.abs(CODES).min() / 101
CODE_DISTANCE = 25.0
"""A code lies so many median deviations from the other values. Nearer than that, it is an ordinary number."""
REPEATED = 0.005
"""A series repeats others if they leave a smaller share of its variance than this."""
ROWS_FOR_REPEATS = 600
FEWEST_FOR_REPEATS = 30


class _Zeros(NamedTuple):
    """For each zero of one series: its row, and what the moves before it say."""

    rows: Array
    chance: Array
    is_carried: Array


def _judge_zeros(returns: Array) -> _Zeros:
    """`returns` is one series, with NaN for a missing value."""
    rows = np.flatnonzero(returns == 0)
    moved = np.flatnonzero(np.abs(returns) > 0)
    earlier = np.searchsorted(moved, rows)  # How many moves came before each zero.
    runs, run_of = np.unique(earlier, return_inverse=True)

    padded = np.concatenate([np.full(RECENT_MOVES, np.nan), returns[moved]])
    windows = sliding_window_view(padded, RECENT_MOVES)[runs]
    smallest = np.fmin.reduce(np.abs(windows), axis=1, keepdims=True)
    ticks = (np.abs(windows) <= ONE_TICK * smallest).sum(axis=1)[run_of]
    small = (np.abs(windows) <= (FEW_TICKS + 0.5) * smallest).sum(axis=1)[run_of]
    has_both_signs = ((windows > 0).any(axis=1) & (windows < 0).any(axis=1))[run_of]

    moves = np.minimum(earlier, RECENT_MOVES)
    # The smallest move counts itself, and few moves prove little.
    q = np.maximum(np.maximum(ticks, small / FEW_TICKS) - 0.5, 0.5) / (moves + 10)
    chance = q / (2 - q)

    count = np.arange(len(rows))
    run_length = count + 1 - np.searchsorted(earlier, earlier)
    zeros = count + 1 - np.searchsorted(earlier, earlier - moves)  # Since the window began, with this one.
    usual_share = (zeros - run_length) / (zeros - run_length + moves + 1)
    is_halt = run_length * np.log(np.maximum(chance, usual_share)) < np.log(UNLIKELY)
    is_coarse = 2 * ticks > moves  # As a peg is: there any number of zeros may be true.
    is_thin = ~is_coarse & (bdtrc(zeros - 1, zeros + moves, chance) < UNLIKELY)
    # That chance is only an estimate, so the zeros must also be too many beside the small moves themselves.
    is_thin &= bdtrc(zeros - 1, zeros + small, 1 / (1 + 2 * FEW_TICKS)) < UNLIKELY
    return _Zeros(rows, np.where(is_coarse & (moves >= 10), 1.0, chance), has_both_signs & (is_halt | is_thin))


def _may_be_carried(returns: Array, rows: int) -> bool:
    """In so many last rows. This spares most series `_judge_zeros`: a few zeros, each alone, never pass `UNLIKELY`."""
    is_zero = returns[~np.isnan(returns)][-(rows + RECENT_MOVES + FEWEST_FOR_THIN) :] == 0
    return bool(is_zero.sum() >= FEWEST_FOR_THIN or (is_zero[1:] & is_zero[:-1]).any())


class Stale(NamedTuple):
    """`closed` masks rows. The others mask (time, series)."""

    closed: Array
    carried: Array
    spanning: Array
    """The first move after carried prices, which spans several days."""
    reopening: Array
    """The first move after a long closure."""


def stale_returns(returns: Array, first: int = 0) -> Stale:
    """The rows on which the market was shut, and the prices that were carried forward while it was open.

    The masks begin at row `first`.
    """
    closed = _closed_rows(returns)
    open_rows = np.flatnonzero(~closed)
    latest = open_rows[max(np.searchsorted(open_rows, first) - 1, 0) :]

    carried = np.zeros(returns.shape, bool)
    for i in np.flatnonzero((returns[latest] == 0).any(axis=0)):
        if _may_be_carried(series := returns[open_rows, i], len(latest)):
            judged = _judge_zeros(series)
            carried[open_rows[judged.rows[judged.is_carried]], i] = True

    follows_gap = np.zeros(returns.shape, bool)
    follows_gap[latest[1:]] = carried[latest[:-1]]
    follows_closure = np.zeros((len(returns), 1), bool)
    follows_closure[latest[1:][np.diff(latest) > LONGEST_CLOSURE + 1]] = True
    moved = np.abs(returns[first:]) > 0
    return Stale(closed[first:], carried[first:], follows_gap[first:] & moved, follows_closure[first:] & moved)


def _closed_rows(returns: Array) -> Array:
    """Those in which several series are all zero, more than rounding explains."""
    is_still = ~(np.abs(returns) > 0).any(axis=1)
    is_still[is_still] = (returns[is_still] == 0).sum(axis=1) >= 2
    if not is_still.any():
        return is_still
    is_still &= np.logical_or.accumulate((returns < 0).any(axis=1))  # Amounts that are never negative are no returns.
    log_chance = np.zeros(len(returns))
    for i in np.flatnonzero((returns[is_still] == 0).any(axis=0)):
        judged = _judge_zeros(returns[:, i])
        log_chance[judged.rows] += np.log(judged.chance)
    return is_still & (log_chance < np.log(UNLIKELY_ROW))


def holes(time: pd.Index) -> Array:
    """A mask of the rows that come weeks after the row before, where the earlier rows came far more often."""
    found = np.zeros(len(time), bool)
    if (dates := as_dates(time)) is None:
        return found
    steps = np.diff((dates if dates.tz is None else dates.tz_localize(None)).to_numpy())
    for t in np.flatnonzero(steps > SHORTEST_HOLE):
        earlier = steps[max(t - RECENT_STEPS, 0) : t]
        found[t + 1] = len(earlier) >= 3 and steps[t] > HOLE_IN_STEPS * np.median(earlier)
    return found


def later_holes(earlier: pd.Index, time: pd.Index) -> Array:
    """The same for rows that follow `earlier` ones. Most come too soon for a hole, and joining the labels is slow."""
    are_dates = isinstance(earlier, pd.DatetimeIndex) and isinstance(time, pd.DatetimeIndex)
    if are_dates and time.values[-1] - earlier.values[-1] < SHORTEST_HOLE / 2:
        return np.zeros(len(time), bool)
    return holes(earlier[-RECENT_STEPS - 1 :].append(time))[-len(time) :]


def codes(values: Array) -> Array:
    """A mask of numbers such as -99.99 that stand for a missing value, also after a division by 100."""
    suspects = np.abs(values) > SMALLEST_CODE
    if not suspects.any():
        return suspects
    suspects[suspects] = np.isin(np.round(values[suspects], 6), np.round(np.append(CODES, CODES / 100), 6))
    for i in np.flatnonzero(suspects.any(axis=0)):
        others = values[~suspects[:, i] & (np.abs(values[:, i]) > 0), i]
        if others.size:
            centre = np.median(others)
            deviation = np.median(np.abs(others - centre)) or np.abs(others).max()
            suspects[:, i] &= np.abs(values[:, i] - centre) > CODE_DISTANCE * deviation
        else:
            suspects[:, i] &= np.isin(values[:, i], CODES)
    return suspects


def are_levels(values: Array) -> bool:
    """Whether most series stay near their last value, as prices do and returns do not."""
    recent = values[-ROWS_FOR_REPEATS:]
    changes = np.diff(recent, axis=0)
    seen = ~np.isnan(changes)
    judged = seen.sum(axis=0) >= 2
    # For independent returns the first sum is twice the second.
    persists = np.nansum(changes**2, axis=0) < 0.25 * np.nansum(seen * recent[1:] ** 2, axis=0)
    return bool(judged.any() and persists[judged].mean() > 0.5)


def last_levels(values: Array) -> Array | None:
    """Each series' last value, if the series are levels. A forecast's gains and losses are counted from it."""
    if not are_levels(values):
        return None
    return values[len(values) - 1 - np.argmax(~np.isnan(values[::-1]), axis=0), np.arange(values.shape[1])]


def repeats(returns: Array) -> dict[int, list[int]]:
    """By position: each series that others explain all but exactly, and those others, the weightiest first.

    Sums of several series are found only where the rows are at least twice as many as the series.
    """
    recent = returns[-max(ROWS_FOR_REPEATS, min(3 * returns.shape[1], 3000)) :]
    used = np.flatnonzero((np.abs(recent) > 0).sum(axis=0) >= FEWEST_FOR_REPEATS)
    if len(used) < 2:
        return {}
    recent = recent[:, used]
    whole = ~np.isnan(recent).any(axis=1)
    recent = recent[whole] if whole.sum() >= 2 * len(used) + FEWEST_FOR_REPEATS else np.nan_to_num(recent)
    z = recent - recent.mean(axis=0)
    # One shared wild day would make any two series look alike, so no row may weigh much more than the others.
    z /= np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    sizes = np.linalg.norm(z, axis=1, keepdims=True)
    z /= np.maximum(sizes, np.quantile(sizes, 0.9) or 1.0)
    z /= np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    found = _sums(z) if len(z) >= 2 * len(used) else _copies(z)
    return {int(used[i]): used[others].tolist() for i, others in found.items()}


def _copies(z: Array, block: int = 256) -> dict[int, list[int]]:
    found = {}
    for first in range(0, z.shape[1], block):
        explained = np.tril(z[:, first : first + block].T @ z[:, : first + block], first - 1) ** 2
        for i in np.flatnonzero(explained.max(axis=1) > 1 - REPEATED):
            found[first + int(i)] = [int(np.argmax(explained[i]))]
    return found


def _sums(z: Array) -> dict[int, list[int]]:
    """Take out the best explained series, which is the index and not one of its members, until none is left."""
    m = z.shape[1]
    precision = np.linalg.inv(z.T @ z + 1e-8 * np.eye(m))
    later_first = 1 + 1e-3 * np.arange(m) / m  # Of two copies, the later is the repeat.
    left = np.linalg.norm(z, axis=0) > 0.5
    found: dict[int, list[int]] = {}
    while True:
        i = int(np.argmax(left * later_first * precision.diagonal()))
        if not left[i] or precision[i, i] < 1 / REPEATED:
            return found
        left[i] = False
        slopes = left * np.abs(precision[i])
        found[i] = [int(j) for j in np.argsort(-slopes) if slopes[j] > 0.05 * slopes.max()]
        precision = precision - np.outer(precision[i], precision[i]) / precision[i, i]
