"""What all step methods share.

Start with `step.py`. `parameters.py` and `prior_compiler.py` carry the graph's priors to the kernels, `proposals.py`
tunes proposals, and `parallel.py` runs tasks on any executor.
"""
