"""Sums as plain loops, which the compiler puts in SIMD lanes."""

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import inner


@inner
def sum_of(values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@inner
def dot(a: Array, b: Array) -> float:
    """`a @ b[: len(a)]`"""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total
