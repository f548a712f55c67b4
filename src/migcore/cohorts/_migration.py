"""Each form of the `migration` argument, as something that can carry cohorts through a block of steps."""

from contextlib import nullcontext
from typing import Any, NoReturn

import numpy as np

from migcore._axes import PAIR, Axes
from migcore._checks import (
    AMOUNT,
    PROBABILITY,
    ROW_TOLERANCE,
    Index,
    check_range,
    compressed_rows,
    first_true,
    floats,
    is_labelled,
    is_sparse,
    number,
    real_array,
)
from migcore._threads import serial_blas, spread
from migcore.cohorts._inputs import COHORT, Digest, Factored, OnDisk
from migcore.errors import InputError
from migcore.kernels import cohorts as kernels
from migcore.kernels.cohorts import BOOST, DRAW, INTENSITY, LEAVE, OWN, PULL, SEND, Block
from migcore.kernels.options import OK, TINY, Floats

_BY_AGE = ("sex", "age", *PAIR)
_SLAB_CELLS = 1_000_000  # Read at a time, in whole matrices: 8 MB stays in the last-level cache.
_THREADED_CELLS = 200_000
UNSTEERED = np.empty((3, 0))


class SharedMatrix:
    """One matrix with a zero diagonal for all sexes and ages, so that each step is a single product."""

    def __init__(self, matrix: Any, leave: Any, send: Any, pull: Any, zones: int) -> None:
        self.matrix, self.given_pull = matrix, np.array(pull) * np.ones(zones)
        self.moves = np.empty((4, *np.broadcast_shapes(np.shape(leave), np.shape(pull), (1, 1, zones))))
        self.moves[LEAVE], self.moves[SEND], self.moves[OWN], self.moves[PULL] = leave, send, 0.0, pull
        self.given, self.steering = self.moves, UNSTEERED

    def steer(self, steering: Floats) -> None:
        """As the kernel does for a matrix by age. Those whom no zone draws stay."""
        if self.matrix is None or np.array_equal(steering, self.steering):
            return
        self.steering, self.moves = steering, self.given
        if steering.size:
            leave, pull = self.given[LEAVE], self.given_pull * steering[DRAW]
            drawn, pull = _reach(self.matrix, pull), pull * steering[BOOST]
            reach = drawn if (steering[BOOST] == 1).all() else _reach(self.matrix, pull)
            power = np.where(reach > TINY, steering[INTENSITY] * reach / np.maximum(drawn, TINY), 0.0)
            self.moves = np.zeros_like(self.given)
            self.moves[LEAVE] = -np.expm1(power * np.log1p(-leave, np.full_like(leave, -1e200), where=leave < 1))
            self.moves[SEND], self.moves[PULL] = self.moves[LEAVE] / np.maximum(reach, TINY), pull

    def carry(self, block: Block, newborn: bool) -> None:
        _, sexes, ages, zones = block.population.shape
        for step in range(len(block.components)):
            first, last = (0, step + 1) if newborn else (step + 1, ages)
            sent = np.empty((sexes, last - first, zones))
            kernels.depart_step(block, self.moves, step, first, sent)
            if self.matrix is not None:
                received = np.ascontiguousarray(sent.reshape(-1, zones) @ self.matrix).reshape(sent.shape)
                kernels.arrive_step(block, self.moves, step, first, sent, received)

    def add_to(self, digest: Digest) -> None:
        digest.add(self.given)
        if self.matrix is not None:
            digest.add(self.matrix)


class MatrixByAge:
    """A 4-D array or dataset, read a few matrices at a time and once or twice in each block of steps."""

    def __init__(self, argument: str, values: Any, prefix: Index, axes: Axes) -> None:
        self.argument, self.values, self.prefix, self.axes = argument, values, prefix, axes
        self.shape = values.shape[len(prefix) :]
        self.moves = np.empty((4, *(axes[role].size for role in COHORT)))
        self.surveyed = np.zeros(self.moves.shape[1:3], np.bool_)
        self.steering = UNSTEERED

    def steer(self, steering: Floats) -> None:
        if not np.array_equal(steering, self.steering):
            self.steering, self.surveyed[...] = steering, False

    def _matrices(self, sex: int, first: int, last: int) -> Floats:
        ages = slice(first, last) if self.shape[1] > 1 else slice(0, 1)
        return floats(self.values[(*self.prefix, min(sex, self.shape[0] - 1), ages)])

    def carry(self, block: Block, newborn: bool) -> None:
        _, sexes, ages, zones = block.population.shape
        begin, end = (0, len(block.components)) if newborn else (1, ages)
        stride = max(_SLAB_CELLS // zones**2, 1) if self.shape[1] > 1 else ages

        def carry_sex(sex: int) -> None:
            for first in range(begin, end, stride):
                last = min(first + stride, end)
                matrices = self._matrices(sex, first, last)
                fault = kernels.advance_ages(
                    block, self.moves, self.surveyed, self.steering, matrices, sex, first, last, newborn, ROW_TOLERANCE
                )
                if fault != OK:
                    age, origin = divmod(fault, zones)
                    matrix = matrices[min(age - first, len(matrices) - 1)]
                    _refuse_row(self.argument, matrix, (sex, age, origin), self.axes, self.shape)

        threaded = sexes > 1 and ages * zones**2 >= _THREADED_CELLS
        with serial_blas() if threaded else nullcontext():
            spread(carry_sex, range(sexes), threaded)

    def add_to(self, digest: Digest) -> None:
        for sex, age in np.ndindex(self.shape[:2]):
            digest.add(self._matrices(sex, age, age + 1))


Migration = SharedMatrix | MatrixByAge


def read_migration(argument: str, given: Any, axes: Axes) -> Migration:
    zones = axes["zone"].size
    if given is None:
        return SharedMatrix(None, 0.0, 0.0, 0.0, zones)
    if isinstance(given, Factored):
        return _read_factored(argument, given, axes)
    if isinstance(given, OnDisk):
        stand_in = np.broadcast_to(0.0, given.dataset.shape[1:])
        axes.match(argument, stand_in, _BY_AGE, shared=_BY_AGE[:2])
        return MatrixByAge(argument, given.dataset, (given.step,), axes)
    given = given if is_labelled(given) else real_array(argument, given)
    if given.ndim == 2:
        return _read_shared(argument, _read_matrix(argument, given, axes), axes)
    values = axes.match(argument, given, _BY_AGE, shared=_BY_AGE[:2])
    if values.shape[:2] == (1, 1):
        return _read_shared(argument, _read_matrix(argument, values[0, 0], axes), axes)
    return MatrixByAge(argument, values, (), axes)


def _read_matrix(argument: str, given: Any, axes: Axes) -> Any:
    """A checked private copy of an origin-destination matrix, sparse if it was given so."""
    values = axes.match(argument, given, PAIR)
    matrix = compressed_rows(values) if is_sparse(values) else floats(np.array(values, np.float64, order="C"))
    check_range(argument, matrix, AMOUNT, lambda index: axes.place(PAIR, index))
    return matrix


def _read_shared(argument: str, matrix: Any, axes: Axes) -> SharedMatrix:
    if row := first_true(np.abs(matrix.sum(axis=1) - 1) > ROW_TOLERANCE):
        _refuse_row(argument, matrix, row, axes, matrix.shape)
    if is_sparse(matrix):
        entries = matrix.tocoo()
        entries.data[entries.row == entries.col] = 0.0
        matrix = compressed_rows(entries)
    else:
        matrix = matrix.copy()
        np.fill_diagonal(matrix, 0.0)
    leave = matrix.sum(axis=1)
    return SharedMatrix(matrix, np.minimum(leave, 1), 1 / np.maximum(leave, 1), 1.0, len(leave))


def _refuse_row(argument: str, matrix: Any, row: Index, axes: Axes, shape: Index) -> NoReturn:
    roles, values = _BY_AGE[-len(shape) :], floats(matrix[[row[-1]]])[0]
    check_range(argument, values, AMOUNT, lambda index: axes.place(roles, row + index, shape))
    by_column = np.abs(matrix.sum(axis=0) - 1).max() <= ROW_TOLERANCE
    raise InputError(
        f"{argument} sums to {number(values.sum())} at {axes.place(roles[:-1], row, shape)}, and each row must sum "
        "to 1. "
        + (
            "Its columns do: origins must be rows, so transpose it."
            if by_column
            else "Put stayers on the diagonal, and leave deaths and emigration to their own arguments."
        )
    )


def _reach(share: Any, pull: Floats) -> Floats:
    """(..., origin): the sum over destinations of share times pull."""
    return np.asarray((share @ pull.reshape(-1, pull.shape[-1]).T).T.reshape(pull.shape))


def _read_factored(argument: str, given: Factored, axes: Axes) -> SharedMatrix:
    def by_cohort(name: str, value: Any, side: str, allowed: Any) -> Floats:
        roles = ("sex", "age", side)
        return axes.read(f"{argument}.{name}", value, roles, allowed, shared=roles)

    leave = by_cohort("leave", given.leave, "origin", PROBABILITY)
    share = _read_matrix(f"{argument}.share", given.share, axes)
    pull = by_cohort("pull", 1.0 if given.pull is None else given.pull, "destination", AMOUNT)
    if zone := first_true(share.diagonal() > 0):
        raise InputError(
            f"{argument}.share is {number(share.diagonal()[zone])} on its diagonal at {axes.place(['zone'], zone)}. "
            "It shares out those who leave, so set the diagonal to 0."
        )
    zones = share.shape[0]
    pull = np.broadcast_to(pull, (*pull.shape[:2], zones))
    reach = _reach(share, pull)
    stranded = (leave > 0) & (reach < 1e-300)
    if cohort := first_true(stranded):
        raise InputError(
            f"{argument}.leave is positive at {axes.place(_BY_AGE[:3], cohort, stranded.shape)}, but share"
            f"{'' if given.pull is None else ' times pull'} gives that origin no destination. "
            "Set leave to 0 there, or add a destination."
        )
    return SharedMatrix(share, leave, leave / np.where(reach > 0, reach, 1), pull, zones)
