"""The step for any Gaussian Markov paths, under any terms that read each path at one time."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pymc.util import get_value_vars_from_user_vars

from dynzoo.base.arrays import Array
from dynzoo.base.data.notices import warn_ignored
from dynzoo.base.data.types import Seed
from dynzoo.base.exceptions import InputError
from dynzoo.models.core.draws import current_value
from dynzoo.models.core.gaussian_paths import paths_in
from dynzoo.models.core.types import Tensor
from dynzoo.samplers.core.chain import HamiltonianMoves
from dynzoo.samplers.core.mover import Mover
from dynzoo.samplers.core.parameters import Point, Watch
from dynzoo.samplers.core.step import slowest
from dynzoo.samplers.paths.algebra import DeclinedError
from dynzoo.samplers.paths.missing import MissingValues
from dynzoo.samplers.paths.posterior import WhitenedPosterior
from dynzoo.samplers.paths.reading import Terms, Traced
from dynzoo.samplers.paths.sites import SiteFit
from dynzoo.samplers.paths.starting import LIKELY_FALL, Climb, clear_sites

FORGOTTEN = 0.4
"""The share of their weight that earlier draws lose at each fit of the sites."""


def _is_same(one: Array, other: Array) -> bool:
    return one is other or np.array_equal(one, other)


class PathStep(HamiltonianMoves):
    """Moves any paths of `dz.paths`, of a builder or of PyMC's, together with all their parameters.

    It reads the priors and the likelihood from the graph, and knows no distribution by name.

    Parameters
    ----------
    vars : list of variables, optional
        The paths to draw, and the parameters to move with them. By default, all that the step can serve.
    """

    name = "paths"
    method = "paths"
    drawn: Point | None

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: object = None,
        rng: Seed = None,
        blocked: bool = True,
        also: Sequence[Tensor] = (),
    ) -> None:
        self.model = model = pm.modelcontext(model)
        if not blocked:
            warn_ignored("blocked=False", "our steps move a model's variables together")
        asked = model.value_vars if vars is None else get_value_vars_from_user_vars(vars, model)
        paths = [path for path in paths_in(model) if model.rvs_to_values[path] in asked]
        if not paths:
            raise InputError("PathStep needs a path among its variables, such as dz.paths.random_walk makes.")
        self.terms = terms = Terms(model, paths, {*asked, *also})
        self.vars = [*(model.rvs_to_values[v] for v in (*paths, *terms.missing)), *terms.parameters]
        if vars is not None and (left := [v.name for v in asked if v not in self.vars]):
            raise InputError(f"PathStep cannot move {left}. Leave them to another step.")
        self.missing = MissingValues(model, terms.missing) if terms.missing else None
        self.watch = Watch(terms.graphs)
        self.watch.changed()
        self.live_data: list[Tensor] = []
        self.first_point = model.initial_point() if initial_point is None else initial_point
        self._trace(self.first_point)
        self.warm_up(self.first_point)
        self.set_rng(rng)

    def _trace(self, point: Point) -> None:
        self.posterior = WhitenedPosterior(Traced(self.terms, point, self.live_data))
        self.gaps = {data: np.isnan(current_value(data)) for data in self.live_data}

    def _is_outdated(self, point: Point) -> bool:
        """Whether `pm.set_data` has changed what the tape holds as constants.

        Data that change within a chain will do so again, so from then on the tape reads them afresh.
        """
        before = self.watch.seen
        if not self.watch.changed():
            return False
        changed = [(v, old) for v, old, new in zip(self.watch.shared, before, self.watch.seen) if old is not new]
        if all(v in self.gaps and np.array_equal(self.gaps[v], np.isnan(current_value(v))) for v, _ in changed):
            return False
        if self.count > 0:
            self.live_data += [v for v, old in changed if v not in self.gaps and np.asarray(old).ndim > 0]
        if any(point[name].shape != value.shape for name, value in self.first_point.items()):
            self.first_point = {name: np.copy(value) for name, value in point.items()}  # PyMC may write over them.
        return True

    def _start(self, point: Point, may_move: bool) -> Point:
        """Fit the first sites and shape by a climb from this point. Returns a draw from about the mode."""
        posterior = self.posterior
        posterior.set_context(point)
        posterior.position_of(point)
        clear_sites(posterior)
        climb = Climb(posterior, posterior.position_of(point), self.rng)
        if not np.isfinite(climb.density(climb.position)):
            raise DeclinedError("the graph has no density at its starting values. Change initvals=")
        if may_move and self.jitter:
            self._jitter(climb, point)
        climb.run()
        count = climb.count
        self.mover = Mover(posterior, climb.position[:count].copy(), climb.root, self.target_accept)
        self.fits = [SiteFit(level.sites) for level in posterior.levels if len(level.sites.signals)]

        at_mode = climb.density(climb.position)
        away = self.rng.standard_normal(posterior.size)
        away[:count] = climb.root @ away[:count] if climb.root.ndim == 2 else climb.root * away[:count]
        while not climb.density(climb.position + away) >= at_mode - LIKELY_FALL * posterior.size and away.any():
            away /= 2
        return point | posterior.point()

    def _jitter(self, climb: Climb, point: Point) -> None:
        """So that chains may climb to different modes."""
        moved = {name: point[name] + self.rng.uniform(-1, 1, point[name].shape) for name in self.posterior.parameters}
        position = self.posterior.position_of(point | moved)
        if np.isfinite(climb.density(position)):
            climb.position = position

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """One draw. A chain's first draw begins by moving to the bulk of the posterior."""
        point = dict(point)
        with np.errstate(all="ignore"):
            if self._is_outdated(point):
                self._trace(point)
                if self.count > 0:  # The sites must not depend on where the chain is now.
                    self._start(self.first_point, may_move=False)
                    self.history = []
                    self.drawn = None
            if self.count == 0:
                point = self._start(point, may_move=self.tune)
                self.drawn = None
            self._place(point)
            probability, is_accepted = self.mover.move(self.rate / 2, self.rng)
        if is_accepted:
            self._read(self.posterior.point())
        point |= self.drawn or {}
        if self.missing and (self.keeps_warm_up or not self.tune):
            point |= self.missing.draw(point, self.rng)
        for fit, seen in zip(self.fits, self.signals) if self.tune else ():
            fit.add(*seen)
        return point, self.end_draw(probability, probability)

    def _place(self, point: Point) -> None:
        """Whiten the point, unless the mover is there already."""
        has_moved = self.posterior.set_context(point) or self.drawn is None
        if has_moved or not all(_is_same(point[name], value) for name, value in (self.drawn or {}).items()):
            self.mover.place(self.posterior.position_of(point))
            self._read({name: point[name] for name in self.posterior.values})

    def _read(self, drawn: Point) -> None:
        """Keep what tuning needs, while the tape's registers are at this draw."""
        self.drawn = drawn
        if self.tune:
            tape = self.posterior.tape
            self.signals = [(tape.registers[fit.sites.signals], tape.adjoint[fit.sites.signals]) for fit in self.fits]
            self.parameters = np.array([tape.registers[self.posterior.theta], tape.adjoint[self.posterior.theta]])

    def has_diverged(self) -> bool:
        return self.mover.diverged

    def tracked(self) -> Array:
        return self.parameters

    def adapt(self, last: bool) -> None:
        if len(self.history) < 2:
            return
        draws, gradients = self.recent().swapaxes(0, 1)
        if last:
            self.mover.stride.longest *= np.clip(slowest(draws) / 2, 1, 4) ** 0.5
            return
        for fit in self.fits:
            fit.set_sites(self.posterior.tape.registers)
            fit.forget(FORGOTTEN)
        self.posterior.refresh()
        if self.mover.count:
            self.mover.fit(draws, gradients)
        self.drawn = None
