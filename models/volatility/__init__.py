"""Log-variance paths, and the factor structure that joins them.

Start with `log_variance.py`, then `factors.py`. `with_states.py` puts them on a linear model's errors.
"""
