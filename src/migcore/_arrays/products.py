"""Multiplying many vectors by one matrix, again and again."""

from typing import Any

import numpy as np

from migcore._arrays.checks import is_sparse
from migcore.kernels.cohorts.products import SPARSE_VECTORS, sparse_product
from migcore.kernels.options import Floats

SPARSE_BELOW = 0.1
"""The share of cells that are not 0 below which the sparse product is quicker than BLAS's."""


class OtherZones:
    """A matrix of any size with 0 on its diagonal and 1 elsewhere, which takes no room."""

    __array_ufunc__ = None  # So that NumPy leaves ``vectors @ matrix`` to this class.

    @property
    def T(self) -> "OtherZones":  # noqa: N802
        return self

    def __rmatmul__(self, vectors: Floats) -> Floats:
        """The sums before each zone and after it. The total less its own would lose a small zone beside a large one."""
        sums = np.zeros_like(vectors)
        np.cumsum(vectors[..., :-1], axis=-1, out=sums[..., 1:])
        sums[..., :-1] += np.cumsum(vectors[..., :0:-1], axis=-1)[..., ::-1]
        return sums


class Multiplier:
    """``out = vectors @ matrix``. For a matrix that is dense or sparse, nothing is allocated."""

    def __init__(self, matrix: Any) -> None:
        self.dense = None if is_sparse(matrix) else matrix
        if is_sparse(matrix):
            columns = matrix.tocsc()
            self.columns = columns.data, columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
            self.room = np.zeros((matrix.shape[0] + 1, SPARSE_VECTORS))

    def __call__(self, vectors: Floats, out: Floats) -> None:
        vectors = vectors.reshape(-1, out.shape[-1])
        out = out.reshape(-1, out.shape[-1])
        if self.dense is None:
            sparse_product(vectors, *self.columns, self.room, out)
        elif isinstance(self.dense, OtherZones):
            out[...] = vectors @ self.dense
        else:
            np.matmul(vectors, self.dense, out=out)
