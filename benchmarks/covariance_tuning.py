"""How the constants of `approximate_fsv_filter` are chosen: by log score, on days before the benchmark's.

The search moves one constant at a time, up or down, while the score rises. It starts from the present constants.
`level_caution` is not searched: it makes the projected and the realised risk of the minimum-variance portfolios of 100
and of 250 shares about equal on those days. Nor are the tilts' constants, which move that risk far more than the score,
or `common_level_rate`, which was set by the risk over 10 and 60 days.
"""

import numpy as np
from covariances import SHARES, TEST_DAYS, log_returns

from dynzoo.filters.daily.learning import FIRST
from dynzoo.filters.daily.progress import Progress
from dynzoo.kernels.factor.daily_model import Settings

FIRST_SCORED = 1000
UNIVERSES = ((slice(100), 1), (slice(20), 2), (slice(150, 170), 2))
"""Columns, and the weight of their score. Small universes have small scores, so they count twice."""
LEAST_GAIN = 0.004
NOT_SEARCHED = ("level_caution", "tilt_gain", "tilt_phi", "common_level_rate", "market_reach", "own_nu", "factor_nu")


def score(y: np.ndarray, settings: Settings) -> float:
    total = 0.0
    for columns, weight in UNIVERSES:
        values = np.ascontiguousarray(y[:, columns])
        m = values.shape[1]
        progress = Progress(settings, None, 128, 0, np.zeros(m, int))
        total += weight * np.mean(
            [progress.take(values[t], t, lambda t=t, values=values: values[: t + 1]) for t in range(len(values))][
                FIRST_SCORED:
            ]
        )
    return total


def moved(settings: Settings, name: str, ratio: float) -> Settings:
    value = getattr(settings, name)
    value = 1 - (1 - value) * ratio if name.endswith("phi") else value * ratio
    return settings._replace(**{name: float(f"{value:.3g}")})


if __name__ == "__main__":
    earlier = log_returns(SHARES).to_numpy()[:-TEST_DAYS]
    best = FIRST
    highest = score(earlier, best)
    for ratio in (1.5, 1 / 1.5, 1.25, 1 / 1.25):
        for field in (name for name in best._fields if name not in NOT_SEARCHED and getattr(FIRST, name)):
            while (new := score(earlier, trial := moved(best, field, ratio))) > highest + LEAST_GAIN:
                best = trial
                highest = new
        print(f"{highest:.3f}: {best}", flush=True)
