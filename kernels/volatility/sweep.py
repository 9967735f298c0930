"""The default sweep for stochastic volatility: blocks of each path, then parameters and paths together.

The joint move whitens a path under its Gaussian approximation, proposes parameters, and rebuilds the path from the
same white noise. It accepts on the exact joint density with the map's determinant. Were the approximation exact, this
would sample the parameters with the path integrated out.

    h = mean(theta) + root(theta) @ white
    accept theta' on p(theta', h', y) * det(root(theta')) / (p(theta, h, y) * det(root(theta)))

`mean` and `root` are the approximation's. Blocks follow Shephard and Pitt (1997). `joint_lanes.py` has a quicker
joint move for the commonest case.
"""

import math

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import NO, YES, allocating, any_int, inner, kernel
from dynzoo.kernels.mcmc import metropolis
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.numerics import tridiagonal
from dynzoo.kernels.numerics.normals import fill_normal, uniform
from dynzoo.kernels.volatility import joint_lanes, log_variance, student_t
from dynzoo.kernels.volatility.log_variance import (
    MIXING,
    MIXING_PROPOSED,
    PROPOSED,
    STUDENT,
    WHITE,
    H,
    copy,
)
from dynzoo.kernels.volatility.paths import Paths, process

JOINT_MOVES = 5
"""In a row, for each block. They share the cost of whitening the path."""
BLOCK_ACCEPTANCE = 0.8
"""Tuning lengthens blocks until only this share of the path is accepted."""
SHORT_BLOCK_SHARE = 0.25
"""The share of updates with much shorter blocks, which free a stretch where the approximation is poor."""


@inner
def _whitened_density(paths: Paths, which: Array, registers: Array, rebuild: bool) -> float:
    """The log density of white noise and data. Either rebuilds the paths from the noise, or finds the noise."""
    total = 0.0
    for k in which:
        p = process(paths, k, registers)
        record = paths.record[k]
        scratch = paths.scratch[k]
        if not log_variance.is_valid(p):
            return -np.inf
        if paths.mixed[k]:
            total += student_t.whitened_density(p, record, scratch, rebuild)
        if not rebuild or p.kind == STUDENT or paths.has_mean[k]:  # Otherwise no parameter reaches the sites.
            log_variance.fit_sites(p, record, scratch)
        log_variance.assemble(p, record, scratch)
        total += tridiagonal.factor(scratch, p.n, p.sigma)
        h = scratch[PROPOSED] if rebuild else record[H]
        if rebuild:
            tridiagonal.colour(scratch, p.n, scratch[WHITE], h)
        else:
            tridiagonal.whiten(scratch, p.n, h, scratch[WHITE])
        total += log_variance.log_prior(p, h) + log_variance.log_likelihood(p, record, h, scratch)
    return total


@allocating
def move_jointly(paths: Paths, blocks: Blocks, b: int, moves: int, rate: float, rng: np.random.Generator) -> float:
    """Move block b's parameters with every path that they govern. Returns the share of moves accepted."""
    which = metropolis.paths_of(blocks, b)
    saved = np.empty(blocks.size[b])
    current = _whitened_density(paths, which, blocks.registers, NO)
    accepted = 0
    for _ in range(moves):
        jump, log_ratio = metropolis.propose(blocks, b, saved, rng)
        proposed = -np.inf
        if log_ratio > -np.inf:
            proposed = _whitened_density(paths, which, blocks.registers, YES)
        if metropolis.decide(blocks, b, saved, jump, log_ratio + proposed - current, rate, rng):
            current = proposed
            accepted += 1
            for k in which:
                copy(paths.scratch[k, PROPOSED], paths.record[k, H], paths.length[k])
                if paths.mixed[k]:
                    copy(paths.scratch[k, MIXING_PROPOSED], paths.record[k, MIXING], paths.length[k])
    return accepted / moves


@kernel
def move_mixing(paths: Paths, k: int, registers: Array, rng: np.random.Generator) -> None:
    """Draw path k's mixing variables, if it has any."""
    if paths.mixed[k]:
        student_t.update(process(paths, k, registers), paths.record[k], paths.scratch[paths.desk[k]], rng)


@kernel
def move_path(paths: Paths, k: int, registers: Array, rate: float, rng: np.random.Generator) -> float:
    """Update path k in blocks. A positive `rate` tunes its sites and its block length.

    The sites are left at its desk.
    """
    p = process(paths, k, registers)
    record = paths.record[k]
    scratch = paths.scratch[paths.desk[k]]
    if paths.mixed[k]:
        student_t.rescale(p, record, record[MIXING])
    if rate > 0.0:
        log_variance.learn(p, record, scratch, rate * rate)
    log_variance.fit_sites(p, record, scratch)
    shrink = uniform(rng) if uniform(rng) < SHORT_BLOCK_SHARE else 1.0
    length = max(1, int(paths.block_length[k] * shrink * shrink))
    accepted = log_variance.update_blocks(p, record, scratch, log_variance.first_knot(length, rng), length, rng)
    paths.block_length[k] = min(
        max(paths.block_length[k] * math.exp(rate * (accepted - BLOCK_ACCEPTANCE)), 2.0), 4.0 * p.n
    )
    return accepted


@kernel
def sweep(paths: Paths, blocks: Blocks, sweeps: int, rate: float, rng: np.random.Generator) -> tuple[float, float]:
    """Run whole sweeps. Returns the acceptance rates of the paths' blocks and of the joint moves."""
    by_path = 0.0
    by_block = 0.0
    for _ in range(sweeps):
        for k in range(paths.kind.size):
            move_mixing(paths, k, blocks.registers, rng)
            by_path += move_path(paths, k, blocks.registers, rate, rng)
        for b in range(blocks.size.size):
            by_block += move_jointly(paths, blocks, b, any_int(JOINT_MOVES), rate, rng)
    return by_path / (sweeps * paths.kind.size), by_block / (sweeps * blocks.size.size)


@kernel
def plain_sweep(
    paths: Paths, blocks: Blocks, sweeps: int, rate: float, rng: np.random.Generator
) -> tuple[float, float]:
    """`sweep`, where `joint_lanes` serves every block."""
    by_path = 0.0
    by_block = 0.0
    for _ in range(sweeps):
        for k in range(paths.kind.size):
            by_path += move_path(paths, k, blocks.registers, rate, rng)
        for b in range(blocks.size.size):
            by_block += joint_lanes.move(paths, blocks, b, rate, rng)
    return by_path / (sweeps * paths.kind.size), by_block / (sweeps * blocks.size.size)


@kernel
def settle(paths: Paths, registers: Array, restart: bool, rng: np.random.Generator) -> None:
    """Place every path's sites from the data and the parameters. `restart` draws the paths from them too."""
    for k in range(paths.kind.size):
        p = process(paths, k, registers)
        record = paths.record[k]
        scratch = paths.scratch[k]
        log_variance.settle(p, record, scratch)
        if restart and np.isfinite(log_variance.approximate(p, record, scratch)):
            fill_normal(scratch[WHITE, : p.n], rng)
            tridiagonal.colour(scratch, p.n, scratch[WHITE], record[H])
