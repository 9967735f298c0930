"""Steps for dynamic linear models.

Start with `default.py`; `gibbs.py` is Simpson's sampler, and `em.py` finds a mode.
"""
