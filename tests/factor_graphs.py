"""Small factor models with informative priors, for the proofs of their samplers."""

import numpy as np
import pymc as pm
from support import returns

import dynzoo as dz

TWO_FACTORS = ("free", "shrunk", "dynamic_factor", "dynamic_factor with a mean")


def small(kind):
    m = 1 if kind == "dlm_isv of one" else 2 if kind.startswith("dlm_isv") else 5 if kind in TWO_FACTORS else 3
    y = 100 * returns(6, m)
    y.iloc[2] = y.iloc[0, 0] = np.nan
    with pm.Model() as model:
        each = {} if kind == "shared" or m == 1 else {"shape": m}
        own = {
            "mu": pm.Normal("mu", 0, 0.7, **each),
            "sigma": pm.Gamma("sigma", 6, 15, **each),
            "phi": 0.6 if m == 5 else None,
        }
        linear = {"m0": 0, "C0": 1, "W": pm.InverseGamma("steps", 5, 2) if kind.startswith("dlm") else None}
        if kind == "dlm_fsv with a full W":
            linear["W"] = linear["W"] * (np.eye(3) + 0.5) / 1.5
        elif kind == "dlm_isv with a start":
            linear |= {"W": linear["W"] * pm.Gamma("shares", 8, 8, shape=2), "m0": pm.Normal("m0", shape=2)}
        if kind == "free":
            dz.fsv(y, 2, loadings=pm.Normal("free", 0.3, 0.8, shape=9), factor_sigma=0.4, **own)
        elif kind == "shrunk":
            loadings = pm.StudentT("free", nu=5, mu=0.3, sigma=0.6, shape=9)
            dz.fsv(y, 2, loadings=loadings, factor_sigma=pm.Gamma("factor_sigma", 6, 15, shape=2), **own)
        elif kind == "unit":
            dz.fsv(
                y,
                unit_diagonal=True,
                factor_mu=pm.Normal("factor_mu", 0, 0.7, shape=1),
                mean=pm.Normal("mean", shape=3),
                loadings=pm.Normal("free", shape=2),
                factor_sigma=pm.Gamma("factor_sigma", 6, 15, shape=1),
                **own,
            )
        elif kind == "shared":
            dz.fsv(
                y, loadings=pm.Gamma("scale", 8, 8) * pm.Gamma("free", 3, 4, shape=3), factor_sigma=own["sigma"], **own
            )
        elif kind.startswith("dynamic_factor"):
            U = dz.inverse_wishart("U", 8, [[1, 0.7], [0.7, 1]])
            dz.dynamic_factor(
                y,
                2,
                loadings=pm.Normal("free", 0, 0.7, shape=7),
                mean=pm.Normal("mean", 0, 0.5, shape=5) if "mean" in kind else 0.0,
                factor_mu=pm.Normal("factor_mu", 0, 0.5, shape=2),
                U=U,
                **own,
            )
        elif kind in ("dlm_fsv", "dlm_fsv with a full W"):
            dz.dlm_fsv(y, loadings=pm.Normal("free", 0.3, 0.7, shape=3), factor_sigma=0.4, **own, **linear)
        else:
            dz.dlm_isv(y, **own, **linear)
    return model
