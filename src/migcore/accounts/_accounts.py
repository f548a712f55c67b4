"""Building accounts, reading rates from them, and carrying them forward."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, safe_divide
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import read_pairs
from migcore._arrays.types import Array
from migcore.accounts._change import Change, change, migration_classes
from migcore.accounts._table import (
    BORN,
    DIE,
    EXIST,
    SURVIVE,
    Events,
    adjust,
    estimate,
    population_at_risk,
    with_outside,
)
from migcore.errors import InputError
from migcore.kernels.options import Floats


class Quadrants(NamedTuple):
    """A matrix for each pair of a start, existing or being born, and an end, surviving or dying.

    Attributes
    ----------
    exist_survive, exist_die : ndarray
        Of those who were alive at the start.
    born_survive, born_die : ndarray
        Of those who were born in the period.
    """

    exist_survive: Array
    exist_die: Array
    born_survive: Array
    born_die: Array

    def __repr__(self) -> str:
        return f"Quadrants({', '.join(self._fields)}: each {np.shape(self.exist_survive)})"


@dataclass(frozen=True, repr=False, eq=False)
class Accounts(Exportable):
    """The result of `build`. Figures by zone are (..., zone), and rates are over the whole period.

    A rate with nobody to divide by is NaN, with a warning.
    """

    _FIGURES = (
        "population(zone) births(zone) deaths(zone) end_population(zone) at_risk(zone) migration_class(zone) "
        "immigration(zone) counts(origin,destination) net_migrants(origin,destination) "
        "growth_matrix(origin,destination) transition_rates(origin,destination) "
        "conditional_rates(origin,destination) admission_rates(origin,destination)"
    )

    _UNPREFIXED = "counts"

    _axes: Axes = field(kw_only=True)
    _table: Floats = field(kw_only=True)
    _outside: Hashable = field(kw_only=True)

    @property
    def counts(self) -> Quadrants:
        """Each (..., origin, destination), with the outside world as one more origin and destination."""
        axes = self._with_outside(PAIR)
        return Quadrants(*(axes.wrap(self._table[..., s, e, :, :].copy(), *PAIR) for s, e in np.ndindex(2, 2)))

    @property
    def population(self) -> Array:
        """(..., zone): the people at the start."""
        return self._axes.wrap(self._began(EXIST), "zone")

    @property
    def births(self) -> Array:
        """(..., zone): the births in the period."""
        return self._axes.wrap(self._began(BORN), "zone")

    @property
    def end_population(self) -> Array:
        """(..., zone): the people at the end."""
        return self._axes.wrap(self._ended(SURVIVE), "zone")

    @property
    def deaths(self) -> Array:
        """(..., zone): the deaths in the period."""
        return self._axes.wrap(self._ended(DIE), "zone")

    @property
    def at_risk(self) -> Array:
        """The mean number present during the period, by which births and deaths are divided."""
        return self._axes.wrap(population_at_risk(self._table), "zone")

    @property
    def net_migrants(self) -> Array:
        """(..., origin, destination), with the outside: the destination's gain from the origin, over all quadrants."""
        everybody = self._table.sum(axis=(-4, -3))
        return self._with_outside(PAIR).wrap(everybody - everybody.swapaxes(-1, -2), *PAIR)

    @property
    def migration_class(self) -> Array:
        """`migration_classes`, of those who were alive at both ends of the period."""
        survivors = self._table[..., EXIST, SURVIVE, :, :]
        gains = (survivors - survivors.swapaxes(-1, -2))[..., :-1]
        internal = gains[..., :-1, :].sum(axis=-2)
        external = gains[..., -1, :]
        return migration_classes(self._axes.wrap(internal, "zone"), external)

    @checked
    def change(self, years: float = 1) -> Change:
        """The simple components of change, over a period of `years`.

        Parameters
        ----------
        years : float, default 1
            The length of the period.

        Returns
        -------
        Change
            Natural increase and net migration, with their rates.

        Raises
        ------
        InputError
            If a zone has nobody at the start or at the end, or `years` is not above 0.
        """
        return change(self.population, self.end_population, self.births, self.deaths, years=years)

    @property
    def transition_rates(self) -> Quadrants:
        """Each cell over its zone's people at the start, or its births (Rees 1976, eq. 11). The outside has no row."""
        return self._over_rows("transition_rates", self._table.sum(axis=(-3, -1), keepdims=True))

    @property
    def conditional_rates(self) -> Quadrants:
        """Where people ended, given that they survived, or died (eq. 12). Each quadrant's rows sum to 1."""
        return self._over_rows("conditional_rates", self._table.sum(axis=-1, keepdims=True))

    @property
    def admission_rates(self) -> Quadrants:
        """Each cell over its zone's people at the end, or its deaths (eq. 14-17). The outside has no column."""
        axes = self._with_outside(["origin"])
        totals = self._table.sum(axis=(-4, -2), keepdims=True)
        return _quotients(axes, "admission_rates", self._table[..., :-1], totals[..., :-1])

    @property
    def growth_matrix(self) -> Array:
        """(..., origin, destination): survivors, and surviving infants, for each person at the origin at the start."""
        return self._axes.quotient(
            "growth_matrix", self._survivors()[..., :-1, :], self._began(EXIST)[..., None], *PAIR
        )

    @property
    def immigration(self) -> Array:
        """Surviving immigrants, with their infants: what `growth_matrix` leaves out of `end_population`."""
        return self._axes.wrap(self._survivors()[..., -1, :], "zone")

    def project(
        self,
        migrants: ArrayLike | None = None,
        *,
        births: ArrayLike | None = None,
        deaths: ArrayLike | None = None,
        emigrants: ArrayLike | None = None,
        immigrants: ArrayLike | None = None,
    ) -> "Accounts":
        """The next period's accounts, which start from `end_population` (Stillwell 1980, section 5.3.1).

        Whatever is given is taken as it stands, such as forecast `migrants` from `migcore.flows.distribute`. The rest
        is carried forward: external flows as numbers, births and deaths as rates on the population at risk, and
        internal and infant migrants as transition rates.

        Parameters
        ----------
        migrants : (..., origin, destination) array_like, optional
            The next period's surviving migrants.
        births, deaths : (..., zone) array_like, optional
            The next period's events.
        emigrants, immigrants : (..., zone) array_like, optional
            The same, to and from the outside world.

        Returns
        -------
        Accounts
            The next period's accounts.

        Raises
        ------
        InputError
            If a count is negative or not finite, or its zones are not those of the accounts.
        InfeasibleError
            If the inputs call for a negative number of stayers.
        """
        axes = self._axes.copy()
        table = self._table
        start = self._ended(SURVIVE)
        between_zones = 1 - np.eye(table.shape[-1])
        adults = table[..., EXIST, SURVIVE, :, :] * between_zones
        infants = table[..., BORN, SURVIVE, :, :] * between_zones
        if migrants is None:
            inside = adults[..., :-1, :-1] * safe_divide(start, self._began(EXIST))[..., None]
        else:
            inside = read_pairs(axes, "migrants", migrants, AMOUNT, diagonal=False)
        leaving = adults[..., :-1, -1] if emigrants is None else _by_zone(axes, "emigrants", emigrants)
        entering = adults[..., -1, :-1] if immigrants is None else _by_zone(axes, "immigrants", immigrants)
        moving = with_outside(inside, leaving, entering)

        def events(argument: str, given: ArrayLike | None, before: Floats) -> Events:
            if given is None:
                return Events(safe_divide(before, population_at_risk(table)), are_rates=True)
            return Events(_by_zone(axes, argument, given))

        born = events("births", births, self._began(BORN))
        died = events("deaths", deaths, self._ended(DIE))
        per_birth = safe_divide(infants, table[..., BORN, :, :, :].sum(axis=(-3, -1))[..., None])
        infants[..., :-1, :] = 0.0
        following = estimate(axes, start, moving, born, died, infants, per_birth)
        return Accounts(_axes=axes, _table=following, _outside=self._outside)

    def _began(self, state: int) -> Floats:
        return np.asarray(self._table[..., state, :, :-1, :].sum(axis=(-3, -1)))

    def _ended(self, state: int) -> Floats:
        return np.asarray(self._table[..., state, :, :-1].sum(axis=(-3, -2)))

    def _survivors(self) -> Floats:
        return np.asarray(self._table[..., SURVIVE, :, :-1].sum(axis=-3))

    def _with_outside(self, sides: Sequence[str]) -> Axes:
        return self._axes.extended(sides, self._outside)

    def _over_rows(self, what: str, totals: Floats) -> Quadrants:
        return _quotients(self._with_outside(["destination"]), what, self._table[..., :-1, :], totals[..., :-1, :])

    def __repr__(self) -> str:
        start = self._began(EXIST).sum()
        births = self._began(BORN).sum()
        end = self._ended(SURVIVE).sum()
        deaths = self._ended(DIE).sum()
        return (
            f"Accounts({self._axes['zone'].size:,} zones: {start:,.0f} people to {end:,.0f}, by {births:,.0f} births, "
            f"{deaths:,.0f} deaths and {end - start - births + deaths:+z,.0f} net migrants)"
        )


def _quotients(axes: Axes, what: str, cells: Floats, totals: Floats) -> Quadrants:
    totals = np.broadcast_to(totals, cells.shape)
    quadrants = []
    for name, (start, end) in zip(Quadrants._fields, np.ndindex(2, 2), strict=True):
        top = cells[..., start, end, :, :]
        bottom = totals[..., start, end, :, :]
        quadrants.append(axes.quotient(f"{what}.{name}", top, bottom, *PAIR))
    return Quadrants(*quadrants)


def _by_zone(axes: Axes, argument: str, value: ArrayLike) -> Floats:
    return axes.read(argument, value, ["zone"], AMOUNT, batch=True)


def build(
    population: ArrayLike,
    migrants: ArrayLike,
    births: ArrayLike,
    deaths: ArrayLike,
    *,
    emigrants: ArrayLike | None = None,
    immigrants: ArrayLike | None = None,
    infant_migrants: ArrayLike | None = None,
    infant_emigrants: ArrayLike | None = None,
    infant_immigrants: ArrayLike | None = None,
    end_population: ArrayLike | None = None,
    outside: Hashable = "outside",
) -> Accounts:
    """One period's accounts, from what a census and registers of births and deaths observe (Rees 1979, section 2.3).

    Migrants who die are estimated from each zone's death rate, which is found by iterating on its population at risk.
    Stayers are what is left. Rows then sum to the starting populations and births, and columns to the deaths.

    Parameters
    ----------
    population : (..., zone) array_like
        The people at the start.
    migrants : (..., origin, destination) array_like
        People alive at both ends of the period. The diagonal is ignored.
    births, deaths : (..., zone) array_like
        The events in the period.
    emigrants, immigrants : (..., zone) array_like, optional
        People alive at both ends, who went to or came from the outside world. By default there are none.
    infant_migrants : (..., origin, destination) array_like, optional
        Migrants who were born in the period. By default they migrate at half the general rate.
    infant_emigrants, infant_immigrants : (..., zone) array_like, optional
        The same, to and from the outside world.
    end_population : (..., zone) array_like, optional
        If given, rows and columns are scaled to meet it too, which changes the flows.
    outside : hashable, default "outside"
        The label of the outside world, if the zones have labels.

    Returns
    -------
    Accounts
        Every cell of the accounts, and the rates that follow from them.

    Raises
    ------
    InputError
        If a count is negative or not finite, a zone has the label of `outside`, or the arguments' zones do not match.
    InfeasibleError
        If the inputs call for a negative number of stayers, or no scaling of the flows meets `end_population`.

    Examples
    --------
    >>> from migcore.accounts import build
    >>> books = build([1000, 500], migrants=[[0, 50], [20, 0]], births=[15, 8], deaths=[10, 6])
    >>> books.end_population.round(1)
    array([974.6, 532.4])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    start = _by_zone(axes, "population", population)
    if axes["zone"].labels is not None and outside in axes["zone"].labels:
        raise InputError(
            f"population has a zone {outside!r}.", "Leave the outside world out, or change its label, outside."
        )
    inside = read_pairs(axes, "migrants", migrants, AMOUNT, diagonal=False)
    born, died = _by_zone(axes, "births", births), _by_zone(axes, "deaths", deaths)

    def optional(argument: str, value: ArrayLike | None, otherwise: Floats) -> Floats:
        return otherwise if value is None else _by_zone(axes, argument, value)

    none = np.zeros(start.shape[-1])
    half = safe_divide(born, start) / 2
    leaving = optional("emigrants", emigrants, none)
    entering = optional("immigrants", immigrants, none)
    if infant_migrants is None:
        infants_inside = inside * half[..., None]
    else:
        infants_inside = read_pairs(axes, "infant_migrants", infant_migrants, AMOUNT, diagonal=False)
    infants = with_outside(
        infants_inside,
        optional("infant_emigrants", infant_emigrants, leaving * half),
        optional("infant_immigrants", infant_immigrants, entering * half),
    )
    end = None if end_population is None else _by_zone(axes, "end_population", end_population)
    moving = with_outside(inside, leaving, entering)
    table = estimate(axes, start, moving, Events(born), Events(died), infants, np.zeros(moving.shape[-2:]))
    return Accounts(_axes=axes, _table=table if end is None else adjust(axes, table, end), _outside=outside)
