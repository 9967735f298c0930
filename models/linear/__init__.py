"""The states of linear Gaussian models, and their priors.

Start with `states.py`. `system_matrices.py` and `components.py` turn what the user gave into F, G and W.
"""
