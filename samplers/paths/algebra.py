"""How a traced graph depends on some of its inputs: not at all, linearly, as a quadratic, or in some other way."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.base.exceptions import InputError
from dynzoo.kernels.mcmc.autodiff import Code
from dynzoo.models.core.types import Tensor
from dynzoo.models.tracing.program import LEAF, ONE, Batch, Program
from dynzoo.models.tracing.tracer import ZERO

FREE, LINEAR, QUADRATIC, OTHER = range(4)
"""A register's degree in the inputs."""
NONE = np.zeros(0, np.int64)
MOST_ADDENDS = 5
"""For each register of a program. Sums that are longer than that reuse sums over many times, as a cumsum does."""


class DeclinedError(InputError):
    """The path step cannot serve these `paths`, or with none named, any."""

    def __init__(self, reason: str, paths: Sequence[Tensor] = ()) -> None:
        super().__init__(f"PathStep cannot sample this graph: {reason}.")
        self.reason = reason
        self.paths = paths


def joined(arrays: Sequence[Array]) -> Array:
    return np.concatenate([NONE, *map(np.ravel, arrays)])


def degrees(program: Program, inputs: Array, hidden: Array = NONE) -> Array:
    """By register. Whatever reads a `hidden` input counts as OTHER."""
    degree = np.zeros(program.size, np.int8)
    degree[inputs] = LINEAR
    degree[hidden] = OTHER
    for batch in program.batches:
        each = degree[batch.operands]
        if batch.code in (Code.ADD, Code.SUB):
            result = each.max(axis=0)
        elif batch.code == Code.MUL:
            result = np.minimum(each.sum(axis=0), OTHER)
        elif batch.code == Code.DIV:
            result = np.where(each[1] == FREE, each[0], OTHER)
        elif batch.code == Code.SWITCH:
            result = np.where(each[0] == FREE, each.max(axis=0), OTHER)
        else:
            result = OTHER * each.any(axis=0)
        degree[batch.out] = result
    return degree


def spans(program: Program, registers: Array, numbers: Array) -> tuple[Array, Array]:
    """By register: the least and the greatest number among those of these `registers` that it reads, or else -1."""
    marks = np.full(program.size, -1, np.int32)
    marks[registers] = numbers
    greatest = program.highest(marks)
    top = int(np.max(numbers, initial=0))
    marks[registers] = top - numbers
    return np.where(greatest < 0, -1, top - program.highest(marks)), greatest


def product(program: Program, a: Array, b: Array) -> Array:
    """Each distinct product is worked out once, and in the order of the registers."""
    size = program.size
    keys, which = np.unique(np.maximum(a, b) * size + np.minimum(a, b), return_inverse=True)
    return program.emit(Code.MUL, *np.divmod(keys, size))[which]


class Addends(NamedTuple):
    """Each adds `scale * weight * register` to the sum numbered `owner`. Of those, only `scale` is a plain number."""

    owner: Array
    scale: Array
    weight: Array
    register: Array

    @classmethod
    def of(cls, registers: Array) -> "Addends":
        """A sum for each register."""
        count = len(registers)
        return cls(np.arange(count), np.ones(count), np.full(count, ONE), registers)

    @classmethod
    def joining(cls, parts: Sequence["Addends"]) -> "Addends":
        return cls(*map(np.concatenate, zip(cls.of(NONE), *parts)))

    def where(self, chosen: Array) -> "Addends":
        return Addends(*(field[chosen] for field in self))

    def times(self, program: Program, factors: Array) -> "Addends":
        by = self._replace(weight=factors).folded(program)
        return by._replace(weight=product(program, self.weight, by.weight)).folded(program)

    def folded(self, program: Program) -> "Addends":
        """With each constant weight taken into the scale."""
        is_constant = program.is_constant[self.weight]
        scale = self.scale * np.where(is_constant, program.value[self.weight], 1.0)
        return self._replace(scale=scale, weight=np.where(is_constant, ONE, self.weight))

    def summed(self, program: Program, count: int) -> Array:
        """The registers of the `count` sums."""
        scaled = program.emit(Code.MUL, product(program, self.weight, self.register), program.place(self.scale))
        return program.sum_by(self.owner, scaled, count)


def _merged(program: Program, sums: Addends) -> Addends:
    """With each register once in each sum, in the order of the registers."""
    sums = sums.where((sums.register != ZERO) & (sums.weight != ZERO) & (sums.scale != 0))
    keys = sums.register * (sums.owner.max(initial=0) + 1) + sums.owner
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    merged = sums.where(first)._replace(scale=np.bincount(which, sums.scale, len(first)))
    is_mixed = np.bincount(which, sums.weight != merged.weight[which], len(first)) > 0
    if is_mixed.any():
        mixed = sums._replace(owner=which, register=np.full(len(which), ONE)).where(is_mixed[which])
        merged.weight[is_mixed] = mixed.summed(program, len(first))[is_mixed]
        merged.scale[is_mixed] = 1.0
    merged = merged.folded(program)
    return merged.where(merged.scale != 0)


def opened(program: Program, sums: Addends, degree: Array, above: int) -> Addends:
    """The same sums, with each register of a degree `above` that one replaced by its own addends, if it has any.

    The latest batch is opened first, so each register is opened once for each sum.
    """
    waiting: dict[int, list[Addends]] = defaultdict(list)

    def wait(addends: Addends) -> None:
        makers = np.where(degree[addends.register] > above, program.maker[addends.register], LEAF)
        for number in (np.flatnonzero(np.bincount(makers - LEAF)) + LEAF).tolist():
            waiting[number].append(addends.where(makers == number))

    wait(sums)
    while (number := max(waiting, default=LEAF)) != LEAF:
        batch = program.batches[number]
        own = _merged(program, Addends.joining(waiting.pop(number)))
        if len(own.owner) > MOST_ADDENDS * len(degree):
            raise DeclinedError("a term adds up a path over many times")
        rows = (own.register - batch.out[0, 0]) % batch.out.shape[1]
        is_sum, parts = _addends(program, batch, own, batch.operands[:, rows], degree)
        waiting[LEAF].append(own.where(~is_sum))
        for part in parts:
            wait(part)
    return _merged(program, Addends.joining(waiting[LEAF]))


def _addends(
    program: Program, batch: Batch, sums: Addends, operands: Array, degree: Array
) -> tuple[Array, list[Addends]]:
    """For some results of one batch: a mask of those that are weighted sums of operands, and their addends."""
    is_free = degree[operands] == FREE
    if batch.code in (Code.ADD, Code.SUB):
        sign = 1.0 if batch.code == Code.ADD else -1.0
        second = sums._replace(register=operands[1], scale=sign * sums.scale)
        return np.ones(len(sums.owner), bool), [sums._replace(register=operands[0]), second]
    if batch.code == Code.MUL:
        is_sum = is_free.any(axis=0)
        factor, rest = np.where(is_free[0], operands, operands[::-1])[:, is_sum]
        return is_sum, [sums.where(is_sum)._replace(register=rest).times(program, factor)]
    if batch.code == Code.DIV:
        is_sum = is_free[1]
        rest, divisor = operands[:, is_sum]
        return is_sum, [sums.where(is_sum)._replace(register=rest).times(program, program.emit(Code.DIV, ONE, divisor))]
    if batch.code == Code.SWITCH:
        is_sum = is_free[0]
        condition, chosen, other = operands[:, is_sum]
        branches = [(chosen, (ONE, ZERO)), (other, (ZERO, ONE))]
        return is_sum, [
            sums.where(is_sum)._replace(register=branch).times(program, program.emit(Code.SWITCH, condition, *taken))
            for branch, taken in branches
        ]
    return np.zeros(len(sums.owner), bool), []
