"""Migration along one matrix that all classes and cohorts share: an origin-constrained gravity model.

The probability that a leaver from o goes to d is ``matrix[o, d] * pull[d] / reach[o]``. The *reach* is the sum of the
numerator over all destinations, or one over the model's balancing factor. Only the probability of leaving and the pull
differ by cohort, so one matrix product moves everybody, and no matrix by age is ever made.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from migcore._arrays.checks import is_sparse, safe_divide
from migcore._arrays.products import OtherZones, kernel_array, kernel_matrix, times_matrix
from migcore._arrays.types import Numbers
from migcore._system.threads import THREADED_CELLS, serial_blas
from migcore.cohorts._engine.classes import for_each_class
from migcore.kernels.cohorts.steps import Portion, SharedMoves
from migcore.kernels.options import NO_REACH, Floats, Integers, Reals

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
        """A float32 form for the draws of an ensemble, or None if that would be unsafe or save nothing.

        A draw changes each zone's attractiveness, and finding each cohort's new reach would take as long as moving its
        people. But cohorts of nearly the same age have nearly the same pull. So the relative change in reach is found
        for eight bands of age, each with an equal part of the `people`'s moves, and is applied to every cohort in the
        band.
        """
        if not (isinstance(self.matrix, np.ndarray) and self.matrix.size * people.shape[1] >= _THREADED_PRODUCTS):
            return None
        matrix = safe_divide(self.matrix, self.matrix.max(axis=1, keepdims=True))
        pull = safe_divide(self.pull, self.pull.max(axis=2, keepdims=True))
        scaled = SharedMatrix(matrix * (matrix > _FLOAT32_FLOOR), self.leave, pull * (pull > _FLOAT32_FLOOR))
        if ((self.leave > 0) & (scaled.reach < np.sqrt(_FLOAT32_FLOOR))).any():
            return None
        moves = (people.reshape(-1, len(self.leave), *people.shape[1:]).sum(axis=0) * self.leave).sum(axis=2)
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
        """(origin, destination), of `leavers` (class, cohort, zone), with `weights` (class, zone) on destinations."""
        zones = leavers.shape[2]
        pull = for_each_class(self.pull, len(leavers)) * weights[:, None]
        sent = safe_divide(leavers, self._reach_of(pull)).reshape(-1, zones)
        flows = sent.T @ np.broadcast_to(pull, leavers.shape).reshape(-1, zones)
        if not (self.matrix is None or isinstance(self.matrix, OtherZones)):
            flows = flows * (self.matrix.toarray() if is_sparse(self.matrix) else self.matrix)
        np.fill_diagonal(flows, 0.0)
        return np.asarray(flows, np.float64)

    def links(self, own_class: int, cohort: int) -> tuple[Numbers | OtherZones, Floats]:
        """One cohort's matrix, with a zero diagonal, and its pull. Somebody must move."""
        assert self.matrix is not None
        return self.matrix, self.pull[own_class % len(self.pull), min(cohort, self.pull.shape[1] - 1)]

    def reweighted(self, factors: Floats) -> "SharedMatrix":
        """With `factors` (origin, destination) on where leavers go. As many leave, unless they have nowhere to go."""
        if self.matrix is None:
            return self
        if isinstance(self.matrix, OtherZones):
            matrix = factors * (1 - np.eye(len(factors)))
        elif is_sparse(self.matrix):
            matrix = self.matrix.multiply(factors).tocsr()
        else:
            matrix = self.matrix * factors
        return SharedMatrix(matrix, self.leave, self.pull)

    def _reach_of(self, pull: Floats) -> Floats:
        with self.threads_for(pull.shape) or nullcontext():
            return times_matrix(pull, kernel_matrix(self.matrix, np.float64, transposed=True))

    @cached_property
    def _as_probabilities(self) -> SharedMoves:
        """With each cohort a band of its own."""
        has_reach = self.reach >= NO_REACH
        pull = kernel_array(self.pull, 3, self.dtype)
        per_reach = kernel_array(has_reach / np.where(has_reach, self.reach, 1), 3, self.dtype)
        leave = kernel_array(self.leave * has_reach, 3, self.dtype)
        forward = kernel_matrix(self.matrix, self.dtype)
        return SharedMoves(forward, forward, leave, pull, per_reach, np.arange(pull.shape[1]), pull, per_reach)

    @cached_property
    def _as_hazards(self) -> SharedMoves:
        moves = self._as_probabilities
        moves = moves._replace(
            backward=kernel_matrix(self.matrix, self.dtype, transposed=True),
            leaving=kernel_array(hazard_of(self.leave) * (moves.per_reach > 0), 3, self.dtype),
        )
        if self.band_weights is None:
            return moves
        by_age = self.band_weights.sum(axis=0)
        quantiles = (by_age.cumsum() - by_age / 2) / by_age.sum()
        _, firsts, bands = np.unique((quantiles * _REACH_BANDS).astype(int), return_index=True, return_inverse=True)
        # Each cohort's pull has a scale of its own, which dividing by its mean reach takes out.
        weights = safe_divide(self.band_weights[..., None], self.reach.mean(axis=2, keepdims=True))
        pull = np.add.reduceat(weights * self.pull, firsts, axis=1)
        pull = safe_divide(pull, pull.max(axis=2, keepdims=True))
        return moves._replace(
            bands=bands,
            band_pull=kernel_array(pull, 3, self.dtype),
            band_per_reach=kernel_array(safe_divide(1.0, self._reach_of(pull)), 3, self.dtype),
        )
