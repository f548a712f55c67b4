"""The plain file in which a stepper gives its people and rates to a host in C. `migcore.h` has its layout."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.checks import compressed_rows, is_sparse, safe_divide
from migcore._arrays.products import OtherZones
from migcore._system.files import whole_file
from migcore.cohorts._engine.by_subgroup import BySubgroup
from migcore.cohorts._engine.probabilities import StepProbabilities
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.kernels.options import Floats

_SIGNATURE = b"MIGCORE1"  # The digit is the version of the layout.
_NO_MOVES, _POOL, _DENSE, _SPARSE, _BY_AGE = range(5)


@dataclass(frozen=True, repr=False, eq=False)
class PlainStep:
    """`net_migrants` are (class, cohort, zone), or None."""

    probabilities: StepProbabilities
    net_migrants: Floats | None


def write_array_file(path: str | os.PathLike[str], population: Floats, count: int, steps: Iterable[PlainStep]) -> None:
    """There are `count` steps. Each is worked out only as it is written."""
    with whole_file(path) as partial, partial.open("wb") as file:
        file.write(_SIGNATURE)
        _write_integers(file, [*population.shape, count])
        _write_reals(file, population)
        for step in steps:
            _write_step(file, step)


def _write_step(file: BinaryIO, step: PlainStep) -> None:
    probabilities = step.probabilities
    rates = probabilities.rates
    migration = rates.migration
    shape = probabilities.dying.shape
    parts = migration.parts if isinstance(migration, BySubgroup) else [migration]
    matrices: list[Any] = [part.matrix for part in parts if isinstance(part, SharedMatrix)]
    entries = 0
    if not matrices:
        form = _BY_AGE
    elif matrices[0] is None:
        form = _NO_MOVES
    elif isinstance(matrices[0], OtherZones):
        form = _POOL
    elif is_sparse(matrices[0]) and len(matrices) == 1:
        form = _SPARSE
        sparse = compressed_rows(matrices[0])
        entries = sparse.nnz
    else:
        form = _DENSE

    streams = len(probabilities.arrival_shares)
    subgroups = 0 if rates.transitions is None else rates.transitions.shape[2]
    has_net_migrants = step.net_migrants is not None
    _write_integers(file, [form, entries, streams, has_net_migrants, not rates.pools_open_group, subgroups, len(parts)])
    _write_reals(file, rates.step_years, rates.child_classes, probabilities.fertility)
    _write_reals(file, probabilities.dying, probabilities.emigrating, probabilities.immigrants.by_fate())
    if streams > 1:
        _write_reals(file, probabilities.arrival_shares, probabilities.departure_shares)
    if step.net_migrants is not None:
        _write_reals(file, np.broadcast_to(step.net_migrants, shape))
    if rates.transitions is not None:
        full = shape[0] // subgroups, shape[1], subgroups, subgroups, shape[2]
        _write_reals(file, np.broadcast_to(rates.transitions, full))

    if form == _BY_AGE:
        for cohort in np.ndindex(shape[:2]):
            matrix = np.asarray(migration.links(*cohort)[0]) * probabilities.weights[cohort[0]]
            matrix *= safe_divide(probabilities.leaving[cohort], matrix.sum(axis=1))[:, None]
            np.fill_diagonal(matrix, 1 - probabilities.leaving[cohort])
            _write_reals(file, matrix)
    elif form != _NO_MOVES:
        pull = np.reshape([migration.links(*cohort)[1] for cohort in np.ndindex(shape[:2])], shape)
        _write_reals(file, probabilities.leaving, pull * probabilities.weights[:, None])
        if form == _DENSE:
            _write_reals(file, *(each.toarray() if is_sparse(each) else each for each in matrices))
        elif form == _SPARSE:
            _write_reals(file, sparse.data)
            _write_integers(file, np.concatenate([sparse.indptr, sparse.indices]))


def _write_integers(file: BinaryIO, values: ArrayLike) -> None:
    file.write(np.ascontiguousarray(values, "<i8").data)


def _write_reals(file: BinaryIO, *arrays: ArrayLike) -> None:
    for values in arrays:
        file.write(np.ascontiguousarray(values, "<f8").data)
