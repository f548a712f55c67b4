"""Reading each form of the `migration` argument as one of the engine's, and giving it back."""

import importlib
from collections.abc import Sequence
from typing import Any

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
    is_dataset,
    is_sparse,
    number,
)
from migcore._arrays.digests import Digest
from migcore._arrays.frames import count_axes
from migcore._arrays.products import OtherZones
from migcore._arrays.types import Numbers
from migcore._system.streams import is_over
from migcore._system.threads import parallel_map
from migcore.cohorts._cohort_component.inputs import Factored, OnDisk
from migcore.cohorts._cohort_component.subgroups import has_subgroup_axis
from migcore.cohorts._engine.by_age import BY_AGE, MatrixByAge, refuse_row
from migcore.cohorts._engine.by_subgroup import BySubgroup
from migcore.cohorts._engine.classes import as_classes, by_subgroup, for_each_class
from migcore.cohorts._engine.rates import Migration
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.errors import InputError
from migcore.kernels.options import NO_REACH, ROW_TOLERANCE, Floats


class Probabilities(SharedMatrix):
    """A matrix that was given as probabilities, with the stayers on its diagonal, and not as a `Factored`."""


def read_migration(argument: str, given: object, axes: Axes, memory: int, live: bool = False) -> Migration:
    """A 4-D array that is `live` may be changed in place later, so it is never copied."""
    if given is None:
        return SharedMatrix.of_nobody(axes["zone"].size)
    if isinstance(given, Factored):
        return _read_factored(argument, given, axes)
    if isinstance(given, OnDisk):
        stand_in = np.broadcast_to(0.0, given.dataset.shape[1:])
        axes.match(argument, stand_in, BY_AGE, shared=BY_AGE[:2])
        return MatrixByAge(argument, given.dataset, (given.step,), axes, memory)
    if has_subgroup_axis(axes, argument, given, 4) or ("subgroup" in axes and count_axes(argument, given) == 3):
        return _read_by_subgroup(argument, given, axes, memory)
    is_one_matrix = count_axes(argument, given) == 2
    if is_one_matrix and is_over(given, memory):
        return MatrixByAge(argument, axes.match(argument, given, PAIR), (), axes, memory)
    if is_one_matrix:
        return _read_shared(argument, _read_matrix(argument, given, axes), axes)
    values = axes.match(argument, given, BY_AGE, shared=BY_AGE[:2])
    if values.shape[:2] == (1, 1) and not (live or is_over(values, memory)):
        return _read_shared(argument, _read_matrix(argument, values[0, 0], axes), axes)
    return MatrixByAge(argument, values, (), axes, memory)


def _read_by_subgroup(argument: str, given: object, axes: Axes, memory: int) -> BySubgroup:
    """One matrix for each subgroup, or else each one's by sex and age."""
    subgroups, sexes = axes["subgroup"].size, axes["sex"].size
    names = [f"{argument} of subgroup {axes.label('subgroup', each)}" for each in range(subgroups)]
    if count_axes(argument, given) == 3:
        matrices = _read_each_matrix(argument, given, axes)
        return BySubgroup([_read_shared(*each, axes) for each in zip(names, matrices, strict=True)], sexes)
    values = axes.match(argument, given, ("subgroup", *BY_AGE), shared=("subgroup", *BY_AGE[:2]))
    parts = []
    for subgroup, name in enumerate(names):
        own = subgroup % len(values)
        matrices, prefix = (values, (own,)) if is_dataset(values) else (values[own], ())
        parts.append(MatrixByAge(name, matrices, prefix, axes, memory))
    return BySubgroup(parts, sexes, values)


def _read_each_matrix(argument: str, given: object, axes: Axes) -> list[Numbers]:
    """From (subgroup, origin, destination), or a list of sparse matrices."""
    subgroups = axes["subgroup"].size
    if not (isinstance(given, list | tuple) and len(given) == subgroups):
        values = axes.match(argument, given, ("subgroup", *PAIR), shared=["subgroup"])
        given = [values[each % len(values)] for each in range(subgroups)]
    return [_read_matrix(f"{argument}[{k}]", each, axes) for k, each in enumerate(given)]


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
    leave = np.minimum(matrix.sum(axis=1), 1).reshape(1, 1, -1)
    return Probabilities(matrix, leave, pull=np.ones_like(leave))


def _read_factored(argument: str, given: Factored, axes: Axes) -> SharedMatrix | BySubgroup:
    def by_class(name: str, value: object, side: str, allowed: Range) -> Floats:
        roles: tuple[str, ...] = ("sex", "age", side)
        if not has_subgroup_axis(axes, f"{argument}.{name}", value, len(roles)):
            return axes.read(f"{argument}.{name}", value, roles, allowed, shared=roles)
        roles = "subgroup", *roles
        return as_classes(axes.read(f"{argument}.{name}", value, roles, allowed, shared=roles), axes)

    leave = by_class("leave", given.leave, "origin", PROBABILITY)
    pull = by_class("pull", 1.0 if given.pull is None else given.pull, "destination", AMOUNT)
    name = f"{argument}.share"
    has_pull = given.pull is not None
    if given.share is None or not has_subgroup_axis(axes, name, given.share, 2):
        share = OtherZones() if given.share is None else _read_matrix(name, given.share, axes)
        classes = max(len(leave), len(pull))
        return _checked(argument, for_each_class(leave, classes), share, for_each_class(pull, classes), has_pull, axes)
    sexes = axes["sex"].size
    parts = []
    for subgroup, matrix in enumerate(_read_each_matrix(name, given.share, axes)):
        own = [each[subgroup * sexes :][:sexes] if len(each) > sexes else each for each in (leave, pull)]
        parts.append(_checked(argument, own[0], matrix, own[1], has_pull, axes))
    return BySubgroup(parts, sexes)


def _checked(
    argument: str, leave: Floats, share: Numbers | OtherZones, pull: Floats, has_pull: bool, axes: Axes
) -> SharedMatrix:
    """The parts of a `Factored`, each copied and with every zone."""
    if not isinstance(share, OtherZones) and (zone := first_true(share.diagonal() > 0)):
        raise InputError(
            f"{argument}.share is {number(share.diagonal()[zone])} on its diagonal at {axes.place(['zone'], zone)}.",
            "It shares out those who leave, so set the diagonal to 0.",
        )
    migration = SharedMatrix(share, leave * np.ones(axes["zone"].size), pull * np.ones(axes["zone"].size))
    stranded = (leave > 0) & (migration.reach < NO_REACH)
    if cohort := first_true(stranded):
        cohort = cohort[0] % axes["sex"].size, *cohort[1:]
        raise InputError(
            f"{argument}.leave is positive at {axes.place(BY_AGE[:3], cohort, stranded.shape)}, but "
            f"share{' times pull' if has_pull else ''} gives that origin no destination.",
            "Set leave to 0 there, or add a destination.",
        )
    return migration


def as_argument(migration: Migration, sexes: int = 2) -> Numbers | Factored | None:
    """As `project` would take it. Only a matrix by age, which was never copied, can be written to."""
    if isinstance(migration, BySubgroup):
        return _stacked(migration) if migration.whole is None else migration.whole
    if isinstance(migration, MatrixByAge):
        return migration.values
    if migration.matrix is None:
        return None
    leave, pull = (
        floats(by_subgroup(each, len(each) // sexes) if len(each) > sexes else each)
        for each in (migration.leave, migration.pull)
    )
    if isinstance(migration.matrix, OtherZones):
        return Factored(leave, None, pull)
    matrix = migration.matrix.copy()
    is_factored = not isinstance(migration, Probabilities)
    staying = 1 - migration.leave[0, 0]
    if not is_factored and is_sparse(matrix):
        matrix = (matrix + importlib.import_module("scipy.sparse").diags_array(staying)).tocsr()
    elif not is_factored:
        np.fill_diagonal(matrix, staying)
    cells = matrix.data if is_sparse(matrix) else matrix
    cells.flags.writeable = False
    return Factored(leave, matrix, pull) if is_factored else matrix


def _stacked(migration: BySubgroup) -> Numbers | Factored:
    def together(arrays: Sequence[Any]) -> Any:
        return list(arrays) if any(map(is_sparse, arrays)) else floats(np.stack(np.broadcast_arrays(*arrays)))

    parts = [as_argument(part) for part in migration.parts]
    if isinstance(parts[0], Factored):
        return Factored(*(together([vars(part)[name] for part in parts]) for name in vars(parts[0])))
    return together(parts)


def add_to_digest(digest: Digest, migration: Migration) -> None:
    if isinstance(migration, BySubgroup):
        for part in migration.parts:
            add_to_digest(digest, part)
        return
    if isinstance(migration, SharedMatrix):
        digest.add(migration.leave)
        digest.add(migration.pull)
        digest.add(None if isinstance(migration.matrix, OtherZones) else migration.matrix)
        return

    def digest_sex(sex: int) -> Digest:
        own = Digest()
        for _, matrices in migration.read(sex, range(migration.shape[1]), buffers={}):
            own.add_bytes(matrices)
        return own

    digest.add(np.array(migration.shape))
    for own in parallel_map(digest_sex, range(migration.shape[0])):
        digest.add_bytes(np.frombuffer(str(own).encode(), np.uint8))
