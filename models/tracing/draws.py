"""A random variable inside a traced graph, as a batch that is drawn afresh each time that it runs."""

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.random.basic import MvNormalRV, NormalRV, normal
from pytensor.tensor.random.op import RandomVariable

from dynzoo.base.arrays import Array
from dynzoo.models.tracing.graphs import GraphProgram
from dynzoo.models.tracing.program import ONE
from dynzoo.models.tracing.tracer import ZERO, Registers, Value, shape_of_value


class Draw:
    """From (parameter, row) to (result, row). `cores` holds the shape of each parameter within one draw."""

    def __init__(self, op: RandomVariable, cores: list[tuple[int, ...]], size: int, dtypes: list[str]) -> None:
        self.op = op
        self.cores = cores
        self.size = size
        self.dtypes = dtypes
        self.is_white_noise = op is normal

    def __call__(self, operands: Array) -> Array:
        """No draw, but a mark of the parameters, by which two times' distributions can be compared."""
        return np.repeat([np.sqrt(np.arange(2, len(operands) + 2)) @ operands], self.size, axis=0)

    def draw(self, operands: Array, rng: np.random.Generator) -> Array:
        rows = operands.shape[1]
        if self.is_white_noise:
            return rng.standard_normal((1, rows))
        pieces = np.split(operands, np.cumsum([np.prod(core, dtype=int) for core in self.cores])[:-1])
        parameters = [x.T.reshape(rows, *core).astype(dtype) for x, core, dtype in zip(pieces, self.cores, self.dtypes)]
        return np.reshape(self.op.rng_fn(rng, *parameters, (rows,)), (rows, -1)).T


class RandomProgram(GraphProgram):
    """A normal is made from white noise, so that a filter can steer it."""

    def _node(self, node: Apply, inputs: list[Value]) -> list[Value]:
        op = node.op
        if not isinstance(op, RandomVariable):
            return super()._node(node, inputs)
        rng, size, *parameters = inputs
        shapes = [shape_of_value(value) for value in parameters]
        cores = [shape[len(shape) - rank :] for shape, rank in zip(shapes, op.ndims_params)]
        batches = [shape[: len(shape) - rank] for shape, rank in zip(shapes, op.ndims_params)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(map(int, size))
        core = cores[-1][-op.ndim_supp :] if op.ndim_supp else ()
        if isinstance(op, NormalRV):
            return [rng, self.apply("add", parameters[0], self.apply("mul", parameters[1], self._noise(batch)))]
        if isinstance(op, MvNormalRV):
            shocks = self.apply("mul", self.cholesky(parameters[1]), self._noise((*batch, 1, *core)))
            return [rng, self.apply("add", parameters[0], self.fold("add", shocks, [len(batch) + 1]))]
        rows = int(np.prod(batch))
        operands = [
            np.broadcast_to(self.place(x), batch + own).reshape(rows, -1).T for x, own in zip(parameters, cores)
        ]
        draw = Draw(op, cores, int(np.prod(core)), [variable.dtype for variable in node.inputs[2:]])
        return [rng, Registers(self.record(draw, np.vstack(operands)).T.reshape(batch + core))]

    def _noise(self, shape: tuple[int, ...]) -> Registers:
        operands = np.repeat([[ZERO], [ONE]], np.prod(shape, dtype=int), axis=1)
        return Registers(self.record(Draw(normal, [(), ()], 1, []), operands).reshape(shape))
