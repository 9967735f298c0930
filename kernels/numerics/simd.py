"""Sixteen single-precision numbers as one value, for loops too short for the compiler to vectorise.

`+ - * /` work lane by lane, and a plain number stands for itself in every lane. LLVM maps each operation to the
vector registers that the machine has. Arrays are flat, contiguous and float32, and no bounds are checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.core.typing.context import Context as TypingContext
from numba.extending import intrinsic, models, overload, register_model

Lanes = Any
Intrinsic = tuple[Signature, Callable[..., ir.Value]] | None
"""A signature and the function that writes its code, or None if the types do not fit."""
WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)
_POINTER = _FLOATS.as_pointer()
_FUSE = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("dynzoo.Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _widen(context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: Any) -> ir.Value:
    if kind == _LANES:
        return value
    first = builder.insert_element(_FLOATS(None), context.cast(builder, value, kind, types.float32), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _lanewise(body: Callable[..., Any], *kinds: types.Type) -> Intrinsic:
    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return body(builder, *(_widen(context, builder, *pair) for pair in zip(args, signature.args)))

    return _LANES(*kinds), build


def _overload(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing_context: TypingContext, a: ir.Value, b: ir.Value) -> ir.Value:
        return _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSE), a, b)

    @overload(operation, inline="always")
    def choose(a: types.Type, b: types.Type) -> Any:
        def operate(a: types.Type, b: types.Type) -> Any:
            return apply(a, b)

        return operate if _LANES in (a, b) else None


for _pair in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"), (operator.truediv, "fdiv")):
    _overload(*_pair)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


@intrinsic
def load(typing_context: TypingContext, array: types.Type, start: types.Type) -> Intrinsic:
    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return builder.load(builder.bitcast(_address(context, builder, signature, args), _POINTER), align=4)

    return _LANES(types.float32[::1], types.intp), build


@intrinsic
def repeat(typing_context: TypingContext, array: types.Type, start: types.Type) -> Intrinsic:
    """One entry in every lane."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return _widen(context, builder, builder.load(_address(context, builder, signature, args)), types.float32)

    return _LANES(types.float32[::1], types.intp), build


@intrinsic
def store(typing_context: TypingContext, array: types.Type, start: types.Type, x: types.Type) -> Intrinsic:
    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        builder.store(args[2], builder.bitcast(_address(context, builder, signature, args), _POINTER), align=4)

    return types.none(types.float32[::1], types.intp, _LANES), build


@intrinsic
def same(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    """`x` in every lane."""
    return _lanewise(lambda builder, x: x, x)


@intrinsic
def counting(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    """`x`, `x + 1`, and so on."""
    return _lanewise(lambda builder, x: builder.fadd(x, _FLOATS(list(map(float, range(WIDTH))))), x)


@intrinsic
def above(typing_context: TypingContext, x: types.Type, least: types.Type) -> Intrinsic:
    """`x` where it is above `least`, and 0 elsewhere."""
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, _FLOATS(None)), x, least)


def _sqrt(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f32"), [x])


@intrinsic
def sqrt(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    return _lanewise(_sqrt, x)


def _half_to_the(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    def each(number: float) -> Any:
        return _FLOATS([number] * WIDTH)

    rounder = each(1.5 * 2.0**23 + 127)  # Leaves the nearest integer, with the exponent's bias, in the low bits.
    shifted = builder.fsub(rounder, x)
    rest = builder.fsub(builder.fsub(rounder, shifted), x)
    series = each(0.00966637)
    for coefficient in (0.05592198, 0.24022349, 0.69312103, 1.0):
        series = builder.fadd(builder.fmul(series, rest, flags=_FUSE), each(coefficient), flags=_FUSE)
    power = builder.bitcast(builder.shl(builder.bitcast(shifted, _INTS), _INTS([23] * WIDTH)), _FLOATS)
    return builder.select(builder.fcmp_ordered("<", x, each(70.0)), builder.fmul(series, power), _FLOATS(None))


@intrinsic
def half_to_the(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    """`2**-x` to five digits, for `x` above -127. It is 0 from 70 on, to keep products from slow subnormals."""
    return _lanewise(_half_to_the, x)


@intrinsic
def total(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        value = args[0]
        for step in (8, 4, 2, 1):
            value = builder.fadd(value, builder.shuffle_vector(value, value, _INTS([i ^ step for i in range(WIDTH)])))
        return builder.fpext(builder.extract_element(value, ir.IntType(32)(0)), ir.DoubleType())

    return types.float64(_LANES), build
