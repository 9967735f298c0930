"""What every sweep needs to move parameters: their prior, and proposals.

`autodiff.py` runs a prior that was compiled from the PyMC graph. `metropolis.py` proposes and accepts.
"""
