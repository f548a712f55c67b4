"""The people who were at risk of a table's events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import first_true, number, some
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._tables._counts import Counts
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import SpecialTable

_WAVE_AGES = 4  # To either side: the ages against which a large or small cohort stands out.


@dataclass(frozen=True, repr=False, eq=False)
class Residents:
    """A study's population over time, less any `special` population, which is at risk of nothing."""

    base: Base
    special: SpecialTable | None

    @property
    def in_base_year(self) -> Floats:
        return self.in_year(self.base.year)

    def in_year(self, year: int) -> Floats:
        """(sex, age, zone). It is interpolated between the study's years, and is the nearest outside them."""
        known = self.base.populations
        year = min(max(year, min(known)), max(known))
        people = interpolate(known, year)
        if year not in known:
            people = people * _cohort_waves(known, year, self.base.age_width)[..., None]
        if self.special is None:
            return people
        return np.asarray(np.maximum(people - interpolate(self.special.by_year, year), 0))

    def exposure(self, counts: Counts, assumptions: Assumptions, lags: Sequence[int] = (0,), note: str = "") -> Floats:
        """The population by which to divide `counts`: its mean at `lags` years before each of theirs."""
        years = [year - lag for year in counts.years for lag in lags]
        assumptions.add("exposure", table=counts.table, period=counts.period, years=self._describe(years), note=note)
        return np.asarray(sum(self.in_year(year) for year in years) / len(years))

    def _describe(self, years: Sequence[int]) -> str:
        known = self.base.populations
        used = sorted({min(max(year, min(known)), max(known)) for year in years})
        between = [year for year in used if year not in known]
        text = some(used, 10)
        if len(used) > 2 and used[-1] - used[0] < len(used):
            text = f"{used[0]}-{used[-1]}"
        if between:
            before = max(year for year in known if year < between[0])
            after = min(year for year in known if year > between[-1])
            text += f", interpolated between {before} and {after}"
        if not set(years) <= set(used):
            text += ", the nearest that the study has"
        return text


def find_residents(base: Base, special: SpecialTable | None, assumptions: Assumptions) -> Residents:
    if special:
        people = interpolate(special.by_year, base.year)
        if cell := first_true(people > base.population * (1 + 1e-12)):
            sex, age, zone = cell
            raise InputError(
                f"{special.path} has {number(people[cell])} people in zone {base.zones[zone]}, sex {base.sexes[sex]}, "
                f"age {base.ages[age]}, where population has {number(base.population[cell])}."
            )
        assumptions.add("special", people=people.sum())
    return Residents(base, special)


def interpolate(by_year: Mapping[int, Floats], date: float) -> Floats:
    """On a straight line between the years that have an array, and level outside them."""
    years = sorted(by_year)
    position, part = divmod(float(np.interp(date, years, range(len(years)))), 1)
    before = by_year[years[int(position)]]
    if not part:
        return before
    return before * (1 - part) + by_year[years[int(position) + 1]] * part


def _cohort_waves(known: Mapping[int, Floats], year: int, width: int) -> Floats:
    """Factors (sex, age) that put the area's large and small cohorts at the ages that they had in `year`.

    Interpolating each age between two dates keeps what stays at an age, such as a town's students, but it smears a baby
    boom. Interpolating each cohort keeps the boom. The factors are the ratio of the second to the first, for the whole
    area, less its moving average over age.
    """
    before = max(each for each in known if each < year)
    after = min(each for each in known if each > year)
    first = known[before].sum(axis=2)
    last = known[after].sum(axis=2)
    factors: Floats = np.ones_like(first)
    back, spare_back = divmod(year - before, width)
    ahead, spare_ahead = divmod(after - year, width)
    ages = np.arange(back, first.shape[1] - 1 - ahead)  # Those whose cohort is in a closed group at both dates.
    if spare_back or spare_ahead or not (first.all() and last.all()):
        return factors

    part = (year - before) / (after - before)
    by_cohort = (1 - part) * np.log(first[:, ages - back]) + part * np.log(last[:, ages + ahead])
    gaps = by_cohort - np.log((1 - part) * first[:, ages] + part * last[:, ages])
    for index, age in enumerate(ages):
        # What is smooth in the gap is the curve of mortality, and no wave.
        reach = min(index, len(ages) - 1 - index, _WAVE_AGES)
        factors[:, age] = np.exp(gaps[:, index] - gaps[:, index - reach : index + reach + 1].mean(axis=1))
    return factors
