"""A traced graph as a list of batches: one operation on many registers.

Each register's value is worked out as it is made. Constants are folded entry by entry, so a product with the zeros of a
sparse matrix, or the branch that a missing value takes, costs nothing.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from dynzoo.base.arrays import Array
from dynzoo.kernels.mcmc.autodiff import Code
from dynzoo.models.tracing.tracer import ZERO, Tracer

Function = Callable[[Array], Array]
"""From (operand, row) to (result, row)."""

NUMPY: dict[Code, Callable[..., Array]] = {
    Code.ADD: np.add,
    Code.SUB: np.subtract,
    Code.MUL: np.multiply,
    Code.DIV: np.divide,
    Code.POW: np.power,
    Code.EXP: np.exp,
    Code.LOG: np.log,
    Code.LOG1P: np.log1p,
    Code.EXPM1: np.expm1,
    Code.SQRT: np.sqrt,
    Code.SIGMOID: special.expit,
    Code.SOFTPLUS: lambda a: np.logaddexp(0.0, a),
    Code.TANH: np.tanh,
    Code.LOG_GAMMA: special.gammaln,
    Code.ERF: special.erf,
    Code.ERFC: special.erfc,
    Code.SIN: np.sin,
    Code.COS: np.cos,
    Code.ARCTAN: np.arctan,
    Code.LESS: np.less,
    Code.LESS_EQUAL: np.less_equal,
    Code.EQUAL: np.equal,
    Code.SWITCH: lambda a, b, c: np.where(a != 0, b, c),
}
ONE = 1
"""The register that holds that number."""
LEAF = -1
_ALWAYS_POSITIVE = (Code.EXP, Code.SIGMOID, Code.SOFTPLUS)
_KEEP_POSITIVE = (Code.ADD, Code.MUL, Code.DIV, Code.SQRT, Code.LOG1P)
_NEED_POSITIVE = {Code.DIV: 1, Code.POW: 0, Code.LOG: 0, Code.LOG1P: 0, Code.SQRT: 0, Code.LOG_GAMMA: 0}
"""The operand that must be positive, if the result is surely to be a number."""


class Batch(NamedTuple):
    code: Code | Function
    out: Array  # (result, row), numbered in a run. Only a function has more than one result.
    operands: Array  # (operand, row)


class Program(Tracer):
    """By register: its `value`, the batch that is its `maker`, and what is known of it whatever the inputs are."""

    def __init__(self) -> None:
        super().__init__()
        self.batches: list[Batch] = []
        self.size = 0
        self._facts = {
            "value": np.zeros(0),
            "maker": np.zeros(0, np.int64),
            "is_constant": np.zeros(0, bool),
            "is_positive": np.zeros(0, bool),
            "is_number": np.zeros(0, bool),
            "has_exp": np.zeros(0, bool),  # Whether it is a product of positive factors, one of them an exp.
        }
        self.new(np.array([0.0, 1.0]))

    value = property(lambda self: self._facts["value"][: self.size])
    maker = property(lambda self: self._facts["maker"][: self.size])
    is_constant = property(lambda self: self._facts["is_constant"][: self.size])
    is_positive = property(lambda self: self._facts["is_positive"][: self.size])
    is_number = property(lambda self: self._facts["is_number"][: self.size])
    has_exp = property(lambda self: self._facts["has_exp"][: self.size])

    def _append(self, values: Array, **facts: object) -> Array:
        values = np.asarray(values, float)
        first = self.size
        self.size += values.size
        if self.size > self._facts["value"].size:
            self._facts = {name: np.resize(array, 2 * self.size) for name, array in self._facts.items()}
        for name, fact in {"value": values.ravel(), "has_exp": False, **facts}.items():
            self._facts[name][first : self.size] = fact
        return np.arange(first, self.size).reshape(values.shape)

    def new(self, values: Array) -> Array:
        """Registers for constants."""
        flat = np.ravel(values)
        return self._append(values, maker=LEAF, is_constant=True, is_positive=flat > 0, is_number=~np.isnan(flat))

    def inputs(self, values: Array, may_be_missing: bool = False) -> Array:
        """Registers for numbers that will change."""
        return self._append(values, maker=LEAF, is_constant=False, is_positive=False, is_number=not may_be_missing)

    def record(self, code: Code | Function, operands: Array) -> Array:
        """(result, row): a new batch, just as it is given."""
        with np.errstate(all="ignore"):
            values = self.value[operands]
            values = NUMPY[code](*values)[None] if isinstance(code, Code) else code(values)
        positive = self.is_positive[operands]
        is_number = isinstance(code, Code) and self.is_number[operands].all(axis=0)
        if isinstance(code, Code) and code in _NEED_POSITIVE:
            is_number = is_number & positive[_NEED_POSITIVE[code]]
        if code in _KEEP_POSITIVE:
            is_positive = positive.all(axis=0)
        elif code == Code.SWITCH:
            is_positive = positive[1] & positive[2]
        else:
            is_positive = positive[0] if code == Code.POW else is_number & (code in _ALWAYS_POSITIVE)
        out = self._append(
            values, maker=len(self.batches), is_constant=False, is_positive=is_positive, is_number=is_number
        )
        if code in (Code.EXP, Code.MUL, Code.DIV, Code.SQRT):
            self.has_exp[out] = is_positive & (self.has_exp[operands].any(axis=0) | (code == Code.EXP))
        self.batches.append(Batch(code, out, operands))
        return out

    def copy(self, registers: Array) -> Array:
        """New registers that always equal these."""
        flat = np.ravel(registers)
        return self.record(Code.ADD, np.array([flat, np.zeros_like(flat)])).reshape(np.shape(registers))

    def emit(self, code: Code, *operands: Array | int) -> Array:
        """The registers that hold an operation's results, which may be old ones."""
        shaped = np.broadcast_arrays(*operands)
        rows = np.array([operand.ravel() for operand in shaped], np.int64).reshape(len(shaped), -1)
        if rows.size == 0:
            return np.zeros(shaped[0].shape, np.int64)
        key = (code, rows.tobytes())
        if key not in self.known:
            self.known[key] = self._without_repeats(code, rows)
        return self.known[key].reshape(shaped[0].shape)

    def _without_repeats(self, code: Code, rows: Array) -> Array:
        """What was broadcast is worked out once."""
        low = rows.min(axis=1)
        ranges = rows.max(axis=1) - low + 1
        if np.prod(ranges, dtype=float) > rows.shape[1] / 2:
            return self._simplified(code, rows)
        keys = np.ravel_multi_index(tuple(rows - low[:, None]), ranges)
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return self.emit(code, *rows[:, first])[which]

    def _simplified(self, code: Code, rows: Array) -> Array:
        out = np.full(rows.shape[1], LEAF)
        for applies, result in self._shortcuts(code, *rows):
            if (chosen := applies & (out == LEAF)).any():
                out[chosen] = result(chosen)
        if (left := out == LEAF).any():
            out[left] = self.record(code, rows[:, left])[0]
        return out

    def _equals(self, registers: Array, number: float) -> Array:
        return self.is_constant[registers] & (self.value[registers] == number)

    def _inside(self, code: Code, registers: Array) -> Array:
        """For each register that is this function of another, that other. LEAF for the rest."""
        found = np.full(registers.shape, LEAF)
        for batch, mine, rows in self.makers_of(registers):
            if batch.code == code:
                found[mine] = batch.operands[0, rows]
        return found

    def _log_of_product(self, registers: Array) -> Array:
        """As a sum, in which log(exp(a)) is a."""
        logs = np.zeros(len(registers), np.int64)
        for batch, mine, rows in list(self.makers_of(registers)):
            operands = batch.operands[:, rows]
            if batch.code == Code.EXP:
                logs[mine] = operands[0]
            elif batch.code == Code.SQRT:
                logs[mine] = self.emit(Code.MUL, self.emit(Code.LOG, operands[0]), self.place(0.5))
            else:
                each = (self.emit(Code.LOG, operand) for operand in operands)
                logs[mine] = self.emit(Code.ADD if batch.code == Code.MUL else Code.SUB, *each)
        return logs

    def makers_of(self, registers: Array) -> Iterator[tuple[Batch, Array, Array]]:
        """Each batch that made some of these registers, a mask of those, and their rows in it."""
        makers = self.maker[registers]
        for number in np.flatnonzero(np.bincount(makers[makers != LEAF])):
            batch = self.batches[number]
            mine = makers == number
            yield batch, mine, (registers[mine] - batch.out[0, 0]) % batch.out.shape[1]

    def _shortcuts(self, code: Code, *operands: Array) -> Iterator[tuple[Array, Callable[[Array], Array | int]]]:
        """Pairs of where an identity holds, and a function from such rows to their results. The first counts."""
        a, b, c = (*operands, *operands, *operands)[:3]

        def folded(at: Array) -> Array:
            with np.errstate(all="ignore"):
                return self.place(NUMPY[code](*(self.value[operand[at]] for operand in operands)))

        yield self.is_constant[np.array(operands)].all(axis=0), folded
        if code <= Code.DIV:
            for operand in (a, b):  # A missing value stays missing.
                yield self.is_constant[operand] & ~self.is_number[operand], lambda at, operand=operand: operand[at]  # type: ignore[misc]
        if code in (Code.ADD, Code.SUB):
            yield self._equals(b, 0), lambda at: a[at]
            yield self._equals(a, 0) & (code == Code.ADD), lambda at: b[at]
            yield (a == b) & self.is_number[a] & (code == Code.SUB), lambda at: ZERO
        if code == Code.SUB and len(b) > 1 and (b == b[0]).all():
            yield b == b[0], lambda at: self.emit(Code.ADD, a[at], self.emit(Code.SUB, ZERO, b[0]))
        if code in (Code.MUL, Code.DIV):
            yield self._equals(a, 0) | (self._equals(b, 0) & (code == Code.MUL)), lambda at: ZERO
            yield self._equals(b, 1), lambda at: a[at]
            yield self._equals(a, 1) & (code == Code.MUL), lambda at: b[at]
        if code == Code.DIV and np.ptp(b) < len(b) / 2 - 1:  # Few divisions, and many products.
            yield ~self._equals(b, 0), lambda at: self.emit(Code.MUL, a[at], self.emit(Code.DIV, ONE, b[at]))
        if code == Code.LOG:
            yield self.has_exp[a], lambda at: self._log_of_product(a[at])
        if code == Code.POW:
            exponent = self._inside(Code.EXP, a)
            yield self._equals(b, 1), lambda at: a[at]
            yield exponent != LEAF, lambda at: self.emit(Code.EXP, self.emit(Code.MUL, exponent[at], b[at]))
            yield self._equals(b, 2), lambda at: self.emit(Code.MUL, a[at], a[at])
            yield self._equals(b, 0.5), lambda at: self.emit(Code.SQRT, a[at])
            yield self._equals(b, -1), lambda at: self.emit(Code.DIV, ONE, a[at])
            yield self._equals(b, -2), lambda at: self.emit(Code.DIV, ONE, self.emit(Code.MUL, a[at], a[at]))
        if code in (Code.LESS, Code.LESS_EQUAL, Code.EQUAL):
            yield (a == b) & self.is_number[a], lambda at: ZERO if code == Code.LESS else ONE
            yield self.is_positive[a] & self.is_constant[b] & (self.value[b] <= 0), lambda at: ZERO
            is_below = self.is_positive[b] & self.is_constant[a] & (self.value[a] <= 0)
            yield is_below, lambda at: ZERO if code == Code.EQUAL else ONE
        if code == Code.LESS_EQUAL:
            yield (self._inside(Code.SIGMOID, a) != LEAF) & self._equals(b, 1), lambda at: ONE
        if code == Code.SWITCH:
            yield self.is_constant[a], lambda at: np.where(self.value[a[at]] != 0, b[at], c[at])
            yield b == c, lambda at: b[at]

    def sum_by(self, group: Array, registers: Array, groups: int) -> Array:
        """(group,): the sum of each group's registers, added in pairs."""
        order = np.argsort(group, kind="stable")
        group = group[order]
        registers = registers[order]
        while (has_next := np.append(group[1:] == group[:-1], False)).any():
            is_even = (np.arange(len(group)) - np.searchsorted(group, group)) % 2 == 0
            pairs = np.flatnonzero(is_even & has_next)
            registers[pairs] = self.emit(Code.ADD, registers[pairs], registers[pairs + 1])
            group = group[is_even]
            registers = registers[is_even]
        sums = np.full(groups, ZERO)
        sums[group] = registers
        return sums

    def mask(self, *registers: Array | int) -> Array:
        marked = np.zeros(self.size, bool)
        for each in registers:
            marked[each] = True
        return marked

    def highest(self, marks: Array) -> Array:
        """By register: the highest of these `marks` on it, or on any that it follows from."""
        marks = marks.copy()
        for batch in self.batches:
            marks[batch.out] = np.maximum(marks[batch.out], marks[batch.operands].max(axis=0))
        return marks

    def reading(self, registers: Array) -> Array:
        """A mask of these registers, and of all that follow from them."""
        return self.highest(self.mask(registers))

    def needed_for(self, roots: Array, stops: Array | None = None, whole_calls: bool = True) -> Array:
        """A mask of the registers that the `roots` follow from, looking no further back than the `stops`."""
        needed = self.mask(roots)
        for batch in reversed(self.batches):
            wanted = needed[batch.out] if stops is None else needed[batch.out] & ~stops[batch.out]
            rows = wanted.any(axis=0)
            if whole_calls and not isinstance(batch.code, Code) and rows.any():  # A function may need all its rows.
                rows[:] = True
            needed[batch.operands[:, rows]] = True
        return needed

    def replay(self, roots: Array, old: Array, new: Array, only_in: Array | None = None) -> Array:
        """The `roots` as they would be with the registers `new` in place of `old`.

        `only_in` is a mask of the registers whose own operands are replaced.
        """
        needed = self.needed_for(roots, None if only_in is not None else self.mask(old))
        image = np.arange(self.size)
        swapped = np.full(self.size, LEAF)
        swapped[old] = new
        for batch in list(self.batches):
            rows = needed[batch.out].any(axis=0)
            swaps = swapped[batch.operands] != LEAF
            if only_in is not None:
                swaps &= np.resize(only_in, len(image))[batch.out].any(axis=0)
            operands = np.where(swaps, swapped[batch.operands], image[batch.operands])
            rows &= (operands != batch.operands).any(axis=0)
            if rows.any() and isinstance(batch.code, Code):
                image[batch.out[0, rows]] = self.emit(batch.code, *operands[:, rows])
            elif rows.any():
                image[batch.out] = self.record(batch.code, operands)
        if only_in is None:
            image[old] = new
        return image[roots]
