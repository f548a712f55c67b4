"""Age-specific fertility rates, and the sex ratio at birth."""

from dataclasses import dataclass

import numpy as np

from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._rates._ages import age_scale, group_means
from migcore.study._rates._bands import Bands, ModelSchedule, band_rates, split_rates
from migcore.study._rates._exposure import Residents
from migcore.study._tables._counts import Counts

_SEX_RATIO = 1.05
_YOUNGEST_MOTHER = 15
_END_OF_CHILDBEARING = 50


@dataclass(frozen=True, repr=False, eq=False)
class Fertility:
    """`rates` (age, zone) are births a year per woman, or per person if the study has no sexes."""

    rates: Floats
    sex_ratio: float


def model_fertility(ages: Floats) -> Floats:
    """A beta curve from 13 to 52, with a mean of 30 and a standard deviation of 6."""
    part = np.clip((ages - 13) / 39, 0.03, 0.97)
    return np.asarray(part**3 * (1 - part) ** 4)


def mothers_ages(births: Counts, width: int) -> tuple[Floats, float]:
    """The exact age at which each band of mothers starts, and that at which the last one ends."""
    assert births.ages is not None
    edges = births.ages - births.lag
    end = _END_OF_CHILDBEARING if births.ages[-1] < _END_OF_CHILDBEARING else edges[-1] + width
    if edges[0] < 10 and np.append(edges, end)[1] > _YOUNGEST_MOTHER:
        edges[0] = _YOUNGEST_MOTHER  # A first group such as "under 20".
    return np.asarray(np.maximum(edges, 0), np.float64), float(end)


def find_fertility(births: Counts, residents: Residents, shrink: bool, assumptions: Assumptions) -> Fertility:
    base = residents.base
    edges, end = mothers_ages(births, base.age_width)
    if births.values[:, edges < base.age_width].any():
        raise InputError(
            f"{births.path} has mothers in the first age group of population, 0-{base.age_width - 1}, which cannot "
            "give birth within a step.",
            "age must be the mother's, and population needs narrower groups than this.",
        )
    scale = age_scale(base.ages, births.lag)
    bands = Bands(edges, scale.edges, end)
    women = scale.exposure(residents.exposure(births, assumptions)[:1])
    children = births.with_values(births.values.sum(axis=0, keepdims=True))
    rates = band_rates(base, children, bands.people(women, 1), "births", assumptions, shrink)
    split = split_rates(bands, rates, women, ModelSchedule(model_fertility, reach=10.0))
    if births.values[:, -1].any():
        assumptions.add("mothers_ages", youngest=edges[0], oldest=end - 1)
    if bands.are_split:
        assumptions.add("births_split")
    by_age = group_means(scale.to_halves(split.rates))[0]
    by_age[0] = 0.0  # A cohort's rate may reach half a step back.
    return Fertility(by_age, _sex_ratio(births, len(base.sexes), assumptions))


def _sex_ratio(births: Counts, sexes: int, assumptions: Assumptions) -> float:
    by_sex = births.values.sum(axis=(1, 2))
    if len(by_sex) == 2 and by_sex.all():
        girls, boys = by_sex
        assumptions.add("counted_sex_ratio", ratio=boys / girls)
        return float(boys / girls)
    return usual_sex_ratio(sexes, assumptions)


def usual_sex_ratio(sexes: int, assumptions: Assumptions) -> float:
    if sexes == 1:
        assumptions.add("fertility_per_person")
    else:
        assumptions.add("usual_sex_ratio", sex_ratio=_SEX_RATIO)
    return _SEX_RATIO
