"""A zoo of Bayesian dynamic models for PyMC, with exact tuned samplers."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that the command line answers without importing PyMC.
_HOMES = {
    "datasets": ["load_dataset"],
    "diagnosis": ["diagnose"],
    "forecasting": ["correlation", "covariance", "forecast", "variance_shares"],
    "models.dlm": ["dlm", "locally_constant", "locally_linear"],
    "models.gaussian_ops": ["kalman_log_likelihood"],
    "models.priors": ["inverse_wishart"],
    "samplers.em": ["em"],
    "samplers.filtering": ["kalman_filter"],
    "models.factors": ["dynamic_factor", "fsv"],
    "models.combined": ["dlm_fsv", "dlm_isv"],
    "samplers.particles": ["particle_filter"],
    "samplers.discounting": ["variance_discounting"],
    "models.mdm": ["mdm"],
    "samplers.mdm_filter": ["mdm_filter"],
    "samplers.mdm_average": ["mdm_average"],
    "samplers.mdm_search": ["mdm_search"],
    "models.cscdlm": ["cscdlm"],
    "samplers.cscdlm_filter": ["cscdlm_filter"],
    "backtesting": ["backtest"],
    "many": ["fit_many"],
    "models.isv": ["isv"],
    "risk": ["expected_shortfall", "predictive_density", "value_at_risk"],
    "prices": ["log_returns"],
    "files.reading": ["read_prices"],
    "report": ["write_report"],
    "files.storage": ["load", "save"],
    "comparison": ["compare_samplers"],
    "sampling": ["sample"],
}
_MODULES = {
    "components": "models.components",
    "exceptions": "kernels.exceptions",
    **{name: name for name in ("diagnostics", "electricity", "plots", "portfolio", "samplers")},
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{_MODULES[name]}", __name__)
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOME_OF[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
