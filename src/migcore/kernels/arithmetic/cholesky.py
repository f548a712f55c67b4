"""Solving a small system of normal equations."""

import math

from migcore.kernels.options import Floats, inline_kernel


@inline_kernel
def solve_in_place(matrix: Floats, size: int, vector: Floats) -> None:
    """Replace `vector` by the solution, and the lower triangle of `matrix` by its Cholesky factor.

    Only the first `size` rows take part. An unknown that depends on earlier ones is given 0.
    """
    for i in range(size):
        for k in range(i):
            rest = matrix[i, k]
            for j in range(k):
                rest -= matrix[i, j] * matrix[k, j]
            matrix[i, k] = rest * matrix[k, k]
        pivot = matrix[i, i]
        rest = vector[i]
        for j in range(i):
            pivot -= matrix[i, j] ** 2
            rest -= matrix[i, j] * vector[j]
        matrix[i, i] = 1 / math.sqrt(pivot) if pivot > 0 else 0.0  # The diagonal is kept inverted.
        vector[i] = rest * matrix[i, i]
    for i in range(size - 1, -1, -1):
        rest = vector[i]
        for k in range(i + 1, size):
            rest -= matrix[k, i] * vector[k]
        vector[i] = rest * matrix[i, i]
