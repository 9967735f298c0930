"""Standard normal draws, by the method of Box and Muller (1958). It has no branch, and so runs in SIMD lanes.

    radius = sqrt(-2 log(1 - u)),    angle = 2 pi (v - 1 / 2),    z = radius * (cos(angle), sin(angle))

u and v are the generator's uniforms. Numba compiles a generator's own methods again for each kind of kernel that calls
them, so the kernels of a first fit draw their single numbers from here too.
"""

import math

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import inlined, inner, kernel
from dynzoo.kernels.compiling.vector_math import log


@inlined
def point_on_circle(v: float) -> tuple[float, float]:
    """The cosine and sine of `2 pi (v - 1 / 2)`: series for a quarter of that angle, and then two doublings."""
    x = 0.5 * math.pi * (v - 0.5)
    q = x * x
    sine = -1 / 39916800 + q * (1 / 6227020800 - q * (1 / 1307674368000))
    sine = x * (1.0 + q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040 + q * (1 / 362880 + q * sine)))))
    cosine = -1 / 3628800 + q * (1 / 479001600 + q * (-1 / 87178291200 + q * (1 / 20922789888000)))
    cosine = 1.0 + q * (-1 / 2 + q * (1 / 24 + q * (-1 / 720 + q * (1 / 40320 + q * cosine))))
    cosine, sine = 1.0 - 2.0 * sine * sine, 2.0 * sine * cosine
    return 1.0 - 2.0 * sine * sine, 2.0 * sine * cosine


@inner
def uniform(rng: np.random.Generator) -> float:
    return rng.random()


@inner
def exponential(rng: np.random.Generator) -> float:
    return -log(1.0 - uniform(rng))


@inner
def normal(rng: np.random.Generator) -> float:
    radius = math.sqrt(2.0 * exponential(rng))
    return radius * point_on_circle(uniform(rng))[0]


@kernel
def fill_normal(out: Array, rng: np.random.Generator) -> None:
    half = out.size // 2
    for t in range(2 * half):
        out[t] = uniform(rng)
    u = out[:half]
    v = out[half:]
    for t in range(half):
        radius = np.sqrt(-2.0 * log(1.0 - u[t]))
        cosine, sine = point_on_circle(v[t])
        u[t] = radius * cosine
        v[t] = radius * sine
    if out.size > 2 * half:
        out[-1] = normal(rng)


@kernel
def fill_gamma(out: Array, shape: float, work: Array, rng: np.random.Generator) -> None:
    """Gamma draws of a `shape` of at least 1, by Marsaglia and Tsang's (2000) rejection from a cubed normal.

    `work` is two rows, each at least as long. The few that are refused are drawn again one by one.
    """
    z = work[0, : out.size]
    u = work[1, : out.size]
    centre = shape - 1.0 / 3.0
    spread = 1.0 / math.sqrt(9.0 * centre)
    fill_normal(z, rng)
    for t in range(out.size):
        u[t] = uniform(rng)
    for t in range(out.size):
        cube = (1.0 + spread * z[t]) ** 3
        passes = log(1.0 - u[t]) < 0.5 * z[t] ** 2 + centre * (1.0 - cube + log(abs(cube)))
        out[t] = centre * cube if passes else 0.0
    for t in range(out.size):
        if not out[t] > 0.0:
            out[t] = rng.standard_gamma(shape)


def normals(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """`rng.standard_normal(shape)`, which is slower for thousands of draws."""
    out = np.empty(shape)
    fill_normal(out.reshape(-1), rng)
    return out
