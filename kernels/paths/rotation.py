"""One step of Hamiltonian dynamics for a density that is nearly standard normal (Shahbaba et al. 2014).

The normal's own dynamics are a rotation, which is done exactly. So only what the normal misses limits the step.

    momentum += kick * (gradient + position)
    position, momentum = position cos(angle) + momentum sin(angle), momentum cos(angle) - position sin(angle)
"""

import math

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import kernel


@kernel
def kick_and_turn(position: Array, momentum: Array, gradient: Array, owed: float, angle: float) -> float:
    """End the last step with the kick that it is `owed`, and begin the next with a kick of half its `angle`.

    Returns the kinetic energy between the two.
    """
    cosine = math.cos(angle)
    sine = math.sin(angle)
    squares = 0.0
    for i in range(position.size):
        force = gradient[i] + position[i]
        between = momentum[i] + owed * force
        squares += between * between
        kicked = between + 0.5 * angle * force
        momentum[i] = kicked * cosine - position[i] * sine
        position[i] = position[i] * cosine + kicked * sine
    return 0.5 * squares
