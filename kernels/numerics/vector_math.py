"""`exp` and `log` without branches or library calls, so that loops over them run in SIMD lanes.

Both are accurate to a few units in the last place.
"""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.core.typing.context import Context as TypingContext
from numba.extending import intrinsic

from dynzoo.kernels.jit import inlined
from dynzoo.kernels.numerics.simd import Intrinsic

_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def _bitcast(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    return types.int64(types.float64), _bitcast


@intrinsic
def _float(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    return types.float64(types.int64), _bitcast


@inlined
def exp(x: float) -> float:
    """`e**x`, with `x` held to [-700, 700]."""
    x = 700.0 if x > 700.0 else x
    x = -700.0 if x < -700.0 else x
    shifted = x * 1.4426950408889634 + _ROUNDER
    n = shifted - _ROUNDER
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    p = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
    p = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * p)))
    p = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * p))))
    return p * _float((_bits(shifted) + 1023) << 52)


@inlined
def log(x: float) -> float:
    """The logarithm of a positive `x`. Infinity and NaN give NaN."""
    n = (_bits(x) - _SQRT_HALF_BITS) >> 52
    m = _float(_bits(x) - (n << 52))
    s = (m - 1.0) / (m + 1.0)
    q = s * s
    p = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
    p = 1.0 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * p))))
    return np.float64(n) * 0.6931471805599453 + 2.0 * s * p + 0.0 * x
