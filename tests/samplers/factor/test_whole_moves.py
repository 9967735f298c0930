import numpy as np
import pytest
from factor_graphs import small
from oracles import LIMIT, joint_distribution_z
from support import returns

import dynzoo as dz
from dynzoo.kernels.factor import factor_posterior
from dynzoo.samplers.factor.default import FactorStep
from dynzoo.samplers.factor.whole_moves import WholeMoves

pytestmark = pytest.mark.xdist_group("factors")


@pytest.fixture
def made(monkeypatch):
    """The whole moves of each step that is made."""
    found, make = [], WholeMoves.__init__
    monkeypatch.setattr(WholeMoves, "__init__", lambda self, *given: (make(self, *given), found.append(self))[0])
    return found


def test_whole_moves_alone_keep_the_joint_distribution(made, draws, monkeypatch):
    """After tuning the sweep only draws the factors, which the whole moves integrate out."""
    sweep = FactorStep.sweep

    def whole_moves_alone(self, point, first):
        if self.tune:
            return sweep(self, point, first)
        self.whole.move(0.0, self.rng)
        factor_posterior.rebuild(self.panel, self.paths, self.parameters.registers, -1, False)
        factor_posterior.draw_factors(self.panel, self.rng)
        return 1.0

    monkeypatch.setattr(FactorStep, "sweep", whole_moves_alone)
    assert joint_distribution_z(small("dynamic_factor with a mean"), draws=draws) < LIMIT
    assert made[-1].count > 0


def test_the_slopes_are_those_of_the_density(made):
    y = returns(50, 5)
    y.iloc[3, 1] = y.iloc[7] = np.nan
    dz.sample(dz.dynamic_factor(y, 2), 5, tune=20, chains=1, random_seed=1, progressbar=False)
    posterior, rng = made[-1].posterior, np.random.default_rng(0)
    position, count = posterior.read(rng), posterior.entries.size

    def density(at):
        return posterior.log_density(at[:count], at)

    density(position)
    slopes = np.zeros(position.size)
    slopes[:count] = posterior.gradient(position, slopes)
    for direction in 1e-7 * np.vstack([np.eye(count, position.size), rng.standard_normal((5, position.size))]):
        change = (density(position + direction) - density(position - direction)) / 2
        assert change == pytest.approx(slopes @ direction, rel=1e-4, abs=1e-11)
