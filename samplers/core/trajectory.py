"""The Metropolis-Hastings test of a Hamiltonian trajectory, with further tries for one that diverges."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array

LARGEST_ENERGY_ERROR = 1000.0
"""Past this a trajectory has diverged. Stan and PyMC use the same limit."""
FINER = (32,)
"""Each further try takes so many times as many steps as the first."""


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
    follow: Follow, start: Phase, step: float, steps: int, finer: Sequence[int], rng: np.random.Generator
) -> Outcome:
    """A further try is reversible only if the earlier ones diverge on the way back too (Tierney and Mira 1999)."""
    end, log_ratio = follow(start, step, steps)
    diverged = _diverges(log_ratio)
    probability = 0.0 if diverged else float(np.exp(min(log_ratio, 0.0)))
    is_accepted = rng.random() < probability
    if not diverged:
        return Outcome(end if is_accepted else None, probability, diverged)

    failed = [1]
    for parts in finer:
        end, log_ratio = follow(start, step / parts, steps * parts)
        if _diverges(log_ratio):
            failed.append(parts)
            continue
        back = end._replace(momentum=-end.momentum)
        ways_back = (follow(back, step / each, steps * each)[1] for each in failed)
        is_accepted = log_ratio > -rng.standard_exponential() and all(map(_diverges, ways_back))
        return Outcome(end if is_accepted else None, probability, diverged=False, was_retried=True)
    return Outcome(None, probability, diverged=True)
