"""Linear algebra for small matrices, where a call to BLAS costs more than the arithmetic.

Products run in SIMD lanes along the rows of `b` and `out`, which must be contiguous. `a` may have any layout.
"""

import math
from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.cgutils import _StructProxy as ArrayStruct
from numba.core.typing import Signature
from numba.core.typing.context import Context as TypingContext
from numba.extending import intrinsic

from dynzoo.kernels.jit import NO, YES, Array, inlined, lean
from dynzoo.kernels.numerics.simd import Intrinsic

LANES = 4
ROWS = 3


def _tile_code(
    vectors: int, context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> None:
    """`out = keep * out + sign * a @ b` on a tile that starts at row i and column j.

    A tile that would cross an edge overlaps itself there, and stores the same values twice. Masks are slower.
    """
    a, b, out = ((context.make_array(kind)(context, builder, arg), kind) for kind, arg in zip(signature.args[:3], args))
    i, j, sign, keep = args[3:]
    int32 = ir.IntType(32)
    int64 = ir.IntType(64)
    vector = ir.VectorType(ir.DoubleType(), LANES)
    zero = ir.Constant(vector, [0.0] * LANES)
    fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), "llvm.fmuladd.v4f64")

    def spread(value: ir.Value) -> ir.Value:
        first = builder.insert_element(zero, value, int32(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(int32, LANES), [0] * LANES))

    def at(array: ArrayStruct, row: ir.Value, column: ir.Value) -> ir.Value:
        return cgutils.get_item_pointer(context, builder, array[1], array[0], [row, column][2 - array[1].ndim :])

    def lanes(array: ArrayStruct, row: ir.Value, column: ir.Value) -> ir.Value:
        return builder.bitcast(at(array, row, column), vector.as_pointer())

    def starts(first: ir.Value, count: int, stride: int, size: ir.Value) -> list[ir.Value]:
        last = builder.sub(size, int64(stride))
        each = [builder.add(first, int64(k * stride)) for k in range(count)]
        return [builder.select(builder.icmp_signed("<", start, last), start, last) for start in each]

    inner, width = cgutils.unpack_tuple(builder, b[0].shape)
    rows = starts(i, 1 if a[1].ndim == 1 else ROWS, 1, builder.extract_value(a[0].shape, 0))
    columns = starts(j, vectors, LANES, width)
    sums = [[cgutils.alloca_once_value(builder, zero) for _ in columns] for _ in rows]
    with cgutils.for_range(builder, inner) as loop:
        rights = [builder.load(lanes(b, loop.index, column), align=8) for column in columns]
        for row, totals in zip(rows, sums):
            left = spread(builder.load(at(a, row, loop.index)))
            for right, total in zip(rights, totals):
                builder.store(builder.call(fused, [left, right, builder.load(total)]), total)
    cells = [
        (lanes(out, row, column), total) for row, totals in zip(rows, sums) for column, total in zip(columns, totals)
    ]
    with builder.if_then(keep):
        for target, total in cells:
            builder.store(
                builder.call(fused, [spread(sign), builder.load(total), builder.load(target, align=8)]), total
            )
    for target, total in cells:
        builder.store(builder.load(total), target, align=8)


def _typed(vectors: int, a: types.Type, b: types.Type, out: types.Type) -> Intrinsic:
    if b.layout != "C" or out.layout != "C":
        return None
    signature = types.void(a, b, out, types.int64, types.int64, types.float64, types.boolean)
    return signature, lambda *given: _tile_code(vectors, *given)


@intrinsic
def _narrow_tile(
    typing_context: TypingContext,
    a: types.Type,
    b: types.Type,
    out: types.Type,
    i: types.Type,
    j: types.Type,
    sign: types.Type,
    keep: types.Type,
) -> Intrinsic:
    return _typed(2, a, b, out)


@intrinsic
def _wide_tile(
    typing_context: TypingContext,
    a: types.Type,
    b: types.Type,
    out: types.Type,
    i: types.Type,
    j: types.Type,
    sign: types.Type,
    keep: types.Type,
) -> Intrinsic:
    return _typed(3, a, b, out)


@lean
def _multiply(a: Array, b: Array, out: Array, sign: float, keep: bool) -> None:
    """The matrix product, tile by tile."""
    inner, width = b.shape
    if width < LANES:
        for j in range(width):
            for i in range(1 if a.ndim == 1 else a.shape[0]):
                total = 0.0
                for k in range(inner):
                    total += (a[k] if a.ndim == 1 else a[i, k]) * b[k, j]
                if a.ndim == 1:
                    out[j] = out[j] + sign * total if keep else total
                else:
                    out[i, j] = out[i, j] + sign * total if keep else total
        return
    for i in range(0, 1 if a.ndim == 1 else a.shape[0], ROWS):
        j = 0
        while j < width:
            wide = 2 * LANES < width - j <= 3 * LANES or width - j >= 4 * LANES
            if wide:
                _wide_tile(a, b, out, i, j, sign, keep)
            else:
                _narrow_tile(a, b, out, i, j, sign, keep)
            j += 3 * LANES if wide else 2 * LANES


@inlined
def product(a: Array, b: Array, out: Array) -> None:
    """`out = a @ b`, for a matrix or a vector `a`."""
    _multiply(a, b, out, 1.0, NO)


@inlined
def add_product(a: Array, b: Array, out: Array, sign: float) -> None:
    """`out += sign * a @ b`."""
    _multiply(a, b, out, sign, YES)


@inlined
def assign(source: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@inlined
def identity(out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 1.0 if i == j else 0.0


@inlined
def mirror(a: Array) -> None:
    """Make a matrix exactly symmetric, from its lower half."""
    for i in range(a.shape[0]):
        for j in range(i):
            a[j, i] = a[i, j]


@inlined
def settled(a: Array, b: Array) -> bool:
    """Whether two covariance matrices agree to rounding error."""
    for i in range(a.shape[0] - 1, -1, -1):
        for j in range(i + 1):
            if not (a[i, j] - b[i, j]) ** 2 <= 1e-27 * a[i, i] * a[j, j]:
                return False
    return True


@lean
def cholesky(a: Array, root: Array) -> bool:
    """The lower factor of a positive semi-definite matrix. Returns whether it has full rank.

    A pivot lost in rounding gives a column of zeros.
    """
    full = True
    for j in range(a.shape[0]):
        pivot = a[j, j]
        for k in range(j):
            pivot -= root[j, k] * root[j, k]
            root[k, j] = 0.0
        alive = pivot > 1e-15 * abs(a[j, j])
        full &= alive
        root[j, j] = math.sqrt(pivot) if alive else 0.0
        scale = 1.0 / root[j, j] if alive else 0.0
        for i in range(j + 1, a.shape[0]):
            rest = a[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = rest * scale
    return full


@lean
def invert_lower(root: Array, inverse: Array) -> None:
    """The inverse of a factor from `cholesky`. Its zero columns give zero rows."""
    for i in range(root.shape[0]):
        scale = 1.0 / root[i, i] if root[i, i] > 0.0 else 0.0
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += root[i, k] * inverse[k, j]
            inverse[i, j] = -total * scale
            inverse[j, i] = 0.0
        inverse[i, i] = scale
