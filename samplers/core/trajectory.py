"""The Metropolis-Hastings test of a Hamiltonian trajectory, with a second try for one that diverges."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array

LARGEST_ENERGY_ERROR = 1000.0
"""Past this a trajectory has diverged. Stan and PyMC use the same limit."""
FINER = 32
"""The second try takes so many times as many steps."""


class Phase(NamedTuple):
    position: Array
    momentum: Array
    gradient: Array
    density: float


class Outcome(NamedTuple):
    end: Phase | None
    """None if the trajectory was refused."""
    probability: float
    """The first try's chance of acceptance."""
    diverged: bool
    was_retried: bool = False


Follow = Callable[[Phase, float, int], tuple[Phase, float]]
"""From a start, a step and a number of steps to the trajectory's end and its log Metropolis-Hastings ratio."""


def _diverges(log_ratio: float) -> bool:
    return not log_ratio > -LARGEST_ENERGY_ERROR


def transition(
    follow: Follow, start: Phase, step: float, steps: int, retries: bool, rng: np.random.Generator
) -> Outcome:
    """A second try is reversible only if the first would diverge on the way back too (Tierney and Mira 1999)."""
    end, log_ratio = follow(start, step, steps)
    diverged = _diverges(log_ratio)
    probability = 0.0 if diverged else float(np.exp(min(log_ratio, 0.0)))
    is_accepted = rng.random() < probability
    if not (diverged and retries):
        return Outcome(end if is_accepted else None, probability, diverged)

    end, log_ratio = follow(start, step / FINER, steps * FINER)
    back = end._replace(momentum=-end.momentum)
    is_accepted = log_ratio > -rng.standard_exponential() and _diverges(follow(back, step, steps)[1])
    return Outcome(end if is_accepted else None, probability, _diverges(log_ratio), was_retried=True)
