"""Migration by one matrix, with a zero diagonal, that all sexes and ages share. Each step is a single product."""

import importlib
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from migcore._arrays.checks import floats, is_sparse
from migcore._arrays.products import Multiplier, OtherZones
from migcore._arrays.types import Numbers
from migcore._system.threads import THREADED_CELLS, parallel_map, serial_blas
from migcore.cohorts._cohort_component.inputs import Digest, Factored
from migcore.kernels.cohorts import steps as kernels
from migcore.kernels.cohorts.products import BOOST, DRAW, INTENSITY
from migcore.kernels.cohorts.steps import LEAVE, PULL, SEND, Block, Born
from migcore.kernels.options import Floats

UNSTEERED = np.empty((3, 0))
_FEWEST_PRODUCTS = 250_000  # Of two numbers, for one sex in a step. BLAS keeps less than this to one thread.


def reach_of(share: Numbers | OtherZones, pull: Floats) -> Floats:
    """(..., origin): the sum over destinations of share times pull."""
    vectors = pull.reshape(-1, pull.shape[-1])
    with serial_blas(with_scipy=False) if _is_middling(share, len(vectors)) else nullcontext():
        return np.ascontiguousarray((vectors @ share.T).reshape(pull.shape))


def _is_middling(matrix: object, vectors: int) -> bool:
    """On such a product BLAS's threads spin while they wait, which on a busy machine is most of the time."""
    return isinstance(matrix, np.ndarray) and _FEWEST_PRODUCTS / vectors <= matrix.size < THREADED_CELLS


class SharedMatrix:
    """`matrix` is dense, in compressed rows, `OtherZones`, or None if nobody moves.

    It is a `factored` share, or else probabilities.
    """

    def __init__(
        self,
        matrix: Numbers | OtherZones | None,
        leave: Floats | float,
        send: Floats | float,
        pull: Floats | float,
        zones: int,
        factored: bool = False,
    ) -> None:
        self.matrix = matrix
        self.pull = np.array(pull, ndmin=3) * np.ones(zones)
        self.factored = factored
        self.given = np.empty((3, *np.broadcast_shapes(np.shape(leave), self.pull.shape)))
        self.given[LEAVE] = leave
        self.given[SEND] = send
        self.given[PULL] = pull
        self.moves = self.given
        self.room = np.empty((2, 0))
        self.draws = UNSTEERED
        self.forward = None if matrix is None else Multiplier(matrix)

    def steer(self, steering: Floats) -> None:
        """Set `moves`. The products are made again only if the draws or the boosts have changed."""
        if self.matrix is None or not steering.size:
            self.moves = self.given
            return
        if not self.draws.size:
            leave = self.given[LEAVE]
            self.hazards = -np.log1p(-leave, np.full_like(leave, -1e100), where=leave < 1)[None]
            self.steered = np.empty_like(self.given)
            self.backward = Multiplier(self.matrix.T)
            self.sums = np.empty((3, *self.pull.shape))
        self.moves = self.steered
        boosted = (steering[BOOST] != 1).any()
        pull, drawn, reach = self.sums
        if not np.array_equal(steering[DRAW:], self.draws):
            self.draws = steering[DRAW:].copy()
            self._multiply_back(np.multiply(self.pull, steering[DRAW], out=pull), drawn)
            if boosted:
                self._multiply_back(np.multiply(pull, steering[BOOST], out=pull), reach)
            self.moves[PULL] = pull
        reach = reach if boosted else drawn
        kernels.steer_shared(self.hazards, floats(steering[INTENSITY]), drawn[None], reach[None], self.moves)

    def carry(self, block: Block, born: Born) -> None:
        _, sexes, ages, zones = block.population.shape
        if not self.room.size:
            self.room = np.zeros((2, sexes * ages, zones))

        def carry_sexes(own: slice) -> None:
            room = self.room[:, own.start * ages :]
            count = own.stop - own.start
            for step in range(max(born[0], 0), len(block.components)):
                first = max(step + 1 - born[1], 0)
                last = min(step + 1 - born[0], ages)
                sent, received = room[:, : count * (last - first)]
                kernels.depart_step(block, self.moves, step, own.start, first, sent.reshape(count, -1, zones))
                if self.forward:
                    self.forward(sent, received)
                kernels.arrive_step(block, self.moves, step, own.start, first, received.reshape(count, -1, zones))

        self._share_out(carry_sexes, sexes, min(born[1] - born[0], ages))

    def _multiply_back(self, vectors: Floats, out: Floats) -> None:
        self._share_out(lambda own: self.backward(vectors[own], out[own]), *vectors.shape[:2])

    def _share_out(self, work: Callable[[slice], None], sexes: int, ages: int) -> None:
        """Do the `work` for a range of sexes at a time. For middling products, each takes one of our threads."""
        if not _is_middling(self.matrix, ages):
            work(slice(0, sexes))
            return
        with serial_blas(with_scipy=False) as is_alone:
            parallel_map(work, [slice(sex, sex + 1) for sex in range(sexes)], threaded=is_alone)

    def described(self) -> Numbers | Factored | None:
        """As `project` would take it, in arrays that cannot be written to."""
        if self.matrix is None:
            return None
        leave = self.given[LEAVE]
        if isinstance(self.matrix, OtherZones):
            return Factored(floats(leave), None, floats(self.pull))
        matrix = self.matrix.copy()
        if not self.factored and is_sparse(matrix):
            matrix = (matrix + importlib.import_module("scipy.sparse").diags_array(1 - leave[0, 0])).tocsr()
        elif not self.factored:
            np.fill_diagonal(matrix, 1 - leave[0, 0])
        cells = matrix.data if is_sparse(matrix) else matrix
        cells.flags.writeable = False
        return Factored(floats(leave), matrix, floats(self.pull)) if self.factored else matrix

    def add_to(self, digest: Digest) -> None:
        digest.add(self.given)
        if not (self.matrix is None or isinstance(self.matrix, OtherZones)):
            digest.add(self.matrix)
