"""Splitting a table's bands of age into the population's, along a smooth schedule that keeps each band's count."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import number, safe_divide
from migcore.cohorts.measures import shrink_rates
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._rates._ages import OPEN_WIDTH, age_scale, migration_schedule, overlap
from migcore.study._tables._counts import Counts
from migcore.study._tables._population import Base

_GRID_STEP = 0.5  # Years. Every edge of a band or of a class is a multiple of it.
_ROUNDS = 60
_MIGRATION_REACH = 5.0
_TILT_WEIGHT = 20.0  # As many events in each band: how far a zone's shape is drawn toward the area's.


@dataclass(frozen=True)
class ModelSchedule:
    """A model of a rate by exact age. The slope of a table's departure from it lasts for about `reach` years."""

    curve: Callable[[Floats], Floats]
    reach: float


def migration_model(counts: Counts, width: int, lag: float = 0.0) -> ModelSchedule:
    """Rogers and Castro's, for people who are `lag` years older. Bands no wider than a step need no model."""
    if counts.ages is not None and len(counts.ages) > 1 and np.diff(counts.ages).max() <= width:
        return ModelSchedule(np.ones_like, _MIGRATION_REACH)
    return ModelSchedule(lambda ages: migration_schedule(ages - lag), _MIGRATION_REACH)


class Bands:
    """A table's bands, which start at `edges` and stop at `end`, against the `classes` for which rates are wanted.

    `overlap` is (band, class). `ages` is a fine grid, on which `in_band` is (band, age) and `in_class` (class, age).
    The population's last group starts at `open_age`, which by default is where the last class does.
    """

    def __init__(self, edges: Floats, classes: Floats, end: float | None = None, open_age: float | None = None) -> None:
        self.edges = edges
        self.classes = classes
        self.open_age = classes[-1] if open_age is None else open_age
        self.overlap = overlap(edges, classes, end)
        top = max(edges[-1], classes[-1]) + OPEN_WIDTH
        self.ages: Floats = np.arange(0, top, _GRID_STEP) + _GRID_STEP / 2
        band_ends = np.append(edges[1:], end or top)
        self.in_band: Floats = ((edges[:, None] < self.ages) & (self.ages < band_ends[:, None])).astype(np.float64)
        in_class = np.searchsorted(classes, self.ages) - 1 == np.arange(len(classes))[:, None]
        self.in_class: Floats = in_class / in_class.sum(axis=1, keepdims=True)

    @classmethod
    def of(cls, counts: Counts, classes: Floats) -> "Bands":
        """By age at the event. A table with no ages has one band."""
        if counts.ages is None:
            return cls(np.zeros(1), classes)
        return cls(np.maximum(counts.ages - counts.lag, 0.0), classes)

    @property
    def are_split(self) -> bool:
        return bool(((self.overlap > 0).sum(axis=1) > 1).any())

    def people(self, exposure: Floats, sexes: int) -> Floats:
        """(sex, band, zone): those behind a table's counts, with the sexes pooled if it has one."""
        return self.overlap @ _pooled(exposure, sexes)


def band_of_halves(counts: Counts, ages: Integers) -> Floats:
    """(band, half): the part of each half of the population's age groups that is in each of a table's bands."""
    scale = age_scale(ages, counts.lag)
    return Bands.of(counts, scale.edges).overlap[:, scale.class_of_half]


@dataclass(frozen=True, repr=False, eq=False)
class Split:
    """`rates` is (sex, class, zone). `shares` (sex, band, class) is where each band's events fall, nationally."""

    rates: Floats
    shares: Floats


def band_rates(
    base: Base, counts: Counts, people: Floats, events: str, assumptions: Assumptions, shrink: bool = False
) -> Floats:
    """`counts` over their `people`. A band with nobody in it takes the rate of the other zones together."""
    values = counts.values
    national = safe_divide((values * (people > 0)).sum(axis=2, keepdims=True), people.sum(axis=2, keepdims=True))
    empty = (people == 0) & (people.any(axis=2, keepdims=True) | (values > 0))
    if empty.any():
        assumptions.add(
            "empty_ages", events=events, count=number(values[empty].sum()), zones=base.listing(empty.any(axis=(0, 1)))
        )
    rates = safe_divide(values, people, national)
    if not shrink:
        return rates
    years = len(counts.years)
    shrunk = shrink_rates(values * years, people * years)
    moved = safe_divide((np.abs(shrunk - rates) * people).sum() / 2, values.sum())
    assumptions.add("shrunk", events=events, moved=moved)
    return np.where(people > 0, shrunk, rates)


def describe_bands(base: Base, counts: Counts, bands: Bands, assumptions: Assumptions) -> None:
    """Say what a table's sexes and ages leave to be assumed."""
    name = counts.table
    if len(counts.values) < len(base.sexes):
        assumptions.add("no_sexes", name=name)
    if counts.ages is None:
        assumptions.add("no_ages", name=name)
        return
    if counts.ages[0] > 0:
        assumptions.add("missing_ages", name=name, age=counts.ages[0])
    widest = int(bands.overlap.sum(axis=1).argmax())
    if bands.overlap[widest].sum() > 1.5:
        last = widest == len(counts.ages) - 1
        example = f"{counts.ages[widest]} and over" if last else f"{counts.ages[widest]}-{counts.ages[widest + 1] - 1}"
        assumptions.add("bands_split", name=name, example=example)


def split_rates(bands: Bands, rates: Floats, exposure: Floats, schedule: ModelSchedule) -> Split:
    """From `rates` by band to rates by class which give the same counts on `exposure` (sex, class, zone)."""
    return share_out(bands, rates, exposure, national_shape(bands, rates, exposure, schedule))


def national_shape(bands: Bands, rates: Floats, exposure: Floats, schedule: ModelSchedule) -> Floats:
    """(sex, age of the grid): the smoothest multiple of `schedule` that gives the nation each band's count."""
    shape = np.tile(schedule.curve(bands.ages), (len(rates), 1))
    if not bands.are_split:
        return shape
    exposure = with_trace(_pooled(exposure, len(rates)))
    counts = (np.abs(rates) * (bands.overlap @ exposure)).sum(axis=2)
    people = exposure.sum(axis=2) @ bands.in_class
    # Nothing says at what ages the people of the open group are, so a band of them says nothing of the shape.
    for sex, used in enumerate((counts > 0) & (bands.edges < bands.open_age - _GRID_STEP)):
        if used.sum() > 1:
            weights = bands.in_band[used] * people[sex] * shape[sex]
            shape[sex] *= _smooth_factors(weights, counts[sex, used], schedule.reach)
    return shape


def share_out(bands: Bands, rates: Floats, exposure: Floats, shape: Floats) -> Split:
    """Share each zone's bands along the area's `shape`, tilted as the zone's neighbouring bands suggest."""
    sexes = len(exposure)
    exposure = with_trace(_pooled(exposure, len(rates)))
    weights = (bands.in_band * shape[:, None]) @ bands.in_class.T
    counts = rates * (bands.overlap @ exposure)
    national = weights * exposure.sum(axis=2)[:, None]
    shares = safe_divide(national, national.sum(axis=2, keepdims=True))

    tilt = np.ones((1, 1, 1))
    if bands.are_split and len(bands.edges) > 1:
        tilt = _tilt(bands, np.abs(counts), weights @ exposure, shares)
    levels = safe_divide(counts, weights @ (exposure * tilt))
    by_class = weights.transpose(0, 2, 1) @ levels * tilt
    return Split(np.repeat(by_class, sexes // len(by_class), axis=0), shares)


def with_trace(people: Floats) -> Floats:
    """Add 1e-13 of the area's people of the same age to every cell, so that a mean over an empty one is defined."""
    nation = people.sum(axis=-1, keepdims=True)
    return np.asarray(people + 1e-13 * (nation + 1e-3 * nation.mean() + 1e-100))


def _pooled(exposure: Floats, sexes: int) -> Floats:
    return exposure if sexes == len(exposure) else np.asarray(exposure.sum(axis=0, keepdims=True))


def _smooth_factors(weights: Floats, counts: Floats, reach: float) -> Floats:
    """The smoothest factors f by age with ``weights @ f == counts``, where `weights` is (band, age).

    log f is a spline under tension: it has the least sum of squared second differences plus ``(step / reach) ** 2``
    times the squared first differences, given its mean in each band. The tension makes a slope die away beyond the
    outer bands. A band's count depends on the mean of f and not of log f, so the means are corrected in damped rounds.
    """
    bands, ages = weights.shape
    slopes = np.diff(np.eye(ages), axis=0)
    bends = np.diff(slopes, axis=0)
    roughness = bends.T @ bends + (_GRID_STEP / reach) ** 2 * slopes.T @ slopes
    means = weights / weights.sum(axis=1, keepdims=True)
    system = np.block([[roughness, means.T], [means, np.zeros((bands, bands))]])
    splines = np.linalg.solve(system, np.eye(ages + bands)[:, ages:])[:ages]  # Each has a mean of 1 in its own band.

    log_means = np.log(counts / weights.sum(axis=1))
    for _ in range(_ROUNDS):
        factors = np.exp(np.clip(splines @ log_means, -100, 100))
        log_means += np.clip(np.log(counts / (weights @ factors)), -1, 1) / 2
    return np.asarray(factors)


def _tilt(bands: Bands, counts: Floats, people: Floats, shares: Floats) -> Floats:
    """Each zone's rate relative to the area's (sex, class, zone), by interpolation between the middles of the bands.

    In each band it is observed over expected events, with `_TILT_WEIGHT` added to both so that a small zone keeps the
    area's shape. The interpolation is linear in the logarithm.
    """
    expected = people * safe_divide(counts.sum(axis=2, keepdims=True), people.sum(axis=2, keepdims=True))
    expected *= safe_divide(counts.sum(axis=1, keepdims=True), expected.sum(axis=1, keepdims=True))
    relative = np.log((counts + _TILT_WEIGHT) / (expected + _TILT_WEIGHT))
    class_middles = bands.in_class @ bands.ages
    band_middles = shares.mean(axis=0) @ class_middles
    lines = np.array([np.interp(class_middles, band_middles, each) for each in np.eye(len(band_middles))])
    return np.asarray(np.exp(lines.T @ relative))
