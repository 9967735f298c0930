"""Least squares on small matrices, for the approximate factor filter."""

import math

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.kernels.compiling.jit import allocating, allocating_inner


@allocating_inner
def cholesky(matrix: Array) -> Array:
    k = len(matrix)
    root = np.zeros((k, k))
    for j in range(k):
        for i in range(j + 1):
            rest = matrix[j, i]
            for earlier in range(i):
                rest -= root[j, earlier] * root[i, earlier]
            root[j, i] = math.sqrt(max(rest, 1e-14 * matrix[j, j])) if i == j else rest / root[i, i]
    return root


@allocating_inner
def solve(root: Array, b: Array) -> Array:
    """The x for which root @ root.T @ x = b."""
    x = b.copy()
    for j in range(len(x)):
        for i in range(j):
            x[j] -= root[j, i] * x[i]
        x[j] /= root[j, j]
    for j in range(len(x) - 1, -1, -1):
        x[j] /= root[j, j]
        for i in range(j):
            x[i] -= root[j, i] * x[j]
    return x


@allocating
def last_on_the_rest(gram: Array, ridge: float) -> Array:
    """The coefficients of a regression, from its sums of products. The diagonal is raised by the share `ridge`."""
    k = len(gram) - 1
    rest = gram[:k, :k].copy()
    for j in range(k):
        rest[j, j] += ridge * rest[j, j] + 1e-300
    return solve(cholesky(rest), gram[k, :k].copy())


@allocating_inner
def weighted_gram(design: Array, weights: Array) -> Array:
    scaled = np.empty_like(design)
    for i in range(len(design)):
        for j in range(design.shape[1]):
            scaled[i, j] = weights[i] * design[i, j]
    return design.T @ scaled
