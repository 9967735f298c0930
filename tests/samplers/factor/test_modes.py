"""Finding a factor model's heaviest mode, moving between orders of its factors, and saying what is left."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import fit

import dynzoo as dz
from dynzoo.kernels.volatility.log_variance import H
from dynzoo.samplers.factor import starts
from dynzoo.samplers.factor.evidence import log_evidence
from dynzoo.samplers.factor.twins import stretches
from dynzoo.samplers.factor.twins.mode_search import Survey, bounded_odds

pytestmark = pytest.mark.xdist_group("factors")


def panel(n, patterns, scales, seed=0):
    """A market, and a factor for each pattern. `scales` is (time, pattern)."""
    rng = np.random.default_rng(seed)
    m = len(patterns[0])
    y = rng.normal(size=(n, 1)) + scales * rng.normal(size=scales.shape) @ patterns + 0.5 * rng.normal(size=(n, m))
    return pd.DataFrame(y / 100, columns=list("ABCDEFGHIJ")[:m])


def test_the_evidence_is_the_likelihood_with_the_paths_integrated_out():
    y = panel(12, np.zeros((1, 3)), np.zeros((12, 1)))
    loadings = np.full((3, 1), 0.01)
    model = dz.fsv(y, loadings=loadings, mu=-10.0, phi=0.6, sigma=0.4, factor_phi=0.6, factor_sigma=0.4)
    step, point, found = dz.samplers.FactorStep(model=model, rng=1), model.initial_point(), []
    for _ in range(200):
        point = step.step(point)[0]
        found.append(log_evidence(step.panel, step.paths, step.parameters.registers))

    lags = np.abs(np.subtract.outer(range(12), range(12)))
    h = np.random.default_rng(0).multivariate_normal(np.zeros(12), 0.25 * 0.6**lags, (40_000, 4)).swapaxes(1, 2)
    covariances = 1e-4 * np.exp(h[..., 3:, None]) + np.exp(h[..., :3, None] - 10) * np.eye(3)
    squares = (y.to_numpy() * np.linalg.solve(covariances, y.to_numpy()[..., None])[..., 0]).sum(axis=2)
    likelihoods = -(np.linalg.slogdet(covariances)[1] + squares).sum(axis=1) / 2
    assert np.mean(found[50:]) == pytest.approx(np.logaddexp.reduce(likelihoods) - np.log(40_000), abs=0.3)


def test_chains_move_between_orders_of_factors_on_which_the_first_series_do_not_load():
    patterns = np.array([[0, 0, 0, 1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 0, 1, 1, 1]])
    scales = np.exp(np.column_stack([np.sin(np.arange(90) / 6), np.cos(np.arange(90) / 11)]))
    loadings = fit(dz.fsv(panel(90, patterns, scales), 3), 400, tune=100, chains=1).posterior["loadings"].values[0]
    second_has_the_first_pattern = np.abs(loadings[:, 3:6, 1]).sum(axis=1) > np.abs(loadings[:, 3:6, 2]).sum(axis=1)
    assert 0.1 < second_has_the_first_pattern.mean() < 0.9
    assert np.diff(second_has_the_first_pattern).sum() > 10


def test_every_chain_finds_a_factor_that_a_static_analysis_passes_over():
    """The second pattern has the smaller variance once wild days are clipped, but far more evidence."""
    patterns = np.array([[0, 0.5, 0.5, -0.5, -0.5, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1, 1, -1, -1]])
    scales = np.column_stack([np.full(400, 0.9), np.where(np.arange(400) % 100 < 3, 12.0, 0.02)])
    loadings = fit(dz.fsv(panel(400, patterns, scales), 2), 20, tune=80, chains=3).posterior["loadings"]
    second = np.abs(loadings.values[..., 1]).mean(axis=1)
    assert (second[:, 5:].min(axis=1) > 3 * second[:, 1:5].max(axis=1)).all()


def test_chains_in_their_own_processes_try_the_same_starts():
    model = dz.fsv(panel(100, np.array([[0, 0, 1, 1, 0, 0]]), np.ones((100, 1))), 2)
    serial, parallel = (fit(model, 5, tune=65, chains=2, cores=cores).posterior["loadings"] for cores in (1, 2))
    np.testing.assert_array_equal(serial, parallel)


class Climber:
    """Its evidence rises in a line from `first`, by `gain` a draw, up to `top`."""

    def __init__(self, first, gain, top):
        self.value, self.gain, self.top = first, gain, top

    def step(self, point):
        self.value = min(self.value + self.gain, self.top)
        return point, []

    def scout(self, factors):
        return starts.Scout(self, {}, lambda: self.value, lambda: np.eye(4)[factors], 0.0)


def test_a_mode_that_settles_slowly_is_not_crowded_out_by_a_common_one():
    common = [Climber(i, 0, 50).scout([0, 1] if i % 2 else [1, 0]) for i in range(20)]
    slow = Climber(-60, 1, 100).scout([0, 2])
    assert starts.race([*common, slow]) is slow


def test_a_race_ends_once_all_its_scouts_are_in_one_mode():
    scouts = [Climber(i, 1, 1000).scout([0, 1]) for i in range(3)]
    assert starts.race(scouts).step.value == 2 + starts.HEATS[0][0]


def test_an_era_starts_a_factor_on_the_series_that_moved_together_then():
    patterns = np.array([[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])
    day = np.arange(500)
    y = panel(500, patterns, 4.0 * np.column_stack([day < 100, day >= 400])).to_numpy()
    early, late = (np.abs(starts.era_analysis(which, 5, y, 2, None)[:, -1]) for which in (0, 4))
    assert early[:3].min() > 2 * early[3:].max()
    assert late[3:].min() > 2 * late[:3].max()


@pytest.mark.parametrize(
    ("outward", "homeward", "expected"),
    [([-190.0], [-1600.0], -120.0), ([-75.0, -np.inf], [20.0], -75.0), ([-np.inf], [np.nan, 130.0], -130.0)],
)
def test_jumps_that_fail_both_ways_only_bound_the_odds(outward, homeward, expected):
    assert bounded_odds(-120.0, np.array(outward), np.array(homeward)) == expected


@pytest.mark.filterwarnings("ignore:0 repeats 1")
def test_a_chain_leaves_a_stretch_in_which_a_factor_has_let_go_of_a_peg():
    """In that stretch the two pegged series start with large errors of their own, and neither can fall alone."""
    rng = np.random.default_rng(0)
    sizes = np.array([0.001, 0.001, 0.2, 0.2, 0.2, 0.2])
    y = rng.normal(size=(300, 1)) + sizes * rng.normal(size=(300, 6))
    y[100:140, 2:] += 0.7 * rng.normal(size=(40, 1))
    model = dz.fsv(y, loadings=np.ones((6, 1)), mu=2 * np.log(sizes), phi=0.99, sigma=0.6, factor_sigma=0.1)
    step, point = dz.samplers.FactorStep(model=model, rng=1), model.initial_point()
    point["h"] = np.tile(2 * np.log(sizes), (300, 1))
    point["h"][:, :2] += np.interp(np.arange(300), [70, 100, 140, 170], [0, 13, 13, 0])[:, None]
    for _ in range(50):
        point = step.step(point)[0]
    pegs = step.paths.record[:2, H, 100:140]
    assert pegs.mean() > -6
    survey = Survey(step.panel, step.paths, step.parameters, step.moves.own, lambda: step.sweep(point, True), step.rng)
    stretches.mend(survey, 0.5)
    assert pegs.mean() < -11


def test_only_a_stretch_that_differs_and_has_more_evidence_is_taken():
    present = stretches.Version(np.zeros(400), np.zeros((2, 400)))
    fresh = stretches.Version(np.where(np.arange(400) < 200, 0.1, -0.1), np.zeros((2, 400)))
    fresh.log_variances[0, 50:60] = fresh.log_variances[1, 300:310] = 5.0
    assert stretches.better_stretches(fresh, present) == [slice(50 - stretches.MARGIN, 60 + stretches.MARGIN)]


def verdict(*chains):
    """Each chain keeps to its own (series, factor) loadings."""
    rng = np.random.default_rng(0)
    loadings = np.array(chains, float)[:, None] + rng.normal(0, 0.02, (len(chains), 500, *np.shape(chains[0])))
    posterior = {
        "loadings": (("chain", "draw", "series", "factor"), loadings),
        "h_last": (("chain", "draw", "series"), rng.normal(0, 0.1, loadings.shape[:3])),
        "factor_h_last": (("chain", "draw", "factor"), rng.normal(0, 0.1, loadings[:, :, 0].shape)),
    }
    return dz.diagnose(xr.Dataset(posterior, {"series": list("ABCDEF"), "factor": [1, 2]})).verdict


def test_the_verdict_tells_covariances_from_loadings_and_says_how_modes_differ():
    first, second, third = np.kron(np.eye(3), [2, 1])
    swapped = verdict(np.column_stack([first, second]), np.column_stack([second, first]))
    assert "But the last day's covariances have" in swapped
    assert "same factors, in another order" in swapped
    assert "times as many draws" not in swapped

    rivals = verdict(np.column_stack([first, second]), np.column_stack([first, third]))
    assert "do not yet rely on forecasts" in rivals
    assert "factor 2 moves C and D most in chain 0, but E and F in chain 1" in rivals
    assert "fewer would not do" in rivals
    assert "one fewer may do" in verdict(*(np.column_stack([first, np.eye(6)[i]]) for i in (3, 5)))
