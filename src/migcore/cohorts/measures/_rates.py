"""Summaries of schedules of rates, and of age structures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.checks import positive_number, real_array
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.cohorts._life_tables.table import RATE
from migcore.cohorts.measures._by_age import ByAge
from migcore.cohorts.measures._mortality import check_mortality, columns
from migcore.errors import InputError


def gross_rate(rates: ArrayLike, *, age_width: ArrayLike) -> Array:
    """The events in a life through every group, if nobody died: gross reproduction, migraproduction or death rates.

    Parameters
    ----------
    rates : (..., age, zone) array_like
        Age-specific rates.
    age_width : float or array_like
        The years in every age group, or in each.

    Returns
    -------
    (..., zone) ndarray
        The sum of the rates times the groups' widths.

    Raises
    ------
    InputError
        If a rate is negative or not finite, or the ages' labels are not `age_width` apart.

    Examples
    --------
    >>> from migcore.cohorts.measures import gross_rate
    >>> gross_rate([[0.03], [0.05], [0.01]], age_width=30)
    array([2.7])
    """
    table = ByAge("rates", rates)
    return table.by_zone((table.first * table.groups(age_width)[1]).sum(axis=-2))


def total_fertility(fertility: ArrayLike, *, age_width: ArrayLike) -> Array:
    """The total fertility rate (TFR): the children that a woman would have at these rates, if she lived through them.

    Parameters
    ----------
    fertility : (..., age, zone) array_like
        Age-specific fertility rates: annual births per woman.
    age_width : float or array_like
        The years in every age group, or in each.

    Returns
    -------
    (..., zone) ndarray
        Children for each woman.

    Raises
    ------
    InputError
        If a rate is negative or not finite, or the ages' labels are not `age_width` apart.

    Examples
    --------
    >>> from migcore.cohorts.measures import total_fertility
    >>> total_fertility([[0], [0.09], [0.03], [0]], age_width=15)
    array([1.8])
    """
    return gross_rate(fertility, age_width=age_width)


@checked
def mean_age(values: ArrayLike, *, age_width: ArrayLike, counts: bool = False) -> Array:
    """The mean age of a schedule of rates, or of `counts` of people or events, by the middles of the groups.

    Parameters
    ----------
    values : (..., age, zone) array_like
        Rates or counts.
    age_width : float or array_like
        The years in every age group, or in each.
    counts : bool, default False
        Whether the values are counts.

    Returns
    -------
    (..., zone) ndarray
        The mean age.

    Raises
    ------
    InputError
        If a value is negative or not finite, or the ages' labels are not `age_width` apart.

    Examples
    --------
    >>> from migcore.cohorts.measures import mean_age
    >>> mean_age([[0], [0.09], [0.03], [0]], age_width=15)
    array([26.25])
    """
    table = ByAge("values", values)
    starts, widths = table.groups(age_width)
    weights = table.first if counts else table.first * widths
    return table.quotient("mean_age", (weights * (starts + widths / 2)).sum(axis=-2), weights.sum(axis=-2))


def crude_rate(rates: ArrayLike, population: ArrayLike) -> Array:
    """All events over all people, where `population` meets these `rates`.

    Parameters
    ----------
    rates : (..., age, zone) array_like
        Age-specific rates.
    population : (..., age, zone) array_like
        The people in each group.

    Returns
    -------
    (..., zone) ndarray
        Events for each person.

    Raises
    ------
    InputError
        If a value is negative or not finite, or the arguments' ages or zones do not match.

    Examples
    --------
    >>> from migcore.cohorts.measures import crude_rate
    >>> crude_rate([[0.002], [0.05]], population=[[900], [100]])
    array([0.0068])
    """
    table = ByAge("rates", rates)
    people = table.read("population", population)
    return table.quotient("crude_rate", (table.first * people).sum(axis=-2), people.sum(axis=-2))


@checked
def general_fertility(
    births: ArrayLike, women: ArrayLike, *, age_width: ArrayLike, ages: tuple[float, float] = (15, 45)
) -> Array:
    """All births over the women from the first of `ages` up to the second. Rees has 15-44, and some agencies 15-49.

    Parameters
    ----------
    births, women : (..., age, zone) array_like
        Births by the mother's age, and women.
    age_width : float or array_like
        The years in every age group, or in each.
    ages : tuple, default (15, 45)
        The first age that counts, and the first that does not.

    Returns
    -------
    (..., zone) ndarray
        The general fertility rate.

    Raises
    ------
    InputError
        If `ages` do not rise, or would cut the open age group. If a count is negative or not finite.

    Examples
    --------
    >>> from migcore.cohorts.measures import general_fertility
    >>> general_fertility([[0], [40], [20], [0]], women=[[500]] * 4, age_width=15)
    array([0.06])
    """
    table = ByAge("births", births)
    mothers = table.overlap(age_width, _rising("ages", ages)) @ table.read("women", women)
    return table.quotient("general_fertility", table.first.sum(axis=-2), mothers.sum(axis=-2))


def net_rate(rates: ArrayLike, death_rates: ArrayLike, *, age_width: ArrayLike) -> Array:
    """The events that a newborn can expect. For rates of leaving, this is net migraproduction (Table 35).

    Parameters
    ----------
    rates : (..., age, zone) array_like
        Age-specific rates.
    death_rates : (..., age, zone) array_like
        Deaths per person-year.
    age_width : float or array_like
        The years in every age group, or in each.

    Returns
    -------
    (..., zone) ndarray
        The sum of the rates times the life table's person-years.

    Raises
    ------
    InputError
        If a rate is negative or not finite, or the open age group has no deaths.

    Examples
    --------
    >>> from migcore.cohorts.measures import net_rate
    >>> death_rates = [[0.002], [0.004], [0.05]]
    >>> net_rate([[0.03], [0.05], [0.01]], death_rates, age_width=30).round(3)
    array([2.373])
    """
    table = ByAge("rates", rates)
    deaths = table.read("death_rates", death_rates, RATE)
    _, widths = table.groups(age_width)
    check_mortality(table, deaths, widths, "linear")
    _, survivors, years = columns(deaths, widths, "linear")
    return table.by_zone((table.first * survivors * years).sum(axis=-2))


@checked
def net_reproduction(
    fertility: ArrayLike, death_rates: ArrayLike, *, age_width: ArrayLike, sex_ratio: float = 1.05
) -> Array:
    """The daughters that a newborn girl can expect, from births of both sexes per woman and women's death rates.

    Parameters
    ----------
    fertility : (..., age, zone) array_like
        Age-specific fertility rates: annual births per woman.
    death_rates : (..., age, zone) array_like
        Deaths per person-year.
    age_width : float or array_like
        The years in every age group, or in each.
    sex_ratio : float, default 1.05
        Boys born per girl.

    Returns
    -------
    (..., zone) ndarray
        The net reproduction rate (NRR).

    Raises
    ------
    InputError
        If a rate is negative or not finite, the open age group has no deaths, or `sex_ratio` is not above 0.

    Examples
    --------
    >>> from migcore.cohorts.measures import net_reproduction
    >>> death_rates = [[0.002], [0.004], [0.05]]
    >>> net_reproduction([[0], [0.07], [0]], death_rates, age_width=30).round(3)
    array([0.91])
    """
    return net_rate(fertility, death_rates, age_width=age_width) / (1 + positive_number("sex_ratio", sex_ratio))


@checked
def age_shares(population: ArrayLike, *, age_width: ArrayLike, bands: Sequence[float] = (0, 15, 65)) -> Array:
    """The share of people in each band of age. A group that a band cuts is spread evenly.

    Parameters
    ----------
    population : (..., age, zone) array_like
        The people in each group.
    age_width : float or array_like
        The years in every age group, or in each.
    bands : sequence of float, default (0, 15, 65)
        The first age of each band.

    Returns
    -------
    (..., age, zone) ndarray
        Shares that sum to 1 over the bands.

    Raises
    ------
    InputError
        If `bands` do not rise, or would cut the open age group. If a count is negative or not finite.

    Examples
    --------
    >>> from migcore.cohorts.measures import age_shares
    >>> age_shares([[300], [500], [200]], age_width=30, bands=(0, 15, 60))
    array([[0.15],
           [0.65],
           [0.2 ]])
    """
    table = ByAge("population", population)
    within = table.overlap(age_width, [*_rising("bands", bands), np.inf]) @ table.first
    table.axes.define("age", list(bands))
    return table.quotient("age_shares", within, table.first.sum(axis=-2, keepdims=True), "age")


def _rising(argument: str, ages: ArrayLike) -> NDArray[Any]:
    values = real_array(argument, ages).ravel()
    if not (values.size and np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise InputError(f"{argument} is {ages!r}, and must be ages that rise.")
    return np.asarray(values)
