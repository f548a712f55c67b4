"""The result of a projection, and the two places where it can be put as it is computed."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.exports import Exportable
from migcore._arrays.types import Array
from migcore._system.hdf5 import add_array, add_scale
from migcore.cohorts._cohort_component.inputs import COHORT
from migcore.errors import InputError
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Floats

if TYPE_CHECKING:
    import h5py


@dataclass(frozen=True, repr=False, eq=False)
class Projection(Exportable):
    """The result of `project`.

    The components are each (steps, sex, zone), and close: a step's change in population is
    ``births - deaths + internal_in - internal_out + immigrants - emigrants``, plus `net_migrants`, `special_change`
    and `adjustment`. Those three are 0 unless there was net migration, a special population or a control.

    Attributes
    ----------
    births, deaths : (steps, sex, zone) ndarray
        Vital events.
    internal_in, internal_out : (steps, sex, zone) ndarray
        Migrants between the zones.
    immigrants, emigrants : (steps, sex, zone) ndarray
        Migrants from and to the outside.
    net_migrants : (steps, sex, zone) ndarray
        What `net_migration` added.
    special_change : (steps, sex, zone) ndarray
        The change in the special population.
    adjustment : (steps, sex, zone) ndarray
        What it took to meet the controls.
    """

    _FIGURES = (
        "population(year,sex,age,zone) births(step,sex,zone) deaths(step,sex,zone) internal_in(step,sex,zone)"
        " internal_out(step,sex,zone) immigrants(step,sex,zone) emigrants(step,sex,zone) "
        "net_migrants(step,sex,zone) special_change(step,sex,zone) adjustment(step,sex,zone)"
    )

    births: Array
    deaths: Array
    internal_in: Array
    internal_out: Array
    immigrants: Array
    emigrants: Array
    net_migrants: Array
    special_change: Array
    adjustment: Array
    _population: "Floats | StoredPopulation" = field(kw_only=True)
    _axes: Axes = field(kw_only=True)
    _totals: tuple[float, float] = field(kw_only=True)

    @cached_property
    def population(self) -> Array:
        """(steps + 1, sex, age, zone). If the projection went to a file, this reads it back when first used."""
        return self._axes.wrap(self._population[...], "year", *COHORT)

    def __repr__(self) -> str:
        sizes = " x ".join(str(self._axes[role].size) for role in COHORT)
        return (
            f"Projection({len(self.births)} steps of {sizes} (sex, age, zone): "
            f"{self._totals[0]:,.0f} people to {self._totals[1]:,.0f})"
        )


class StoredPopulation:
    """The population in a finished result file. No handle is kept, so the file can be moved or replaced."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).resolve()
        self._identity = self._identify()

    def _identify(self) -> tuple[int, ...] | None:
        if not self._path.exists():
            return None
        status = self._path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def __getitem__(self, index: EllipsisType) -> Floats:
        import h5py

        if self._identify() != self._identity:
            raise InputError(f"{self._path} has changed or gone since this projection was written to it.")
        with h5py.File(self._path) as file:
            return np.asarray(file["population"][index])


class Store:
    """Hands out room for each block of steps, and keeps the blocks in memory or in an HDF5 `group`."""

    def __init__(
        self, start: Floats, steps: int, group: "h5py.Group | None", scales: Callable[[], Mapping[str, ArrayLike]]
    ) -> None:
        sexes, _, zones = start.shape
        self.components = np.zeros((steps, sexes, len(COMPONENTS), zones))
        self.latest = start
        self._on_disk = group is not None
        if self._on_disk:
            for name, labels in scales().items():
                add_scale(group, name, labels)
            self.population = add_array(group, "population", ("year", *COHORT))
            self._datasets = [add_array(group, name, ("step", "sex", "zone")) for name in COMPONENTS]
        else:
            self.population = np.empty((steps + 1, *start.shape))
        self.population[0] = start

    def room(self, first: int, last: int) -> tuple[Floats, Floats]:
        """The population, of which the first entry is filled, and the components for steps `first` to `last`."""
        if not self._on_disk:
            return self.population[first : last + 1], self.components[first:last]
        population = np.empty((last - first + 1, *self.latest.shape))
        population[0] = self.latest
        return population, self.components[first:last]

    def keep(self, first: int, last: int, population: Floats) -> None:
        self.latest = population[-1].copy()
        if self._on_disk:
            self.population[first + 1 : last + 1] = population[1:]
            for k, dataset in enumerate(self._datasets):
                dataset[first:last] = self.components[first:last, :, k]
