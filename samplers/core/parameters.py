"""A step's view of everything but its paths: the parameters, and every other term of the graph that they reach."""

from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from dynzoo.base.arrays import Array
from dynzoo.base.data.types import Numbers
from dynzoo.kernels.mcmc import autodiff
from dynzoo.models.core.types import Tensor
from dynzoo.models.tracing.tracer import Registers, Tracer, UntraceableError

Point = dict[str, Array]
MOST_HYPERPARAMETERS = 100
"""In entries. More would swamp a step whose metric is dense."""


def other_terms(model: pm.Model, served: Iterable[Tensor]) -> dict[Tensor, Tensor]:
    """The log density of each variable and potential but those `served`, on unconstrained values."""
    skipped = set(served)
    variables = [v for v in (*model.basic_RVs, *model.potentials) if v not in skipped]
    return dict(zip(variables, model.logp(variables, sum=False))) if variables else {}


def hyperparameters(model: pm.Model, values: Sequence[Tensor], point: Point) -> list[Tensor]:
    """The further value variables that the priors of these depend on, at any remove. None, if they are very many."""
    above = set(ancestors([model.values_to_rvs[value] for value in values]))
    found = [v for v in model.continuous_value_vars if model.values_to_rvs[v] in above and v not in values]
    return found if sum(point[v.name].size for v in found) <= MOST_HYPERPARAMETERS else []


class Watch:
    """Notices `pm.set_data`, which replaces a shared variable's array."""

    def __init__(self, graphs: Sequence[Tensor]) -> None:
        self.shared = [v for v in ancestors(graphs) if isinstance(v, SharedVariable)]
        self.seen: list[object] = [None] * len(self.shared)

    def changed(self) -> bool:
        now = [variable.container.storage[0] for variable in self.shared]
        before = self.seen
        self.seen = now
        return any(a is not b for a, b in zip(before, now))


class Parameters:
    """A tape from unconstrained values to `outputs`, and to the log density of all terms that are not `served`.

    It owns those of the `offered` value variables that the outputs follow from, and any that are named in `above`.
    Where the graph cannot be traced it owns none, and a compiled function gives the outputs: another step must then
    move the parameters.
    """

    def __init__(
        self,
        model: pm.Model,
        outputs: Sequence[Numbers | Tensor],
        served: Iterable[Tensor],
        offered: Iterable[Tensor],
        point: Point,
        above: Sequence[Tensor] = (),
    ) -> None:
        self.graphs = model.replace_rvs_by_values([pt.as_tensor(output) for output in outputs])
        reached = {*ancestors(self.graphs), *above}
        offered = set(offered)
        self.owned = [v for v in model.continuous_value_vars if v in reached and v in offered]
        terms = other_terms(model, served).values() if self.owned else ()
        self.term_graphs = [term for term in terms if not set(self.owned).isdisjoint(ancestors([term]))]
        reached.update(ancestors(self.term_graphs))
        self.inputs = [v for v in model.value_vars if v in reached]
        self.function = None
        self.untraceable = ""  # The operation that cost it the offered variables, if one did.
        try:
            self.trace(point)
        except (UntraceableError, NotImplementedError) as error:
            self.untraceable = (str(error) or "unknown") if self.owned else ""
            self.owned = []
            self.term_graphs = []
            self.function = pytensor.function(self.inputs, self.graphs, on_unused_input="ignore")
            self.trace(point)
        self.watch = Watch([*self.graphs, *self.term_graphs])
        self.watch.changed()

    def _computed(self, point: Point) -> list[Array]:
        return self.function(*(point[v.name] for v in self.inputs)) if self.function else []

    def trace(self, point: Point) -> None:
        """Compile the graphs to a tape, with the registers at this point."""
        tracer = Tracer()
        self.at = {v.name: tracer.new(point[v.name]) for v in self.inputs}
        if self.function:
            values = [Registers(tracer.new(value)) for value in self._computed(point)]
        else:
            given = {v: Registers(self.at[v.name]) for v in self.inputs}
            values = tracer.trace([*self.graphs, *self.term_graphs], given)
        placed = [tracer.place(value) for value in values]
        self.outputs = placed[: len(self.graphs)]
        self.terms = _joined(placed[len(self.graphs) :])
        self.entries = _joined(self.at[v.name] for v in self.owned)
        self.registers = np.concatenate(tracer.values)
        self.program = autodiff.prune(np.concatenate(tracer.rows), self._marks(_joined(placed)))
        self.has_context = len(self.inputs) > len(self.owned)
        self.run()

    def _marks(self, registers: Array) -> Array:
        marked = np.zeros(self.registers.size, bool)
        marked[registers] = True
        return marked

    def reach(self, entries: Array) -> tuple[Array, Array]:
        """The instructions that these entries reach, and a mask of the registers."""
        marked = self._marks(entries)
        return autodiff.reach(self.program, marked), marked

    def varying(self) -> Array:
        """A mask of the registers that are not constants."""
        return self.reach(_joined([*self.at.values(), *(self.outputs if self.function else ())]))[1]

    def run(self) -> float:
        return autodiff.run(self.program, self.terms, self.registers)

    def impossible(self) -> list[str]:
        """The owned variables that reach a term of no density, at the present values."""
        broken = self.terms[~np.isfinite(self.registers[self.terms])]
        return [v.name for v in self.owned if broken.size and self.reach(self.at[v.name].ravel())[1][broken].any()]

    def load(self, point: Point) -> None:
        for name, at in self.at.items():
            self.registers[at] = point[name]
        for at, value in zip(self.outputs, self._computed(point)):
            self.registers[at] = value
        self.run()

    def store(self, point: Point) -> None:
        for variable in self.owned:
            point[variable.name] = np.asarray(self.registers[self.at[variable.name]])

    def scales(self) -> Array:
        """For each entry, a step of at most 1 over which its prior changes little. It follows the data's units."""
        scales = np.ones(self.entries.size)
        for i, entry in enumerate(self.entries):
            program, marked = self.reach(self.entries[i : i + 1])
            terms = self.terms[marked[self.terms]]
            value = self.registers[entry]
            for _ in range(60):
                densities = []
                for shift in (-scales[i], scales[i], 0.0):
                    self.registers[entry] = value + shift
                    densities.append(autodiff.run(program, terms, self.registers))
                if 2 * densities[2] - densities[0] - densities[1] < 2:
                    break
                scales[i] /= 2
        return scales


def _joined(arrays: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0, np.int64), *(np.ravel(array) for array in arrays)])
