"""A step's components by cohort, and its flows between zones, written to a result file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import is_sparse, per
from migcore._arrays.products import OtherZones
from migcore._system.hdf5 import add_array, add_scale, labels_of
from migcore.cohorts._cohort_component.by_age import MatrixByAge
from migcore.cohorts._cohort_component.inputs import COHORT
from migcore.cohorts._cohort_component.migration import Migration
from migcore.cohorts._cohort_component.shared import SharedMatrix
from migcore.kernels.cohorts.products import BOOST, DRAW, INTENSITY
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Floats

if TYPE_CHECKING:
    import h5py

_MOST_ZONES_IN_FULL = 1000  # Flows between more are kept as float32.


class Detail:
    """The datasets `NAME_by_age` and `flows_by_step` of a result's `group`."""

    def __init__(self, group: "h5py.Group") -> None:
        zones = group["zone"]
        for side in PAIR:
            add_scale(group, side, labels_of(zones))
        self._by_age = {name: add_array(group, f"{name}_by_age", ("step", *COHORT)) for name in COMPONENTS}
        dtype = np.float64 if len(zones) <= _MOST_ZONES_IN_FULL else np.float32
        self._flows = add_array(group, "flows_by_step", ("step", *PAIR), dtype=dtype)

    def keep(
        self,
        step: int,
        cohorts: Floats,
        survival: Floats,
        emigration: Floats,
        migration: Migration,
        others: Mapping[str, Floats],
    ) -> None:
        """`cohorts` (sex, age at the end, zone) are as they start.

        `others` are components that are known already, or what is to be added to those that follow from these.
        """
        survivors = cohorts * survival
        emigrants = survivors * emigration
        remaining = survivors - emigrants
        if isinstance(migration, MatrixByAge):
            moved = _by_matrices(remaining, migration)
        else:
            moved = _by_factors(remaining, migration)
        own = {
            "deaths": cohorts - survivors,
            "emigrants": emigrants,
            "internal_out": moved.leavers,
            "internal_in": moved.arrivals,
        }
        for name, dataset in self._by_age.items():
            dataset[step] = own.get(name, np.zeros_like(cohorts)) + others.get(name, 0.0)
        self._flows[step] = moved.flows


@dataclass(frozen=True)
class _Migrants:
    """`leavers` and `arrivals` are (sex, age, zone), and `flows` (origin, destination)."""

    leavers: Floats
    arrivals: Floats
    flows: Floats


def _by_factors(people: Floats, migration: SharedMatrix) -> _Migrants:
    zones = people.shape[-1]
    matrix = migration.matrix
    if matrix is None:
        return _Migrants(0 * people, 0 * people, np.zeros((zones, zones)))
    if isinstance(matrix, OtherZones):
        matrix = 1 - np.eye(zones)
    leave, send, pull = (np.broadcast_to(each, people.shape) for each in migration.moves)
    sent = (people * send).reshape(-1, zones)
    pull = pull.reshape(-1, zones)
    flows = (sent.T @ pull) * (matrix.toarray() if is_sparse(matrix) else matrix)
    arrivals = ((sent @ matrix) * pull).reshape(people.shape)
    return _Migrants(people * leave, arrivals, flows)


def _by_matrices(people: Floats, migration: MatrixByAge) -> _Migrants:
    leavers, arrivals = np.zeros((2, *people.shape))
    flows = np.zeros((people.shape[-1],) * 2)
    steering = migration.steering
    for sex, age in np.ndindex(people.shape[:2]):
        moves = migration.matrix_of(sex, age)
        np.fill_diagonal(moves, 0.0)
        if steering.size:
            hazards = -np.log1p(-np.minimum(moves.sum(axis=1), 1 - 1e-16))
            drawn = moves @ steering[DRAW]
            moves *= steering[DRAW] * steering[BOOST]
            reach = moves.sum(axis=1)
            leave = -np.expm1(-hazards * steering[INTENSITY] * per(reach, drawn))
            moves *= per(leave, reach)[:, None]
        moves *= people[sex, age, :, None]
        leavers[sex, age] = moves.sum(axis=1)
        arrivals[sex, age] = moves.sum(axis=0)
        flows += moves
    return _Migrants(leavers, arrivals, flows)
