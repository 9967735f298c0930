"""What the builders' tuned steps share: the claim on variables, their parameters, and fresh data."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from dynzoo.base.arrays import Array
from dynzoo.base.data.notices import warn, warn_ignored
from dynzoo.base.data.types import Seed
from dynzoo.base.exceptions import FallbackWarning, InputError
from dynzoo.kernels.compiling.helper import Call
from dynzoo.models.core.contents import Contents
from dynzoo.models.core.part import Part
from dynzoo.models.core.types import Tensor
from dynzoo.samplers.core.chain import ChainStep
from dynzoo.samplers.core.parameters import Parameters, Point, Watch, hyperparameters, other_terms

Outputs = dict[Hashable, Tensor | float]
STEPS: dict[tuple[type[Part], str], list[type["ZooStep"]]] = {}
"""By the kind of part that they serve, and their method. The last that does not decline a part takes it."""


def obstacle(part: Part) -> str | None:
    """Why no step of ours may draw this part's paths, if there is a reason."""
    model = part.model
    for path in part.paths:
        if path not in model.free_RVs or model.rvs_to_transforms[path] is not None:
            return f"{path.name or 'a path'} is not a free, untransformed variable"
    values = {model.rvs_to_values[path]: path for path in part.paths}
    served = [part.y, *part.other_data, *part.paths]
    others = [variable for variable in (*model.basic_RVs, *model.potentials) if variable not in served]
    if set(ancestors(others)).isdisjoint([*part.paths, *values]):  # Quicker than finding their densities.
        return None
    for variable, term in other_terms(model, served).items():
        for value in values.keys() & set(ancestors([term])):
            return f"{variable.name} depends on {values[value].name}"
    return None


class ZooStep(ChainStep):
    """Draws the paths of some parts of a model, and their parameters.

    Parameters
    ----------
    vars : list of variables, optional
        The paths to draw, and the parameters to move with them. By default, all that the step can serve.
    """

    serves: type[Part]
    parts: Sequence[Part]
    shared = False
    """Whether one step takes many parts."""
    moves_hyperparameters = False
    """Whether it also takes the variables of its parameters' priors. Otherwise NUTS moves those, in its own turn."""
    output_names: list[Hashable]

    def __init_subclass__(cls) -> None:
        """A class that names a part to serve, or a method, is on offer from then on, wherever it was written."""
        super().__init_subclass__()
        if hasattr(cls, "serves") and not vars(cls).keys().isdisjoint({"serves", "method"}):
            STEPS.setdefault((cls.serves, cls.method), []).append(cls)

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: object = None,
        rng: Seed = None,
        blocked: bool = True,
        also: Sequence[Tensor] | None = None,
        matched: tuple[Contents, Sequence[Part]] | None = None,
    ) -> None:
        self.model = model = pm.modelcontext(model)
        if not blocked:
            warn_ignored("blocked=False", "our steps move a model's variables together")
        asked = model.value_vars if vars is None else get_value_vars_from_user_vars(vars, model)
        contents, self.parts = matched or self._match(asked)
        point = model.initial_point() if initial_point is None else initial_point
        paths = [model.rvs_to_values[path] for part in self.parts for path in part.paths]
        offered = {*asked, *(also or ())} - {model.rvs_to_values.get(path) for path in contents.latent}
        served = [variable for part in self.parts for variable in (part.y, *part.other_data, *part.paths)]
        outputs = self.outputs()
        self.output_names = list(outputs) if isinstance(outputs, dict) else list(range(len(outputs)))
        expressions = list(outputs.values()) if isinstance(outputs, dict) else outputs
        offered = self.choose(offered)
        self.parameters = Parameters(model, expressions, served, offered, point)
        above = hyperparameters(model, self.parameters.owned, point) if self.moves_hyperparameters else []
        self.hyperparameters = [variable for variable in above if variable in offered]
        if self.hyperparameters:
            wider = Parameters(model, expressions, served, offered, point, self.hyperparameters)
            if wider.untraceable:  # As when another model's likelihood reads one.
                self.hyperparameters = []
            else:
                self.parameters = wider
        self.vars = [*paths, *self.parameters.owned]
        if vars is not None and (left := [v.name for v in asked if v not in self.vars]):
            raise InputError(f"{type(self).__name__} cannot move {left}. Leave them to another step.")
        if self.parameters.untraceable:
            warn(
                f"NUTS takes the parameters of {self.parts[0].y.name}, which is slower, because the tuned step cannot "
                f"follow this operation in their priors: {self.parameters.untraceable}.",
                FallbackWarning,
            )
        if vars is not None and (more := [path.name for path in paths if path not in asked]):
            warn(f"{type(self).__name__} also samples {', '.join(more)}: it moves a model's paths together.")
        self.data = Watch([model.rvs_to_values[y] for part in self.parts for y in (part.y, *part.other_data)])
        self.warm_up(point)
        self.set_rng(rng)

    @classmethod
    def for_parts(cls, contents: Contents, parts: Sequence[Part], point: Point, **options: Any) -> "ZooStep":
        """For parts that are known to fit. It moves every parameter that it can."""
        model = contents.model
        paths = [path for part in parts for path in part.paths]
        return cls(paths, model=model, initial_point=point, also=model.value_vars, matched=(contents, parts), **options)

    def _match(self, asked: Sequence[Tensor]) -> tuple[Contents, Sequence[Part]]:
        """For a step that the user made: the parts whose paths it was asked to draw."""
        contents = Contents(self.model)
        parts = [
            part
            for part in contents.parts
            if type(part) is self.serves and any(self.model.rvs_to_values.get(path) in asked for path in part.paths)
        ]
        if not parts or (len(parts) > 1 and not self.shared):
            raise InputError(f"{type(self).__name__} needs the paths of one model of its kind: {self.serves.title}.")
        for part in parts:
            if reason := obstacle(part) or self.declines(part):
                raise InputError(f"{type(self).__name__} cannot sample this graph: {reason}.")
        return contents, parts

    @classmethod
    def declines(cls, part: Part) -> str | None:
        """A reason why this method does not fit the part."""
        return None

    def choose(self, offered: set[Tensor]) -> set[Tensor]:
        """Those of the offered value variables that this method can move."""
        return offered

    def outputs(self) -> Outputs | list[Tensor | float]:
        """The expressions that the kernel reads from the tape, by name."""
        raise NotImplementedError

    def registers_of(self, name: Hashable) -> Array:
        """Where on the tape an output is."""
        return self.parameters.outputs[self.output_names.index(name)]

    def value(self, name: Hashable) -> Array:
        """An output's present value."""
        return np.asarray(self.parameters.registers[self.registers_of(name)])

    def prepare(self) -> None:
        """Lay out the kernel's arrays, untuned."""
        raise NotImplementedError

    @classmethod
    def late_calls(cls, part: Part) -> list[Call]:
        """Large kernels that the default method's first draw reaches last, for another process to compile.

        That starts before the graph is read, so they are a guess. A wrong one only wastes its work.
        """
        return []

    def read_data(self) -> None:
        raise NotImplementedError

    def advance(self, point: Point) -> tuple[float, float]:
        """Replace this step's values in `point`. Returns the acceptance rates of paths and parameters."""
        raise NotImplementedError

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """One draw. It begins afresh if the data's shape or a prior's inputs have changed."""
        point = dict(point)
        parameters = self.parameters
        shapes = [point[variable.name].shape for variable in self.vars]
        if parameters.watch.changed() or shapes != self.shapes:
            parameters.trace(point)
            self.reset_tuning()
            self.shapes = shapes
        parameters.load(point)
        if self.count == 0:
            self._check_start(point)
            self.scales = parameters.scales()
            if self.tune and self.jitter:
                self._jitter(point)
            self.prepare()
        if self.data.changed() or self.count == 0:
            self.read_data()
        try:
            by_path, by_parameter = self.advance(point)
        except SystemError as error:  # Numba wraps a Ctrl-C that arrives while it hands back a result.
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, KeyboardInterrupt):
                cause = cause.__cause__
            raise cause or error from None
        parameters.store(point)
        return point, self.end_draw(by_path, by_parameter)

    def _check_start(self, point: Point) -> None:
        """PyMC does not check a start that only our steps will move."""
        outside = [variable.name for variable in self.vars if not np.isfinite(point[variable.name]).all()]
        outside = outside or self.parameters.impossible()
        if outside and self.is_ready:
            names = [self.model.values_to_rvs[v].name for v in self.vars if v.name in outside]
            raise InputError(f"The starting value of {', '.join(names)} lies outside its support. Change initvals=.")

    def tracked(self) -> Array:
        """What tuning remembers of each draw."""
        return self.parameters.registers[self.parameters.entries]

    def _jitter(self, point: Point) -> None:
        parameters = self.parameters
        parameters.registers[parameters.entries] += self.scales * self.rng.uniform(-1, 1, self.scales.size)
        if not np.isfinite(parameters.run()):
            parameters.load(point)


def sweeps_for(history: Array, most: int, target: float = 2) -> int:
    """How many sweeps to a draw bring the slowest column's autocorrelation time down to about `target` draws."""
    return int(np.clip(np.round(slowest(history) / target), 1, most))


def slowest(history: Array) -> float:
    """The longest autocorrelation time of a column, or 1 where there are too few draws to tell."""
    if history.shape[0] < 100 or history.shape[1] == 0:
        return 1.0
    centred = history - history.mean(axis=0)
    size = history.shape[0]
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * size, axis=0)) ** 2, axis=0)[: size // 2 * 2]
    pairs = (covariance[::2] + covariance[1::2]) / np.maximum(covariance[0], 1e-300)
    times = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(axis=0) - 1
    return float(times.max())
