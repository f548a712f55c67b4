"""The rates that give back a weighted mean of a population's past steps, after Wilson's synthetic migration model.

Births and deaths come from their tables, or else from the populations and a plausible life table. What is left of the
whole area's change is migration across its border. What is left in a zone is its net migration, for which gross flows
through one pool are made up. Its leavers are a rate and its arrivals a share of the pool, so its growth slows as it
fills. docs/methods/forecast.md has the equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import per
from migcore.cohorts._engine.adjustments import aged
from migcore.cohorts._engine.rates import children_by_sex
from migcore.cohorts.measures import shrink_rates
from migcore.kernels.options import Floats, Integers
from migcore.study._forecast._life_table import assumed_hazards
from migcore.study._forecast._past import PastStep, of_area
from migcore.study._forecast._smoothing import smoothed
from migcore.study._forecast._structure import Stream, Structure, Turnover
from migcore.study._forecast._trends import Series, Trends, by_age, fastest_improvement, fit_trends
from migcore.study._rates._ages import migration_schedule, ratio
from migcore.study._rates._fertility import Fertility, model_fertility

_OLD_AGE = 60  # The populations' series of mortality is of older cohorts, and that of migration is of younger ones.
# These were tuned on the panels in docs/methods/forecast.md, which shows what each earns.
_TURNOVER_OF_FLOWS = 0.7  # Of the counted moves, for each multiple of the model schedule: many are by the same people.
_CHANCE_TURNOVER = 4.0  # Moves in and out, in multiples of the schedule, whose chance is in a zone's net migration.
_WEIGHT_OF_FLOWS = 0.25
_MOST_LEAVING = 0.98


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Over a step, by (sex, cohort, zone). Of the mean past step's people, so many were `remaining` in the area.

    `net` is their gain from other zones, and `emigrants` those who had left. Any outside stream is counted among the
    immigrants and emigrants, and `outside_shares` are its parts of those.
    """

    ages: Integers
    death_hazard: Floats
    emigration_hazard: Floats
    immigrants: Floats
    emigrants: Floats
    outside_shares: tuple[Floats, Floats] | None
    fertility: Fertility
    remaining: Floats
    net: Floats
    trends: Trends
    newborn_move: bool

    def turnover(self, multiple: float, counted: Turnover | None) -> Turnover:
        """Gross flows with this net. They are like those `counted`, or else a `multiple` of the model schedule."""
        if counted:
            gross = _TURNOVER_OF_FLOWS * multiple * counted_moves(counted, self.remaining)
        else:
            modelled = self.remaining * -np.expm1(-multiple * step_schedule(self.ages))
            gross = np.maximum(modelled - np.sqrt(self.immigrants * self.emigrants), 0.05 * modelled)
        gross[:, 0] *= self.newborn_move
        leavers = gross_leavers(self.net, gross, self.remaining)
        arrivals = np.maximum(leavers + self.net, 0)
        pull = per(arrivals, of_area(arrivals))
        leave = ratio(leavers, self.remaining, per(of_area(leavers), of_area(self.remaining)))
        return Turnover(leave * (of_area(pull) > 0), pull)


def gross_leavers(net: Floats, gross: Floats, people: Floats) -> Floats:
    """The leavers L for which the arrivals are ``L + net``, and the geometric mean of the two is `gross`."""
    return np.asarray(np.minimum((np.sqrt(net**2 + 4 * gross**2) - net) / 2, _MOST_LEAVING * people))


def counted_moves(counted: Turnover, people: Floats) -> Floats:
    """The geometric mean of each zone's leavers and arrivals."""
    leavers = people * counted.leave
    return np.asarray(np.sqrt(leavers * of_area(leavers) * counted.pull))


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
    nobody = Stream(np.zeros_like(start), np.zeros_like(start), 0.0, 0.0)
    abroad = structure.abroad or nobody
    outside = structure.outside or nobody
    emigration = np.minimum(abroad.emigration, -np.log(0.001))
    staying = np.exp(-emigration - outside.emigration)
    were_here = end - abroad.immigrants - outside.immigrants
    if structure.death_hazard is None:
        dying = assumed_hazards(cohorts * staying, were_here, ages, structure.expectancy) * np.ones_like(start)
    else:
        dying = np.minimum(structure.death_hazard, 5.0)
    women = (start[0] + end[0]) / 2
    fertility = structure.fertility or _fertility(
        women, (np.exp(-dying) * staying)[:, 0], were_here[:, 0], ages, independent_steps
    )

    # The tables' rates are for their own years, so the trends take them back to those of the past steps.
    people = end + 1e-9
    fastest = fastest_improvement(of_area(dying * people) / of_area(people), ages)
    trends = fit_trends(_series(steps, dying, fertility, women, ages), structure.series, weights, year, fastest)
    if structure.death_hazard is not None:
        dying = dying / by_age(trends.at(structure.dates["mortality"]).mortality.mean(), ages)
    if structure.fertility:
        fertility = replace(
            fertility, rates=fertility.rates * trends.fertility_when_fitted(structure.dates["fertility"])
        )
    cohorts[:, 0] = newborn(fertility, women, width, len(start))

    survivors = cohorts * np.exp(-dying)
    emigration, immigrants = _to_area_total(
        survivors * np.exp(-outside.emigration), emigration, abroad.immigrants, end - outside.immigrants
    )
    emigration = emigration + outside.emigration
    immigrants = immigrants + outside.immigrants
    remaining = survivors * np.exp(-emigration)
    net = end - remaining - immigrants
    newborn_move = structure.fertility is not None
    net[:, 0] *= newborn_move
    noise = (remaining + end) / 2 * (_CHANCE_TURNOVER * step_schedule(ages) - np.expm1(-dying)) / independent_steps
    moving = remaining.copy()
    moving[:, 0] *= newborn_move
    net = smoothed(net, moving, noise * (moving > 0), ages) if moving.any() else 0 * net
    if structure.turnover and structure.turnover.year in range(year - 1, year + 1):
        net = _toward_flows(net, structure.turnover, moving)

    return Fit(
        ages=ages,
        death_hazard=dying,
        emigration_hazard=emigration,
        immigrants=immigrants,
        emigrants=survivors - remaining,
        outside_shares=(per(outside.immigrants, immigrants), per(outside.emigration, emigration))
        if structure.outside
        else None,
        fertility=fertility,
        remaining=remaining,
        net=net,
        trends=trends,
        newborn_move=newborn_move,
    )


def _toward_flows(net: Floats, counted: Turnover, people: Floats) -> Floats:
    """Flows that are up to date are a second measure of each zone's net gain, with errors of their own."""
    leavers = people * counted.leave
    gap = (of_area(leavers) * counted.pull - leavers - net).sum(axis=(0, 1))
    change = _WEIGHT_OF_FLOWS * leavers * per(gap, leavers.sum(axis=(0, 1)))
    return np.asarray(net + change - leavers * per(of_area(change), of_area(leavers)))


def newborn(fertility: Fertility, women: Floats, width: int, sexes: int) -> Floats:
    """(sex, zone): a step's births to these `women` (age, zone)."""
    shares = children_by_sex(sexes, fertility.sex_ratio)[0, :, None]
    return np.asarray(shares * width * (fertility.rates * women).sum(axis=0))


def step_schedule(ages: Integers) -> Floats:
    """(cohort, 1): the fundamental schedule's moves in a step."""
    width = int(ages[1])
    moves = migration_schedule(ages.astype(np.float64)) * width
    moves[0] /= 2
    return moves[:, None]


def _fertility(
    women: Floats, surviving: Floats, children: Floats, ages: Integers, independent_steps: float
) -> Fertility:
    """A model schedule, at the level that gives each zone its `children` (sex, zone), less what is chance."""
    width = int(ages[1])
    children = np.maximum(children, 0)
    # Two thousand births in the usual ratio are added, so that a tiny area has a usual one.
    sex_ratio = float(np.clip((children[-1].sum() + 1050) / (children[0].sum() + 1000), 0.9, 1.3))
    shape = Fertility(model_schedule_of_births(ages)[:, None] * np.ones_like(women), sex_ratio)
    expected = (newborn(shape, women, width, len(children)) * surviving).sum(axis=0)
    born_here = children.sum(axis=0)
    level = per(born_here.sum(), expected.sum())
    if (born_here * expected).any():
        level = np.asarray(shrink_rates(born_here[None] * independent_steps, expected[None] * independent_steps))[0]
        level = level * per(born_here.sum(), level @ expected)
    return Fertility(shape.rates * level, shape.sex_ratio)


def model_schedule_of_births(ages: Integers) -> Floats:
    """By age group. Nobody in the first can give birth within a step."""
    years = ages[:, None] + np.arange(ages[1]) + 0.5
    rates = (model_fertility(years.astype(np.float64)) * ((years > 15) & (years < 50))).mean(axis=1)
    rates[0] = 0.0
    return np.asarray(rates)


def _to_area_total(survivors: Floats, emigration: Floats, immigrants: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The hazard of emigrating and the immigrants, changed so that each of the area's cohorts reaches its `end`.

    Any that were counted are moved apart. What they cannot make up is shared among the zones as their people are.
    """

    def missing() -> Floats:
        return of_area(end - survivors * np.exp(-emigration) - immigrants)

    if immigrants.any() or emigration.any():
        migrants = of_area(immigrants - survivors * np.expm1(-emigration))
        change = np.clip(per(missing(), migrants), -0.9, 0.9)
        immigrants = immigrants * (1 + change)
        emigration = emigration * (1 - change)
    remaining = survivors * np.exp(-emigration)
    gap = missing()
    shares = ratio(remaining, of_area(remaining), per(end, of_area(end)))
    lost = np.minimum(per(np.maximum(-gap, 0), of_area(remaining)), 0.999)
    return emigration - np.log1p(-lost), immigrants + np.maximum(gap, 0) * shares


def _series(
    steps: Sequence[PastStep], dying: Floats, fertility: Fertility, women: Floats, ages: Integers
) -> dict[str, Series]:
    """The area's fertility, mortality and yearly net migration in each past step, as its populations show them."""
    width = int(ages[1])
    start = np.stack([step.area_start for step in steps], axis=-1)  # (sex, age, step)
    end = np.stack([step.area_end for step in steps], axis=-1)
    cohorts = aged(start)
    last = aged(steps[-1].start)
    dead = cohorts * per(of_area(last * -np.expm1(-dying)), of_area(last))
    schedule = per((fertility.rates * women).sum(axis=1), women.sum(axis=1))
    old = ages >= min(_OLD_AGE, ages[-1])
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
