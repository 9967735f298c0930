"""Numba recursions: arrays and a generator in, arrays out. Nothing here knows of PyMC or pandas."""
