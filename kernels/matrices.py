"""Linear algebra for small matrices, where a call to BLAS costs more than the arithmetic.

Products run in SIMD lanes along the rows of `b` and `out`, which must be contiguous. `a` may have any layout.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import Array, inlined, lean

LANES = 8


def _panel_code(rows: int, context: Any, builder: Any, signature: Any, args: Any) -> None:
    """`out[i : i + rows, j : j + LANES] = keep * out + sign * a @ b`, cut at the edges."""
    a, b, out = (context.make_array(kind)(context, builder, arg) for kind, arg in zip(signature.args[:3], args))
    i, j, sign, keep = args[3:]
    int32, int64, vector = ir.IntType(32), ir.IntType(64), ir.VectorType(ir.DoubleType(), LANES)
    masks = ir.VectorType(ir.IntType(1), LANES)
    zero = ir.Constant(vector, [0.0] * LANES)

    def spread(value: Any) -> Any:
        first = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, int32(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(int32, LANES), [0] * LANES))

    def at(array: Any, kind: Any, row: Any, column: Any) -> Any:
        index = [row, column][2 - kind.ndim :]
        return cgutils.get_item_pointer(context, builder, kind, array, index)

    def call(name: str, result: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    def load(pointer: Any, mask: Any) -> Any:
        pointer = builder.bitcast(pointer, vector.as_pointer())
        return call(f"llvm.masked.load.v{LANES}f64.p0", vector, pointer, int32(8), mask, zero)

    inner, width = cgutils.unpack_tuple(builder, b.shape)
    last = builder.sub(builder.extract_value(a.shape, 0), int64(1))
    lanes = ir.Constant(ir.VectorType(int64, LANES), list(range(LANES)))
    mask = builder.icmp_signed("<", lanes, spread(builder.sub(width, j)))
    # Rows past the edge repeat the last row, and store the same values again.
    which = [builder.add(i, int64(r)) for r in range(rows)]
    which = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in which]
    sums = [cgutils.alloca_once_value(builder, zero) for _ in which]
    with cgutils.for_range(builder, inner) as loop:
        right = load(at(b, signature.args[1], loop.index, j), mask)
        for row, total in zip(which, sums):
            left = spread(builder.load(at(a, signature.args[0], row, loop.index)))
            builder.store(call(f"llvm.fmuladd.v{LANES}f64", vector, left, right, builder.load(total)), total)
    targets = [builder.bitcast(at(out, signature.args[2], row, j), vector.as_pointer()) for row in which]
    kept = builder.select(keep, mask, ir.Constant(masks, [0] * LANES))
    values = [builder.fadd(load(p, kept), builder.fmul(spread(sign), builder.load(s))) for p, s in zip(targets, sums)]
    for target, value in zip(targets, values):
        call(f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), value, target, int32(8), mask)


@intrinsic
def _panel(typing_context: Any, a: Any, b: Any, out: Any, i: Any, j: Any, sign: Any, keep: Any) -> Any:
    if b.layout != "C" or out.layout != "C":
        return None
    signature = types.void(a, b, out, types.int64, types.int64, types.float64, types.boolean)
    return signature, lambda *given: _panel_code(1 if a.ndim == 1 else 4, *given)


@inlined
def _multiply(a: Array, b: Array, out: Array, sign: float, keep: bool) -> None:
    for i in range(0, 1 if a.ndim == 1 else a.shape[0], 4):
        for j in range(0, b.shape[1], LANES):
            _panel(a, b, out, i, j, sign, keep)


@inlined
def product(a: Array, b: Array, out: Array) -> None:
    """`out = a @ b`, for a matrix or a vector `a`."""
    _multiply(a, b, out, 1.0, False)


@inlined
def add_product(a: Array, b: Array, out: Array, sign: float) -> None:
    """`out += sign * a @ b`."""
    _multiply(a, b, out, sign, True)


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
            inverse[i, j], inverse[j, i] = -total * scale, 0.0
        inverse[i, i] = scale
