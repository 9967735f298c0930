import numpy as np
import pytest
from oracles import LIMIT

from dynzoo.samplers.core.mover import Mover
from dynzoo.samplers.core.trajectory import Phase, Try, transition


class Funnel:
    """theta is standard normal, and z is normal with precision exp(2 theta). So it stiffens as theta grows."""

    size = 2

    def log_density(self, theta, position):
        self.theta = theta[0]
        return self.theta - (self.theta**2 + position[1] ** 2 * np.exp(2 * self.theta)) / 2

    def gradient(self, position, by_noise):
        by_noise[1] = -position[1] * np.exp(2 * self.theta)
        return np.array([1 - self.theta + position[1] * by_noise[1]])


def moved(finer, count, moves):
    """Exact draws, before and after some moves, as two standard normals. Also which of them moved at all."""
    rng = np.random.default_rng(1)
    mover = Mover(Funnel(), np.zeros(1), np.eye(1), None)
    mover.stride.step, mover.tries = 1.0, [Try(parts, 0.1) for parts in (1, *finer)]
    before, after = rng.standard_normal((count, 2)), []
    for theta, standard in before:
        mover.place(np.array([theta, standard * np.exp(-theta)]))
        for _ in range(moves):
            mover.move(0.0, rng)
        after.append(mover.position * [1, np.exp(mover.position[0])])
    return before, np.array(after), ~np.isclose(before, after).all(axis=1)


def test_finer_tries_free_a_stiff_place_and_keep_the_distribution():
    before, after, has_moved = moved(finer=(2, 4, 8), count=4000, moves=4)
    changes = np.hstack([after - before, after**2 - before**2])
    assert (np.abs(changes.mean(axis=0)) < LIMIT * changes.std(axis=0) / np.sqrt(len(changes))).all()
    assert has_moved[before[:, 0] > 1].mean() > 0.8

    before, _, has_moved = moved(finer=(), count=1000, moves=4)
    assert has_moved[before[:, 0] > 1].mean() < 0.4


@pytest.mark.parametrize(("needed_back", "is_accepted"), [(1, False), (2, False), (4, True)])
def test_a_finer_try_counts_only_if_the_way_back_would_come_to_it_too(needed_back, is_accepted):
    def follow(start, step, steps, largest_error):
        needed = 4 if start.momentum > 0 else needed_back
        return start, 0.0 if steps >= needed else -np.inf

    outcome = transition(follow, Phase(0.0, 1.0, 0.0, 0.0), 1.0, 1, [Try(1), Try(2), Try(4)], np.random.default_rng(0))
    assert (outcome.end is not None) == is_accepted
    assert not outcome.diverged
