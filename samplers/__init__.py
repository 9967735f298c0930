"""Ways to explore a posterior. Importing this package offers our steps to `pm.sample`."""

from . import assign as _assign  # noqa: F401
from .volatility import VolatilityStep

__all__ = ["VolatilityStep"]
