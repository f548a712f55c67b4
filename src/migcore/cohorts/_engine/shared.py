"""Migration along one matrix, with a zero diagonal, that all classes and cohorts share."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import ArrayLike, DTypeLike

from migcore._arrays.checks import floats, is_sparse, per
from migcore._arrays.products import OtherZones
from migcore._arrays.types import Numbers
from migcore._system.threads import THREADED_CELLS, serial_blas
from migcore.kernels.cohorts import steps as arrays
from migcore.kernels.cohorts.moves import multiply
from migcore.kernels.cohorts.steps import Matrix, Portion, SharedMoves
from migcore.kernels.options import Floats, Integers, Reals

NO_REACH = 1e-300
"""An origin with less reach than this has nowhere to send its leavers."""

_BLAS_FROM_ZONES = 24  # For fewer, a plain loop is as fast, and SciPy's BLAS need not be loaded.
_THREADED_PRODUCTS = 250_000  # Of two numbers, for one class in a step. BLAS keeps less than this to one thread.
_THREADED_PEOPLE = 20_000  # Cells, from which a sparse matrix or a pool gains from threads.
_CERTAIN_HAZARD = 1e30
_REACH_BANDS = 8
_FLOAT32_FLOOR = 1e-18  # The product of two such numbers is still a normal float32. A subnormal is many times slower.


class Piece(NamedTuple):
    """The arguments of one call of `advance` that depend on the form of migration."""

    shared: SharedMoves | None
    matrices: Reals | None
    generations: Integers
    portion: Portion


def kernel_array(values: ArrayLike, axes: int, dtype: DTypeLike) -> Reals:
    """With so many axes, contiguous and writable. Any other kind of array would have the kernel compiled again."""
    array = np.array(values, dtype, copy=None, order="C", ndmin=axes)
    return array if array.flags.writeable else array.copy()


def hazard_of(probabilities: Floats) -> Floats:
    """``-log(1 - p)``. That of a certainty is finite, so that a factor of 0 can cancel it."""
    return -np.log1p(-probabilities, np.full(probabilities.shape, -_CERTAIN_HAZARD), where=probabilities < 1)


@dataclass(frozen=True, repr=False, eq=False)
class SharedMatrix:
    """People `leave` with some probability, and go from o to d in proportion to ``matrix[o, d] * pull[d]``.

    `leave` and `pull` are (class, cohort, zone), with every zone. `matrix` is dense, in compressed rows, `OtherZones`,
    or None if nobody moves. `band_weights` is for `approximated`.
    """

    matrix: Numbers | OtherZones | None
    leave: Floats
    pull: Floats
    dtype: DTypeLike = np.float64
    band_weights: Floats | None = None

    @classmethod
    def of_nobody(cls, zones: int) -> "SharedMatrix":
        return cls(None, np.zeros((1, 1, zones)), np.zeros((1, 1, zones)))

    @cached_property
    def reach(self) -> Floats:
        """(class, cohort, origin): the sum over destinations of the matrix times the pull."""
        return self._reach_of(self.pull)

    def approximated(self, people: Floats) -> "SharedMatrix | None":
        """The same in float32, with cohorts sharing the change in their reach, if that is safe and worth while.

        Finding each cohort's reach under a draw's attractiveness takes as long as moving its people. But cohorts of
        nearly one age have nearly one pull, so it is found for a few bands, each with as many of the `people`'s moves.
        """
        if not (isinstance(self.matrix, np.ndarray) and self.matrix.size * people.shape[1] >= _THREADED_PRODUCTS):
            return None
        matrix = per(self.matrix, self.matrix.max(axis=1, keepdims=True))
        pull = per(self.pull, self.pull.max(axis=2, keepdims=True))
        scaled = SharedMatrix(matrix * (matrix > _FLOAT32_FLOOR), self.leave, pull * (pull > _FLOAT32_FLOOR))
        if ((self.leave > 0) & (scaled.reach < np.sqrt(_FLOAT32_FLOOR))).any():
            return None
        moves = (people * self.leave).sum(axis=2)
        return replace(scaled, dtype=np.float32, band_weights=moves + 1e-6 * moves.mean() + 1e-30)

    def threads_for(self, shape: tuple[int, ...]) -> AbstractContextManager[bool] | None:
        """None if one call should take all classes. Otherwise a context that says if each may have a thread."""
        if not isinstance(self.matrix, np.ndarray):
            return nullcontext(True) if np.prod(shape) >= _THREADED_PEOPLE else None
        # On a middling product, BLAS's own threads spin while they wait, which on a busy machine is most of the time.
        return serial_blas() if _THREADED_PRODUCTS / shape[1] <= self.matrix.size < THREADED_CELLS else None

    def pieces(
        self, classes: range, generations: Integers, has_factors: bool, buffers: dict[int, Reals]
    ) -> Iterator[Piece]:
        moves = self._as_hazards if has_factors else self._as_probabilities
        yield Piece(moves, None, generations, Portion(classes.start, classes.stop, 0, 0, 0))

    def flows(self, leavers: Floats, weights: Floats) -> Floats:
        """(origin, destination), of `leavers` (class, cohort, zone), with further `weights` on the destinations."""
        zones = len(weights)
        pull = self.pull * weights
        sent = per(leavers, self._reach_of(pull)).reshape(-1, zones)
        flows: Floats = sent.T @ np.broadcast_to(pull, leavers.shape).reshape(-1, zones)
        if self.matrix is None or isinstance(self.matrix, OtherZones):
            np.fill_diagonal(flows, 0.0)
            return flows
        return np.asarray(flows * (self.matrix.toarray() if is_sparse(self.matrix) else self.matrix))

    def _reach_of(self, pull: Floats) -> Floats:
        zones = pull.shape[-1]
        vectors = kernel_array(pull.reshape(-1, zones), 2, np.float64)
        reach = np.empty_like(vectors)
        panel = np.zeros((zones + 1, arrays.SPARSE_VECTORS))
        with self.threads_for(pull.shape) or nullcontext():
            multiply(vectors, len(vectors), self._for_kernel(np.float64, transposed=True), zones, panel, reach)
        return reach.reshape(pull.shape)

    @cached_property
    def _as_probabilities(self) -> SharedMoves:
        """With each cohort a band of its own."""
        has_reach = self.reach >= NO_REACH
        pull = kernel_array(self.pull, 3, self.dtype)
        per_reach = kernel_array(has_reach / np.where(has_reach, self.reach, 1), 3, self.dtype)
        leave = kernel_array(self.leave * has_reach, 3, self.dtype)
        forward = self._for_kernel(self.dtype, transposed=False)
        return SharedMoves(forward, forward, leave, pull, per_reach, np.arange(pull.shape[1]), pull, per_reach)

    @cached_property
    def _as_hazards(self) -> SharedMoves:
        moves = self._as_probabilities
        moves = moves._replace(
            backward=self._for_kernel(self.dtype, transposed=True),
            leaving=kernel_array(hazard_of(self.leave) * (moves.per_reach > 0), 3, self.dtype),
        )
        if self.band_weights is None:
            return moves
        by_age = self.band_weights.sum(axis=0)
        quantiles = (by_age.cumsum() - by_age / 2) / by_age.sum()
        _, firsts, bands = np.unique((quantiles * _REACH_BANDS).astype(int), return_index=True, return_inverse=True)
        weights = per(self.band_weights[..., None], self.reach.mean(axis=2, keepdims=True))  # Pull has no scale.
        pull = np.add.reduceat(weights * self.pull, firsts, axis=1)
        pull = per(pull, pull.max(axis=2, keepdims=True))
        return moves._replace(
            bands=bands,
            band_pull=kernel_array(pull, 3, self.dtype),
            band_per_reach=kernel_array(per(1.0, self._reach_of(pull)), 3, self.dtype),
        )

    def _for_kernel(self, dtype: DTypeLike, transposed: bool) -> Matrix:
        matrix = self.matrix
        empty = np.empty(0, dtype)
        empty.flags.writeable = False
        if matrix is None or isinstance(matrix, OtherZones):
            return Matrix(arrays.NOBODY_MOVES if matrix is None else arrays.POOL, empty, 0, None, None)
        if is_sparse(matrix):
            columns = matrix.tocsr() if transposed else matrix.tocsc()
            indices = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
            return Matrix(arrays.SPARSE, floats(columns.data), 0, indices, None)
        if dtype == np.float32:
            width = arrays.FLOAT32_TILE_COLUMNS
            padded = np.pad(matrix.T if transposed else matrix, ((0, 0), (0, -len(matrix) % width)))
            strips = padded.reshape(len(matrix), -1, width).swapaxes(0, 1)
            return Matrix(arrays.STRIPS, empty, 0, None, kernel_array(strips, 3, dtype))
        blas = _dgemm_address() if len(matrix) >= _BLAS_FROM_ZONES else 0
        return Matrix(arrays.TRANSPOSED if transposed else arrays.DENSE, floats(matrix).reshape(-1), blas, None, None)


def _dgemm_address() -> int:
    return int(get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
