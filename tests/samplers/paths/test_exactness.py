"""The four proofs, for the path step."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import LIMIT, dense, graph_joint_distribution_z, posterior_z
from path_graphs import composed, compositions, scale
from scipy.special import gamma
from support import fit, returns

import dynzoo as dz
from dynzoo.models.core.contents import Contents
from dynzoo.posterior.path_storage import Reader
from dynzoo.samplers import PathStep
from dynzoo.samplers.core.mover import Mover

N = 9
SEASON = np.array([[1, 0, 0], [0, -1, -1], [0, 1, 0.0]])
SYSTEMS = {
    "full": ([[0.9, 0.2], [-0.1, 0.7]], [[0.5, 0.2], [0.2, 0.3]]),
    "smooth trend": ([[1, 1], [0, 1]], np.diag([0, 0.2])),
    "fixed slope": ([[1, 1], [0, 1]], np.diag([0.2, 0])),
    "one shock for two": ([[0.8, 1], [0, 0]], [[1, 0.4], [0.4, 0.16]]),
    "fixed season": (SEASON, np.diag([0.3, 0, 0])),
    "drifting season": (SEASON, np.diag([0.3, 0.1, 0])),
    "static": (np.eye(2), np.zeros((2, 2))),
    "by time": (np.cos(np.arange(4 * N)).reshape(N, 2, 2), np.linspace(1, 2, N)[:, None, None] * np.eye(2)),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_gaussian_paths_have_the_mean_covariance_and_likelihood_of_one_dense_gaussian(name):
    G, W = map(np.asarray, SYSTEMS[name])
    rng, p = np.random.default_rng(0), G.shape[-1]
    F, y, m0, C0 = rng.normal(size=(N, 1, p)), rng.normal(size=(N, 1)), rng.normal(size=p), np.eye(p) + 0.3
    y[[0, 4]] = np.nan
    with pm.Model(coords={"time": range(N)}) as model, pytest.warns(UserWarning, match="missing values"):
        x = dz.paths.states("x", G, W, m0, C0)
        pm.Normal("y", (x * F[:, 0]).sum(axis=1), 0.7, observed=y[:, 0])
    mean, covariance, likelihood = dense(y, F, G, [[0.49]], W, m0, C0)
    posterior, point = PathStep(model=model).posterior, model.initial_point()
    read = Reader(Contents(model), [x], point)

    def path(z):
        density = posterior.log_density(np.zeros(0), z)
        return read(point | posterior.point())["x"].ravel(), density

    centre, density = path(np.zeros(posterior.size))
    root = np.array([path(z)[0] - centre for z in np.eye(posterior.size)])
    np.testing.assert_allclose(centre, mean.ravel(), atol=1e-8)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-8)
    free = [
        np.concatenate([v.ravel() for v in (path(z), posterior.point())[1].values()])
        for z in [0 * root[:, 0], *np.eye(posterior.size)]
    ]
    jacobian = (
        np.linalg.slogdet(free[1:] - free[0])[1] - np.log(posterior.levels[0].skyline.root).sum()
    )  # Of singular states' coordinates.
    assert density + jacobian + posterior.size * np.log(2 * np.pi) / 2 == pytest.approx(likelihood)


@pytest.mark.parametrize(("signal", "likelihood"), compositions(20, seed=0))
def test_the_density_is_pymcs_own_and_the_gradient_is_its_slope(signal, likelihood):
    model, rng = composed(signal, likelihood), np.random.default_rng(0)
    step, logp = PathStep(model=model), model.compile_logp()
    posterior, mover = step.posterior, step.mover
    gaps = []
    for _ in range(3):
        point = {name: value + rng.normal(0, 0.3, value.shape) for name, value in model.initial_point().items()}
        mover.place(posterior.position_of(point))
        for name, value in posterior.point().items():
            np.testing.assert_allclose(value, point[name], atol=1e-7)
        jacobian = sum(np.log(level.skyline.root).sum() for level in posterior.levels)
        gaps.append(mover.density - jacobian - logp(point))
    np.testing.assert_allclose(gaps, 0, atol=1e-6)
    way, scratch = 1e-6 * rng.normal(size=posterior.size), np.zeros(posterior.size)
    change = mover._evaluate(mover.position + way, scratch) - mover._evaluate(mover.position - way, scratch)
    assert change / 2e-6 == pytest.approx(mover.gradient @ way / 1e-6, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("signal", "likelihood"), compositions(10, seed=1))
def test_the_step_keeps_the_joint_distribution(signal, likelihood, draws):
    assert graph_joint_distribution_z(composed(signal, likelihood, n=4), 2 * draws) < LIMIT


@pytest.mark.parametrize(
    ("signal", "likelihood"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (i >= 3)) for i, pair in enumerate(compositions(20, seed=2))],
)
def test_it_agrees_with_nuts_on_random_compositions(signal, likelihood, compiled):
    model = composed(signal, likelihood)
    ours = fit(model, 2000, tune=400)
    nuts = fit(model, 700, tune=300, method="nuts", target_accept=0.9, random_seed=2)
    assert "tree_depth" not in ours.sample_stats
    assert posterior_z(ours, nuts, [v.name for v in model.free_RVs]) < LIMIT


def gappy(y):
    return y.mask(np.arange(len(y)) % 11 == 3)


Y = 100 * returns(40, 3)
PARTS = dz.components.level() + dz.components.seasonal(4) + dz.components.regression(np.sin(np.arange(40)))
BUILT = {
    "isv": lambda: dz.isv(gappy(Y["A"]), leverage=True, mean=None),
    "panel": lambda: dz.isv(Y, errors="t", phi=0.8, sigma=scale("sigma")),
    "mixing": lambda: dz.isv(Y["A"][:15], errors="t", nu=6.0, leverage=True, phi=0.8),
    "dlm": lambda: dz.dlm(gappy(Y["A"].cumsum()), PARTS),
    "levels": lambda: dz.locally_constant(Y[["A", "B"]].cumsum().mask(Y[["A", "B"]] > 2)),
    "dlm_isv": lambda: dz.dlm_isv(Y["A"].cumsum() + Y["B"]),
}


@pytest.mark.parametrize("name", BUILT)
def test_it_agrees_with_the_tuned_steps_on_their_own_graphs(name):
    with pm.Model() as model:
        BUILT[name]()
    tuned, general = (fit(model, 1500, tune=400, method=method) for method in ("default", "paths"))
    assert posterior_z(tuned, general, [v.name for v in model.free_RVs if v.name != "innovations"]) < LIMIT


def test_it_agrees_with_importance_sampling_where_pytensor_evaluates_an_operation():
    """The tape has no Bessel function, nor any way to interpolate."""
    knots, angles = np.linspace(-6, 6, 7), np.array([0.3, -0.2, 1.0, 0.1])
    with pm.Model(coords={"time": range(4)}) as model:
        x = dz.paths.random_walk("x", 0.5, start_sigma=0.7)
        pm.VonMises("y", 0, pt.exp(x), observed=angles)
        pm.Potential("bent", pt.interp(x, knots, np.sin(knots)))
    ours = fit(model, 1000, tune=200).posterior["x"]
    prior = pm.draw(x, 20000, random_seed=0)
    kappa = np.exp(prior)
    weights = np.exp((kappa * np.cos(angles) - np.log(np.i0(kappa)) + np.interp(prior, knots, np.sin(knots))).sum(1))
    np.testing.assert_allclose(ours.mean(("chain", "draw")), weights @ prior / weights.sum(), atol=0.06)


def test_a_second_try_after_a_divergence_keeps_the_posterior():
    class Walls:
        """Two numbers whose density is exp(-x**6)."""

        size = 2

        def log_density(self, theta, position):
            return -(position**6).sum()

        def gradient(self, position, by_noise):
            by_noise[:] = -6 * position**5
            return np.zeros(0)

    mover, rng = Mover(Walls(), np.zeros(0), np.zeros((0, 0)), None), np.random.default_rng(0)
    mover.stride.step, mover.stride.longest = 0.9, 2.4
    mover.place(np.zeros(2))
    squares, second_tries = [], 0
    for _ in range(8000):
        with np.errstate(all="ignore"):
            chance, is_accepted = mover.move(0.0, rng)
        second_tries += is_accepted and chance == 0
        squares.append(np.mean(mover.position**2))
    assert second_tries > 800
    assert np.mean(squares) == pytest.approx(gamma(1 / 2) / gamma(1 / 6), abs=0.012)
