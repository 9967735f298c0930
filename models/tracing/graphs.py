"""Any PyTensor graph as a `Program`. What has no instruction becomes a call to PyTensor."""

from collections.abc import Sequence

import numpy as np
import pytensor
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Apply
from pytensor.graph.replace import clone_replace
from pytensor.tensor.elemwise import Elemwise

from dynzoo.base.arrays import Array
from dynzoo.kernels.mcmc.autodiff import Code
from dynzoo.models.core.types import Tensor
from dynzoo.models.tracing.calls import Call
from dynzoo.models.tracing.program import Program
from dynzoo.models.tracing.tracer import ZERO, Registers, UntraceableError, Value, shape_of_value

MOST_CHOICES = 60


def stabilised(graphs: Sequence[Tensor]) -> list[Tensor]:
    """As PyMC has them when it samples: `log(sum(exp(x)))`, for one, no longer underflows."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):  # Folding a constant needs no compiler.
        return list(rewrite_pregrad(clone_replace(list(graphs)))) if graphs else []


def _varying_index(node: Apply, inputs: list[Value]) -> int | None:
    """Which input it is, if just one index of an array varies."""
    places = [i for i, value in enumerate(inputs) if i and isinstance(value, Registers)]
    is_indexing = type(node.op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1")
    return places[0] if is_indexing and len(places) == 1 and node.inputs[places[0]].dtype != "bool" else None


class GraphProgram(Program):
    """`checks` holds the registers that are 0 where a distribution's parameters are valid, and -inf elsewhere."""

    def __init__(self) -> None:
        super().__init__()
        self.checks: list[Array] = []

    def _check(self, kind: str, value: Value, *conditions: Value) -> Value:
        """A check is one number for a whole variable. Kept apart, it leaves each entry reading only its own time."""
        for condition in conditions if kind == "CheckParameterValue" else ():
            self.checks.append(self.emit(Code.SWITCH, self.place(condition), ZERO, self.place(-np.inf)).ravel())
        return value

    def _node(self, node: Apply, inputs: list[Value]) -> list[Value]:
        try:
            if hasattr(node.op, "traced") and any(isinstance(value, Registers) for value in inputs):
                outputs = node.op.traced(self, *inputs)
            elif (place := _varying_index(node, inputs)) is not None:
                outputs = [self._chosen(node, inputs, place)]
            else:
                outputs = super()._node(node, inputs)
        except (UntraceableError, NotImplementedError):
            outputs = self._call(node, inputs)
        return [self._settled(value, variable) for value, variable in zip(outputs, node.outputs)]

    def _chosen(self, node: Apply, inputs: list[Value], place: int) -> Registers:
        """Indexing by something that varies, as a chain of switches."""
        index = inputs[place]
        table = Registers(self.place(inputs[0]))
        entries = []
        for k in range(MOST_CHOICES + 1):
            fixed = np.full(index.at.shape, k, node.inputs[place].dtype)
            try:
                (entry,) = super()._node(node, [table, *inputs[1:place], fixed, *inputs[place + 1 :]])
            except IndexError:
                break
            if k == MOST_CHOICES or index.at.shape != entry.at.shape[: index.at.ndim]:
                raise UntraceableError("a long index")
            at = index.at.reshape(index.at.shape + (1,) * (entry.at.ndim - index.at.ndim))
            entries.append(entry)
        wrapped = self.apply(
            "switch", self.apply("lt", Registers(at), 0), self.apply("add", Registers(at), len(entries)), Registers(at)
        )
        chosen = entries[0]
        for k, entry in enumerate(entries[1:], 1):
            chosen = self.apply("switch", self.apply("eq", wrapped, k), entry, chosen)
        return chosen

    def _settled(self, value: Value, variable: Tensor) -> Value:
        """Registers that are all constant, as a plain array."""
        if isinstance(value, Registers) and self.is_constant[value.at].all():
            return np.asarray(self.value[value.at], variable.dtype)
        return value

    def _call(self, node: Apply, inputs: list[Value]) -> list[Value]:
        varying = [i for i, value in enumerate(inputs) if isinstance(value, Registers)]
        if varying and isinstance(node.op, Elemwise):
            return self._call_by_entry(node, inputs)
        values = [self.value[x.at] if isinstance(x, Registers) else x for x in inputs]
        call = Call(node, values, varying, [False] * len(varying))
        if not varying:
            return list(call.function(*call.inputs))
        registers = [inputs[i].at for i in varying]
        lengths = {shape[0] if shape else 1 for shape in call.shapes}
        rows = lengths.pop() if len(lengths) == 1 else 1
        call.by_row = [np.shape(at)[:1] == (rows,) for at in registers]
        if not (rows > 1 and any(call.by_row) and call.keeps_rows_apart(self.value[call.columns(registers, rows)])):
            rows = 1
        return [Registers(at) for at in call.results(self.record(call, call.columns(registers, rows)))]

    def _call_by_entry(self, node: Apply, inputs: list[Value]) -> list[Value]:
        shape = np.broadcast_shapes(*map(shape_of_value, inputs))
        registers = np.array([np.broadcast_to(self.place(value), shape).ravel() for value in inputs])
        flat = node.op.make_node(*(pytensor.tensor.vector(dtype=variable.dtype) for variable in node.inputs))
        call = EntryCall(flat, self.value[registers])
        return [Registers(at.reshape(shape)) for at in self.record(call, registers)]


class EntryCall(Call):
    """An operation on each entry alone. It takes any number of rows."""

    def __init__(self, node: Apply, operands: Array) -> None:
        super().__init__(node, list(operands), range(len(operands)), [True] * len(operands))

    def __call__(self, operands: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array(self.function(*(x.astype(like.dtype) for x, like in zip(operands, self.inputs))), float)
