"""Death rates by age, and what they come to in each half of a step."""

from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._rates._ages import age_scale, group_means, part_lived
from migcore.study._rates._bands import Bands, ModelSchedule, band_rates, describe_bands, national_shape, share_out
from migcore.study._rates._exposure import Residents
from migcore.study._rates._old_age import GOMPERTZ_SLOPE, fit_old_age
from migcore.study._tables._counts import Counts
from migcore.study._tables._population import Base

_INFANT_AGE_AT_DEATH = 0.1
_GOMPERTZ = ModelSchedule(lambda ages: np.exp(GOMPERTZ_SLOPE * (ages - 80)), reach=np.inf)


@dataclass(frozen=True, repr=False, eq=False)
class Mortality:
    """Annual death rates. `background` is (sex, half, zone), and is level within each age group.

    `infant` (sex, zone) is the rest of the first age group's rate: those deaths come in the first weeks of life.
    """

    background: Floats
    infant: Floats

    @property
    def by_half(self) -> Floats:
        rates = self.background.copy()
        rates[:, :2] += self.infant[:, None]
        return rates

    @property
    def by_age(self) -> Floats:
        return group_means(self.by_half)

    def times(self, factor: Floats) -> "Mortality":
        """`factor` is (sex, 1 or half, zone)."""
        return Mortality(self.background * factor, self.infant * factor[:, 0])

    def hazards(self, width: int) -> Floats:
        """The hazard of dying (sex, half, zone), in the half of a step that a cohort spends in each age group.

        With a constant rate m in a group of width n, the life table has ``L = l * n * part_lived(m n)``. So the
        survival ratio ``L[a] / L[a - 1]`` is the product of ``l[a] * n / L[a - 1]``, for leaving the one group, and
        ``L[a] / (l[a] * n)``, for entering the next. The plain hazards ``m n / 2`` of the two halves are scaled to give
        that product.
        """
        hazards = self.background * (width / 2)
        entering = -np.log(part_lived(2 * hazards[:, ::2]))
        leaving = 2 * hazards[:, 1::2] + np.log(part_lived(2 * hazards[:, 1::2]))
        correction = safe_divide(leaving[:, :-1] + entering[:, 1:], hazards[:, 1:-1:2] + hazards[:, 2::2], 1.0)
        hazards[:, 1:-1] *= np.repeat(correction, 2, axis=1)

        first_weeks, later = self._infant_hazards(width)
        hazards[:, 0] = entering[:, 0] + first_weeks
        hazards[:, 1] += later
        return np.asarray(hazards)

    def newborn_hazard(self, width: int, years: float) -> Floats:
        """(sex, zone), for those who are born so many `years` before the end of a step."""
        return np.asarray(self.background[:, 0] * years + self._infant_hazards(width)[0])

    def _infant_hazards(self, width: int) -> tuple[Floats, Floats]:
        """The hazard of an infant's death in the step of its birth, and in the next.

        Chiang's formula, ``q = n m / (1 + (n - a) m)``, turns the rate into a probability, where a is the mean age at
        death. A fraction a / n of those deaths are of children born so late in a step that they fall in the next one.
        """
        lost_years = 1 - _INFANT_AGE_AT_DEATH / width
        dying = self.infant * width / (1 + self.infant * width * lost_years)  # Chiang's probability.
        dying = np.minimum(dying, 1 - 1e-9)
        first = -np.log1p(-dying * lost_years)
        return first, -np.log1p(-dying) - first


def find_mortality(deaths: Counts, residents: Residents, shrink: bool, assumptions: Assumptions) -> Mortality:
    base = residents.base
    population = residents.exposure(deaths, assumptions)
    scale = age_scale(base.ages, deaths.lag)
    exposure = scale.exposure(population)
    bands = Bands.of(deaths, scale.edges)
    describe_bands(base, deaths, bands, assumptions)
    people = bands.people(exposure, len(deaths.values))
    rates = band_rates(base, deaths, people, "deaths", assumptions, shrink)
    _fill_open_group(base, rates, people, assumptions)

    infant = np.zeros_like(population[:, 0])
    if len(bands.edges) > 1 and bands.edges[0] == 0:
        excess = np.maximum(rates[:, 0] - rates[:, 1], 0)
        rates[:, 0] -= excess
        first_group = population[:, 0] if len(rates) == len(population) else population[:, 0].sum(axis=0)
        infant += excess * safe_divide(people[:, 0], first_group, bands.edges[1] / base.age_width)

    shape = national_shape(bands, rates, exposure, _GOMPERTZ)
    if (bands.overlap[-1] > 0).sum() > 1:
        _extend_to_old_age(shape, bands, (rates * people).sum(axis=2), exposure.sum(axis=2), assumptions)
    return Mortality(scale.to_halves(share_out(bands, rates, exposure, shape).rates), infant)


def _fill_open_group(base: Base, rates: Floats, people: Floats, assumptions: Assumptions) -> None:
    """Where chance left a zone's last band with no deaths, its oldest people would live for ever."""
    oldest = rates[:, -1]
    national = safe_divide(
        (oldest * people[:, -1]).sum(axis=1, keepdims=True), people[:, -1].sum(axis=1, keepdims=True)
    )
    no_deaths = (oldest == 0) & (national > 0)
    if no_deaths.any():
        rates[:, -1] = np.where(no_deaths, national, oldest)
        assumptions.add("national_open_age", zones=base.listing(no_deaths.any(axis=0)))
    if not national.all():
        assumptions.add("no_open_age_deaths")


def _extend_to_old_age(shape: Floats, bands: Bands, deaths: Floats, people: Floats, assumptions: Assumptions) -> None:
    """Replace `shape` in the open band. `deaths` (sex, band) and `people` (sex, class) are the area's."""
    if len(deaths) < len(people):
        people = people.sum(axis=0, keepdims=True)
    in_open_band = bands.in_band[-1] > 0
    laws = set()
    for sex in np.flatnonzero(deaths[:, -1] > 0):
        fit = fit_old_age(bands, deaths[sex], people[sex])
        shape[sex, in_open_band] = fit.rates[in_open_band]
        laws.add(fit.law)
    if laws:
        assumptions.add("old_age_curve", age=np.ceil(bands.edges[-1]), laws=" or ".join(sorted(laws)))
