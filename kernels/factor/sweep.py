"""The sweep for factor stochastic volatility. Most moves are made with the factors integrated out.

    y[:, t] ~ N(mean, loadings @ diag(exp(g[:, t])) @ loadings' + diag(exp(h[:, t])))    (Simpson, chapter 4)

1. Each column of loadings is rescaled against its factor's log variance g.
2. Each series is taken out in turn. Its loadings and its log variance h move, given all the others.
3. Each g moves, given what the data alone say of its factor.
4. The factors are drawn. Given them, columns are sheared, and parameters that several paths share move.

`y` and `h` are (series, time), and `g` is (factor, time).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynzoo.kernels.factor import correlated_volatility, factor_posterior, loadings
from dynzoo.kernels.factor.factor_posterior import Panel
from dynzoo.kernels.jit import YES, Array, allocating, any_int, inner, kernel
from dynzoo.kernels.mcmc import metropolis
from dynzoo.kernels.mcmc.metropolis import Blocks
from dynzoo.kernels.volatility import joint_lanes, log_variance
from dynzoo.kernels.volatility import sweep as volatility_sweep
from dynzoo.kernels.volatility.log_variance import H
from dynzoo.kernels.volatility.paths import Paths, process

JOINT_MOVES = 3
"""In a row, for a block that several paths share. They share the cost of whitening the path."""
END_MOVES = 2


class Moves(NamedTuple):
    """The tape's entries, in blocks by what they reach."""

    program: Array  # What the free loadings and the factors' levels reach.
    terms: Array
    series: Array  # Those that move with the factors integrated out.
    rounds: int  # Updates of each path in a sweep. Only the first has a joint move with its parameters.
    further: int  # Further rounds, which all have one.
    own: Blocks  # The parameters of one path.
    rows: Blocks  # One series' loadings, mean and mu.
    shared: Blocks  # The parameters of several paths.
    linked: Blocks  # The parameters of correlated factor paths.
    rest: Blocks  # Any other mixture.


@inner
def _joint_density(panel: Panel, paths: Paths, registers: Array) -> float:
    total = correlated_volatility.log_prior(panel, paths, registers)
    for i in range(panel.y.shape[0]):
        p = process(paths, i, registers)
        total += log_variance.log_prior(p, paths.record[i, H]) if log_variance.is_valid(p) else -np.inf
    return total + factor_posterior.rebuild(panel, paths, registers, any_int(-1), YES)


@allocating
def move_rest(panel: Panel, paths: Paths, blocks: Blocks, b: int, rate: float, rng: np.random.Generator) -> None:
    """Metropolis-Hastings on the whole joint density, for a block that no other move serves."""
    saved = np.empty(blocks.size[b])
    current = _joint_density(panel, paths, blocks.registers)
    for _ in range(3):
        jump, log_ratio = metropolis.propose(blocks, b, saved, rng)
        proposed = _joint_density(panel, paths, blocks.registers)
        if metropolis.decide(blocks, b, saved, jump, log_ratio + proposed - current, rate, rng):
            current = proposed


def integrated(
    panel: Panel, paths: Paths, moves: Moves, rebuild: Callable[[], object], rate: float, rng: np.random.Generator
) -> float:
    """Every move with the factors integrated out, then a draw of them. Returns the acceptance of the paths' blocks."""
    m, k = (panel.y.shape[0], panel.step.size)
    registers = moves.own.registers
    accepted = 0.0
    for b in range(moves.rest.size.size):
        move_rest(panel, paths, moves.rest, b, rate, rng)
    for j in range(k):
        loadings.rescale(panel, paths, registers, moves.program, moves.terms, j, rate, rng)
    rebuild()
    accepted += _move_series(panel, paths, moves.own, moves.rows, moves.series, moves.rounds, moves.further, rate, rng)
    for j in range(k):
        factor_posterior.expose_factor(panel, paths, j)
        if panel.U.size:
            accepted += correlated_volatility.move_path(panel, paths, j, registers, rate, rng)
        else:
            accepted += move_own(paths, moves.own, m + j, moves.rounds, moves.further, rate, rng)
        factor_posterior.reweigh_factor(panel, paths, j)
    factor_posterior.draw_factors(panel, rng)
    return accepted / (moves.series.size + k)


@inner
def _given_path(paths: Paths, own: Blocks, b: int, i: int) -> float:
    prior = metropolis.log_prior(own, b)
    p = process(paths, i, own.registers)
    return prior + log_variance.log_prior(p, paths.record[i, H]) if log_variance.is_valid(p) else -np.inf


@inner
def _move_given_path(paths: Paths, own: Blocks, b: int, i: int, rng: np.random.Generator) -> None:
    """Random walks with the path held still. They serve where it shows only in spikes, which no site can mimic."""
    current = _given_path(paths, own, b, i)
    for e in range(own.size[b]):
        entry = own.entries[b, e]
        old = own.registers[entry]
        own.registers[entry] += own.root[b, e, e] * np.exp(0.5 - 2.5 * rng.random()) * rng.standard_normal()
        proposed = _given_path(paths, own, b, i)
        if proposed - current > -rng.standard_exponential():
            current = proposed
        else:
            own.registers[entry] = old
    metropolis.log_prior(own, b)


@inner
def _move_loosely(paths: Paths, i: int, registers: Array, rng: np.random.Generator) -> None:
    """Blocks of any length, from weakened sites. These can switch a burst of volatility on or off."""
    p = process(paths, i, registers)
    record = paths.record[i]
    scratch = paths.scratch[i]
    log_variance.fit_sites(p, record, scratch)
    strength = max(2.0 * rng.random() - 1.0, 0.0)
    for t in range(p.n):
        scratch[log_variance.W, t] *= strength
        scratch[log_variance.B, t] *= strength
    length = int(4.0 * 50.0 ** rng.random())
    log_variance.update_blocks(p, record, scratch, log_variance.first_knot(length, rng), length, rng)


@kernel
def move_own(
    paths: Paths, own: Blocks, i: int, rounds: int, further: int, rate: float, rng: np.random.Generator
) -> float:
    """Move path i and the parameters that only it reads. Returns the acceptance of its blocks."""
    accepted = volatility_sweep.move_path(paths, i, own.registers, rate, rng)
    for turn in range(rounds + further):
        if turn > 0:
            _move_loosely(paths, i, own.registers, rng)
        for b in range(own.size.size):
            if own.paths[b] == i:
                _move_given_path(paths, own, b, i, rng)
                if turn >= rounds:  # The loose move has weakened the sites.
                    log_variance.fit_sites(process(paths, i, own.registers), paths.record[i], paths.scratch[i])
                if turn == 0 or turn >= rounds:
                    joint_lanes.move(paths, own, b, rate, rng)
    for _ in range(END_MOVES):
        log_variance.update_end(process(paths, i, own.registers), paths.record[i], paths.scratch[i], rng)
    return accepted


@kernel
def _move_series(
    panel: Panel,
    paths: Paths,
    own: Blocks,
    rows: Blocks,
    series: Array,
    rounds: int,
    further: int,
    rate: float,
    rng: np.random.Generator,
) -> float:
    """Take each series out in turn, move its loadings and its path, and put it back."""
    accepted = 0.0
    for i in series:
        factor_posterior.take_out(panel, paths, own.registers, i)
        for b in range(rows.size.size):
            if rows.paths[b] == i:
                loadings.move_row(panel, paths, rows, b, i, rate, rng)
        factor_posterior.expose_series(panel, paths, own.registers, i)
        accepted += move_own(paths, own, i, rounds, further, rate, rng)
        factor_posterior.put_in(panel, paths, own.registers, i)
    return accepted


def sweep(
    panel: Panel, paths: Paths, moves: Moves, rebuild: Callable[[], object], rate: float, rng: np.random.Generator
) -> float:
    """Python only orders the compiled moves here, so that a model compiles just those that it uses.

    `rebuild` fills the factors' distribution given every series.
    """
    accepted = integrated(panel, paths, moves, rebuild, rate, rng)
    registers = moves.own.registers
    if panel.step.size and panel.direct[:, 1:].any():  # Otherwise there is one column alone to move.
        loadings.shear_all(panel, paths, registers, moves.program, moves.terms, np.zeros(panel.f.shape), rng)
    if moves.shared.size.size or moves.linked.size.size:
        factor_posterior.expose_given_factors(panel, paths, registers)
    for b in range(moves.shared.size.size):
        volatility_sweep.move_jointly(paths, moves.shared, b, JOINT_MOVES, rate, rng)
    for b in range(moves.linked.size.size):
        correlated_volatility.move_jointly(panel, paths, moves.linked, b, rate, rng)
    return accepted
