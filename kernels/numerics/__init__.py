"""Arithmetic that the other kernels share: small matrices, tridiagonal systems, and exp and log that vectorise.

Start with `tridiagonal.py`, which is forward filtering backward sampling for one scalar path.
"""
