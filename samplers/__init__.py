"""Ways to explore a posterior. Importing this package offers our steps to `pm.sample`."""

from . import assign as _assign  # noqa: F401
from .gibbs import GibbsStep
from .linear import LinearStep
from .volatility import VolatilityStep

__all__ = ["GibbsStep", "LinearStep", "VolatilityStep"]
