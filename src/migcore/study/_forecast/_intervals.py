"""Empirical prediction intervals, as wide as the forecast's own past errors say (Williams and Goodman 1971).

The error in the logarithm of a zone's age band is the sum of four independent components: the area's total, the zone's
share of it, the band's share of the area, and the band's share of the zone. Each starts from a usual size, which grows
with the horizon and is larger in a small place. Back-tests in the study's own past then rescale it, by more as they
cover more years. The usual sizes were tuned on the five countries in docs/methods/forecast.md.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._single_years import AgeBands
from migcore.kernels.options import Flags, Floats, Integers
from migcore.study._forecast._tuning import Trial

_YEARS = 5  # The horizon for which sizes are given.
_DEGREES_OF_FREEDOM = 5  # Errors have heavier tails than the normal distribution's.
_T_AT_80 = 1.4759  # The 90th percentile of that t distribution.
_SHAPE_WEIGHT = 0.5  # How firmly the growth with the horizon, and with smallness, is held to the usual.
_MOST_ROUNDS = 200
_SCALES = 0.6, 4.0  # The least and the most that past errors can make of the usual. The future has its own surprises.


@dataclass(frozen=True)
class ErrorComponent:
    """One component of the error. For a place of P people, t spans of five years ahead, its 80% interval is within

        scale * sqrt((size * t**growth) ** 2 + chance * t / P) * (typical / P) ** smallness

    of 0. The second term is Poisson noise. `scale` and `smallness` are learnt from back-tests, which have half of the
    weight when they cover `years_to_learn`.
    """

    size: float
    growth: float
    years_to_learn: float
    chance: float = 0.0
    scale: float = 1.0
    smallness: float = 0.0
    typical: float = 1.0

    def half_width(self, years: Floats, people: Floats) -> Floats:
        spans = years / _YEARS
        people = np.maximum(people, 1.0)
        squared = (self.size * spans**self.growth) ** 2 + self.chance * spans / people
        return np.asarray(self.scale * np.sqrt(squared) * (self.typical / people) ** self.smallness)

    def learnt(self, errors: Floats, years: Floats, people: Floats, years_tested: int) -> "ErrorComponent":
        """Refit to past `errors`, each so many `years` ahead in a place of so many `people`.

        The logarithm of each error over its usual half width is regressed on those of the years and of the people,
        which corrects `growth` and `smallness`. `scale` then makes 80% of the errors fall within the interval. Each
        change is multiplied by the weight that so many `years_tested` have earned.
        """
        belief = years_tested / (years_tested + self.years_to_learn)
        part = replace(self, typical=float(np.median(people)))
        ratios = np.abs(errors) / part.half_width(years, people)
        if not np.median(ratios) > 0:
            return replace(self, scale=_SCALES[0] ** belief)
        logs = np.log(np.maximum(ratios, np.median(ratios) / 10))
        part = replace(part, growth=self.growth + belief * _slope(np.log(years), logs))
        if self.chance:
            part = replace(part, smallness=-belief * _slope(np.log(people), logs))
        ratios = np.abs(errors) / part.half_width(years, people)
        # A few errors do not show their own 80th percentile. Their root mean square stands in for it.
        found = np.quantile(ratios, 0.8) if self.chance else 1.28 * np.sqrt(np.mean(ratios**2))
        return replace(part, scale=float(np.clip(found**belief, *_SCALES)))


def _slope(x: Floats, y: Floats) -> float:
    """A ridge regression's slope, which is 0 if x does not vary, and never beyond 0.3 either way."""
    x = x - x.mean()
    return float(np.clip(np.mean(x * y) / (np.mean(x * x) + _SHAPE_WEIGHT), -0.3, 0.3))


HOUSEHOLD_SIZE = ErrorComponent(size=0.015, growth=0.75, years_to_learn=np.inf)
"""The error in a zone's people per dwelling. It is an assumption: a study has no past dwellings to learn it from."""


SUBGROUP = ErrorComponent(size=0.085, growth=0.75, years_to_learn=np.inf, chance=12.0)
"""The error in a subgroup's people in a zone, before they are scaled to the zone's. It is drawn for each zone, and at
half the size for the whole area. It was tuned on Florida's counties, as docs/guides/subgroups.md says."""


@dataclass(frozen=True)
class ErrorModel:
    area: ErrorComponent = ErrorComponent(size=0.017, growth=1.2, years_to_learn=15)
    zone: ErrorComponent = ErrorComponent(size=0.019, growth=0.95, years_to_learn=5, chance=1.5)
    area_band: ErrorComponent = ErrorComponent(size=0.015, growth=1.0, years_to_learn=15)
    zone_band: ErrorComponent = ErrorComponent(size=0.025, growth=0.7, years_to_learn=5, chance=1.5)


def learn_errors(trials: Sequence[Trial], years_tested: int, bands: AgeBands) -> ErrorModel:
    usual = ErrorModel()
    if not trials:
        return usual
    forecast = np.array([bands.sums(trial.forecast) for trial in trials])  # (trial, band, zone)
    actual = np.array([bands.sums(trial.actual) for trial in trials])
    years = np.array([trial.years for trial in trials], np.float64)[:, None, None]

    def error(*axes: int) -> Floats:
        ours, theirs = (each.sum(axis=axes, keepdims=True) + 0.5 for each in (forecast, actual))
        return np.asarray(np.log(theirs / ours))

    def learnt(part: ErrorComponent, errors: Floats, *axes: int) -> ErrorComponent:
        people = forecast.sum(axis=axes, keepdims=True)
        used = people >= 1
        if not used.any():
            return part
        return part.learnt(errors[used], np.broadcast_to(years, used.shape)[used], people[used], years_tested)

    area = error(1, 2)
    area_band = error(2) - area
    return ErrorModel(
        area=learnt(usual.area, area, 1, 2),
        zone=learnt(usual.zone, error(1) - area, 1),
        area_band=learnt(usual.area_band, area_band, 2),
        zone_band=learnt(usual.zone_band, error() - error(1) - area_band),
    )


@dataclass(frozen=True, repr=False, eq=False)
class Held:
    """Totals that a scenario fixes: (year, band or 1, group) marks them, and `groups` has each zone's.

    A housing plan fixes only dwellings, so its zones' totals `have_households` of uncertain size.
    """

    fixed: Flags
    groups: Integers
    have_households: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class Draws:
    """The members of a forecast's ensemble. `central` (year, band, zone) is the forecast, so many `years` ahead.

    Some of those years are `kept`. It holds all that a worker needs. Any `subgroups` are (year, subgroup, zone), and a
    member has them after its bands.
    """

    central: Floats
    years: Integers
    kept: Flags
    errors: ErrorModel
    held: Sequence[Held]
    seed: int
    subgroups: Floats | None = None
    subgroups_held: Sequence[Held] = ()

    def __call__(self, members: Sequence[int]) -> Floats:
        """(year, member, band, zone)."""
        central, errors = self.central, self.errors
        years = self.years.astype(np.float64)[:, None, None]
        zones = central.sum(axis=1, keepdims=True)
        area = zones.sum(axis=2, keepdims=True)
        half_widths = (
            errors.area.half_width(years, area),
            errors.zone.half_width(years, zones),
            errors.area_band.half_width(years, central.sum(axis=2, keepdims=True)),
            errors.zone_band.half_width(years, central),
        )
        return np.stack([self._member(member, zones, half_widths)[self.kept] for member in members], axis=1)

    @property
    def key(self) -> str:
        """The same only for the same members."""
        arrays = [
            self.central,
            *(part for each in (*self.held, *self.subgroups_held) for part in (each.fixed, each.groups)),
        ]
        arrays += [] if self.subgroups is None else [self.subgroups]
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest() + repr((self.errors, self.seed))

    def _member(self, member: int, zones: Floats, half_widths: Sequence[Floats]) -> Floats:
        """An error keeps its direction from year to year, since each year's quantiles are all that is kept."""
        rng = np.random.default_rng([self.seed, member])

        def factors(half_width: Floats) -> Floats:
            return np.exp(
                np.clip(half_width * rng.standard_t(_DEGREES_OF_FREEDOM, half_width.shape[1:]) / _T_AT_80, -3, 3)
            )

        area, zone, area_band, zone_band = map(factors, half_widths)
        household_sizes = factors(HOUSEHOLD_SIZE.half_width(self.years.astype(np.float64)[:, None, None], zones))
        totals = zones * zone
        totals *= area * safe_divide(zones.sum(axis=2, keepdims=True), totals.sum(axis=2, keepdims=True))
        people = self.central * area_band * zone_band
        people *= safe_divide(totals, people.sum(axis=1, keepdims=True))
        for _ in range(_MOST_ROUNDS if len(self.held) > 1 else 1):  # Meeting one upsets the others.
            before = people.copy()
            for held in self.held:
                people *= _factors_to(held, people, self.central * (household_sizes if held.have_households else 1.0))
            if np.allclose(people, before, rtol=1e-12, atol=0):
                break
        if self.subgroups is None:
            return np.asarray(people)

        years = self.years.astype(np.float64)[:, None, None]
        parts = self.subgroups * factors(SUBGROUP.half_width(years, self.subgroups))
        parts *= factors(SUBGROUP.half_width(years, self.subgroups.sum(axis=2, keepdims=True)) / 2)
        parts *= safe_divide(people.sum(axis=1, keepdims=True), parts.sum(axis=1, keepdims=True))
        for _ in range(_MOST_ROUNDS if len(self.subgroups_held) > 1 else 1):
            for held in self.subgroups_held:
                parts *= _factors_to(held, parts, self.subgroups)
        return np.concatenate([people, parts], axis=1)


def _factors_to(held: Held, people: Floats, wanted: Floats) -> Floats:
    """The factors (year, band or 1, zone) that bring a draw's `people` to the `wanted` ones, in each total that is
    `held`.
    """

    def sums(values: Floats) -> Floats:
        values = values if held.fixed.shape[1] > 1 else values.sum(axis=1, keepdims=True)
        return np.asarray(np.apply_along_axis(lambda row: np.bincount(held.groups, row), 2, values))

    # A draw goes on from the total that it was brought to, so a later year has the factor of the last fixed one.
    factors = np.where(held.fixed, safe_divide(sums(wanted), sums(people)), 1.0)
    last_fixed = np.maximum.accumulate(held.fixed * np.arange(len(factors))[:, None, None])
    return np.take_along_axis(factors, last_fixed, axis=0)[..., held.groups]
