"""Summaries of schedules of rates, and of age structures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from migcore._arrays.checks import positive_number, real_array
from migcore._arrays.keywords import checked
from migcore.cohorts._life_tables.table import RATE
from migcore.cohorts.measures._by_age import ByAge
from migcore.cohorts.measures._mortality import check_mortality, columns
from migcore.errors import InputError


def gross_rate(rates: Any, *, age_width: Any) -> Any:
    """The events in a life through every group, if nobody died: gross reproduction, migraproduction or death rates."""
    table = ByAge("rates", rates)
    return table.by_zone((table.first * table.groups(age_width)[1]).sum(axis=-2))


def total_fertility(fertility: Any, *, age_width: Any) -> Any:
    """The `gross_rate` of births per woman."""
    return gross_rate(fertility, age_width=age_width)


@checked
def mean_age(values: Any, *, age_width: Any, counts: bool = False) -> Any:
    """The mean age of a schedule of rates, or of `counts` of people or events, by the middles of the groups."""
    table = ByAge("values", values)
    starts, widths = table.groups(age_width)
    weights = table.first if counts else table.first * widths
    return table.quotient("mean_age", (weights * (starts + widths / 2)).sum(axis=-2), weights.sum(axis=-2))


def crude_rate(rates: Any, population: Any) -> Any:
    """All events over all people, where `population` meets these `rates`."""
    table = ByAge("rates", rates)
    people = table.read("population", population)
    return table.quotient("crude_rate", (table.first * people).sum(axis=-2), people.sum(axis=-2))


@checked
def general_fertility(births: Any, women: Any, *, age_width: Any, ages: tuple[float, float] = (15, 45)) -> Any:
    """All births over the women from the first of `ages` up to the second. Rees has 15-44, and some agencies 15-49."""
    table = ByAge("births", births)
    mothers = table.overlap(age_width, _rising("ages", ages)) @ table.read("women", women)
    return table.quotient("general_fertility", table.first.sum(axis=-2), mothers.sum(axis=-2))


def net_rate(rates: Any, death_rates: Any, *, age_width: Any) -> Any:
    """The events that a newborn can expect. For rates of leaving, this is net migraproduction (Table 35)."""
    table = ByAge("rates", rates)
    deaths, (_, widths) = table.read("death_rates", death_rates, RATE), table.groups(age_width)
    check_mortality(table, deaths, widths, "linear")
    _, survivors, years = columns(deaths, widths, "linear")
    return table.by_zone((table.first * survivors * years).sum(axis=-2))


@checked
def net_reproduction(fertility: Any, death_rates: Any, *, age_width: Any, sex_ratio: float = 1.05) -> Any:
    """The daughters that a newborn girl can expect, from births of both sexes per woman and women's death rates."""
    return net_rate(fertility, death_rates, age_width=age_width) / (1 + positive_number("sex_ratio", sex_ratio))


@checked
def age_shares(population: Any, *, age_width: Any, bands: Sequence[float] = (0, 15, 65)) -> Any:
    """(..., age, zone): the share in each band, by its first age. A group that is cut is spread evenly."""
    table = ByAge("population", population)
    within = table.overlap(age_width, [*_rising("bands", bands), np.inf]) @ table.first
    table.axes.define("age", list(bands))
    return table.quotient("age_shares", within, table.first.sum(axis=-2, keepdims=True), "age")


def _rising(argument: str, ages: Any) -> Any:
    values = real_array(argument, ages).ravel()
    if not (values.size and np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise InputError(f"{argument} is {ages!r}, and must be ages that rise.")
    return values
