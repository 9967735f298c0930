"""Turn a PyTensor graph into a tape of scalar instructions, by running it on arrays of register numbers."""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from dynzoo.base.arrays import Array
from dynzoo.kernels.mcmc.autodiff import Code
from dynzoo.models.core.types import Tensor


class UntraceableError(Exception):
    """The graph holds an operation that a tape has no instruction for."""


class Registers(NamedTuple):
    """A value that varies. A constant is a plain array."""

    at: Array


Value = Any
ZERO = 0
"""The register that holds that number."""

# Ops that only move their data about, and the inputs that hold those data.
_MOVERS = dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "DimShuffle", "Reshape"), slice(1))
_MOVERS |= dict.fromkeys(("Alloc", "ExtractDiag", "SpecifyShape", "Split", "Shape", "Shape_i", "Repeat"), slice(1))
_MOVERS |= dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), slice(2))
_MOVERS |= {"MakeVector": slice(None), "Join": slice(None)}
_SAME = {"ViewOp", "TensorFromScalar", "ScalarFromTensor", "DeepCopyOp", "TransformedValue", "Identity"}
_CODES = {code.name.replace("_", "").lower(): code for code in Code}
_CODES |= {"truediv": Code.DIV, "gammaln": Code.LOG_GAMMA, "lt": Code.LESS, "le": Code.LESS_EQUAL, "eq": Code.EQUAL}
_CODES |= {"and": Code.MUL}
_SPELLED: dict[str, Callable[..., Value]] = {
    "neg": lambda f, x: f("sub", 0.0, x),
    "sqr": lambda f, x: f("mul", x, x),
    "reciprocal": lambda f, x: f("div", 1.0, x),
    "gt": lambda f, x, y: f("lt", y, x),
    "ge": lambda f, x, y: f("le", y, x),
    "neq": lambda f, x, y: f("invert", f("eq", x, y)),
    "invert": lambda f, x: f("eq", x, 0.0),
    "or": lambda f, x, y: f("switch", x, 1.0, y),
    "isnan": lambda f, x: f("neq", x, x),
    "isinf": lambda f, x: f("eq", f("abs", x), np.inf),
    "abs": lambda f, x: f("maximum", x, f("neg", x)),
    "sign": lambda f, x: f("sub", f("lt", 0.0, x), f("lt", x, 0.0)),
    "maximum": lambda f, x, y: f("switch", f("lt", x, y), y, x),
    "minimum": lambda f, x, y: f("switch", f("lt", y, x), y, x),
    "clip": lambda f, x, low, high: f("minimum", f("maximum", x, low), high),
    "log1mexp": lambda f, x: f("log", f("neg", f("expm1", x))),
    "erfcx": lambda f, x: f("mul", f("exp", f("sqr", x)), f("erfc", x)),
    "arctanh": lambda f, x: f("mul", 0.5, f("sub", f("log1p", x), f("log1p", f("neg", x)))),
    "tan": lambda f, x: f("div", f("sin", x), f("cos", x)),
}


def shape_of_value(value: Value) -> tuple[int, ...]:
    return np.shape(value.at if isinstance(value, Registers) else value)


def _is_two(value: Value) -> bool:
    return not isinstance(value, Registers) and bool(np.all(value == 2))


def _view(value: Value, change: Callable[[Array], Array]) -> Value:
    return Registers(np.asarray(change(value.at))) if isinstance(value, Registers) else change(np.asarray(value))


def _without_work(code: Code, *operands: Array) -> Array:
    """The results that a zero gives away, as in a product of triangular matrices. The rest are -1."""
    a, b = operands[0], operands[-1]
    if code in (Code.ADD, Code.SUB):
        return np.where(b == ZERO, a, np.where((a == ZERO) & (code == Code.ADD), b, -1))
    if code in (Code.MUL, Code.DIV):
        return np.where((a == ZERO) | ((b == ZERO) & (code == Code.MUL)), ZERO, -1)
    return np.full(a.shape, -1)


def _perform(node: Apply, inputs: list[Value]) -> list[Value]:
    outputs: list[list[Value]] = [[None] for _ in node.outputs]
    if isinstance(node.op, Elemwise) and node.outputs[0].dtype.startswith("float"):
        inputs = [np.asarray(x, float) for x in inputs]  # NumPy takes the log of an int8 in half precision.
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, outputs)
    return [output[0] for output in outputs]


class Tracer:
    """Collects instructions, and the registers' first values."""

    def __init__(self) -> None:
        self.values = [np.zeros(1)]
        self.rows = [np.zeros((0, 5), np.int64)]
        self.size = 1
        self.known: dict[Hashable, Value] = {}

    def new(self, values: Array) -> Array:
        at = self.size + np.arange(np.size(values)).reshape(np.shape(values))
        self.values.append(np.ravel(values).astype(float))
        self.size += np.size(values)
        return np.asarray(at)

    def place(self, value: Value) -> Array:
        """The registers that hold a value."""
        if isinstance(value, Registers):
            return value.at
        unique, which = np.unique(np.asarray(value, dtype=float), return_inverse=True)
        key = unique.tobytes()
        if key not in self.known:
            self.known[key] = np.where(unique == 0, ZERO, self.new(unique))
        return np.asarray(self.known[key][which]).reshape(np.shape(value))

    def apply(self, name: str, *values: Value) -> Value:
        """A scalar operation, entry by entry."""
        if name in _SPELLED:
            return _SPELLED[name](self.apply, *values)
        if name == "pow" and _is_two(values[1]):  # A product is many times quicker.
            shape = np.broadcast_shapes(*map(shape_of_value, values))
            return self.apply("sqr", _view(values[0], lambda array: np.broadcast_to(array, shape)))
        if name not in _CODES:
            raise UntraceableError(name)
        if name != "switch" and len(values) > 2:
            return reduce(lambda x, y: self.apply(name, x, y), values)
        if name in ("add", "mul", "and") and len(values) == 1:
            return values[0]
        return Registers(self.emit(_CODES[name], *map(self.place, values)))

    def emit(self, code: Code, *registers: Array | int) -> Array:
        """The registers that hold an operation's results."""
        operands = np.broadcast_arrays(*registers)
        key = (code, operands[0].shape, *(operand.tobytes() for operand in operands))
        if key not in self.known:
            out = self.known[key] = _without_work(code, *operands)
            left = out < 0
            out[left] = self.new(np.zeros(left.sum()))
            rows = np.zeros((left.sum(), 5), np.int64)
            rows[:, 0] = code
            for column, operand in enumerate([out, *operands], start=1):
                rows[:, column] = operand[left]
            self.rows.append(rows)
        return self.known[key]

    def fold(self, name: str, value: Value, axes: Sequence[int] | None = None) -> Value:
        """Reduce along `axes`, in pairs."""
        at = self.place(value)
        axes = tuple(range(at.ndim) if axes is None else axes)
        at = np.moveaxis(at, axes, range(len(axes)))
        rest = at.shape[len(axes) :]
        if at.size == 0:
            return np.full(rest, float(name in ("mul", "and")))
        at = at.reshape(-1, *rest)
        while (half := len(at) // 2) > 0:
            at = np.concatenate(
                [self.apply(name, Registers(at[:half]), Registers(at[half : 2 * half])).at, at[2 * half :]]
            )
        return Registers(np.asarray(at[0]))

    def trace(self, outputs: list[Tensor], given: dict[Tensor, Value]) -> list[Value]:
        """The outputs, from `given` values of some variables. Shared variables count as constants."""
        values = dict(given)

        def value_of(variable: Tensor) -> Value:
            if variable in values:
                return values[variable]
            if isinstance(variable, Constant):
                return variable.data
            value = variable.get_value()
            return value.filled(np.nan) if isinstance(value, np.ma.MaskedArray) else value

        for node in toposort(outputs, blockers=list(given)):
            values.update(zip(node.outputs, self._node(node, [value_of(variable) for variable in node.inputs])))
        return [value_of(output) for output in outputs]

    def _node(self, node: Apply, inputs: list[Value]) -> list[Value]:
        """Trace one operation. One whose inputs are all constant is simply worked out."""
        op = node.op
        kind = type(node.op).__name__
        if kind in _SAME:
            return inputs[:1]
        if isinstance(op, OpFromGraph):
            return self.trace(list(op.inner_outputs), dict(zip(op.inner_inputs, inputs)))
        if isinstance(op, CheckAndRaise):
            return [self._check(kind, *inputs)]
        if not any(isinstance(value, Registers) for value in inputs):
            return _perform(node, inputs)
        if kind in _MOVERS:
            return self._move(node, kind, inputs)
        if isinstance(op, Elemwise) or type(op).__module__.startswith("pytensor.scalar"):
            return [self._scalar(getattr(op, "scalar_op", op), node, inputs)]
        if isinstance(op, CAReduce):
            return [self.fold(_scalar_name(op.scalar_op), inputs[0], op.axis)]
        if isinstance(op, Blockwise):
            op = op.core_op
            kind = type(op).__name__
        if kind == "Dot":
            return [self._dot(*inputs)]
        if kind == "Cholesky":
            return [self.cholesky(inputs[0]) if op.lower else _transposed(self.cholesky(_transposed(inputs[0])))]
        if kind == "SolveTriangular" and not op.unit_diagonal:
            right = inputs[1] if op.b_ndim == 2 else _view(inputs[1], lambda array: array[..., None])
            solved = self.solve(inputs[0], right, op.lower)
            return [solved if op.b_ndim == 2 else Registers(solved.at[..., 0])]
        if kind == "CumOp":
            return [self._running(op.mode, inputs[0], op.axis)]
        raise UntraceableError(str(op))

    def _check(self, kind: str, value: Value, *conditions: Value) -> Value:
        for condition in conditions if kind == "CheckParameterValue" else ():
            if isinstance(condition, Registers) or not np.all(condition):
                value = self.apply("switch", condition, value, -np.inf)
        return value

    def _scalar(self, op: Op, node: Apply, inputs: list[Value]) -> Value:
        name = _scalar_name(op)
        if name in ("second", "identity") or (name == "cast" and _keeps_value(node)):
            shape = np.broadcast_shapes(*map(shape_of_value, inputs))
            return _view(inputs[-1], lambda array: np.broadcast_to(array, shape))
        if name in ("and", "or", "invert") and node.outputs[0].dtype != "bool":
            raise UntraceableError(f"bitwise {name}")
        return self.apply(name, *inputs)

    def _move(self, node: Apply, kind: str, inputs: list[Value]) -> list[Value]:
        """An operation that only rearranges values is run on their register numbers, and costs no instruction."""
        data = range(len(inputs))[_MOVERS[kind]]
        if kind == "Join" and node.inputs[0].ndim == 0:  # PyTensor 2 passes the axis first.
            data = data[1:]
        if any(isinstance(value, Registers) for i, value in enumerate(inputs) if i not in data):
            raise UntraceableError(f"{kind} with an index that varies")
        if any(node.inputs[i].dtype != "float64" for i in data) and kind == "MakeVector":
            return [Registers(np.array([self.place(value) for value in inputs]))]
        dtype = node.outputs[0].dtype if node.outputs[0].dtype == "int64" and not kind.startswith("Shape") else float
        placed = [self.place(value).astype(dtype) if i in data else value for i, value in enumerate(inputs)]
        if "Inc" in kind and not node.op.set_instead_of_inc:
            zeros = np.zeros(placed[0].shape, dtype)
            if _perform(node, [zeros.copy(), np.ones(placed[1].shape, dtype), *placed[2:]])[0].max(initial=0) > 1:
                raise UntraceableError("an increment with repeated indices")
            added = _perform(node, [zeros, *placed[1:]])[0]
            return [self.apply("add", inputs[0], Registers(added.astype(np.int64)))]
        outputs = _perform(node, placed)
        return outputs if kind.startswith("Shape") else [Registers(np.array(out, dtype=np.int64)) for out in outputs]

    def _dot(self, x: Value, y: Value) -> Value:
        """Of vectors, matrices or stacks of matrices."""
        if len(shape_of_value(y)) == 1:
            products = self.apply("mul", x, y)
            return self.fold("add", products, [products.at.ndim - 1])
        x = _view(x, lambda array: array[..., None])
        if len(shape_of_value(x)) > 2:
            y = _view(y, lambda array: array[..., None, :, :])
        products = self.apply("mul", x, y)
        return self.fold("add", products, [products.at.ndim - 2])

    def _running(self, name: str, value: Registers, axis: int | None) -> Registers:
        """Cumulative sums or products, over spans that double."""
        at = (value.at.ravel() if axis is None else np.moveaxis(value.at, axis, 0)).copy()
        span = 1
        while span < len(at):
            at[span:] = self.apply(name, Registers(at[:-span]), Registers(at[span:])).at
            span *= 2
        return Registers(np.moveaxis(at, 0, axis or 0))

    def cholesky(self, matrices: Value) -> Registers:
        """The lower factor of (..., size, size)."""
        rest = self.place(matrices)
        root = np.zeros(rest.shape, np.int64)
        for j in range(rest.shape[-1]):
            root[..., j, j] = self.emit(Code.SQRT, rest[..., 0, 0])
            below = root[..., j + 1 :, j] = self.emit(Code.DIV, rest[..., 1:, 0], root[..., j, j, None])
            rest = self.emit(Code.SUB, rest[..., 1:, 1:], self.emit(Code.MUL, below[..., None], below[..., None, :]))
        return Registers(root)

    def solve(self, matrices: Value, right: Value, lower: bool) -> Registers:
        """Triangular systems, by substitution. `right` is (..., size, column)."""
        a = self.place(matrices)
        x = self.place(right)
        x = np.broadcast_to(x, (*np.broadcast_shapes(a.shape[:-2], x.shape[:-2]), *x.shape[-2:])).copy()
        size = a.shape[-1]
        for j in range(size) if lower else reversed(range(size)):
            x[..., j, :] = self.emit(Code.DIV, x[..., j, :], a[..., j, j, None])
            rest = slice(j + 1, size) if lower else slice(j)
            known = self.emit(Code.MUL, a[..., rest, j, None], x[..., j, None, :])
            x[..., rest, :] = self.emit(Code.SUB, x[..., rest, :], known)
        return Registers(x)


def _transposed(matrices: Value) -> Value:
    return _view(matrices, lambda array: array.swapaxes(-1, -2))


def _scalar_name(op: Op) -> str:
    return type(op).__name__.lower().removeprefix("scalar").removeprefix("nonzerodims")


def _keeps_value(cast: Apply) -> bool:
    return cast.outputs[0].dtype == "float64" or np.can_cast(cast.inputs[0].dtype, cast.outputs[0].dtype)
