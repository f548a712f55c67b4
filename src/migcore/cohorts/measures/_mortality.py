"""The ordinary life table, and comparisons of mortality."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.checks import POSITIVE, Range, check_choice, first_true, number, some
from migcore._arrays.exports import Exportable, Figures
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.cohorts._life_tables.table import RATE
from migcore.cohorts.measures._by_age import ByAge
from migcore.errors import InfeasibleError, InputError, warn
from migcore.kernels.options import Floats

Method = Literal["linear", "exponential"]
_WIDEST_FACTOR = 1000.0


@dataclass(frozen=True, repr=False, eq=False)
class SingleLifeTable(Exportable):
    """The result of `life_table`, for each birth.

    Attributes
    ----------
    death_probabilities : (..., age, zone) ndarray
        Q(x), of dying in each group.
    survivors : (..., age, zone) ndarray
        L(x), at each exact age.
    person_years : (..., age, zone) ndarray
        L(x), in each group.
    expectancy : (..., age, zone) ndarray
        E(x), the years to come.
    median_age : (..., zone) ndarray
        The median length of life.
    """

    death_probabilities: Array
    survivors: Array
    person_years: Array
    expectancy: Array
    median_age: Array

    def _figures(self) -> Figures:
        zones = ("zone",) if np.ndim(self.expectancy) > 1 else ()
        return {name: (zones if name == "median_age" else ("age", *zones), value) for name, value in vars(self).items()}

    def __repr__(self) -> str:
        expectancy = np.asarray(self.expectancy)
        at_birth = expectancy[0] if expectancy.ndim == 1 else expectancy[..., 0, :]
        return f"SingleLifeTable({expectancy.shape}: life expectancy {np.min(at_birth):.2f} to {np.max(at_birth):.2f})"


class Columns(NamedTuple):
    """`years` are lived in a group by each who enters it."""

    survival: Floats
    survivors: Floats
    years: Floats


def columns(rates: Floats, widths: Floats, method: str, a0: Floats | None = None) -> Columns:
    """`a0` is (..., zone)."""
    hazards = rates * widths
    log_survival = _linear_log_survival(hazards, np.array(0.5)) if method == "linear" else -hazards
    if a0 is not None:
        log_survival[..., 0, :] = _linear_log_survival(hazards[..., 0, :], a0 / widths[0])
    survival = np.exp(log_survival)
    years = widths * np.divide(-np.expm1(log_survival), hazards, np.ones_like(hazards), where=hazards > 0)
    survival[..., -1, :] = 0.0
    years[..., -1, :] = 1 / rates[..., -1, :]
    survivors = np.ones_like(survival)
    np.cumprod(survival[..., :-1, :], axis=-2, out=survivors[..., 1:, :])
    return Columns(survival, survivors, years)


def _linear_log_survival(hazards: Floats, part: Floats) -> Floats:
    """Chiang's form, in which those who die live `part` of the group. A hazard is a rate times the group's width.

    That form leaves nobody once the hazard is ``1 / part``. So from halfway there, a cubic takes it smoothly to the
    survival under a constant force.
    """
    bend = 0.5 / np.maximum(part, 0.5)
    low = np.minimum(hazards, bend)
    above_constant = low + np.log1p(-part * low) - np.log1p((1 - part) * low)
    slope = 1 - 1 / ((1 - part * bend) * (1 + (1 - part) * bend))
    along = np.clip(hazards / bend - 1, 0, 1)
    return np.asarray(-hazards + (1 - along) ** 2 * (above_constant * (1 + 2 * along) + slope * bend * along))


def _read_a0(table: ByAge, a0: ArrayLike | None, widths: Floats) -> Floats | None:
    if a0 is None:
        return None
    rule = f"It is the years lived in the first age group by those who die in it, from 0 to {widths[0, 0]:g}."
    values = table.axes.read("a0", a0, table.zones, Range(0.0, widths[0, 0], rule), batch=True, shared=table.zones)
    values = values if table.zones else values[..., None]
    shape = table.first[..., 0, :].shape
    if np.broadcast_shapes(values.shape, shape) != shape:
        raise InputError(f"a0 has the shape {values.shape}, which is more than death_rates has for one age: {shape}.")
    return values


def check_mortality(table: ByAge, rates: Floats, widths: Floats, method: str) -> None:
    check_choice("method", method, ("linear", "exponential"))
    if zone := first_true(rates[..., -1, :] == 0):
        where = f" at {table.axes.place(['zone'], zone, rates[..., -1, :].shape)}" if table.zones else ""
        raise InputError(
            f"death_rates is 0 in the open age group{where}, so life would never end.", "See shrink_rates."
        )
    steep = np.unique(np.nonzero((rates * widths >= 2)[..., :-1, :])[-2]).tolist()
    if method == "linear" and steep:
        groups = some(table.axes.label("age", age) for age in steep)
        warn(f"The linear form would leave nobody at age {groups}, so the exponential one is used where it would.")


@checked
def life_table(
    death_rates: ArrayLike, *, age_width: ArrayLike, method: Method = "linear", a0: ArrayLike | None = None
) -> SingleLifeTable:
    """Make the life table of people who never move.

    Parameters
    ----------
    death_rates : (age) or (..., age, zone) array_like
        Annual rates. The last group is open.
    age_width : float or (age) array_like
        The years in each group.
    method : {"linear", "exponential"}
        Whether those who die in a group live half of it, or its force of mortality is constant. As a rate times its
        width goes from 1 to 2, where the linear form would leave nobody, that turns smoothly into the exponential.
    a0 : float or (..., zone) array_like, optional
        The years lived in the first group by those who die in it: about 0.1 for infants where mortality is low.

    Returns
    -------
    SingleLifeTable

    Raises
    ------
    InputError
        If a rate is negative, the open age group has no deaths, or `a0` is longer than the first group.

    Examples
    --------
    >>> life_table([0.05, 0.01, 0.1], age_width=[1, 4, 5], a0=0.2).survivors.round(4)
    array([1.    , 0.9519, 0.9146])
    """
    table = ByAge("death_rates", death_rates, RATE)
    rates = table.first
    starts, widths = table.groups(age_width)
    check_mortality(table, rates, widths, method)
    survival, survivors, years = columns(rates, widths, method, _read_a0(table, a0, widths))
    expectancy = years.copy()
    for age in reversed(range(len(widths) - 1)):
        expectancy[..., age, :] += survival[..., age, :] * expectancy[..., age + 1, :]

    # Half have died somewhere in the last group that more than half enter: evenly, unless it is the open one.
    last = (survivors > 0.5).sum(axis=-2, keepdims=True) - 1
    alive = np.take_along_axis(survivors, last, -2)
    dying = np.take_along_axis(1 - survival, last, -2)
    rate = np.take_along_axis(rates, last, -2)
    onward = np.where(last == len(widths) - 1, np.log(2 * alive) / rate, widths[last, 0] * (1 - 0.5 / alive) / dying)
    return SingleLifeTable(
        death_probabilities=table.by_age(1 - survival),
        survivors=table.by_age(survivors),
        person_years=table.by_age(survivors * years),
        expectancy=table.by_age(expectancy),
        median_age=table.by_zone((starts[last, 0] + onward)[..., 0, :]),
    )


@checked
def mortality_factor(
    death_rates: ArrayLike,
    life_expectancy: ArrayLike,
    *,
    age_width: ArrayLike,
    method: Method = "linear",
    a0: ArrayLike | None = None,
) -> Array:
    """Find the factor on every age's death rate that gives a life expectancy at birth.

    Parameters
    ----------
    death_rates : (..., age, zone) array_like
        Deaths per person-year.
    life_expectancy : array_like
        A number or (..., zone): the years to aim for.
    age_width : float or array_like
        The years in every age group, or in each.
    method : {"linear", "exponential"}, default "linear"
        As for `life_table`.
    a0 : array_like, optional
        As for `life_table`.

    Returns
    -------
    (..., zone) ndarray
        The factor.

    Raises
    ------
    InputError
        If a rate is negative, the open age group has no deaths, or a life expectancy is not above 0.
    InfeasibleError
        If no factor from 1/1,000 to 1,000 gives that life expectancy.

    Examples
    --------
    >>> from migcore.cohorts.measures import mortality_factor
    >>> death_rates = [[0.002], [0.004], [0.05]]
    >>> mortality_factor(death_rates, 80, age_width=30).round(3)
    array([0.752])
    """
    table = ByAge("death_rates", death_rates, RATE)
    rates = table.first
    _, widths = table.groups(age_width)
    check_mortality(table, rates, widths, method)
    first_years = _read_a0(table, a0, widths)
    target = table.axes.read("life_expectancy", life_expectancy, table.zones, POSITIVE, batch=True, shared=table.zones)
    target = target if table.zones else target[..., None]

    def expected(logs: Floats) -> Floats:
        _, survivors, years = columns(rates * np.exp(logs)[..., None, :], widths, method, first_years)
        return np.asarray((survivors * years).sum(axis=-2))

    high = np.full(np.broadcast_shapes(target.shape, rates[..., 0, :].shape), np.log(_WIDEST_FACTOR))
    low = -high
    target = np.broadcast_to(target, high.shape)
    if cell := first_true((expected(low) < target) | (expected(high) > target)):
        raise InfeasibleError(
            f"life_expectancy is {number(target[cell])}, where death_rates give {expected(0 * low)[cell]:.4g}.",
            f"No factor within {_WIDEST_FACTOR:,.0f} of 1 bridges that.",
        )
    for _ in range(56):  # Bisection, to the last bit.
        middle = (low + high) / 2
        longer = expected(middle) > target
        low, high = np.where(longer, middle, low), np.where(longer, high, middle)
    return table.by_zone(np.exp(high))


def standardised_mortality(deaths: ArrayLike, population: ArrayLike, standard_rates: ArrayLike | None = None) -> Array:
    """Deaths over those expected at `standard_rates` (age), by default the rates of all the zones together.

    Parameters
    ----------
    deaths : (..., age, zone) array_like
        The deaths in each group.
    population : (..., age, zone) array_like
        The people in each group.
    standard_rates : (age) array_like, optional
        The death rates to compare with.

    Returns
    -------
    (..., zone) ndarray
        The standardised mortality ratio (SMR), which is 1 at the standard.

    Raises
    ------
    InputError
        If a count or a rate is negative or not finite, or the arguments' ages or zones do not match.

    Examples
    --------
    >>> from migcore.cohorts.measures import standardised_mortality
    >>> standardised_mortality([[2, 4], [10, 20]], population=[[1000, 1000], [200, 200]]).round(3)
    array([0.667, 1.333])
    """
    table = ByAge("deaths", deaths)
    died, people = np.broadcast_arrays(table.first, table.read("population", population))
    if standard_rates is None:
        everybody = people.sum(axis=-1, keepdims=True)
        standard = died.sum(axis=-1, keepdims=True) / np.where(everybody > 0, everybody, np.inf)
    else:
        standard = table.read("standard_rates", standard_rates, RATE)
    return table.quotient("standardised_mortality", died.sum(axis=-2), (people * standard).sum(axis=-2))
