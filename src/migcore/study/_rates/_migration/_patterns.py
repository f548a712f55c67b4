"""Who goes where: one matrix of flows that all ages share, or a matrix for each sex and age.

The rates of a large system are never held whole. All that is needed is to multiply vectors by the pattern, `forward`
from origins to destinations or `backward`. A pattern gives those products for a batch of *rows*, each of which is a sex
and a class of age, as its `Links`. Vectors have the axes (row, vector, zone).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from migcore._arrays.checks import safe_divide
from migcore._arrays.products import SPARSE_BELOW
from migcore.kernels.options import Floats, Integers

_BATCH_ROWS = 48
_PANEL_ROWS = 800  # Of a large product, to save memory.
_BATCH_PAIRS = 500_000


@dataclass(frozen=True, repr=False, eq=False)
class SharedPattern:
    """One `matrix` (origin, destination), dense or sparse, with a zero diagonal. It is its own `Links`."""

    matrix: Floats | csr_array

    @classmethod
    def of(cls, flows: Floats) -> "SharedPattern":
        is_sparse = np.count_nonzero(flows) < SPARSE_BELOW * flows.size
        return cls(csr_array(flows) if is_sparse else flows)

    @property
    def batch_rows(self) -> int:
        is_large = self.matrix.shape[0] > _PANEL_ROWS  # Each product then reads it from memory.
        return 2 * _BATCH_ROWS if is_large else _BATCH_ROWS

    def links(self, *rows: Integers) -> "SharedPattern":
        return self

    def with_classes(self, classes: Integers) -> "SharedPattern":
        return self

    def with_onward_moves(self, onward: Floats) -> "SharedPattern":
        """With the journeys by way of a third zone added to each pair that has a flow.

        `onward` has the moves that an arrival in each zone goes on to make.
        """
        matrix = _by_a_third_zone(self.matrix, onward)
        matrix += self.matrix
        return SharedPattern(matrix)

    def reweighted(self, factors: Floats) -> "SharedPattern":
        """`factors` are (origin, destination)."""
        return SharedPattern(
            csr_array(self.matrix * factors) if isinstance(self.matrix, csr_array) else self.matrix * factors
        )

    def forward(self, vectors: Floats) -> Floats:
        return _times(vectors, self.matrix)

    def backward(self, vectors: Floats) -> Floats:
        return _times(vectors, self.matrix.T)

    def there_and_back(self, vectors: Floats) -> Floats:
        """``sum over d of matrix[o, d] * matrix[d, o] * vectors[d]``."""
        if isinstance(self.matrix, csr_array):
            return _times(vectors, self.matrix * self.matrix.T)
        sums = np.empty_like(vectors)
        for first in range(0, len(self.matrix), _PANEL_ROWS):
            origins = slice(first, first + _PANEL_ROWS)
            sums[..., origins] = _times(vectors, self.matrix[:, origins] * self.matrix[origins].T)
        return sums

    def dense(self) -> Floats:
        """(1, origin, destination)."""
        return np.asarray(self.matrix.toarray() if isinstance(self.matrix, csr_array) else self.matrix)[None]


@dataclass(frozen=True, repr=False, eq=False)
class PatternByAge:
    """`flows` has a matrix for each of a table's sexes and bands, each flattened to a row.

    The pattern of a sex and a class of age is their sum with `weights` (sex, class, row of flows).
    """

    flows: csr_array
    weights: Floats
    zones: int

    @property
    def batch_rows(self) -> int:
        most_pairs = np.diff(self.flows.indptr).max()
        return int(np.clip(_BATCH_PAIRS // (most_pairs + 1), 1, _BATCH_ROWS))

    def links(self, *rows: Integers) -> "BlockLinks":
        """Each of `rows` indexes (sex, class), flattened. If there are several, their patterns are added."""
        weights = self.weights.reshape(-1, self.weights.shape[-1])
        pairs = (csr_array(sum(weights[each] for each in rows)) @ self.flows).tocoo()
        origin, destination = np.divmod(pairs.col, self.zones)
        first = pairs.row.astype(np.int64) * self.zones
        size = pairs.shape[0] * self.zones
        return BlockLinks(csr_array((pairs.data, (first + origin, first + destination)), (size, size)), self.zones)

    def with_classes(self, classes: Integers) -> "PatternByAge":
        return replace(self, weights=self.weights[:, classes])

    def with_onward_moves(self, onward: Floats) -> "PatternByAge":
        """Each pair's flows of every age are raised as that of all ages is."""
        all_ages = np.bincount(self.flows.indices, self.flows.data, self.zones**2).astype(np.float64)
        matrix = SharedPattern.of(all_ages.reshape(self.zones, self.zones)).with_onward_moves(onward).dense()
        return self.reweighted(safe_divide(matrix.reshape(-1), all_ages))

    def reweighted(self, factors: Floats) -> "PatternByAge":
        """`factors` (origin, destination) are the same for every sex and age."""
        flows = self.flows.copy()
        flows.data *= factors.reshape(-1)[flows.indices]
        return replace(self, flows=flows)


@dataclass(frozen=True, repr=False, eq=False)
class BlockLinks:
    """The matrices of several rows, as the blocks on the diagonal of one."""

    blocks: csr_array
    zones: int

    def forward(self, vectors: Floats) -> Floats:
        return self._apply(self._transposed, vectors)

    def backward(self, vectors: Floats) -> Floats:
        return self._apply(self.blocks, vectors)

    def there_and_back(self, vectors: Floats) -> Floats:
        return self._apply(self.blocks * self._transposed, vectors)

    def dense(self) -> Floats:
        """(row, origin, destination)."""
        return self.panel(0, 0, self.blocks.shape[0]).reshape(-1, self.zones, self.zones)

    def panel(self, row: int, first: int, end: int) -> Floats:
        """(origin, destination), for some of one row's origins."""
        starts = self.blocks.indptr[row * self.zones + first : row * self.zones + end + 1]
        entries = slice(starts[0], starts[-1])
        panel = np.zeros((end - first, self.zones))
        origin = np.repeat(np.arange(end - first), np.diff(starts))
        panel[origin, self.blocks.indices[entries] % self.zones] = self.blocks.data[entries]
        return panel

    @cached_property
    def _transposed(self) -> csr_array:
        return self.blocks.T

    def _apply(self, matrix: csr_array, vectors: Floats) -> Floats:
        rows, count, zones = vectors.shape
        products = [(matrix @ vectors[:, each].reshape(-1)).reshape(rows, zones) for each in range(count)]
        return np.stack(products, axis=1)


Pattern = SharedPattern | PatternByAge
Links = SharedPattern | BlockLinks


def pattern_of_matrices(matrices: Floats) -> PatternByAge:
    """From (sex, class, origin, destination)."""
    sexes, classes, zones, _ = matrices.shape
    weights = np.eye(sexes * classes).reshape(sexes, classes, -1)
    return PatternByAge(csr_array(matrices.reshape(sexes * classes, -1)), weights, zones)


def in_batches(rows: Integers, pattern: Pattern) -> Iterator[Integers]:
    """Few enough at a time that their links stay small."""
    for first in range(0, len(rows), pattern.batch_rows):
        yield rows[first : first + pattern.batch_rows]


def _by_a_third_zone(flows: Floats | csr_array, onward: Floats) -> Floats | csr_array:
    """The journeys from o to d by way of any k: ``sum over k of flows[o, k] * onward[k] * flows[k, d] /
    flows[k].sum()``.

    Only pairs that have a direct flow get any, so that a sparse pattern stays as sparse.
    """
    going_on = safe_divide(onward, flows.sum(axis=1))
    if isinstance(flows, csr_array):
        return ((flows * going_on) @ flows) * (flows > 0)
    journeys = np.empty_like(flows)
    for first in range(0, len(flows), _PANEL_ROWS):
        panel = flows[first : first + _PANEL_ROWS]
        journeys[first : first + _PANEL_ROWS] = ((panel * going_on) @ flows) * (panel > 0)
    return journeys


def _times(vectors: Floats, matrix: Floats | csr_array) -> Floats:
    return np.asarray(vectors.reshape(-1, vectors.shape[-1]) @ matrix).reshape(*vectors.shape[:-1], -1)
