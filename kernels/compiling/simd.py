"""Several numbers as one value, for loops that the compiler cannot vectorise.

There are 16 in single precision, and 4 in double. The `wide` functions give 16 in double.

`+ - * /` work lane by lane, and a plain number stands for itself in every lane. LLVM maps each operation to the
vector registers that the machine has. Arrays are contiguous and are read as if flat. No bounds are checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.core.typing.context import Context as TypingContext
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any
Intrinsic = tuple[Signature, Callable[..., ir.Value]] | None
"""A signature and the function that writes its code, or None if the types do not fit."""
WIDTH = 16
DOUBLE_WIDTH = 4
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)
_FUSE = ("contract",)


class _LanesType(types.Type):
    def __init__(self, element: types.Float, width: int | None = None) -> None:
        is_single = element == types.float32
        self.element = element
        self.width = width or (WIDTH if is_single else DOUBLE_WIDTH)
        super().__init__(f"dynzoo.Lanes({element}, {self.width})")

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.element == types.float32 else ir.DoubleType(), self.width)


_SINGLES = _LanesType(types.float32)
_WIDE = _LanesType(types.float64, WIDTH)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


def _spread_first(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.shuffle_vector(x, x, ir.VectorType(ir.IntType(32), x.type.count)(None))


def _widen(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, lanes: _LanesType
) -> ir.Value:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, lanes.element)
    return _spread_first(builder, builder.insert_element(lanes.vector(None), number, ir.IntType(32)(0)))


def _lanes_among(*kinds: types.Type) -> _LanesType | None:
    return next((kind for kind in kinds if isinstance(kind, _LanesType)), None)


def _builder_of(body: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        lanes = signature.return_type
        return body(builder, *(_widen(context, builder, x, kind, lanes) for x, kind in zip(args, signature.args)))

    return build


def _lanewise(body: Callable[..., ir.Value], *kinds: types.Type) -> Intrinsic:
    """Plain numbers alone give single precision."""
    return (_lanes_among(*kinds) or _SINGLES)(*kinds), _builder_of(body)


def _teach(operation: Callable[..., object], instruction: str) -> None:
    type_callable(operation)(lambda context: lambda a, b: _lanes_among(a, b))
    build = _builder_of(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSE))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *kinds)(build)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _teach(getattr(operator, _name), _instruction)
    _teach(getattr(operator, f"i{_name}"), _instruction)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def _load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    pointer = signature.return_type.vector.as_pointer()
    return builder.load(builder.bitcast(_address(context, builder, signature, args), pointer), align=4)


@intrinsic
def load(typing_context: TypingContext, array: types.Array, start: types.Type) -> Intrinsic:
    return (_LanesType(array.dtype)(array, types.intp), _load) if array.layout == "C" else None


@intrinsic
def load_wide(typing_context: TypingContext, array: types.Array, start: types.Type) -> Intrinsic:
    return (_WIDE(array, types.intp), _load) if array.layout == "C" and array.dtype == types.float64 else None


@intrinsic
def repeat(typing_context: TypingContext, array: types.Array, start: types.Type) -> Intrinsic:
    """One entry in every lane."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        entry = builder.load(_address(context, builder, signature, args))
        return _widen(context, builder, entry, array.dtype, signature.return_type)

    return (_LanesType(array.dtype)(array, types.intp), build) if array.layout == "C" else None


@intrinsic
def store(typing_context: TypingContext, array: types.Array, start: types.Type, x: types.Type) -> Intrinsic:
    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        pointer = x.vector.as_pointer()
        builder.store(args[2], builder.bitcast(_address(context, builder, signature, args), pointer), align=4)

    return (types.none(array, types.intp, x), build) if array.layout == "C" and array.dtype == x.element else None


@intrinsic
def same(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    """`x` in every lane, in single precision."""
    return _lanewise(lambda builder, x: x, x)


@intrinsic
def same_double(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    """`x` in every lane, in double precision."""
    return _LanesType(types.float64)(x), _builder_of(lambda builder, x: x)


@intrinsic
def same_wide(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    return _WIDE(x), _builder_of(lambda builder, x: x)


@intrinsic
def first(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    """The first lane's value in every lane."""
    return _lanewise(_spread_first, x)


@intrinsic
def counting(typing_context: TypingContext, x: types.Type) -> Intrinsic:
    """`x`, `x + 1`, and so on."""
    return _lanewise(lambda builder, x: builder.fadd(x, _FLOATS(list(map(float, range(WIDTH))))), x)


@intrinsic
def above(typing_context: TypingContext, x: types.Type, least: types.Type) -> Intrinsic:
    """`x` where it is above `least`, and 0 elsewhere."""
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, x.type(None)), x, least)


def _sqrt(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    name = f"llvm.sqrt.v{x.type.count}{x.type.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(x.type, [x.type]), name), [x])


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

    return types.float64(_SINGLES), build
