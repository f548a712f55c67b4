"""The result of a projection."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import EllipsisType

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.exports import Exportable, Figures
from migcore._arrays.types import Array
from migcore.cohorts._engine.classes import COHORT
from migcore.errors import InputError
from migcore.kernels.options import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Projection(Exportable):
    """The result of `project`.

    The components are each (steps, sex, zone), and close: a step's change in population is
    ``births - deaths + internal_in - internal_out + immigrants - emigrants``, plus `net_migrants`, `special_change`
    and `adjustment`. Those three are 0 unless there was net migration, a special population or a control.

    With subgroups these are the sums. `population_by_subgroup`, `births_by_subgroup` and so on then have the subgroup
    as their second axis. Each subgroup's close with `transitions_in_by_subgroup` and `transitions_out_by_subgroup`.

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
    _by_subgroup: Mapping[str, Floats] | None = field(default=None, kw_only=True)

    @cached_property
    def population(self) -> Array:
        """(steps + 1, sex, age, zone). If the projection went to a file, this reads it back when first used."""
        people = self._population[...] if self._by_subgroup is None else self._people_by_subgroup().sum(axis=1)
        return self._axes.wrap(people, "year", *COHORT)

    def _people_by_subgroup(self) -> Floats:
        kept = self._population
        people = kept.read("population_by_subgroup") if isinstance(kept, StoredPopulation) else kept[...]
        return people.reshape(len(people), *(self._axes[role].size for role in ("subgroup", *COHORT)))

    def __getattr__(self, name: str) -> Array:
        own = name.removesuffix("_by_subgroup")
        if self._by_subgroup is None or own == name or own not in ("population", *self._by_subgroup):
            raise AttributeError(f"This projection has no {name}.")
        if own == "population":
            return self._axes.wrap(self._people_by_subgroup(), "year", "subgroup", *COHORT)
        return self._axes.wrap(self._by_subgroup[own], "step", "subgroup", "sex", "zone")

    def _figures(self) -> Figures:
        figures = super()._figures()
        if self._by_subgroup is not None:
            figures["population_by_subgroup"] = ("year", "subgroup", *COHORT), self.population_by_subgroup
            for name in (f"{own}_by_subgroup" for own in self._by_subgroup):
                figures[name] = ("step", "subgroup", "sex", "zone"), getattr(self, name)
        return figures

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
        return self.read("population")

    def read(self, name: str) -> Floats:
        import h5py

        if self._identify() != self._identity:
            raise InputError(f"{self._path} has changed or gone since this projection was written to it.")
        with h5py.File(self._path) as file:
            return np.asarray(file[name][...])
