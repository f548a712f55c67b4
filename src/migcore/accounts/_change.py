"""The simplest accounts, of natural increase and net migration, and the classes of zones that they give."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, FINITE, POSITIVE, positive_number
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.kernels.options import Floats, Integers


@dataclass(frozen=True, repr=False, eq=False)
class Change(Exportable):
    """The result of `change`. Each is (..., zone).

    Attributes
    ----------
    total, natural_increase, net_migration : ndarray
        People. Net migration is the residual (Rees 1976, eq. 3), so it takes in infants, migrants who died, and any
        error in the other figures.
    growth_rate : ndarray
        ``log(end / start) / years`` (Rees 1979, Table 3).
    natural_increase_rate, net_migration_rate : ndarray
        Per person-year, so that they sum to `growth_rate`.
    group : ndarray
        From `growth_groups`.
    """

    _FIGURES = (
        "total(zone) natural_increase(zone) net_migration(zone) growth_rate(zone) natural_increase_rate(zone)"
        " net_migration_rate(zone) group(zone)"
    )

    total: Array
    natural_increase: Array
    net_migration: Array
    growth_rate: Array
    natural_increase_rate: Array
    net_migration_rate: Array
    group: Array

    def __repr__(self) -> str:
        natural, net = (np.asarray(part).sum() for part in (self.natural_increase, self.net_migration))
        return f"Change({np.shape(self.total)}: natural increase {natural:+z,.0f}, net migration {net:+z,.0f})"


@checked
def change(
    population: ArrayLike, end_population: ArrayLike, births: ArrayLike, deaths: ArrayLike, *, years: float = 1
) -> Change:
    """Split each zone's change over a period into natural increase and net migration.

    Parameters
    ----------
    population : (..., zone) array_like
        The people at the start.
    end_population : (..., zone) array_like
        The people at the end of the period.
    births, deaths : (..., zone) array_like
        Events in the period.
    years : float, default 1
        The length of the period.

    Returns
    -------
    Change
        The components, their rates, and each zone's growth group.

    Raises
    ------
    InputError
        If a population is not above 0, a count is negative or not finite, or the arguments' zones do not match.

    Examples
    --------
    >>> from migcore.accounts import change
    >>> change([1000, 500], end_population=[1030, 495], births=[20, 10], deaths=[10, 5]).net_migration
    array([ 20., -10.])
    """
    years = positive_number("years", years)
    axes = Axes()
    start, end, born, died = np.broadcast_arrays(
        axes.read("population", population, ["zone"], POSITIVE, batch=True),
        axes.read("end_population", end_population, ["zone"], POSITIVE, batch=True),
        axes.read("births", births, ["zone"], AMOUNT, batch=True),
        axes.read("deaths", deaths, ["zone"], AMOUNT, batch=True),
    )
    total = end - start
    natural = born - died
    growth = np.log1p(total / start) / years
    net = total - natural
    person_years = np.where(growth == 0, start * years, total / np.where(growth == 0, 1, growth))
    return Change(
        total=axes.wrap(total, "zone"),
        natural_increase=axes.wrap(natural, "zone"),
        net_migration=axes.wrap(net, "zone"),
        growth_rate=axes.wrap(growth, "zone"),
        natural_increase_rate=axes.wrap(natural / person_years, "zone"),
        net_migration_rate=axes.wrap(net / person_years, "zone"),
        group=axes.wrap(_groups(natural, net), "zone"),
    )


def growth_groups(natural_increase: ArrayLike, net_migration: ArrayLike) -> Array:
    """Each zone's group (..., zone), numbered as in Tables 21 and 22 of Stillwell (1980).

    ===== ===================================== ===== =====================================
    Group Growing                               Group Shrinking
    ===== ===================================== ===== =====================================
    1     Net gain exceeds natural decrease     5     Net loss exceeds natural increase
    2     Net gain exceeds natural increase     6     Net loss exceeds natural decrease
    3     Natural increase exceeds net gain     7     Natural decrease exceeds net loss
    4     Natural increase exceeds net loss     8     Natural decrease exceeds net gain
    ===== ===================================== ===== =====================================

    He prints 2 to 5, and the rest continue round the circle. A zone on a boundary takes the next group round, and one
    with neither kind of change is 0.

    Parameters
    ----------
    natural_increase, net_migration : (..., zone) array_like
        The two components of change.

    Returns
    -------
    (..., zone) ndarray
        Whole numbers from 0 to 8.

    Raises
    ------
    InputError
        If a value is not finite, or the arguments' zones do not match.

    Examples
    --------
    >>> from migcore.accounts import growth_groups
    >>> growth_groups(natural_increase=[10, 5], net_migration=[20, -10])
    array([2, 5])
    """
    axes = Axes()
    natural = axes.read("natural_increase", natural_increase, ["zone"], FINITE, batch=True)
    net = axes.read("net_migration", net_migration, ["zone"], FINITE, batch=True)
    return axes.wrap(_groups(natural, net), "zone")


def _groups(natural: Floats, net: Floats) -> Integers:
    past = [natural + net, natural, natural - net, -net]  # How far beyond the first boundary of groups 1 to 4.
    past += [-distance for distance in past]
    return np.select([(past[k] >= 0) & (past[(k + 1) % 8] < 0) for k in range(8)], list(range(1, 9)), 0)


def migration_classes(internal_net: ArrayLike, external_net: ArrayLike) -> Array:
    """Each zone's class (..., zone) in Fig. 8 of Rees (1979), as text. A balance of 0 counts as a gain.

    It is "both gain" or "both loss"; or else "internal gain" or "external gain", followed by ", overall gain" or
    ", overall loss".

    Parameters
    ----------
    internal_net, external_net : (..., zone) array_like
        Net migration with the other zones, and with the outside world.

    Returns
    -------
    (..., zone) ndarray
        Each zone's class, as text.

    Raises
    ------
    InputError
        If a value is not finite, or the arguments' zones do not match.

    Examples
    --------
    >>> from migcore.accounts import migration_classes
    >>> migration_classes(internal_net=[20, -5], external_net=[3, 8]).tolist()
    ['both gain', 'external gain, overall gain']
    """
    axes = Axes()
    internal = axes.read("internal_net", internal_net, ["zone"], FINITE, batch=True)
    external = axes.read("external_net", external_net, ["zone"], FINITE, batch=True)
    mixed = np.strings.add(
        np.where(internal >= 0, "internal gain", "external gain"),
        np.where(internal + external >= 0, ", overall gain", ", overall loss"),
    )
    alike = np.where(internal >= 0, "both gain", "both loss")
    return axes.wrap(np.where((internal >= 0) == (external >= 0), alike, mixed), "zone")
