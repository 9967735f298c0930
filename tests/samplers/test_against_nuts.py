"""Each default step against NUTS on one small graph, with PyTensor in the mode that users have."""

import numpy as np
import pymc as pm
import pytest
from oracles import LIMIT, posterior_z
from support import fit, returns

import dynzoo as dz

Y = 100 * returns(6, 3)
PATH = {"phi": 0.5, "sigma": 0.7}
FACTOR = {"factor_phi": 0.5, "factor_sigma": 0.5}


def volatility():
    dz.isv(Y["A"].mask(Y["A"].abs() < 0.5, 0.0), mu=pm.Normal("mu"), zeros="rounded", tick=1.0, **PATH)


def linear():
    dz.locally_constant(Y["A"], V=pm.Gamma("V", 8, 8), W=pm.Gamma("W", 8, 8), m0=0, C0=1)


def factor():
    dz.fsv(Y, loadings=pm.Gamma("free", 6, 8, shape=3), mu=pm.Normal("mu", 0, 0.5), **PATH, **FACTOR)


def combined():
    dz.dlm_isv(Y["A"], W=pm.Gamma("W", 8, 8), mu=pm.Normal("mu", 0, 0.5), m0=0, C0=1, **PATH)


def multiregression():
    dz.mdm(Y[["A", "B"]], {"A": ["B"]}, delta=pm.Beta("delta", 8, 3), beta=0.9, C0=0.5, s0=1.0)


def common_state():
    dz.cscdlm(Y, np.ones((6, 3, 1)), V=pm.InverseGamma("V", 4, 3), delta=0.8, C0=0.5)


@pytest.mark.parametrize(
    "build",
    [
        volatility,
        linear,
        multiregression,
        common_state,
        *(pytest.param(each, marks=pytest.mark.xdist_group("factors")) for each in (factor, combined)),
    ],
)
def test_the_default_step_agrees_with_nuts(build, compiled):
    with pm.Model() as model:
        build()
    ours = fit(model, 1000, tune=200)
    nuts = fit(model, 400, tune=200, method="nuts", random_seed=2)
    assert "path_acceptance" in ours.sample_stats
    assert "path_acceptance" not in nuts.sample_stats
    assert posterior_z(ours, nuts, [v.name for v in model.free_RVs]) < LIMIT
