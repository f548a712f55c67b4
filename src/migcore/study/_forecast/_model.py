"""The rates that give back a weighted mean of a population's past steps, after Wilson's synthetic migration model.

The nation's cohort ratios are shared between mortality and international migration. What is left over in a zone is its
net migration, for which gross flows through one national pool are made up. Its leavers are a rate and its arrivals a
share of the pool, so that its growth slows as it fills.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import per
from migcore.cohorts._engine.adjustments import aged
from migcore.cohorts._engine.rates import children_by_sex
from migcore.cohorts.measures import shrink_rates
from migcore.kernels.options import Flags, Floats, Integers
from migcore.study._forecast._past import PastStep, nationally
from migcore.study._forecast._smoothing import smoothed, zone_traits
from migcore.study._forecast._structure import Structure, Turnover
from migcore.study._forecast._trends import Series, Trends, fit_trends
from migcore.study._rates._ages import migration_schedule, ratio
from migcore.study._rates._fertility import Fertility, model_fertility
from migcore.study._rates._old_age import GOMPERTZ_SLOPE

_OLD_AGE = 60  # From here on, what the nation's cohorts lose is taken to be deaths.
_YOUNG_DEATH_RATE = 1e-4
_USUAL_DEATH_RATE_AT_70 = 0.02
_TURNOVER_OF_FLOWS = 0.3  # Of the counted moves, for each multiple of the model schedule: many are by the same people.
_CHANCE_TURNOVER = 4.0  # Moves in and out, in multiples of the schedule, whose chance is in a zone's net migration.
_WEIGHT_OF_FLOWS = 0.25
_MOST_LEAVING = 0.98


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Over a step, by (sex, cohort, zone). Of the mean past step's people, so many were `remaining` in the country.

    `net` is their gain from other zones, and `emigrants` those who had left. `traits` (zone, trait) say what kind
    of place each zone was before any of those steps.
    """

    ages: Integers
    death_hazard: Floats
    emigration_hazard: Floats
    immigrants: Floats
    emigrants: Floats
    fertility: Fertility
    remaining: Floats
    net: Floats
    traits: Floats
    trends: Trends
    newborn_move: bool

    def turnover(self, multiple: float, counted: Turnover | None) -> Turnover:
        """Gross flows with this net. They are like those `counted`, or else a `multiple` of the model schedule."""
        if counted:
            gross = _TURNOVER_OF_FLOWS * multiple * counted_moves(counted, self.remaining)
        else:
            modelled = self.remaining * -np.expm1(-multiple * _step_schedule(self.ages))
            gross = np.maximum(modelled - np.sqrt(self.immigrants * self.emigrants), 0.05 * modelled)
        gross[:, 0] *= self.newborn_move
        leavers = (np.sqrt(self.net**2 + 4 * gross**2) - self.net) / 2
        leavers = np.minimum(leavers, _MOST_LEAVING * self.remaining)
        arrivals = np.maximum(leavers + self.net, 0)
        pull = per(arrivals, nationally(arrivals))
        leave = ratio(leavers, self.remaining, per(nationally(leavers), nationally(self.remaining)))
        return Turnover(leave * (nationally(pull) > 0), pull)


def counted_moves(counted: Turnover, people: Floats) -> Floats:
    """The geometric mean of each zone's leavers and arrivals."""
    leavers = people * counted.leave
    return np.asarray(np.sqrt(leavers * nationally(leavers) * counted.pull))


def fit_past(steps: Sequence[PastStep], structure: Structure, memory: float, ages: Integers, year: int) -> Fit:
    """Each year back from `year` has the weight `memory` against the next."""
    width = int(ages[1])
    ends = np.array([step.year for step in steps])
    weights = memory ** (ends[-1] - ends).astype(np.float64)
    weights /= weights.sum()
    start = np.asarray(sum(weight * step.start for weight, step in zip(weights, steps, strict=True)))
    end = np.asarray(sum(weight * step.end for weight, step in zip(weights, steps, strict=True)))
    independent_steps = 1 / (weights @ np.maximum(1 - np.abs(ends[:, None] - ends) / width, 0) @ weights)

    cohorts = aged(start)
    abroad = structure.abroad
    emigration = np.zeros_like(start) if abroad is None else np.minimum(abroad.emigration, -np.log(0.001))
    immigrants = np.zeros_like(start) if abroad is None else abroad.immigrants
    dying = _death_hazard(cohorts * np.exp(-emigration), end - immigrants, structure.death_hazard, ages)

    women = (start[0] + end[0]) / 2
    surviving = np.exp(-dying - emigration)[:, 0]
    fertility = _fertility(women, surviving, end[:, 0], immigrants[:, 0], structure.fertility, ages, independent_steps)
    cohorts[:, 0] = newborn(fertility, women, width, len(start))

    survivors = cohorts * np.exp(-dying)
    emigration, immigrants = _to_national_total(survivors, emigration, immigrants, end)
    remaining = survivors * np.exp(-emigration)
    net = end - remaining - immigrants
    newborn_move = structure.fertility is not None
    net[:, 0] *= newborn_move
    noise = (remaining + end) / 2 * (_CHANCE_TURNOVER * _step_schedule(ages) - np.expm1(-dying)) / independent_steps
    moving = remaining.copy()
    moving[:, 0] *= newborn_move
    net = smoothed(net, moving, noise * (moving > 0), ages) if moving.any() else 0 * net
    if structure.turnover and structure.turnover.year in range(year - 1, year + 1):
        net = _toward_flows(net, structure.turnover, moving)

    series = _series(steps, dying, fertility, women, ages)
    return Fit(
        ages=ages,
        death_hazard=dying,
        emigration_hazard=emigration,
        immigrants=immigrants,
        emigrants=survivors - remaining,
        fertility=fertility,
        remaining=remaining,
        net=net,
        traits=zone_traits(steps[0].start, ages),
        trends=fit_trends(series, structure.series, weights, year),
        newborn_move=newborn_move,
    )


def _toward_flows(net: Floats, counted: Turnover, people: Floats) -> Floats:
    """Flows that are up to date are a second measure of each zone's net gain, with errors of their own."""
    leavers = people * counted.leave
    gap = (nationally(leavers) * counted.pull - leavers - net).sum(axis=(0, 1))
    change = _WEIGHT_OF_FLOWS * leavers * per(gap, leavers.sum(axis=(0, 1)))
    return np.asarray(net + change - leavers * per(nationally(change), nationally(leavers)))


def newborn(fertility: Fertility, women: Floats, width: int, sexes: int) -> Floats:
    """(sex, zone): a step's births to these `women` (age, zone)."""
    shares = children_by_sex(sexes, fertility.sex_ratio)[0, :, None]
    return np.asarray(shares * width * (fertility.rates * women).sum(axis=0))


def _step_schedule(ages: Integers) -> Floats:
    """(cohort, 1): the fundamental schedule's moves in a step."""
    width = int(ages[1])
    moves = migration_schedule(ages.astype(np.float64)) * width
    moves[0] /= 2
    return moves[:, None]


def _old(ages: Integers) -> Flags:
    return np.asarray(ages >= min(_OLD_AGE, ages[-1]))


def _death_hazard(start: Floats, end: Floats, counted: Floats | None, ages: Integers) -> Floats:
    """The hazards that were `counted`, or else Gompertz's, scaled so that the nation's old reach their `end`."""
    width = int(ages[1])
    old = _old(ages)[:, None]
    if counted is None:
        gompertz = _USUAL_DEATH_RATE_AT_70 * width * np.exp(GOMPERTZ_SLOPE * (ages - 70.0))[:, None]
        level_ages = (ages >= _OLD_AGE) & (ages < min(ages[-1], 85))
        losses = (start - end)[:, level_ages].sum(axis=(1, 2))
        level = ratio(losses, (start * -np.expm1(-gompertz))[:, level_ages].sum(axis=(1, 2)), 1.0).clip(0.2, 10)
        hazard = (level[:, None, None] * gompertz + _YOUNG_DEATH_RATE * width) * np.ones_like(start)
        hazard[:, 0] = 0.0  # Infants who die are in no population, so neither they nor their births can be seen.
    else:
        hazard = np.minimum(counted, 5.0)
    factors = np.ones_like(nationally(hazard))
    for _ in range(4):
        survivors = start * np.exp(-hazard * factors)
        change = per(nationally(survivors - end), nationally(survivors * hazard))
        factors = np.where(old, np.clip(factors + change, 0.2, 20), 1.0)
    return np.asarray(hazard * factors)


def _fertility(
    women: Floats,
    surviving: Floats,
    children: Floats,
    immigrants: Floats,
    counted: Fertility | None,
    ages: Integers,
    independent_steps: float,
) -> Fertility:
    """Rates that give the nation its `children` (sex, zone). If none were `counted`, they give each zone its own."""
    width = int(ages[1])
    if counted is None:
        girls = children[0].sum()
        boys = children[-1].sum()
        sex_ratio = float(np.clip((boys + 1050) / (girls + 1000), 0.9, 1.3))
        shape = Fertility(model_schedule_of_births(ages)[:, None] * np.ones_like(women), sex_ratio)
    else:
        shape = counted
    expected = (newborn(shape, women, width, len(children)) * surviving).sum(axis=0)
    born_here = np.maximum(children - immigrants, 0).sum(axis=0)
    level = per(born_here.sum(), expected.sum())
    if counted is None and (born_here * expected).any():
        level = np.asarray(shrink_rates(born_here[None] * independent_steps, expected[None] * independent_steps))[0]
        level = level * per(born_here.sum(), level @ expected)
    return Fertility(shape.rates * level, shape.sex_ratio)


def model_schedule_of_births(ages: Integers) -> Floats:
    """By age group. Nobody in the first can give birth within a step."""
    years = ages[:, None] + np.arange(ages[1]) + 0.5
    rates = (model_fertility(years.astype(np.float64)) * ((years > 15) & (years < 50))).mean(axis=1)
    rates[0] = 0.0
    return np.asarray(rates)


def _to_national_total(survivors: Floats, emigration: Floats, immigrants: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The hazard of emigrating and the immigrants, changed so that each of the nation's cohorts reaches its `end`.

    Any that were counted are moved apart. What they cannot make up is shared among the zones as their people are.
    """

    def missing() -> Floats:
        return nationally(end - survivors * np.exp(-emigration) - immigrants)

    if immigrants.any() or emigration.any():
        migrants = nationally(immigrants - survivors * np.expm1(-emigration))
        change = np.clip(per(missing(), migrants), -0.9, 0.9)
        immigrants = immigrants * (1 + change)
        emigration = emigration * (1 - change)
    remaining = survivors * np.exp(-emigration)
    gap = missing()
    shares = ratio(remaining, nationally(remaining), per(end, nationally(end)))
    lost = np.minimum(per(np.maximum(-gap, 0), nationally(remaining)), 0.999)
    return emigration - np.log1p(-lost), immigrants + np.maximum(gap, 0) * shares


def _series(
    steps: Sequence[PastStep], dying: Floats, fertility: Fertility, women: Floats, ages: Integers
) -> dict[str, Series]:
    """The nation's fertility, mortality and yearly net migration in each past step, as its populations show them."""
    width = int(ages[1])
    start = np.stack([step.national_start for step in steps], axis=-1)  # (sex, age, step)
    end = np.stack([step.national_end for step in steps], axis=-1)
    cohorts = aged(start)
    last = aged(steps[-1].start)
    dead = cohorts * per(nationally(last * -np.expm1(-dying)), nationally(last))
    schedule = per((fertility.rates * women).sum(axis=1), women.sum(axis=1))
    old = _old(ages)
    young = ~old & (ages > 0)
    closed = old & (ages < ages[-1])  # The open group's death rate changes as it ages, whatever mortality does.
    judged = closed if closed.any() else old
    exposure = (cohorts + end)[:, judged] / 2
    expected = exposure * per(dead, cohorts - dead / 2)[:, judged]
    values = {
        "fertility": per(end[:, 0].sum(axis=0), schedule @ (start[0] + end[0]) / 2 * width),
        "mortality": per((cohorts - end)[:, judged].sum(axis=(0, 1)), expected.sum(axis=(0, 1))),
        "migration": (end - cohorts + dead)[:, young].sum(axis=(0, 1)) / width,
    }
    dates = np.array([step.year - width / 2 for step in steps])
    return {name: Series(dates, each, width, "the populations") for name, each in values.items()}
