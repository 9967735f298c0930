"""One log-variance path at a time.

Start with `log_variance.py` for the density and its Gaussian stand-in, then `sweep.py` for the default sampler.
`published.py` has the papers' samplers, and `student_t.py` the mixing variables of t errors with leverage.
"""
