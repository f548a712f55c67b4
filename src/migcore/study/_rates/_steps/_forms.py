"""The form in which the engine is given a step's migration: factored, or as matrices in memory or on disk."""

from collections.abc import Sequence
from typing import TypeAlias

import h5py
import numpy as np

from migcore._arrays.checks import is_dataset, is_sparse, safe_divide
from migcore._system.streams import scratch_matrices
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.kernels.options import Floats
from migcore.study._rates._migration._moves import Moves, as_rows, fit_pull
from migcore.study._rates._migration._patterns import BlockLinks, SharedPattern, in_batches
from migcore.study._rates._steps._cohorts import LegPlan

Migration: TypeAlias = SharedMatrix | Floats | h5py.Dataset | None

_COPIES = 3  # Of a panel of rows, while it is worked out.


def fits(shape: Sequence[int], memory: int) -> bool:
    """Whether a matrix for each (sex, age, zone) of `shape` is within the budget."""
    return 8 * shape[0] * shape[1] * shape[2] ** 2 <= memory


def stored_matrices(moved: Floats, memory: int) -> Floats | h5py.Dataset:
    """From the probabilities of being in each zone at the end, to those among the people who are in any."""
    remaining = moved.sum(axis=-1, keepdims=True)
    matrices = _empty_matrices(moved.shape[:3], memory)
    matrices[...] = np.where(remaining > 1e-200, safe_divide(moved, remaining), np.eye(moved.shape[-1]))
    return matrices


def fitted_migration(
    moves: Moves, plans: Sequence[LegPlan], remaining: Floats, leavers: Floats, arrivals: Floats, memory: int
) -> Migration:
    """Replace any number of moves in a step by one move along the pattern, with the same leavers and arrivals.

    The arrays are (sex, cohort, zone). Of the people `remaining` in the country at the end, the `leavers` are outside
    the zone where they began, and the `arrivals` are the same people by the zone where they end.

    With probability p of leaving in a step, the hazard is ``h = -log(1 - p)``. An arrival has half the step left on
    average. So ``exp(-h / 2) = sqrt(1 - p)`` of them stay, which gives the first guess at each zone's pull, and each
    makes about h / 2 onward moves, which are added to the pattern.
    """
    sexes, cohorts, _ = shape = remaining.shape
    leave = as_rows(safe_divide(leavers, remaining))
    arrivals = as_rows(arrivals)
    halves = [plan.half[:cohorts] for plan in plans]
    pattern_rows = [(np.arange(sexes)[:, None] * 2 * cohorts + half).reshape(-1) for half in halves]
    pull = as_rows((moves.pull[:, halves[0]] + moves.pull[:, halves[1]]) / 2)
    pull = pull * np.sqrt(1 - 0.99 * leave)  # The 0.99 leaves some pull to a zone that everybody leaves.
    leave = leave * (as_rows(moves.leaving[:, halves[0]] + moves.leaving[:, halves[1]]) > 0)

    hazards = -np.log1p(-np.minimum(leave, 0.99))
    pattern = moves.pattern.with_onward_moves(
        safe_divide((arrivals * hazards).sum(axis=(0, 1)), arrivals.sum(axis=(0, 1))) / 2
    )

    matrices = None if isinstance(pattern, SharedPattern) else _empty_matrices(shape, memory)
    for rows in in_batches(np.arange(len(leave)), pattern):
        links = pattern.links(*(each[rows] for each in pattern_rows))
        pull[rows] = fit_pull(links, as_rows(remaining)[rows] * leave[rows], arrivals[rows], pull[rows])
        reach = links.backward(pull[rows])
        leave[rows] *= reach > 1e-200
        if isinstance(links, BlockLinks):
            cohort_of = [divmod(int(row), cohorts) for row in rows]
            _write_matrices(
                matrices, cohort_of, links, leave[rows], safe_divide(leave[rows], reach), pull[rows], memory
            )
    if isinstance(pattern, SharedPattern):
        return SharedMatrix(pattern.matrix, leave.reshape(shape), pull.reshape(shape))
    return matrices


def name_of(migration: Migration) -> str:
    if isinstance(migration, SharedMatrix):
        return "sparse" if is_sparse(migration.matrix) else "factored"
    return "streamed" if is_dataset(migration) else "in memory"


def bytes_in_memory(migration: Migration) -> int:
    """What counts against the budget."""
    return int(migration.nbytes) if isinstance(migration, np.ndarray) else 0


def _empty_matrices(shape: Sequence[int], memory: int) -> Floats | h5py.Dataset:
    whole = (*shape, shape[-1])
    return np.empty(whole) if fits(shape, memory) else scratch_matrices(whole)


def _write_matrices(
    matrices: Floats | h5py.Dataset,
    cohorts: Sequence[tuple[int, int]],
    links: BlockLinks,
    leave: Floats,
    send: Floats,
    pull: Floats,
    memory: int,
) -> None:
    """A few origins at a time, if a whole matrix is over the budget."""
    zones = links.zones
    stride = max(memory // (8 * _COPIES * zones), 1)
    for row, (sex, age) in enumerate(cohorts):
        for first in range(0, zones, stride):
            origins = np.arange(first, min(first + stride, zones))
            panel = links.panel(row, origins[0], origins[-1] + 1)
            panel *= send[row, 0, origins, None] * pull[row]
            panel[origins - first, origins] = 1 - leave[row, 0, origins]
            matrices[sex, age, first : first + stride] = panel
