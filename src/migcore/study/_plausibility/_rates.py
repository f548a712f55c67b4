"""Whether rates of birth, death and migration are those of a human population."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import first_true, safe_divide
from migcore.cohorts.measures._mortality import columns
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._plausibility._places import FEWEST_PEOPLE, Names, period, worst_zones
from migcore.study._tables._population import Base

ByYear = Iterable[tuple[int, Floats]]
"""Years, each with its annual rates (sex, age, zone)."""


@dataclass(frozen=True)
class _Measure:
    """One figure that sums up a rate.

    It is `usual` for a whole area, `usual_in_zone` for one zone, and `possible` at all. A scenario's file is doubted if
    it is more than `jump` times the study's own figure, or less than that part of it. `unit` says what a rate must be.
    """

    what: str
    style: str
    usual: tuple[float, float]
    usual_in_zone: tuple[float, float]
    possible: tuple[float, float]
    jump: float
    unit: str

    def shown(self, figure: float) -> str:
        """Where nobody dies, life expectancy is infinite."""
        return "without end" if figure > 1e6 else format(figure, self.style)


# Total fertility has been 0.7 in South Korea and under 0.5 in parts of Seoul, and about 9 among the Hutterites.
# Life expectancy has been about 25 before modern times, and is 88 for the women of Hong Kong and Japan.
# The districts with most turnover, in inner London and in university towns, lose about a fifth of their people a year.
_MEASURES = {
    "fertility": _Measure(
        "total fertility", ",.2f", (0.6, 9), (0.35, 10), (0, 25), 1.6, "births to each woman in a year"
    ),
    "mortality": _Measure(
        "life expectancy", ",.1f", (25, 95), (25, 102), (5, np.inf), 1.25, "deaths for each person in a year"
    ),
    "migration": _Measure(
        "the yearly rate of moving to another zone", ".1%", (0, 0.3), (0, 0.5), (0, 2), 3, "moves for each person"
    ),
    "emigration": _Measure(
        "the yearly rate of emigration", ".1%", (0, 0.3), (0, 0.5), (0, 2), 3, "moves for each person"
    ),
    "immigration": _Measure(
        "the yearly rate of immigration", ".1%", (0, 0.3), (0, 0.5), (0, np.inf), 3, "people a year"
    ),
}


def refuse_impossible(
    name: str, by_year: ByYear, base: Base, source: str, are_counted: bool = False, own: Floats | None = None
) -> None:
    """`name` is a scenario's for the rate, and `source` says where it came from.

    Agencies put events with no address in a zone of their own. So rates that `are_counted` in a study's tables are
    refused only if they are impossible for most of the people. A scenario is not blamed for the zones where the
    study's `own` rates were impossible already.
    """
    measure = _MEASURES[name]
    people = base.population.sum(axis=(0, 1))
    years, area, zones = _figures_by_year(name, by_year, base)
    is_odd = _beyond(zones, measure.possible).any(axis=1)
    is_general = is_odd @ people > people.sum() / 2
    is_judged = (people >= FEWEST_PEOPLE) & (not are_counted)
    if own is not None:
        is_judged &= ~_beyond(_figures(name, own, base.population, base), measure.possible).any(axis=0)
    if cell := first_true(is_odd & (is_judged | is_general[:, None])):
        year, zone = cell
        everywhere = is_general[year] and _beyond(area[year], measure.possible).any()
        figures = area[year, :, 0] if everywhere else zones[year, :, zone]
        figure = measure.shown(figures[_beyond(figures, measure.possible).argmax()])
        advice = f"Are the rates per 1,000, or per cent? They must be {measure.unit}."
        advice += " For a file, the option scale = 0.001 divides by 1,000."
        raise InputError(
            f"{source} would make {measure.what} {figure} in {years[year]}"
            f"{'' if everywhere else f' in zone {base.zones[zone]}'}, which is impossible.",
            "Is the population in thousands, or are the counts for many years?" if are_counted else advice,
        )


def question_rates(
    name: str, by_year: ByYear, base: Base, names: Names, own: Floats | None = None, is_estimated: bool = False
) -> Assumptions:
    """If a scenario's rates have taken the place of the study's `own`, they should start from about the same level.

    A forecast's rate `is_estimated` from the populations, unless its scenario states it.
    """
    measure = _MEASURES[name]
    years, area, zones = _figures_by_year(name, by_year, base)
    is_per_person = name == "fertility" and len(base.sexes) == 1
    advice = f"Check its table or its scenario: rates are {measure.unit}."
    if is_estimated:
        advice = f"The forecast takes it from how the cohorts changed in the past. A scenario can set {name} instead."
    elif is_per_person:
        advice = "The study has no sexes, so a scenario's fertility is for each person, which is half that of a woman."

    # If the whole area is odd, there is no need to name its zones.
    figures, places = area, np.array(["the whole area"])
    beyond = _beyond(area, measure.usual)
    if not beyond.any():
        figures, places = zones, names
        beyond = _beyond(zones, measure.usual_in_zone) * (base.population.sum(axis=(0, 1)) >= FEWEST_PEOPLE)
    doubts = Assumptions()
    if beyond.any():
        by_place = beyond.reshape(-1, len(places))
        furthest = figures.reshape(by_place.shape)[by_place.argmax(axis=0), np.arange(len(places))]
        least, most = measure.usual
        doubts.add(
            "odd_rate",
            what=measure.what.capitalize(),
            when=period(years[beyond.any(axis=(1, 2))]),
            where=worst_zones(
                places,
                by_place.max(axis=0) > 0,
                by_place.max(axis=0),
                lambda k: f"{measure.shown(furthest[k])} in {{}}",
            ),
            usual=f"up to {most:.0%}" if "%" in measure.style else f"{least:g} to {most:g}",
            advice=advice,
        )

    if own is not None and (before := _of_area(name, own, base).mean()) > 0:
        given = area.mean(axis=(1, 2))
        index = int(given.argmax()) if is_per_person else 0  # A path takes some years to leave the study's own level.
        if not before / measure.jump < given[index] < before * measure.jump:
            first, later = measure.shown(before), measure.shown(given[index])
            doubts.add("rate_jumps", what=measure.what, own=first, given=later, year=years[index], advice=advice)
    return doubts


def _figures_by_year(name: str, by_year: ByYear, base: Base) -> tuple[Integers, Floats, Floats]:
    """The years, the area's figures (year, sex or 1, 1) and the zones' (year, sex or 1, zone)."""
    years: list[int] = []
    of_area: list[Floats] = []
    of_zones: list[Floats] = []
    latest = None
    for year, rates in by_year:
        years.append(year)
        of_area.append(of_area[-1] if rates is latest else _of_area(name, rates, base))
        of_zones.append(of_zones[-1] if rates is latest else _figures(name, rates, base.population, base))
        latest = rates
    return np.array(years), np.array(of_area), np.array(of_zones)


def _beyond(figures: Floats, limits: tuple[float, float]) -> Floats:
    """How far each is outside the limits."""
    return np.asarray(np.maximum(np.maximum(limits[0] - figures, figures - limits[1]), 0))


def _of_area(name: str, rates: Floats, base: Base) -> Floats:
    """(sex or 1, 1)."""
    people = base.population[: len(rates)] + 1e-9
    of_all = people.sum(axis=2, keepdims=True)
    pooled = (
        rates.sum(axis=2, keepdims=True)
        if name == "immigration"
        else (rates * people).sum(axis=2, keepdims=True) / of_all
    )
    return _figures(name, pooled, of_all, base)


def _figures(name: str, rates: Floats, people: Floats, base: Base) -> Floats:
    """(sex or 1, zone)."""
    if name == "fertility":
        return np.asarray(rates.sum(axis=1) * base.age_width * base.people_per_mother)
    if name == "mortality":
        _, survivors, years = columns(np.maximum(rates, 1e-9), np.full((1, 1), float(base.age_width)), "exponential")
        return np.asarray((survivors * years).sum(axis=1))
    events = rates if name == "immigration" else rates * people
    return safe_divide(events.sum(axis=(0, 1)), people.sum(axis=(0, 1)))[None]
