"""A tape whose every instruction works on a run of registers, and its reverse-mode derivative.

`kernels/mcmc/autodiff.py` decides what to do once for each number. A likelihood does the same thing at thousands of
times, so here that is decided once for each batch, and the loops run in SIMD lanes.

    registers[out : out + size] = code(registers[a : a + size], registers[b : b + size], registers[c : c + size])

Operands that do not lie in a run are first gathered into one.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling import vector_math
from dynzoo.kernels.compiling.bundle import Bundle
from dynzoo.kernels.compiling.jit import NO, YES, inlined, inner, kernel
from dynzoo.kernels.mcmc.autodiff import Code, slopes_of, value_of
from dynzoo.kernels.numerics.sums import sum_of

LARGEST_POWER = 700.0
SMALLEST_NORMAL = 2.3e-308


class Wide(IntEnum):
    """The codes that only batches have."""

    SHIFT = 100  # Add the one register b to each entry.
    SCALE = 101  # Multiply each entry by the one register b.
    SPREAD = 102  # Repeat the one register a.
    GATHER = 103  # Copy the registers indices[a : a + size].


class Column(IntEnum):
    CODE = 0
    SIZE = 1
    OUT = 2
    A = 3
    B = 4
    C = 5


@dataclass(frozen=True, eq=False)
class Batches(Bundle):
    table: Array  # (instruction, Column)
    indices: Array
    registers: Array
    adjoint: Array
    varying: Array  # (1,): the first register in which a derivative is wanted.
    terms: Array  # (run, 2): the first register and the size of each run that adds to the total.
    weights: Array  # What each of their registers is multiplied by, run after run.


@inlined
def _exp(x: float) -> float:
    value = vector_math.exp(x)
    value = np.inf if x > LARGEST_POWER else value
    return 0.0 if x < -LARGEST_POWER else value


@inlined
def _log(x: float) -> float:
    value = vector_math.log(x)
    value = -np.inf if x < SMALLEST_NORMAL else value
    value = np.inf if x == np.inf else value
    return np.nan if x < 0.0 else value


@inlined
def _log1p(x: float) -> float:
    """The second term restores what rounding took from 1 + x."""
    whole = 1.0 + x
    lost = (x - (whole - 1.0)) / whole
    return _log(whole) + (lost if abs(x) < 0.5 else 0.0)


@inner
def _arithmetic(code: int, out: Array, a: Array, b: Array) -> None:
    size = out.size
    if code == Code.ADD:
        for i in range(size):
            out[i] = a[i] + b[i]
    elif code == Code.SUB:
        for i in range(size):
            out[i] = a[i] - b[i]
    elif code == Code.MUL:
        for i in range(size):
            out[i] = a[i] * b[i]
    else:
        for i in range(size):
            out[i] = a[i] / b[i]


@inner
def _function(code: int, out: Array, a: Array, b: Array, c: Array) -> None:
    size = out.size
    if code == Code.EXP:
        for i in range(size):
            out[i] = _exp(a[i])
    elif code == Code.LOG:
        for i in range(size):
            out[i] = _log(a[i])
    elif code == Code.LOG1P:
        for i in range(size):
            out[i] = _log1p(a[i])
    elif code == Code.SIGMOID:
        for i in range(size):
            out[i] = 1.0 / (1.0 + _exp(-a[i]))
    elif code == Code.SOFTPLUS:
        for i in range(size):
            out[i] = (a[i] if a[i] > 0.0 else 0.0) + _log1p(_exp(-abs(a[i])))
    elif code == Code.SQRT:
        for i in range(size):
            out[i] = np.sqrt(a[i])
    elif code == Code.SWITCH:
        for i in range(size):
            chosen, other = b[i], c[i]
            out[i] = chosen if a[i] != 0.0 else other
    else:
        for i in range(size):
            out[i] = value_of(code, a[i], b[i], 0.0)


@kernel
def run(tape: Batches, first: int, stop: int) -> None:
    """Carry out the instructions from `first` up to `stop`."""
    registers = tape.registers
    for row in range(first, stop):
        code, size, at, a, b, c = tape.table[row]
        out = registers[at : at + size]
        if code == Wide.GATHER:
            indices = tape.indices[a : a + size]
            for i in range(size):
                out[i] = registers[indices[i]]
            continue
        left = registers[a:]
        if code == Wide.SPREAD:
            number = registers[a]
            for i in range(size):
                out[i] = number
        elif code == Wide.SHIFT:
            number = registers[b]
            for i in range(size):
                out[i] = left[i] + number
        elif code == Wide.SCALE:
            number = registers[b]
            for i in range(size):
                out[i] = left[i] * number
        elif code <= Code.DIV:
            _arithmetic(code, out, left, registers[b:])
        else:
            _function(code, out, left, registers[b:], registers[c:])


@kernel
def sum_of_terms(tape: Batches) -> float:
    total = 0.0
    done = 0
    for k in range(len(tape.terms)):
        first, size = tape.terms[k]
        terms, weights = tape.registers[first:], tape.weights[done:]
        for i in range(size):
            total += weights[i] * terms[i]
        done += size
    return total


@kernel
def begin_pull_back(tape: Batches) -> None:
    """Set the adjoints to the slopes of `sum_of_terms`."""
    varying = tape.adjoint[tape.varying[0] :]
    for i in range(varying.size):
        varying[i] = 0.0
    done = 0
    for k in range(len(tape.terms)):
        first, size = tape.terms[k]
        terms, weights = tape.adjoint[first:], tape.weights[done:]
        for i in range(size):
            terms[i] = weights[i]
        done += size


@inlined
def _times(weight: float, slope: float) -> float:
    """A weight of 0 keeps the NaN of a branch not taken out of the gradient."""
    return weight * slope if weight != 0.0 else 0.0


@inner
def _add_multiple(target: Array, weight: Array, number: float) -> None:
    for i in range(weight.size):
        target[i] += _times(weight[i], number)


@inner
def _to_first(code: int, target: Array, weight: Array, out: Array, a: Array, b: Array) -> None:
    """Add the slopes in the first operand."""
    size = weight.size
    if code in (Code.ADD, Code.SUB):
        _add_multiple(target, weight, 1.0)
    elif code == Code.MUL:
        for i in range(size):
            target[i] += _times(weight[i], b[i])
    elif code == Code.DIV:
        for i in range(size):
            target[i] += _times(weight[i], 1.0 / b[i])
    elif code == Code.EXP:
        for i in range(size):
            target[i] += _times(weight[i], out[i])
    elif code == Code.LOG:
        for i in range(size):
            target[i] += _times(weight[i], 1.0 / a[i])
    elif code == Code.LOG1P:
        for i in range(size):
            target[i] += _times(weight[i], 1.0 / (1.0 + a[i]))
    elif code == Code.SOFTPLUS:
        for i in range(size):
            target[i] += _times(weight[i], 1.0 / (1.0 + _exp(-a[i])))
    elif code < Code.LESS:
        for i in range(size):
            target[i] += _times(weight[i], slopes_of(code, a[i], b[i], out[i])[0])


@inner
def _to_second(code: int, target: Array, weight: Array, out: Array, a: Array, b: Array) -> None:
    size = weight.size
    if code in (Code.ADD, Code.SUB):
        _add_multiple(target, weight, 1.0 if code == Code.ADD else -1.0)
    elif code == Code.MUL:
        for i in range(size):
            target[i] += _times(weight[i], a[i])
    elif code == Code.DIV:
        for i in range(size):
            target[i] -= _times(weight[i], out[i] / b[i])
    elif code == Code.POW:
        for i in range(size):
            target[i] += _times(weight[i], slopes_of(code, a[i], b[i], out[i])[1])


@inner
def _to_branch(target: Array, weight: Array, condition: Array, is_chosen_if: bool) -> None:
    for i in range(weight.size):
        share = weight[i]
        target[i] += share if (condition[i] != 0.0) == is_chosen_if else 0.0


@inner
def _weighted_sum(weight: Array, values: Array) -> float:
    total = 0.0
    for i in range(weight.size):
        total += _times(weight[i], values[i])
    return total


@kernel
def pull_back(tape: Batches, first: int, stop: int) -> None:
    """After `run`: pass the adjoints of those instructions' results on to their operands, the last first."""
    registers = tape.registers
    adjoint = tape.adjoint
    varying = tape.varying[0]
    for row in range(stop - 1, first - 1, -1):
        code, size, at, a, b, c = tape.table[row]
        weight = adjoint[at : at + size]
        if code == Wide.GATHER:
            indices = tape.indices[a : a + size]
            for i in range(size):
                adjoint[indices[i]] += weight[i]
        elif code == Wide.SPREAD:
            adjoint[a] += sum_of(weight)
        elif code in (Wide.SHIFT, Wide.SCALE):
            if a + size > varying:
                _add_multiple(adjoint[a:], weight, 1.0 if code == Wide.SHIFT else registers[b])
            if b >= varying:
                adjoint[b] += sum_of(weight) if code == Wide.SHIFT else _weighted_sum(weight, registers[a:])
        elif code == Code.SWITCH:
            if b + size > varying:
                _to_branch(adjoint[b:], weight, registers[a:], YES)
            if c + size > varying:
                _to_branch(adjoint[c:], weight, registers[a:], NO)
        else:
            if a + size > varying:
                _to_first(code, adjoint[a:], weight, registers[at:], registers[a:], registers[b:])
            if code <= Code.POW and b + size > varying:
                _to_second(code, adjoint[b:], weight, registers[at:], registers[a:], registers[b:])
