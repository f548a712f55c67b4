"""Reading each form of the `migration` argument, as something that can carry cohorts through a block of steps."""

import numpy as np

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.checks import (
    AMOUNT,
    PROBABILITY,
    Range,
    check_range,
    compressed_rows,
    first_true,
    floats,
    is_sparse,
    number,
)
from migcore._arrays.frames import count_axes
from migcore._arrays.products import OtherZones
from migcore._arrays.types import Numbers
from migcore._system.streams import is_over
from migcore.cohorts._cohort_component.by_age import BY_AGE, MatrixByAge, refuse_row
from migcore.cohorts._cohort_component.inputs import Factored, OnDisk
from migcore.cohorts._cohort_component.shared import SharedMatrix, reach_of
from migcore.errors import InputError
from migcore.kernels.options import ROW_TOLERANCE, Floats

Migration = SharedMatrix | MatrixByAge


def read_migration(argument: str, given: object, axes: Axes, memory: int) -> Migration:
    zones = axes["zone"].size
    if given is None:
        return SharedMatrix(None, leave=0.0, send=0.0, pull=0.0, zones=zones)
    if isinstance(given, Factored):
        return _read_factored(argument, given, axes)
    if isinstance(given, OnDisk):
        stand_in = np.broadcast_to(0.0, given.dataset.shape[1:])
        axes.match(argument, stand_in, BY_AGE, shared=BY_AGE[:2])
        return MatrixByAge(argument, given.dataset, (given.step,), axes, memory)
    is_one_matrix = count_axes(argument, given) == 2
    if is_one_matrix and is_over(given, memory):
        return MatrixByAge(argument, axes.match(argument, given, PAIR), (), axes, memory)
    if is_one_matrix:
        return _read_shared(argument, _read_matrix(argument, given, axes), axes)
    values = axes.match(argument, given, BY_AGE, shared=BY_AGE[:2])
    if values.shape[:2] == (1, 1) and not is_over(values, memory):
        return _read_shared(argument, _read_matrix(argument, values[0, 0], axes), axes)
    return MatrixByAge(argument, values, (), axes, memory)


def _read_matrix(argument: str, given: object, axes: Axes) -> Numbers:
    """A checked private copy of an origin-destination matrix, sparse if it was given so."""
    values = axes.match(argument, given, PAIR)
    matrix = compressed_rows(values) if is_sparse(values) else floats(np.array(values, np.float64, order="C"))
    check_range(argument, matrix, AMOUNT, lambda index: axes.place(PAIR, index))
    return matrix


def _read_shared(argument: str, matrix: Numbers, axes: Axes) -> SharedMatrix:
    if row := first_true(np.abs(matrix.sum(axis=1) - 1) > ROW_TOLERANCE):
        refuse_row(argument, lambda first, last: matrix[first:last], row, axes, matrix.shape)
    if is_sparse(matrix):
        entries = matrix.tocoo()
        entries.data[entries.row == entries.col] = 0.0
        matrix = compressed_rows(entries)
    else:
        matrix = matrix.copy()
        np.fill_diagonal(matrix, 0.0)
    leave = matrix.sum(axis=1)
    return SharedMatrix(matrix, leave=np.minimum(leave, 1), send=1 / np.maximum(leave, 1), pull=1.0, zones=len(leave))


def _read_factored(argument: str, given: Factored, axes: Axes) -> SharedMatrix:
    def by_cohort(name: str, value: object, side: str, allowed: Range) -> Floats:
        roles = ("sex", "age", side)
        return axes.read(f"{argument}.{name}", value, roles, allowed, shared=roles)

    leave = by_cohort("leave", given.leave, "origin", PROBABILITY)
    share = OtherZones() if given.share is None else _read_matrix(f"{argument}.share", given.share, axes)
    pull = by_cohort("pull", 1.0 if given.pull is None else given.pull, "destination", AMOUNT)
    if not isinstance(share, OtherZones) and (zone := first_true(share.diagonal() > 0)):
        raise InputError(
            f"{argument}.share is {number(share.diagonal()[zone])} on its diagonal at {axes.place(['zone'], zone)}.",
            "It shares out those who leave, so set the diagonal to 0.",
        )
    zones = axes["zone"].size
    pull = np.broadcast_to(pull, (*pull.shape[:2], zones))
    reach = reach_of(share, pull)
    stranded = (leave > 0) & (reach < 1e-300)
    if cohort := first_true(stranded):
        raise InputError(
            f"{argument}.leave is positive at {axes.place(BY_AGE[:3], cohort, stranded.shape)}, but "
            f"share{'' if given.pull is None else ' times pull'} gives that origin no destination.",
            "Set leave to 0 there, or add a destination.",
        )
    return SharedMatrix(share, leave, leave / np.where(reach > 0, reach, 1), pull, zones, factored=True)
