"""A graph's rule for one time step, cut out of its last time, and proved to hold at every other."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from dynzoo.base.arrays import Array
from dynzoo.kernels.mcmc.autodiff import Code
from dynzoo.models.composed.equations import NoEquationError, equation
from dynzoo.models.composed.step import ABSENT, Stage, Step, execute
from dynzoo.models.composed.variables import Measured, Variables
from dynzoo.models.core.draws import Draws, current_value
from dynzoo.models.core.gaussian_paths import time_axis
from dynzoo.models.core.random_variable import is_a
from dynzoo.models.core.types import Tensor
from dynzoo.models.linear.ops import Propagate
from dynzoo.models.tracing.draws import Draw, RandomProgram
from dynzoo.models.tracing.graphs import EntryCall, stabilised
from dynzoo.models.tracing.program import Batch
from dynzoo.models.tracing.tracer import ZERO, Registers

LONGEST_LAG = 400
SEEN = " as seen"
"""Marks the input at which an observed variable's density is traced."""
UNSTEADY = (
    "{} changes with time in a way that cannot be carried on. If an array in it runs over time, as a regressor does, "
    "make that a pm.Data with the dimension {!r}, and pass its future values by name."
)


class Cut(NamedTuple):
    """Some columns of a variable's registers, which are (time, column), as they are at one `time`."""

    name: str
    stage: Stage
    registers: Array
    columns: Array
    time: int
    needed: Array


def _replaced(graphs: list[Tensor], replacements: dict[Tensor, Tensor]) -> list[Tensor]:
    """PyTensor 2's `graph_replace` fails where one replaced variable is an ancestor of another."""
    made = dict(replacements)
    for node in toposort(graphs, blockers=list(replacements)):
        if not made.keys().isdisjoint(node.inputs):
            copy = node.clone_with_new_inputs([made.get(each, each) for each in node.inputs])
            for old, new in zip(node.outputs, copy.outputs):
                made.setdefault(old, new)
    return [made.get(graph, graph) for graph in graphs]


def _with_time_first(variable: Tensor, value: Tensor) -> Tensor:
    return value if is_a(variable, Propagate) else pt.moveaxis(value, time_axis(variable), 0)


class Dynamics:
    """`step` carries the `variables` on. It reads the data that are `needed`, and gives all of `shapes`."""

    def __init__(self, variables: Variables, draws: Draws) -> None:
        self.variables = variables
        self.names = {v: v.name or f"states {i}" for i, v in enumerate(variables.moving)}
        self.program = RandomProgram()
        self.sources: dict[str, Array] = {}
        """Each variable's input registers, (time, column)."""
        self.shapes: dict[str, tuple[int, ...]] = {}
        """Of each variable at one time."""
        outputs = self._trace(draws.thinned_to_one())

        program = self.program
        drawn = [batch.out for batch in program.batches if isinstance(batch.code, Draw)]
        self.varies = program.highest(program.mask(*self.sources.values(), *drawn))
        self.cuts = [cut for output in outputs for cut in self._cuts(*output)]
        self._assemble()

    def _trace(self, draw: Draws) -> list[tuple[str, Stage, Array]]:
        """At one posterior draw. Each random variable and each datum over time becomes an input."""
        variables = self.variables
        program = self.program
        self.parameters = {
            v: program.inputs(draw.of(v)[0]) for v in variables.model.free_RVs if self._is_static(v, draw)
        }
        inputs = dict(self.parameters)
        for variable, name in self.names.items():
            inputs[variable] = program.inputs(draw.of(variable)[0])
            self._add_source(
                name, np.moveaxis(inputs[variable], 0 if variable.name is None else time_axis(variable), 0)
            )
        for data in variables.data:
            inputs[data] = self._add_source(data.name, program.inputs(current_value(data), may_be_missing=True))
        for each in variables.measured:
            at = self._add_source(each.name, program.inputs(each.values, may_be_missing=each.data is not None))
            inputs[each.variable] = at if each.seen is None else at[each.seen]
            if each.data is not None:
                inputs[each.data] = at

        dummies = {variable: variable.type() for variable in inputs}
        given = {dummies[variable]: Registers(at) for variable, at in inputs.items()}

        def made(variable: Tensor) -> Tensor:
            inputs = _replaced(variable.owner.inputs, dummies)
            return variable.owner.clone_with_new_inputs(inputs).outputs[variable.index]

        def traced(graph: Tensor) -> Array:
            return program.place(program.trace([graph], given)[0])

        outputs = []
        for variable, name in self.names.items():
            node = made(variable).owner
            outputs.append(
                (name, Stage.EVOLVE, traced(equation(node.op, node, _with_time_first(variable, dummies[variable]))))
            )
        for each in variables.measured:
            fresh = made(each.variable)
            draws = traced(equation(fresh.owner.op, fresh.owner, dummies[each.variable]))
            outputs.append((each.name, Stage.OBSERVE, _spread(each, draws)))
            outputs.append((each.name, Stage.WEIGH, _spread(each, self._densities(each, fresh, traced, given))))
        for variable in variables.derived:
            at = traced(_replaced([variable], dummies)[0])
            self.shapes[variable.name] = at.shape[1:]
            outputs.append((variable.name, Stage.DERIVE, at))
        return [(name, stage, at.reshape(len(at), -1)) for name, stage, at in outputs]

    def _is_static(self, variable: Tensor, draw: Draws) -> bool:
        return variable not in self.names and variable.name in draw.posterior

    def _densities(
        self, each: Measured, fresh: Tensor, traced: Callable[[Tensor], Array], given: dict[Tensor, Registers]
    ) -> Array:
        """Of values that are never missing, since a filter leaves out those that are."""
        value = each.variable.type()
        filled = np.where(np.isnan(each.values), np.nanmedian(each.values) // 1, each.values)
        at = self._add_source(each.name + SEEN, self.program.inputs(filled))
        given[value] = Registers(at if each.seen is None else at[each.seen])
        return traced(stabilised([pm.logp(fresh, value, warn_rvs=False)])[0])

    def _add_source(self, name: str, at: Array) -> Array:
        self.sources[name] = at.reshape(len(at), -1)
        self.shapes[name] = at.shape[1:]
        return at

    def _cuts(self, name: str, stage: Stage, registers: Array) -> Iterator[Cut]:
        """Each column at the last time that it has."""
        registers = np.pad(registers, [(self.variables.length - len(registers), 0), (0, 0)], constant_values=ABSENT)
        last = len(registers) - 1 - np.argmax(registers[::-1] != ABSENT, axis=0)
        for time in np.unique(last):
            columns = np.flatnonzero(last == time)
            yield Cut(
                name,
                stage,
                registers,
                columns,
                time,
                self.program.needed_for(registers[time, columns], ~self.varies, whole_calls=False),
            )

    def _lags(self, cut: Cut) -> dict[str, Array]:
        rows = {name: np.flatnonzero(cut.needed[at].any(axis=1)) for name, at in self.sources.items()}
        return {name: cut.time - own for name, own in rows.items() if len(own)}

    def _assemble(self) -> None:
        """A deterministic variable that has no rule for one time, as a cumulative sum has none, is left out."""
        limit = min(LONGEST_LAG, self.variables.length // 2)
        lags = [self._lags(cut) for cut in self.cuts]
        is_near = [all(own.min() >= 0 and own.max() <= limit for own in each.values()) for each in lags]
        failed = {cut.name for cut, near in zip(self.cuts, is_near) if not (near and self._holds_at_all_times(cut))}
        for cut in self.cuts:
            if cut.name in failed and cut.stage != Stage.DERIVE:
                raise NoEquationError(UNSTEADY.format(cut.name, self.variables.time_dim))
        lags = [each for cut, each in zip(self.cuts, lags) if cut.name not in failed]
        self.cuts = [cut for cut in self.cuts if cut.name not in failed]
        data = [v.name for v in self.variables.data]
        self.needed = [
            name
            for name in data
            if any(name in each for cut, each in zip(self.cuts, lags) if cut.stage != Stage.DERIVE)
        ]
        self.cuts = [cut for cut, each in zip(self.cuts, lags) if set(each) & set(data) <= set(self.needed)]

        self.step = step = Step()
        for name, at in self.sources.items():
            if name in self.needed or not (name in data or name.endswith(SEEN)):
                step.cells[name] = step.new(
                    1 + max(each.get(name, np.zeros(1, int)).max() for each in lags), at.shape[1]
                )
        self.lag = max(len(cells) for cells in step.cells.values()) - 1
        self.frontier = np.flatnonzero(
            np.any([cut.needed for cut in self.cuts], axis=0) & ~self.varies | self.program.mask(ZERO)
        )
        step.statics = step.new(len(self.frontier))
        self.derived: dict[str, Array] = {}
        for cut in self.cuts:
            batches, results = self._copy_into(step, cut, self.frontier)
            step.stages[cut.stage] += batches
            if cut.stage in (Stage.EVOLVE, Stage.OBSERVE):
                zeros = np.full(len(results), step.statics[0])
                step.stages[cut.stage].append(
                    Batch(Code.ADD, step.cells[cut.name][:1, cut.columns], np.array([results, zeros]))
                )
            else:
                kept = step.densities if cut.stage == Stage.WEIGH else self.derived
                kept.setdefault(cut.name, np.zeros(cut.registers.shape[1], np.int64))[cut.columns] = results

    def _copy_into(self, step: Step, cut: Cut, frontier: Array) -> tuple[list[Batch], Array]:
        """The cut's batches and its results, in the step's registers."""
        number = np.full(len(cut.needed), ABSENT)
        number[frontier] = step.statics
        for name, lags in self._lags(cut).items():
            number[self.sources[name][cut.time - lags]] = step.cells[name.removesuffix(SEEN)][lags]
        batches = []
        for code, out, operands in self.program.batches:
            if (rows := (cut.needed[out] & self.varies[out]).any(axis=0)).any():
                if not isinstance(code, Code | Draw | EntryCall):
                    what = getattr(code, "name", "an operation")
                    raise NoEquationError(f"{cut.name} uses {what}, which cannot be worked out for one time alone.")
                number[out[:, rows]] = step.new(len(out), int(rows.sum()))
                batches.append(Batch(code, number[out[:, rows]], number[operands[:, rows]]))
        return batches, number[cut.registers[cut.time, cut.columns]]

    def _holds_at_all_times(self, cut: Cut) -> bool:
        """Run it with each time of the traced draw for a particle, and compare that with what the graph gave."""
        value = self.program.value
        lags = self._lags(cut)
        times = np.arange(max((own.max() for own in lags.values()), default=0), self.variables.length)
        trial = Step()
        for name in lags:
            trial.cells[name.removesuffix(SEEN)] = trial.new(1 + times[0], self.sources[name].shape[1])
        frontier = np.flatnonzero(cut.needed & ~self.varies)
        trial.statics = trial.new(len(frontier))
        try:
            batches, results = self._copy_into(trial, cut, frontier)
        except NoEquationError:
            if cut.stage == Stage.DERIVE:
                return False
            raise
        values = np.zeros((trial.size, len(times)))
        values[trial.statics] = value[frontier, None]
        for name, own in lags.items():
            for lag in own:
                trial.put(name.removesuffix(SEEN), values, value[self.sources[name][times - lag]].T, lag)
        execute(batches, values)
        wanted = cut.registers[times][:, cut.columns].T
        return bool((np.isclose(values[results], value[wanted], 1e-7, 0, equal_nan=True) | (wanted == ABSENT)).all())

    def particles(self, draws: Draws, row: int) -> Array:
        """The step's values, with a particle for each draw as it is at this row."""
        values = np.zeros((self.step.size, draws.count))
        values[self.step.statics] = self._statics(draws)
        known = {v.name: current_value(v) for v in self.variables.data} | {
            each.name: each.values for each in self.variables.measured
        }
        paths = {name: variable for variable, name in self.names.items()}
        for name, cells in self.step.cells.items():
            rows = row - np.arange(len(cells) - 1)
            if not len(rows):
                continue
            if name in known:
                history = known[name][None, rows]
            elif name in draws.posterior:
                history = np.moveaxis(draws.of(paths[name]), 1 + time_axis(paths[name]), 1)[:, rows]
            else:
                history = draws.of(_with_time_first(paths[name], paths[name])[rows])
            values[cells[:-1]] = np.moveaxis(history.reshape(len(history), len(rows), -1), 0, -1)
        return values

    def _statics(self, draws: Draws) -> Array:
        program = self.program
        needed = program.needed_for(self.frontier)
        for batch in program.batches:
            needed[batch.out] |= needed[batch.out].any(axis=0)
        number = np.cumsum(needed) - 1
        values = np.repeat(program.value[needed, None], draws.count, axis=1)
        for variable, at in self.parameters.items():
            if needed[at].any():
                values[number[at[needed[at]]]] = draws.of(variable)[:, needed[at]].T
        batches = [
            Batch(code, number[out[:, rows]], number[operands[:, rows]])
            for code, out, operands in program.batches
            if (rows := needed[out[0]]).any()
        ]
        execute(batches, values)
        return values[number[self.frontier]]


def _spread(each: Measured, registers: Array) -> Array:
    """Over all times, if they are only those of the values that were seen."""
    if each.seen is None:
        return registers
    whole = np.full(each.seen.shape, ABSENT)
    whole[each.seen] = registers
    return whole
