"""In tuning: leave the lesser modes that last for only a stretch of days.

A factor can follow a peg and its anchor, whose own variances are then tiny, or it can leave both to their own errors.
That choice is made anew in each stretch, and changing it would take several paths at once. So the paths are grown
afresh. Wherever they come out differently, the chain keeps the version with more approximate evidence.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dynzoo.base.arrays import Array
from dynzoo.kernels.volatility.log_variance import EXTRA, H
from dynzoo.samplers.factor.evidence import daily_log_evidence
from dynzoo.samplers.factor.starts import place_sites
from dynzoo.samplers.factor.twins.mode_search import Survey

QUANTILES = (1.0, 0.5) * 3
"""In each try, a series' fresh path starts flat at this quantile of its present one."""
GROWTH = 20
SCORED = 6
"""The sweeps in which fresh paths grow, and those over which a version is judged."""
APART = 3.0
"""Two versions differ on a day if the log of some series' variance, given all the others, differs by so much."""
MARGIN = 15
"""Days on each side, in which the paths come together again."""


class Version(NamedTuple):
    evidence: Array  # (time,)
    log_variances: Array  # (series, time), each given all the other series


def mend(survey: Survey, quantile: float) -> None:
    record = survey.paths.record[: len(survey.panel.y)]
    present = _judge(survey)
    saved = survey.save()
    _grow_afresh(survey, quantile)
    fresh = _judge(survey)
    grown = record.copy()
    survey.restore(saved)
    for days in better_stretches(fresh, present):
        record[..., days] = grown[..., days]


def better_stretches(fresh: Version, present: Version) -> list[slice]:
    differs = (np.abs(fresh.log_variances - present.log_variances) > APART).any(axis=0)
    stretches = ndimage.find_objects(ndimage.label(ndimage.binary_dilation(differs, iterations=MARGIN))[0])
    return [days for (days,) in stretches if fresh.evidence[days].sum() > present.evidence[days].sum()]


def _grow_afresh(survey: Survey, quantile: float) -> None:
    panel = survey.panel
    paths = survey.paths
    m, n = panel.y.shape
    paths.record[:m, H] = np.quantile(paths.record[:m, H, :n], quantile, axis=1, keepdims=True)
    place_sites(panel, paths, survey.registers, True, survey.rng)
    for _ in range(GROWTH):
        survey.sweep()


def _judge(survey: Survey) -> Version:
    m, n = survey.panel.y.shape
    record = survey.paths.record[:m, :, :n]
    mean = Version(np.zeros(n), np.zeros((m, n)))
    for _ in range(SCORED):
        survey.sweep()
        mean.evidence[:] += daily_log_evidence(survey.panel, survey.paths, survey.registers) / SCORED
        mean.log_variances[:] += np.log(np.exp(record[:, H]) + record[:, EXTRA]) / SCORED
    return mean
