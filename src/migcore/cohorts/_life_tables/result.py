"""What follows from a multiregional life table (Rees 1979, sections 3.4-3.7)."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.checks import AMOUNT, check_choice
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.cohorts._life_tables.stable import Stable, stable_population
from migcore.cohorts._life_tables.steps import survivorship
from migcore.errors import InputError
from migcore.kernels.options import Floats

_COHORT = ("birthplace", "residence")


@dataclass(frozen=True, repr=False, eq=False)
class Lifetime(Exportable):
    """Events in a life, by where they happen.

    Attributes
    ----------
    matrix : (..., birthplace, residence) ndarray
        Years, moves or children.
    """

    _FIGURES = "matrix(birthplace,residence) allocations(birthplace,residence) totals(birthplace)"

    matrix: Array
    _axes: Axes = field(kw_only=True)

    @property
    def totals(self) -> Array:
        """(..., birthplace): the sum over all zones of residence."""
        return self._axes.wrap(np.asarray(self.matrix).sum(axis=-1), "birthplace")

    @property
    def allocations(self) -> Array:
        """Each row's shares (Tables 29, 31 and 34)."""
        matrix = np.asarray(self.matrix)
        return self._axes.quotient("allocations", matrix, matrix.sum(axis=-1, keepdims=True), *_COHORT)

    def by_origin(self, births: ArrayLike) -> Array:
        """Each column's shares, which are the parents' origins of Rees's Table 32.

        Parameters
        ----------
        births : (..., zone) array_like
            The size of each cohort.

        Returns
        -------
        (..., birthplace, residence) ndarray
            Shares that sum to 1 over birthplaces.

        Raises
        ------
        InputError
            If births are negative or not finite, or are not for the table's zones.
        """
        axes = self._axes.copy()
        events = np.asarray(self.allocations) * axes.read("births", births, ["zone"], AMOUNT, batch=True)[..., None]
        return axes.quotient("by_origin", events, events.sum(axis=-2, keepdims=True), *_COHORT)

    def __repr__(self) -> str:
        totals = np.asarray(self.totals)
        return f"Lifetime({np.shape(self.matrix)}: totals from {totals.min():.4g} to {totals.max():.4g})"


@dataclass(frozen=True, repr=False, eq=False)
class LifeTable(Exportable):
    """The result of `life_table`. Figures are worked out when asked for, are per birth, and lead with any batch axes.

    Attributes
    ----------
    age_width : float
        The years in an age group.
    exponential : (age) ndarray
        Where the exponential form was used.
    """

    _FIGURES = (
        "expectancy_by_birthplace(age,birthplace,residence) survivors(age,birthplace,residence) "
        "person_years(age,birthplace,residence) deaths(age,birthplace,residence) "
        "moves(age,birthplace,residence) probabilities(age,origin,destination) "
        "survivorship(age,origin,destination) expectancy_by_residence(age,origin,destination) "
        "death_probabilities(age,zone) exponential(age)"
    )

    age_width: float
    exponential: Array
    _axes: Axes = field(kw_only=True)
    _probabilities: Floats = field(kw_only=True)
    _years: Floats = field(kw_only=True)
    _leaving: Floats = field(kw_only=True)

    @property
    def probabilities(self) -> Array:
        """(age, origin, destination): of being alive there at the next exact age."""
        return self._axes.wrap(self._probabilities.copy(), "age", *PAIR)

    @property
    def death_probabilities(self) -> Array:
        """(age, zone): of dying before the next exact age, anywhere."""
        return self._axes.wrap(self._dying(), "age", "zone")

    @property
    def survivors(self) -> Array:
        """(age, birthplace, residence): l(x), at each exact age."""
        return self._by_age(self._survivors.copy())

    @property
    def deaths(self) -> Array:
        """(age, birthplace, residence), booked as in Table 22 to where the group was entered."""
        return self._by_age(self._survivors * self._dying()[..., None, :])

    @property
    def moves(self) -> Array:
        """(age, birthplace, residence): moves out of each zone."""
        return self._by_age(self._lived * self._leaving[..., None, :])

    def transitions(self, birthplace: Hashable) -> Array:
        """(age, origin, destination): one cohort's people, from each exact age to the next (Table 24).

        Parameters
        ----------
        birthplace : hashable
            A zone's label, or its position if there are no labels.

        Returns
        -------
        (age, origin, destination) ndarray
            People, for each birth.

        Raises
        ------
        InputError
            If the table has no such zone.
        """
        zone = int(np.argmax(self._axes.fill_in("birthplace", {birthplace: 1}, "zone", 0)))
        return self._axes.wrap(self._survivors[..., zone, :, None] * self._probabilities, "age", *PAIR)

    @property
    def person_years(self) -> Array:
        """(age, birthplace, residence): L(x), in each group."""
        return self._by_age(self._lived.copy())

    @cached_property
    def expectancy_by_birthplace(self) -> Array:
        """(age, birthplace, residence): the years to come in each zone, for a cohort's survivors (Tables 27, 28)."""
        to_come = self._lived.copy()
        for age in reversed(range(to_come.shape[-3] - 1)):
            to_come[..., age, :, :] += to_come[..., age + 1, :, :]
        alive = self._survivors.sum(axis=-1)
        to_come *= np.asarray(self._axes.quotient("expectancy_by_birthplace", 1, alive, "age", "birthplace"))[..., None]
        return self._by_age(to_come)

    @cached_property
    def expectancy_by_residence(self) -> Array:
        """(age, origin, destination): the years to come in each zone, for somebody at the origin at that age."""
        to_come = self._years.copy()
        for age in reversed(range(to_come.shape[-3] - 1)):
            to_come[..., age, :, :] += self._probabilities[..., age, :, :] @ to_come[..., age + 1, :, :]
        return self._axes.wrap(to_come, "age", *PAIR)

    @property
    def life_expectancy(self) -> Lifetime:
        """At birth."""
        return Lifetime(self._axes.wrap(self._lived.sum(axis=-3), *_COHORT), _axes=self._axes)

    @property
    def net_migraproduction(self) -> Lifetime:
        """Moves out of each zone (Table 33)."""
        return Lifetime(self._axes.wrap(self._weigh(self._leaving), *_COHORT), _axes=self._axes)

    def net_reproduction(self, fertility: ArrayLike) -> Lifetime:
        """The children that somebody born in each zone will have in each zone (Rees 1979, Table 30).

        Parameters
        ----------
        fertility : (..., age, zone) array_like
            Annual births of the table's own sex, for each person.

        Returns
        -------
        Lifetime
            Its totals are the net reproduction rates.

        Raises
        ------
        InputError
            If a rate is negative or not finite, or the ages or zones are not the table's.
        """
        axes, rates = self._fertility(fertility)
        return Lifetime(axes.wrap(self._weigh(rates), *_COHORT), _axes=axes)

    @property
    def survivorship(self) -> Array:
        """(age, origin, destination): ``L(x)^-1 L(x + 1)``, from each group to the next (eq. 28). The last is 0."""
        return self._axes.wrap(self._onward(), "age", *PAIR)

    def birth_proportions(self, fertility: ArrayLike) -> Array:
        """(age, origin, destination): children alive at the end of a step, for each person at its start (eq. 31).

        Parameters
        ----------
        fertility : (..., age, zone) array_like
            Annual births of the table's own sex, for each person.

        Returns
        -------
        (age, origin, destination) ndarray
            The top row of the multiregional Leslie matrix.

        Raises
        ------
        InputError
            If a rate is negative or not finite, or the ages or zones are not the table's.
        """
        axes, rates = self._fertility(fertility)
        later = self._onward() * np.roll(rates, -1, axis=-2)[..., None, :]
        born = later + rates[..., None] * np.eye(rates.shape[-1])
        return axes.wrap(born @ self._years[..., :1, :, :] / 2, "age", *PAIR)

    @checked
    def projection_rates(self, open_age: Literal["pooled", "replaced"] = "pooled") -> dict[str, Any]:
        """Keywords for `migcore.project`, which then keeps the table's population as it is. A batch is its sexes.

        Parameters
        ----------
        open_age : {"pooled", "replaced"}, default "pooled"
            As for `migcore.project`.

        Returns
        -------
        dict
            The keywords, by name.

        Raises
        ------
        InputError
            If the table has more than one batch axis.
        """
        check_choice("open_age", open_age, ("pooled", "replaced"))
        if len(self._axes.batch) > 1:
            raise InputError(f"The table has the batch {self._axes.batch_shape}, but a projection has only sexes.")
        shares = np.roll(self._onward(open_age == "pooled"), 1, axis=-3)
        shares[..., 0, :, :] = self._years[..., 0, :, :] / self.age_width
        survival = shares.sum(axis=-1)
        shares /= np.where(survival > 0, survival, 1)[..., None]
        zones = np.arange(shares.shape[-1])
        shares[..., zones, zones] += survival == 0
        closed = survival if open_age == "pooled" else survival[..., :-1, :]
        np.minimum(closed, 1, out=closed)

        axes = self._axes.copy()
        if not axes.batch:
            axes.add_batch("sex")
            survival = survival[None]
            shares = shares[None]
        rates = {"survival": axes.wrap(survival, "age", "zone"), "migration": axes.wrap(shares, "age", *PAIR)}
        return rates | {"age_width": self.age_width, "open_age": open_age}

    def stable(self, fertility: ArrayLike) -> Stable:
        """The shape and growth that any population tends to, under `projection_rates` and this `fertility`.

        Parameters
        ----------
        fertility : (..., age, zone) array_like
            Annual births of the table's own sex, for each person.

        Returns
        -------
        Stable
            The intrinsic growth rate and the stable population.

        Raises
        ------
        InputError
            If `fertility` is not 0 in the first age group and in the open one, or its ages or zones are not the
            table's.
        InfeasibleError
            If nobody is born, or births fall faster than the open age group dies.
        """
        axes, rates = self._fertility(fertility)
        return stable_population(axes, self._lived, self._step_of_oldest(), rates, self.age_width)

    @cached_property
    def _survivors(self) -> Floats:
        alive = np.empty_like(self._probabilities)
        alive[..., 0, :, :] = np.eye(alive.shape[-1])
        for age in range(alive.shape[-3] - 1):
            np.matmul(alive[..., age, :, :], self._probabilities[..., age, :, :], out=alive[..., age + 1, :, :])
        return alive

    @cached_property
    def _lived(self) -> Floats:
        return self._survivors @ self._years

    def _dying(self) -> Floats:
        return np.asarray(np.maximum(1 - self._probabilities.sum(axis=-1), 0))

    def _onward(self, pooled: bool = False, first: int = 0) -> Floats:
        """Survivorship from the age `first` on. If `pooled`, the last but one is for the last two groups together."""
        years = self._years[..., first:, :, :]
        probabilities = self._probabilities[..., first:, :, :]
        shares = np.zeros_like(years)
        for *batch, age in np.ndindex(*years.shape[:-3], years.shape[-3] - 1):
            item = (*batch, age)
            following = probabilities[item] @ years[(*batch, age + 1)]
            present = years[item]
            if pooled and age == years.shape[-3] - 2:
                present = present + following
            shares[item] = survivorship(present, following)
        return shares

    def _step_of_oldest(self) -> Floats:
        return self._onward(True, self._years.shape[-3] - 2)[..., 0, :, :]

    def _weigh(self, rates: Floats) -> Floats:
        return np.asarray(np.einsum("...abz,...az->...bz", self._lived, rates))

    def _fertility(self, fertility: ArrayLike) -> tuple[Axes, Floats]:
        axes = self._axes.copy()
        rates = axes.read("fertility", fertility, ["age", "zone"], AMOUNT, batch=True, shared=["zone"])
        return axes, np.broadcast_to(rates, (*rates.shape[:-1], axes["zone"].size))

    def _by_age(self, values: Floats) -> Array:
        return self._axes.wrap(values, "age", *_COHORT)

    def __repr__(self) -> str:
        totals = np.asarray(self.life_expectancy.totals)
        return (
            f"LifeTable({self._axes['age'].size} ages, {self._axes['zone'].size:,} zones: life expectancy "
            f"{totals.min():.2f} to {totals.max():.2f})"
        )
