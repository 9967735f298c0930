"""Arithmetic that the other kernels share: sums, small matrices, tridiagonal systems and normal variables.

Start with `tridiagonal.py`, which is forward filtering backward sampling for one scalar path.
"""
