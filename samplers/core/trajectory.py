"""The Metropolis-Hastings test of a Hamiltonian trajectory, with further tries for one that fails."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array

LARGEST_ENERGY_ERROR = 1000.0
"""Past this a trajectory has diverged. Stan and PyMC use the same limit."""


class Try(NamedTuple):
    """A trajectory with each step cut into so many `parts`. It fails once its energy strays by `largest_error`."""

    parts: int
    largest_error: float = LARGEST_ENERGY_ERROR


LAST_TRY = Try(32)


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


Follow = Callable[[Phase, float, int, float], tuple[Phase, float]]
"""From a start, a step, a number of steps and a largest error to the end and its log Metropolis-Hastings ratio.

That ratio is minus infinity if the trajectory fails.
"""


def transition(
    follow: Follow, start: Phase, step: float, steps: int, tries: Sequence[Try], rng: np.random.Generator
) -> Outcome:
    """A further try is reversible only if the earlier ones fail on the way back too (Tierney and Mira 1999).

    The trajectory has diverged if it fails them all.
    """

    def attempt(each: Try, start: Phase) -> tuple[Phase, float]:
        return follow(start, step / each.parts, steps * each.parts, each.largest_error)

    end, log_ratio = attempt(tries[0], start)
    probability = float(np.exp(min(log_ratio, 0.0)))
    is_accepted = rng.random() < probability
    if log_ratio > -np.inf:
        return Outcome(end if is_accepted else None, probability, diverged=False)

    for k in range(1, len(tries)):
        end, log_ratio = attempt(tries[k], start)
        if log_ratio > -np.inf:
            back = end._replace(momentum=-end.momentum)
            fail_too = (attempt(each, back)[1] == -np.inf for each in tries[:k])
            is_accepted = log_ratio > -rng.standard_exponential() and all(fail_too)
            return Outcome(end if is_accepted else None, probability, diverged=False, was_retried=True)
    return Outcome(None, probability, diverged=True)
