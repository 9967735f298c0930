"""The factors' Gaussian distribution at each time, with series taken in and out by rank-one updates.

    y[i, t] = loadings[i] @ f[:, t] + N(0, exp(h[i, t])),    f[j, t] ~ N(0, exp(h[m + j, t]))

The mean is one more column of loadings, on a factor that is always 1. Time is the last axis, so loops run in SIMD
lanes. Paths 0 to m - 1 belong to the series, and the next k to the factors.

Given the series that are in, f ~ N(M, C). Putting in one more, with loadings b and own variance v, is a Kalman update:

    gain = C @ b / (b @ C @ b + v),    M += gain * (y - b @ M),    C -= outer(gain, C @ b)

Taking it out is the same with -v. `Panel` gives the shapes. The model is that of Simpson, chapter 4.
"""

from dataclasses import dataclass

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.bundle import Bundle
from dynzoo.kernels.compiling.jit import inner, kernel
from dynzoo.kernels.compiling.vector_math import exp, log
from dynzoo.kernels.numerics.normals import fill_normal
from dynzoo.kernels.volatility.log_variance import EXTRA, RESIDUAL, SEEN, H
from dynzoo.kernels.volatility.paths import Paths

# Rows of `Panel.work`. The k rows from CROSS on hold `C @ loadings`.
ERROR, COMMON, OWN, GAIN, WEIGHT, SPARE, CROSS = range(7)


FRAGILE = 1e-4
"""If the other series leave less than this share of a variance, taking a series out would lose its digits."""


@dataclass(frozen=True, eq=False)
class Panel(Bundle):
    loadings: Array  # (series, factor + 1) registers.
    direct: Array  # Which of them are free entries that nothing else reads.
    level: Array  # For each factor, the register of its mu if that is such an entry, or else -1.
    U: Array  # The registers of the covariance of the factors' volatility shocks; empty if they are independent.
    y: Array  # (series, time), 0 where missing.
    M: Array  # (factor + 1, time) means.
    C: Array  # (factor, factor, time) covariances, in the lower triangle.
    f: Array  # (factor + 1, time) a draw.
    followed: Array  # (factor + 1, factor, time) sums over the followers. See `follower_sums.py`.
    work: Array
    step: Array  # For each factor, the step of its rescaling.
    floor: Array  # For each series, a known variance that is added to exp(h).


@inner
def add_to(target: Array, weight: float, source: Array) -> None:
    for t in range(target.size):
        target[t] += weight * source[t]


@inner
def fill(target: Array, value: float) -> None:
    for t in range(target.size):
        target[t] = value


@inner
def weighted_sum(weight: Array, a: Array, b: Array) -> float:
    total = 0.0
    for t in range(a.size):
        total += weight[t] * a[t] * b[t]
    return total


@inner
def errors_of(panel: Panel, registers: Array, i: int, factors: Array, out: Array) -> None:
    y = panel.y[i]
    for t in range(y.size):
        out[t] = y[t]
    for a in range(len(factors)):
        loading = registers[panel.loadings[i, a]]
        if loading != 0.0:
            add_to(out[: y.size], -loading, factors[a])


@inner
def project(panel: Panel, registers: Array, i: int) -> None:
    """Fill ERROR, COMMON and CROSS for series i. COMMON is all its variance but exp(h)."""
    k = panel.C.shape[0]
    at = panel.loadings[i]
    common = panel.work[COMMON]
    errors_of(panel, registers, i, panel.M, panel.work[ERROR])
    fill(common, 0.0)
    for a in range(k):
        cross = panel.work[CROSS + a]
        fill(cross, 0.0)
        for b in range(k):
            if registers[at[b]] != 0.0:
                add_to(cross, registers[at[b]], panel.C[max(a, b), min(a, b)])
        add_to(common, registers[at[a]], cross)
    floor = panel.floor[i]
    for t in range(common.size):
        common[t] = floor + (common[t] if common[t] > 0.0 else 0.0)


@kernel
def variances(h: Array, sign: float, out: Array) -> None:
    """`exp(sign * h)`."""
    for t in range(out.size):
        out[t] = exp(sign * h[t])


@inner
def absorb(panel: Panel) -> None:
    """The rank-one update by CROSS, ERROR and GAIN."""
    gain = panel.work[GAIN]
    error = panel.work[ERROR]
    spare = panel.work[SPARE]
    for a in range(panel.C.shape[0]):
        cross = panel.work[CROSS + a]
        mean = panel.M[a]
        for t in range(gain.size):
            spare[t] = gain[t] * cross[t]
        for t in range(gain.size):
            mean[t] += spare[t] * error[t]
        for b in range(a + 1):
            other = panel.work[CROSS + b]
            covariance = panel.C[a, b]
            for t in range(gain.size):
                covariance[t] -= spare[t] * other[t]


@inner
def projected_density(panel: Panel, seen: Array, boost: float) -> float:
    """After `project`: the series' log density given those that are in, with its own variance `boost * OWN`."""
    error = panel.work[ERROR]
    common = panel.work[COMMON]
    own = panel.work[OWN]
    terms = panel.work[SPARE]
    for t in range(terms.size):
        variance = common[t] + boost * own[t]
        terms[t] = log(variance) + error[t] * error[t] / variance
    return -0.5 * weighted_sum(seen, terms, panel.M[-1])


@inner
def put_back(panel: Panel, paths: Paths, i: int) -> None:
    """`put_in`, after `project` or `expose_series`. Series i's path may have moved since, but not its loadings."""
    gain = panel.work[GAIN]
    common = panel.work[COMMON]
    own = panel.work[OWN]
    seen = paths.record[i, SEEN]
    variances(paths.record[i, H], 1.0, own)
    for t in range(gain.size):
        gain[t] = seen[t] / (common[t] + own[t])
    absorb(panel)


@inner
def put_in(panel: Panel, paths: Paths, registers: Array, i: int) -> None:
    project(panel, registers, i)
    put_back(panel, paths, i)


@inner
def take_all_out(panel: Panel, paths: Paths) -> None:
    """Leave M and C at the factors' prior."""
    m = panel.y.shape[0]
    for a in range(panel.C.shape[0]):
        fill(panel.M[a], 0.0)
        for b in range(a):
            fill(panel.C[a, b], 0.0)
        variances(paths.record[m + a, H], 1.0, panel.C[a, a])


@kernel
def rebuild(panel: Panel, paths: Paths, registers: Array, without: int, measure: bool) -> float:
    """Start from the factors' prior, and put in every series but `without`. `measure` returns the log likelihood."""
    m = panel.y.shape[0]
    total = 0.0
    take_all_out(panel, paths)
    for i in range(m):
        if i != without:
            put_in(panel, paths, registers, i)
            total += projected_density(panel, paths.record[i, SEEN], 1.0) if measure else 0.0
    return total


@inner
def subtract(panel: Panel, paths: Paths, registers: Array, i: int) -> bool:
    """Remove series i from what is known of the factors, if a subtraction can. Returns whether it could."""
    gain = panel.work[GAIN]
    common = panel.work[COMMON]
    own = panel.work[OWN]
    seen = paths.record[i, SEEN]
    project(panel, registers, i)
    variances(paths.record[i, H], 1.0, own)
    floor = panel.floor[i]
    fragile = 0
    for t in range(gain.size):
        left = own[t] + floor - seen[t] * (common[t] - floor)
        gain[t] = -seen[t] / left
        fragile += not left > FRAGILE * (own[t] + floor)
    if fragile:  # The series all but fixes a factor, and a subtraction would lose what the others say.
        return False
    absorb(panel)
    return True


@inner
def expose_series(panel: Panel, paths: Paths, registers: Array, i: int) -> None:
    """With series i out: give its path what the other series leave unexplained."""
    project(panel, registers, i)
    residual = paths.record[i, RESIDUAL]
    extra = paths.record[i, EXTRA]
    seen = paths.record[i, SEEN]
    error = panel.work[ERROR]
    common = panel.work[COMMON]
    for t in range(error.size):
        residual[t] = seen[t] * error[t]
        extra[t] = common[t]


@kernel
def expose_factor(panel: Panel, paths: Paths, j: int) -> None:
    """Give factor j's path what the data alone say of the factor. Leaves its old precision in WEIGHT."""
    record = paths.record[panel.y.shape[0] + j]
    mean = panel.M[j]
    variance = panel.C[j, j]
    precision = panel.work[WEIGHT]
    residual = record[RESIDUAL]
    extra = record[EXTRA]
    seen = record[SEEN]
    variances(record[H], -1.0, precision)
    for t in range(mean.size):
        share = 1.0 - variance[t] * precision[t]
        seen[t] = 1.0 if share > 1e-12 else 0.0
    for t in range(mean.size):
        scale = seen[t] / max(1.0 - variance[t] * precision[t], 1e-12)
        residual[t] = scale * mean[t]
        extra[t] = scale * max(variance[t], 0.0)


@kernel
def reweigh_factor(panel: Panel, paths: Paths, j: int) -> None:
    """After `expose_factor` and a move of the path: exchange the factor's old prior precision for the new."""
    gain = panel.work[GAIN]
    error = panel.work[ERROR]
    old = panel.work[WEIGHT]
    variance = panel.C[j, j]
    mean = panel.M[j]
    variances(paths.record[panel.y.shape[0] + j, H], -1.0, gain)
    for t in range(gain.size):
        gain[t] = (gain[t] - old[t]) / (1.0 + (gain[t] - old[t]) * variance[t])
        error[t] = -mean[t]
    for a in range(panel.C.shape[0]):
        fill(panel.work[CROSS + a], 0.0)
        add_to(panel.work[CROSS + a], 1.0, panel.C[max(a, j), min(a, j)])
    absorb(panel)


@kernel
def draw_factors(panel: Panel, rng: np.random.Generator) -> None:
    """Draw `f`, each factor given those before it. Uses up M and C."""
    gain = panel.work[GAIN]
    error = panel.work[ERROR]
    for j in range(panel.C.shape[0]):
        variance = panel.C[j, j]
        mean = panel.M[j]
        f = panel.f[j]
        fill_normal(error, rng)
        for t in range(f.size):
            error[t] *= np.sqrt(max(variance[t], 0.0))
            f[t] = mean[t] + error[t]
            gain[t] = 1.0 / variance[t] if variance[t] > 0.0 else 0.0
        for a in range(panel.C.shape[0]):
            fill(panel.work[CROSS + a], 0.0)
            add_to(panel.work[CROSS + a], 1.0, panel.C[max(a, j), min(a, j)])
        absorb(panel)


@inner
def expose_errors(panel: Panel, paths: Paths, registers: Array, i: int) -> None:
    """Give series i's path its errors, given `f`."""
    residual = paths.record[i, RESIDUAL]
    seen = paths.record[i, SEEN]
    errors_of(panel, registers, i, panel.f, residual)
    for t in range(panel.y.shape[1]):
        residual[t] *= seen[t]
    fill(paths.record[i, EXTRA], panel.floor[i])


@kernel
def expose_given_factors(panel: Panel, paths: Paths, registers: Array) -> None:
    """Give every path its own errors, given `f`. The paths are then independent."""
    m, n = panel.y.shape
    for i in range(m):
        expose_errors(panel, paths, registers, i)
    for i in range(m, paths.kind.size):
        residual = paths.record[i, RESIDUAL, :n]
        fill(paths.record[i, EXTRA], 0.0)
        fill(paths.record[i, SEEN, :n], 1.0)
        fill(residual, 0.0)
        add_to(residual, 1.0, panel.f[i - m])
