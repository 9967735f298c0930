"""Whether the chains have converged.

`convergence.py` gives the verdict of `dz.diagnose`. This package exports the three tests of R's CODA that ArviZ lacks.
"""

from dynzoo.diagnostics.coda import geweke, heidelberger_welch, raftery_lewis

__all__ = ["geweke", "heidelberger_welch", "raftery_lewis"]
