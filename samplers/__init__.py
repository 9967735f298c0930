"""Step methods for `pm.sample(step=...)`. Importing this package offers the default ones to `pm.sample`."""

from . import assign as _assign  # noqa: F401
from .classic import (
    ApproximateMixtureStep,
    ApproximateSimpsonStep,
    CorrectedMixtureStep,
    InnovationStep,
    RandomScanStep,
    SimpsonStep,
    SingleSiteStep,
    StridedStep,
)
from .combined import CombinedStep
from .cscdlm import CSCDLMStep
from .factors import FactorStep
from .gibbs import GibbsStep
from .linear import LinearStep
from .mdm import MDMStep
from .nuts import NonCentredNUTS
from .volatility import VolatilityStep

__all__ = [
    "ApproximateMixtureStep",
    "ApproximateSimpsonStep",
    "CSCDLMStep",
    "CombinedStep",
    "CorrectedMixtureStep",
    "FactorStep",
    "GibbsStep",
    "InnovationStep",
    "LinearStep",
    "MDMStep",
    "NonCentredNUTS",
    "RandomScanStep",
    "SimpsonStep",
    "SingleSiteStep",
    "StridedStep",
    "VolatilityStep",
]
