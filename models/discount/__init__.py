"""Discount models, whose likelihood is that of their own filter.

Start with `likelihood.py`. `regressions.py` serves the multiregression model, and `common_state.py` the coupled one.
"""
