"""Migration by one matrix, with a zero diagonal, that all sexes and ages share. Each step is a single product."""

from typing import Any

import numpy as np

from migcore._checks import floats, is_sparse
from migcore.cohorts._inputs import Digest
from migcore.kernels import cohorts as kernels
from migcore.kernels.cohorts import LEAVE, PULL, SEND, Block
from migcore.kernels.options import Floats
from migcore.kernels.products import BOOST, DRAW, INTENSITY, sparse_product

UNSTEERED = np.empty((3, 0))


def reach_of(share: Any, pull: Floats) -> Floats:
    """(..., origin): the sum over destinations of share times pull."""
    return np.ascontiguousarray((pull.reshape(-1, pull.shape[-1]) @ share.T).reshape(pull.shape))


class SharedMatrix:
    """`matrix` is dense, in compressed rows, or None if nobody moves."""

    def __init__(self, matrix: Any, leave: Any, send: Any, pull: Any, zones: int) -> None:
        self.matrix, self.pull = matrix, np.array(pull, ndmin=3) * np.ones(zones)
        self.given = np.empty((3, *np.broadcast_shapes(np.shape(leave), self.pull.shape)))
        self.given[LEAVE], self.given[SEND], self.given[PULL] = leave, send, pull
        self.moves, self.room = self.given, np.empty((2, 0))
        self.steered: Any = None
        self.draws = UNSTEERED
        if is_sparse(matrix):
            self.rows = matrix.data, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)

    def steer(self, steering: Floats) -> None:
        if self.matrix is None or not steering.size:
            self.moves = self.given
            return
        if self.steered is None:
            leave = self.given[LEAVE]
            self.hazards = -np.log1p(-leave, np.full_like(leave, -1e100), where=leave < 1)[None]
            self.steered = np.empty_like(self.given)
        self.moves = self.steered
        if not np.array_equal(steering[DRAW:], self.draws):
            self.draws, pull = steering[DRAW:].copy(), self.pull * steering[DRAW]
            self.drawn = self.reach = reach_of(self.matrix, pull)[None]
            if (steering[BOOST] != 1).any():
                pull *= steering[BOOST]
                self.reach = reach_of(self.matrix, pull)[None]
            self.moves[PULL] = pull
        kernels.steer_shared(self.hazards, floats(steering[INTENSITY]), self.drawn, self.reach, self.moves)

    def carry(self, block: Block, newborn: bool) -> None:
        _, sexes, ages, zones = block.population.shape
        if not self.room.size:
            self.room = np.zeros((2, sexes * ages, zones))
        for step in range(len(block.components)):
            first, last = (0, step + 1) if newborn else (step + 1, ages)
            sent, received = self.room[:, : sexes * (last - first)]
            kernels.depart_step(block, self.moves, step, first, sent.reshape(sexes, -1, zones))
            if is_sparse(self.matrix):
                sparse_product(sent, *self.rows, received)
            elif self.matrix is not None:
                np.matmul(sent, self.matrix, out=received)
            kernels.arrive_step(block, self.moves, step, first, received.reshape(sexes, -1, zones))

    def add_to(self, digest: Digest) -> None:
        digest.add(self.given)
        if self.matrix is not None:
            digest.add(self.matrix)
