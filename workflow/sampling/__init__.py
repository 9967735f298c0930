"""Running MCMC. Start with `mcmc.py`; `batch.py` fits many series, and `comparison.py` races samplers."""

from dynzoo.sampling.mcmc import sample

__all__ = ["sample"]
