"""Multiplying many vectors by one matrix, again and again."""

from typing import Any

import numpy as np

from migcore._arrays.checks import floats
from migcore.kernels.cohorts.products import sparse_product
from migcore.kernels.cohorts.steps import SPARSE_VECTORS
from migcore.kernels.options import Floats

SPARSE_BELOW = 0.1
"""The share of cells that are not 0 below which the sparse product is quicker than BLAS's."""


class OtherZones:
    """It stands for a matrix of any size with 0 on its diagonal and 1 elsewhere."""


class Multiplier:
    """``out = vectors @ matrix``, for a square sparse matrix. Nothing is allocated."""

    def __init__(self, matrix: Any) -> None:
        columns = matrix.tocsc()
        self.columns = floats(columns.data), columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
        self.panel = np.zeros((matrix.shape[0] + 1, SPARSE_VECTORS))

    def __call__(self, vectors: Floats, out: Floats) -> None:
        sparse_product(vectors, *self.columns, self.panel, out)
