"""Multiplying many vectors by one square matrix, again and again: putting it in a form that the kernels take."""

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import ArrayLike, DTypeLike

from migcore._arrays.checks import floats, is_sparse
from migcore._arrays.types import Numbers
from migcore.kernels.cohorts import steps as forms
from migcore.kernels.cohorts.moves import multiply
from migcore.kernels.cohorts.products import sparse_product
from migcore.kernels.cohorts.steps import SPARSE_VECTORS, Matrix
from migcore.kernels.options import Floats, Reals

SPARSE_BELOW = 0.1
"""The share of cells that are not 0 below which the sparse product is quicker than BLAS's."""

_BLAS_FROM_ZONES = 24  # For fewer, a plain loop is as fast, and SciPy's BLAS need not be loaded.


class OtherZones:
    """It stands for a matrix of any size with 0 on its diagonal and 1 elsewhere."""


def kernel_array(values: ArrayLike, axes: int, dtype: DTypeLike) -> Reals:
    """With so many axes, contiguous and writable. Any other kind of array would have a kernel compiled again."""
    array = np.array(values, dtype, copy=None, order="C", ndmin=axes)
    return array if array.flags.writeable else array.copy()


def kernel_matrix(matrix: Numbers | OtherZones | None, dtype: DTypeLike, transposed: bool = False) -> Matrix:
    """None is a matrix of zeros. Only a dense one can be float32, and it is then cut into strips."""
    empty = np.empty(0, dtype)
    empty.flags.writeable = False
    if matrix is None or isinstance(matrix, OtherZones):
        return Matrix(forms.NOBODY_MOVES if matrix is None else forms.POOL, empty, 0, None, None)
    if is_sparse(matrix):
        columns = matrix.tocsr() if transposed else matrix.tocsc()
        indices = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
        return Matrix(forms.SPARSE, floats(columns.data), 0, indices, None)
    if dtype == np.float32:
        width = forms.FLOAT32_TILE_COLUMNS
        padded = np.pad(matrix.T if transposed else matrix, ((0, 0), (0, -len(matrix) % width)))
        strips = padded.reshape(len(matrix), -1, width).swapaxes(0, 1)
        return Matrix(forms.STRIPS, empty, 0, None, kernel_array(strips, 3, dtype))
    blas = get_cython_function_address("scipy.linalg.cython_blas", "dgemm") if len(matrix) >= _BLAS_FROM_ZONES else 0
    return Matrix(forms.TRANSPOSED if transposed else forms.DENSE, floats(matrix).reshape(-1), blas, None, None)


def times_matrix(vectors: Floats, matrix: Matrix) -> Floats:
    """``vectors @ matrix``, for vectors (..., zone) and a float64 matrix."""
    zones = vectors.shape[-1]
    rows = kernel_array(vectors.reshape(-1, zones), 2, np.float64)
    out = np.empty(rows.shape)
    multiply(rows, len(rows), matrix, zones, np.zeros((zones + 1, SPARSE_VECTORS)), out)
    return out.reshape(vectors.shape)


class Multiplier:
    """``out = vectors @ matrix``, for a sparse matrix. Nothing is allocated."""

    def __init__(self, matrix: Numbers) -> None:
        self.matrix = kernel_matrix(matrix, np.float64)
        self.panel = np.zeros((matrix.shape[0] + 1, SPARSE_VECTORS))

    def __call__(self, vectors: Floats, out: Floats) -> None:
        assert self.matrix.compressed_columns
        sparse_product(vectors, self.matrix.values, *self.matrix.compressed_columns, self.panel, out)
