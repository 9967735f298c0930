"""What all step methods share.

Start with `step.py`. `parameters.py` carries the graph's priors to the kernels, and
`proposals.py` tunes proposals. `metric.py` and `trajectory.py` tune and test Hamiltonian moves, and
`mover.py` makes those of parameters and white noise together.
"""
