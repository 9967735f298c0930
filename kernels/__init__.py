"""Compiled recursions on plain arrays. Nothing here knows of PyMC or pandas.

`jit` says how every kernel is compiled. `numerics` and `mcmc` are general tools, and each other folder serves the
family of models of that name. Start with `linear/kalman.py` or `volatility/log_variance.py`.
"""
