"""Whether a model suits its data.

Start with `verdict.py`. `statistics.py` has the tests of one-step forecasts, and `priors.py` sets each posterior beside
its prior.
"""
