"""Metropolis-Hastings proposals for small blocks of unconstrained parameters that live in a tape's registers.

Each block has a fitted centre and scale matrix. A move draws either from a Student-t there, whatever the current
value, or by a random walk of that shape, which still works where the fit is poor.

    jump:  x' = centre + root @ Student-t noise
    walk:  x' = x + step * root @ normal noise

This is a mixture of Tierney's (1994) two kinds of chain. `centre` is (block, entry), and `root` (block, entry, entry).
"""

import math
from typing import NamedTuple

import numpy as np

from dynzoo.kernels.jit import Array, inner, kernel
from dynzoo.kernels.mcmc import autodiff

WALK_ACCEPTANCE = 0.3
"""Near the best for a random walk in a few dimensions."""
DEGREES = 3.0
"""Tails this heavy keep a chain from lingering where phi nears 1 and mu spreads out."""

# Columns of `Blocks.tally`.
WALKS, WALKS_ACCEPTED, JUMPS, JUMPS_ACCEPTED = range(4)


class Blocks(NamedTuple):
    """Row b of each array belongs to block b. `edges[b : b + 2]` bounds its part of `program`, `terms` and `paths`."""

    registers: Array
    program: Array
    terms: Array
    paths: Array
    edges: Array
    size: Array
    entries: Array
    centre: Array
    root: Array
    step: Array
    jump_share: Array
    tally: Array


@kernel
def log_prior(blocks: Blocks, b: int) -> float:
    """Bring the registers up to date with block b's entries, and sum the prior terms that they reach."""
    start = blocks.edges[b]
    end = blocks.edges[b + 1]
    return autodiff.run(blocks.program[start[0] : end[0]], blocks.terms[start[1] : end[1]], blocks.registers)


@kernel
def paths_of(blocks: Blocks, b: int) -> Array:
    return blocks.paths[blocks.edges[b, 2] : blocks.edges[b + 1, 2]]


@inner
def _log_student(blocks: Blocks, b: int, work: Array) -> float:
    squares = 0.0
    for i in range(blocks.size[b]):
        rest = blocks.registers[blocks.entries[b, i]] - blocks.centre[b, i]
        for j in range(i):
            rest -= blocks.root[b, i, j] * work[j]
        work[i] = rest / blocks.root[b, i, i]
        squares += work[i] ** 2
    return -0.5 * (DEGREES + blocks.size[b]) * math.log1p(squares / DEGREES)


@kernel
def propose(blocks: Blocks, b: int, saved: Array, rng: np.random.Generator) -> tuple[bool, float]:
    """Put new values in block b's registers, and the old ones in `saved`.

    Returns whether it was a jump, and the log ratio of the priors and the proposal densities.
    """
    size = blocks.size[b]
    entries = blocks.entries[b]
    work = np.empty(size)
    jump = rng.random() < blocks.jump_share[b]
    log_ratio = (_log_student(blocks, b, work) if jump else 0.0) - log_prior(blocks, b)
    scale = blocks.step[b]
    if jump:
        squares = 0.0
        for _ in range(int(DEGREES)):
            squares += rng.standard_normal() ** 2
        scale = math.sqrt(DEGREES / squares)
    for i in range(size):
        saved[i] = blocks.registers[entries[i]]
        work[i] = scale * rng.standard_normal()
        value = blocks.centre[b, i] if jump else saved[i]
        for j in range(i + 1):
            value += blocks.root[b, i, j] * work[j]
        blocks.registers[entries[i]] = value
    return jump, log_ratio - (_log_student(blocks, b, work) if jump else 0.0) + log_prior(blocks, b)


@inner
def restore(blocks: Blocks, b: int, saved: Array) -> None:
    for i in range(blocks.size[b]):
        blocks.registers[blocks.entries[b, i]] = saved[i]
    log_prior(blocks, b)


@kernel
def decide(
    blocks: Blocks, b: int, saved: Array, jump: bool, log_ratio: float, rate: float, rng: np.random.Generator
) -> bool:
    """Accept or undo a proposal. A positive `rate` tunes the random walk's step."""
    accepted = log_ratio > -rng.standard_exponential()
    if not accepted:
        restore(blocks, b, saved)
    blocks.tally[b, JUMPS if jump else WALKS] += 1.0
    blocks.tally[b, JUMPS_ACCEPTED if jump else WALKS_ACCEPTED] += accepted
    if not jump:
        blocks.step[b] *= math.exp(rate * (accepted - WALK_ACCEPTANCE))
    return accepted
