"""What this machine can do at best, by BLAS on every core."""

import timeit

import numpy as np


def _median_seconds(work, repeat):
    return float(np.median(timeit.repeat(work, number=1, repeat=repeat)))


def passes(matrix, count):
    """The time to read a float64 matrix `count` times."""
    vector = np.ones(matrix.shape[1])
    return count * _median_seconds(lambda: matrix @ vector, 51)


def products(operations):
    """The time for so many floating-point operations, at the rate of a large matrix product."""
    matrix = np.ones((1500, 1500))
    return operations * _median_seconds(lambda: matrix @ matrix, 5) / (2 * len(matrix) ** 3)
