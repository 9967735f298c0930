"""Log-variance paths, and the factor structure that joins them.

Start with `log_variance.py`, then `factors.py`. `with_states.py` puts them on a linear model's errors, and
`heavy_factors.py` adds heavy tails, leverage, a shared volatility and observed factors.
"""
