"""The numbers in which a path is Markov, and how the graph's own variables follow from them.

For most paths they are the variable itself. Where `W` is singular, the free variables are `initial` and `innovations`:

    x[t] = G x[t-1] + R innovations[t]

Each innovation reaches every later state, so they are no use to a sparse precision matrix. But let A be G less its part
along R. Some short sequences of inputs, one for each column of R, then bring the state back to 0 (Luenberger 1967).
With `pulse[j]` for the states on the way,

    x[t] = sum(pulse[j][k] * xi[t - k, j] for j and k) + A**(t + 1) U static

U spans the directions that no noise ever reaches. `xi` and `static` are a linear change of the free variables, with a
constant Jacobian, and each state reads only a few of them.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from dynzoo.base.arrays import Array
from dynzoo.kernels.linear import kalman
from dynzoo.kernels.mcmc.autodiff import Code
from dynzoo.models.core.gaussian_paths import time_axis
from dynzoo.models.core.types import Tensor
from dynzoo.models.linear.ops import own
from dynzoo.models.tracing.program import Program
from dynzoo.models.tracing.tracer import ZERO
from dynzoo.samplers.core.parameters import Point
from dynzoo.samplers.paths.algebra import NONE, DeclinedError

NEGLIGIBLE = 1e-10


class Coordinates:
    """Those of a path that is one free variable. All that follow are arrays of registers."""

    variables: Sequence[Tensor]
    inputs: Array
    """The coordinates themselves."""
    static: Array = NONE
    """Those that belong to no one time."""
    needs: Array = NONE
    """What `from_point` must be given."""
    values: list[Array]
    """Of each variable."""
    by_time: Array
    """The path as terms read it, with time first."""

    def __init__(self, program: Program, variable: Tensor, point: Point) -> None:
        self.variables = [variable]
        self.name = variable.name
        self.values = [program.inputs(point[variable.name])]
        self.inputs = self.values[0].ravel()
        self.by_time = np.moveaxis(self.values[0], time_axis(variable), 0)

    def from_point(self, point: Point, needs: Array) -> Array:
        return np.ravel(point[self.name])

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"variables": []}  # Only reading the graph needs them.


def _cleaned(matrix: Array) -> Array:
    return np.where(np.abs(matrix) > NEGLIGIBLE * np.abs(matrix).max(initial=0), matrix, 0.0)


def _combination(columns: list[Array], target: Array) -> Array | None:
    """The coefficients of the columns that make the target, if any do."""
    basis = np.reshape(columns, (len(columns), len(target))).T
    coefficients = np.linalg.lstsq(basis, target)[0]
    is_made = np.linalg.norm(basis @ coefficients - target) <= NEGLIGIBLE * np.linalg.norm(target)
    return _cleaned(coefficients) if is_made else None


def _pulses(A: Array, R: Array) -> list[Array]:
    """For each column of R, (time, state): a shortest way out of 0 and back, that begins with that column."""
    count = R.shape[1]
    reached = [(0, j) for j in range(count)]
    columns = list(R.T)
    pulses: dict[int, Array] = {}
    power = R
    while len(pulses) < count:
        power = _cleaned(A @ power)
        length = 1 + max(k for k, j in reached if j not in pulses)
        for j in sorted(set(range(count)) - set(pulses)):
            if (coefficients := _combination(columns, power[:, j])) is None:
                reached.append((length, j))
                columns.append(power[:, j])
                continue
            inputs = np.zeros((length + 1, count))
            inputs[0, j] = 1.0
            for (k, i), coefficient in zip(reached, coefficients):
                inputs[length - k, i] -= coefficient
            pulses[j] = _cleaned(kalman.propagate(own(A[None]), np.zeros(len(A)), own(inputs[:-1] @ R.T)))
    return [pulses[j] for j in range(count)]


class PropagatedCoordinates(Coordinates):
    """Those of `initial` and any `innovations`. `G` holds registers, with a first axis for time."""

    def __init__(self, program: Program, variables: Sequence[Tensor], G: Array, length: int, point: Point) -> None:
        self.variables = variables
        self.names = [variable.name for variable in variables]
        self.name = self.names[0].removesuffix("_initial")
        self.needs = G
        self.length = length
        size = G.shape[-1]
        self.R = np.array(variables[1].owner.op.option("reach")) if len(variables) > 1 else np.zeros((size, 0))
        to_innovations = _cleaned(np.linalg.pinv(self.R))
        A = self._steady_part(program, _cleaned(np.eye(size) - self.R @ to_innovations))

        pulses = _pulses(A, self.R)
        self.orders = [len(pulse) for pulse in pulses]
        basis = [state for pulse in pulses for state in pulse]
        for direction in np.eye(size):
            if len(basis) < size and _combination(basis, direction) is None:
                basis.append(direction)
        self.to_basis = np.linalg.inv(np.array(basis).T)
        U = np.array(basis).T[:, sum(self.orders) :]
        self.free_response = _free_response(A, U, length)

        self.inputs = program.inputs(self.from_point(point, program.value[G]))
        self.static = self.inputs[len(self.inputs) - U.shape[1] :]
        design = sparse.hstack([*(_shifted(pulse, length) for pulse in pulses), self.free_response])
        x = _times(program, design, self.inputs).reshape(length + 1, size)
        self.by_time = program.copy(x[1:])  # Two times may share a coordinate, and must not share a register.
        self.values = [x[0]]
        if pulses:
            each_time = sparse.kron(sparse.eye(length), to_innovations)
            pulled = _times(program, sparse.kron(sparse.eye(len(G)), to_innovations), G.reshape(-1, size))
            products = program.emit(Code.MUL, pulled.reshape(len(G), -1, size), x[:-1, None, :]).reshape(-1, size)
            rows, columns = np.nonzero(products != ZERO)
            expected = program.sum_by(rows, products[rows, columns], len(products))
            self.values.append(
                program.emit(Code.SUB, _times(program, each_time, x[1:].ravel()), expected).reshape(length, -1)
            )

    def _steady_part(self, program: Program, projection: Array) -> Array:
        rows = self.needs[:, projection.any(axis=0)]
        if not program.is_constant[rows].all() or np.ptp(program.value[rows], axis=0).any():
            reason = f"the rows of G for the states of {self.name} that take no noise are not constant"
            raise DeclinedError(reason, self.variables)
        return _cleaned(projection @ program.value[self.needs[0]])

    def from_point(self, point: Point, needs: Array) -> Array:
        initial = point[self.names[0]]
        shocks = point[self.names[1]] @ self.R.T if self.orders else np.zeros((self.length, len(initial)))
        x = np.vstack([initial, kalman.propagate(own(needs), own(initial), own(shocks))])
        static = (self.to_basis @ initial)[sum(self.orders) :]
        in_basis = (x - (self.free_response @ static).reshape(x.shape)) @ self.to_basis.T
        firsts = np.cumsum([0, *self.orders])
        xi = [np.append(in_basis[0, first:stop][::-1], in_basis[1:, first]) for first, stop in pairwise(firsts)]
        return np.concatenate([*xi, static])


def _shifted(pulse: Array, length: int) -> sparse.sparray:
    """((time, state), xi), from the time before the first."""
    order = len(pulse)
    each = [sparse.kron(sparse.eye(length + 1, length + order, order - 1 - k), pulse[k, :, None]) for k in range(order)]
    return sum(each[1:], each[0])


def _free_response(A: Array, U: Array, length: int) -> sparse.sparray:
    """((time, state), static), from the time before the first."""
    step = sparse.csr_array(A)
    each = [sparse.csr_array(U)]
    for _ in range(length if U.size else 0):
        each.append(step @ each[-1])
    return sparse.vstack(each).tocsr() if U.size else sparse.csr_array(((length + 1) * len(A), 0))


def _times(program: Program, matrix: sparse.sparray, registers: Array) -> Array:
    """A constant matrix times a vector of registers, or a matrix of them."""
    entries = sparse.coo_array(matrix)
    entries.eliminate_zeros()
    if registers.ndim == 2:
        return np.column_stack([_times(program, entries, column) for column in registers.T])
    products = program.emit(Code.MUL, registers[entries.col], program.place(entries.data))
    return program.sum_by(entries.row, products, matrix.shape[0])
