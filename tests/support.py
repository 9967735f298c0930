"""Data and short fits that many tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dynzoo as dz

ROOT = Path(__file__).parents[1]
ODD_NAMES = ["<script>alert(1)</script>", "=1+1", "a/b", "$x_$", "日経"]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is third-party data, and is not beside the checkout")
    return path


def shared_table(name):
    return pd.read_csv(shared(f"data/{name}"), index_col=0, parse_dates=True)


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())


def percent_returns(prices):
    returns = 100 * dz.log_returns(prices)
    return returns - returns.mean()


def returns(n=150, m=3, seed=0):
    """Returns with one common factor and changing volatility."""
    rng = np.random.default_rng(seed)
    scale = np.exp(0.4 * np.sin(np.arange(n)[:, None] / 15 + np.arange(m)))
    values = 0.01 * (rng.standard_normal((n, 1)) + scale * rng.standard_normal((n, m)))
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=n, name="date"), list("ABCDEFGHIJKLMNOPQRST")[:m])


def prices(n=150, m=3, seed=0):
    return 100 * np.exp(returns(n, m, seed).cumsum())


def fit(model, draws=60, **keywords):
    defaults = {
        "tune": 60,
        "chains": 2,
        "cores": 1,
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    return dz.sample(model, draws, **defaults | keywords)
