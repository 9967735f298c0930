"""A path as a function of white noise, under a Gaussian with a sparse precision matrix Q. Also its derivative.

    Q = L D L',    v = inv(L) b,    x = inv(L') (v / D + z / sqrt(D)),    log |dx / dz| = -sum(log(D)) / 2

If z is standard normal, x is N(inv(Q) b, inv(Q)). For a state-space model, finding L and v is a Kalman filter, and
finding x is backward sampling (Rue 2001). The derivative reverses each line (Smith 1995).

Each row of Q is kept from its first entry that is not 0, up to the diagonal. L then fits in the same places. Q and b
are sums of multiples of a tape's registers.
"""

from dataclasses import dataclass

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.bundle import Bundle
from dynzoo.kernels.compiling.jit import inlined, inner, kernel, lean
from dynzoo.kernels.compiling.vector_math import log
from dynzoo.kernels.numerics.sums import dot
from dynzoo.kernels.paths.batches import Batches

ONE = np.uint64(1)
SHORT = 8
"""A loop that is shorter than this is quicker without SIMD lanes."""


@dataclass(frozen=True, eq=False)
class Skyline(Bundle):
    """`system` holds the diagonal of Q, then b, then the entries to the left of the diagonal, row by row."""

    entries: Array  # (n,): the register of each x.
    starts: Array  # (n + 1,): where each row begins among the entries to the left of the diagonal.
    is_chain: Array  # (1,): whether each row but the first has just one such entry.
    base: Array  # What `system` holds before the registers add to it.
    sources: Array  # In order. Register sources[k] adds scales[k] times itself at places[k].
    places: Array
    scales: Array
    system: Array
    lower: Array  # L
    inverse: Array  # 1 / D
    root: Array  # 1 / sqrt(D)
    solved: Array  # v
    x: Array
    by_system: Array  # The adjoints.
    by_lower: Array


@inlined
def _dot(a: Array, i: int, b: Array, j: int, size: int) -> float:
    """a[i : i + size] @ b[j : j + size]"""
    if size >= SHORT:
        return dot(a[i : i + size], b[j:])
    total = 0.0
    for m in range(np.uint64(SHORT)):
        if m == size:
            break
        total += a[i + m] * b[j + m]
    return total


@inner
def _long_subtract(a: Array, number: float, b: Array) -> None:
    for m in range(a.size):
        a[m] -= number * b[m]


@inlined
def _subtract(a: Array, i: int, number: float, b: Array, j: int, size: int) -> None:
    """a[i : i + size] -= number * b[j : j + size]"""
    if size >= SHORT:
        _long_subtract(a[i : i + size], number, b[j:])
        return
    for m in range(np.uint64(SHORT)):
        if m == size:
            break
        a[i + m] -= number * b[j + m]


@inner
def _fill(s: Skyline, registers: Array) -> None:
    system = s.system
    for i in range(system.size):
        system[i] = s.base[i]
    for k in range(s.sources.size):
        system[s.places[k]] += s.scales[k] * registers[s.sources[k]]


@lean
def _factor_chain(s: Skyline) -> None:
    n = s.x.size
    diagonal, b, left = s.system[1:], s.system[n + 1 :], s.system[2 * n :]
    lower, inverses, solved = s.lower, s.inverse[1:], s.solved[1:]
    inverse = s.inverse[0] = 1.0 / s.system[0]
    v = s.solved[0] = s.system[n]
    for i in range(n - 1):
        lower[i] = left[i] * inverse
        v = solved[i] = b[i] - lower[i] * v
        inverse = inverses[i] = 1.0 / (diagonal[i] - left[i] * left[i] * inverse)


@inner
def _factor_rows(s: Skyline) -> None:
    """It leaves L D in place of the entries to the left of the diagonal."""
    n = np.uint64(s.x.size)
    left = s.system[n + n :]
    lower = s.lower
    for i in range(n):
        start, end = s.starts[i], s.starts[i + ONE]
        pivot = s.system[i]
        v = s.system[n + i]
        for k in range(start, end):
            j = i - (end - k)
            above = s.starts[j + ONE]
            shared = min(k - start, above - s.starts[j])
            entry = left[k] = left[k] - _dot(left, k - shared, lower, above - shared, shared)
            lower[k] = entry * s.inverse[j]
            pivot -= entry * lower[k]
            v -= lower[k] * s.solved[j]
        s.inverse[i] = 1.0 / pivot
        s.solved[i] = v


@kernel
def factor(s: Skyline, tape: Batches) -> float:
    """Find L, D and v from the registers. Returns log |dx / dz|, which is NaN unless Q is positive definite."""
    _fill(s, tape.registers)
    if s.is_chain[0]:
        _factor_chain(s)
    else:
        _factor_rows(s)
    inverse, root = s.inverse, s.root
    total = 0.0
    for i in range(root.size):
        root[i] = np.sqrt(inverse[i])
        total += log(root[i])
    return total


@lean
def _solve_upper(s: Skyline, x: Array) -> None:
    """x = inv(L') x"""
    lower = s.lower
    if s.is_chain[0]:
        later = x[x.size - 1]
        for back in range(x.size - 1):
            i = np.uint64(x.size - 2 - back)
            later = x[i] = x[i] - lower[i] * later
        return
    for back in range(x.size):
        i = np.uint64(x.size - 1 - back)
        width = s.starts[i + ONE] - s.starts[i]
        _subtract(x, i - width, x[i], lower, s.starts[i], width)


@lean
def _solve_lower(s: Skyline, x: Array) -> None:
    """x = inv(L) x"""
    lower = s.lower
    if s.is_chain[0]:
        earlier = x[0]
        rest = x[1:]
        for i in range(rest.size):
            earlier = rest[i] = rest[i] - lower[i] * earlier
        return
    for i in range(np.uint64(x.size)):
        width = s.starts[i + ONE] - s.starts[i]
        x[i] -= _dot(lower, s.starts[i], x, i - width, width)


@kernel
def colour(s: Skyline, tape: Batches, z: Array) -> None:
    """After `factor`: put the path of this white noise in its registers."""
    x, solved, inverse, root = s.x, s.solved, s.inverse, s.root
    for i in range(x.size):
        x[i] = solved[i] * inverse[i] + z[i] * root[i]
    _solve_upper(s, x)
    for i in range(x.size):
        tape.registers[s.entries[i]] = x[i]


@kernel
def whiten(s: Skyline, tape: Batches, z: Array) -> None:
    """After `factor`: fill `z` with the white noise of the path that is in the registers."""
    for i in range(np.uint64(z.size)):
        z[i] = s.x[i] = tape.registers[s.entries[i]]
        end = s.starts[i + ONE]
        for k in range(s.starts[i], end):
            z[i - (end - k)] += s.lower[k] * s.x[i]
    for i in range(z.size):
        z[i] = (z[i] - s.solved[i] * s.inverse[i]) / s.root[i]


@lean
def _pull_back_chain(s: Skyline, by_w: Array) -> None:
    n = s.x.size
    by_diagonal, by_b, by_left = s.by_system, s.by_system[n:], s.by_system[2 * n :]
    left = s.system[2 * n :]
    later = by_diagonal[n - 1] = -(s.inverse[n - 1] ** 2) * by_diagonal[n - 1]
    for back in range(n - 1):
        i = np.uint64(n - 2 - back)
        lower, inverse = s.lower[i], s.inverse[i]
        by_lower = -by_w[i] * s.x[i + ONE] - by_b[i + ONE] * s.solved[i]
        by_left[i] = by_lower * inverse - 2.0 * lower * later
        own = -inverse * inverse * (by_diagonal[i] + by_lower * left[i])
        later = by_diagonal[i] = own + lower * lower * later


@inner
def _pull_back_rows(s: Skyline, by_w: Array) -> None:
    n = np.uint64(s.x.size)
    by_diagonal, by_b, by_left = s.by_system, s.by_system[n:], s.by_system[n + n :]
    left, lower, by_lower = s.system[n + n :], s.lower, s.by_lower
    for k in range(by_lower.size):
        by_lower[k] = 0.0
    for back in range(n):
        i = n - ONE - back
        start, end = s.starts[i], s.starts[i + ONE]
        by_pivot = by_diagonal[i] = -s.inverse[i] * s.inverse[i] * by_diagonal[i]
        for k in range(start, end):
            j = i - (end - k)
            whole = by_lower[k] - by_w[j] * s.x[i] - by_b[i] * s.solved[j] - by_pivot * left[k]
            by_left[k] = whole * s.inverse[j] - by_pivot * lower[k]
            by_diagonal[j] += whole * left[k]
        for step in range(end - start):
            k = end - ONE - step
            j = i - ONE - step
            above = s.starts[j + ONE]
            shared = min(k - start, above - s.starts[j])
            by_entry = by_left[k]
            _subtract(by_left, k - shared, by_entry, lower, above - shared, shared)
            _subtract(by_lower, above - shared, by_entry, left, k - shared, shared)


@lean
def _add_to_sources(s: Skyline, adjoint: Array) -> None:
    source = s.sources[0]
    total = 0.0
    for k in range(s.sources.size):
        if s.sources[k] != source:
            adjoint[source] += total
            source = s.sources[k]
            total = 0.0
        total += s.scales[k] * s.by_system[s.places[k]]
    adjoint[source] += total


@kernel
def pull_back(s: Skyline, tape: Batches, z: Array, by_z: Array) -> None:
    """After `colour`: from the path's adjoints, fill `by_z`, and add to the adjoints of what Q and b are made of.

    The slopes of log |dx / dz| are included. With w = v / D + z / sqrt(D), `by_z` first holds the adjoint of w, and the
    diagonal's place first holds that of 1 / D.
    """
    n = z.size
    adjoint = tape.adjoint
    by_inverse, by_b = s.by_system[:n], s.by_system[n : 2 * n]
    solved, inverse, root = s.solved, s.inverse, s.root
    for i in range(n):
        by_z[i] = adjoint[s.entries[i]]
    _solve_lower(s, by_z)
    if s.sources.size:
        for i in range(n):
            by_b[i] = by_z[i] * inverse[i]
        for i in range(n):
            by_inverse[i] = by_z[i] * solved[i] + 0.5 * (by_z[i] * z[i] * root[i] + 1.0) / inverse[i]
        _solve_upper(s, by_b)
        if s.is_chain[0]:
            _pull_back_chain(s, by_z)
        else:
            _pull_back_rows(s, by_z)
        _add_to_sources(s, adjoint)
    for i in range(n):
        by_z[i] *= root[i]
