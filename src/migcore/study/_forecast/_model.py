"""The rates that give back a weighted mean of a population's past steps, after Wilson's synthetic migration model.

Births and deaths come from their tables, or else from the populations and a plausible life table. What is left of the
whole area's change is migration across its border. What is left in a zone is its net migration, for which gross flows
through one pool are made up. Its leavers are a rate and its arrivals a share of the pool, so its growth slows as it
fills. docs/methods/forecast.md has the equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.adjustments import aged
from migcore.cohorts._engine.rates import children_by_sex
from migcore.cohorts.measures import shrink_rates
from migcore.kernels.options import Floats, Integers
from migcore.study._forecast._life_table import assumed_hazards
from migcore.study._forecast._past import PastStep, of_area
from migcore.study._forecast._smoothing import smoothed
from migcore.study._forecast._structure import Stream, Structure, Turnover
from migcore.study._forecast._trends import ForecastTrends, PastSeries, by_age, fastest_improvement, fit_trends
from migcore.study._rates._ages import migration_schedule
from migcore.study._rates._fertility import Fertility, model_fertility
from migcore.study._rates._migration._moves import departures_with_net

_OLD_AGE = 60  # The populations' series of mortality is of older cohorts, and that of migration is of younger ones.
# These were tuned on the panels in docs/methods/forecast.md, which shows what each earns.
_TURNOVER_OF_FLOWS = 0.7  # Of the counted moves, for each multiple of the model schedule: many are by the same people.
_CHANCE_TURNOVER = 4.0  # Moves in and out, in multiples of the schedule, whose chance is in a zone's net migration.
_WEIGHT_OF_FLOWS = 0.25
_MOST_LEAVING = 0.98


@dataclass(frozen=True, repr=False, eq=False)
class PastFit:
    """The rates that give back the mean past step. The arrays are (sex, cohort, zone), and are for a whole step.

    `remaining` are those who began the step in a zone and neither died nor left the area. `net` is the zone's net gain
    from other zones. Any outside stream is counted among the `immigrants` and `emigrants`, and `outside_shares` are its
    fractions of each. The `newborn_move` only if births were counted: otherwise their moves are part of fertility.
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
    trends: ForecastTrends
    newborn_move: bool

    def turnover(self, multiple: float, counted: Turnover | None) -> Turnover:
        """Make up gross flows that have the fitted net migration.

        Their size is a `multiple` of the moves that were `counted`, or else of the Rogers-Castro schedule less the
        moves across the area's border. Leavers become a probability, and arrivals a share of the pool.
        """
        if counted:
            gross = _TURNOVER_OF_FLOWS * multiple * counted_moves(counted, self.remaining)
        else:
            modelled = self.remaining * -np.expm1(-multiple * step_schedule(self.ages))
            gross = np.maximum(modelled - np.sqrt(self.immigrants * self.emigrants), 0.05 * modelled)
        gross[:, 0] *= self.newborn_move
        leavers = gross_leavers(self.net, gross, self.remaining)
        arrivals = np.maximum(leavers + self.net, 0)
        pull = safe_divide(arrivals, of_area(arrivals))
        leave = safe_divide(leavers, self.remaining, safe_divide(of_area(leavers), of_area(self.remaining)))
        return Turnover(leave * (of_area(pull) > 0), pull)


def gross_leavers(net: Floats, gross: Floats, people: Floats) -> Floats:
    """The leavers L for which the arrivals are ``L + net``, and the geometric mean of the two is `gross`."""
    return np.asarray(np.minimum(departures_with_net(net, gross**2), _MOST_LEAVING * people))


def counted_moves(counted: Turnover, people: Floats) -> Floats:
    """The geometric mean of each zone's leavers and arrivals."""
    leavers = people * counted.leave
    return np.asarray(np.sqrt(leavers * of_area(leavers) * counted.pull))


def fit_past(steps: Sequence[PastStep], structure: Structure, memory: float, ages: Integers, year: int) -> PastFit:
    """Fit rates to a weighted mean of the past `steps`. Each year further back multiplies a step's weight by `memory`.

    Mortality and fertility are settled first. International migration is then adjusted until each of the area's cohorts
    has its observed size. What is left in each zone is its net internal migration, which is smoothed over age.
    """
    width = int(ages[1])
    ends = np.array([step.year for step in steps])
    weights = memory ** (ends[-1] - ends).astype(np.float64)
    weights /= weights.sum()
    start = np.asarray(sum(weight * step.start for weight, step in zip(weights, steps, strict=True)))
    end = np.asarray(sum(weight * step.end for weight, step in zip(weights, steps, strict=True)))
    independent_steps = effective_sample_size(weights, ends, width)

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
    # Moves and deaths are taken as Poisson counts, so the variance of a net gain is their expected number.
    noise = (remaining + end) / 2 * (_CHANCE_TURNOVER * step_schedule(ages) - np.expm1(-dying)) / independent_steps
    moving = remaining.copy()
    moving[:, 0] *= newborn_move
    net = smoothed(net, moving, noise * (moving > 0), ages) if moving.any() else 0 * net
    if structure.turnover and structure.turnover.year in range(year - 1, year + 1):
        net = _toward_flows(net, structure.turnover, moving)

    return PastFit(
        ages=ages,
        death_hazard=dying,
        emigration_hazard=emigration,
        immigrants=immigrants,
        emigrants=survivors - remaining,
        outside_shares=(safe_divide(outside.immigrants, immigrants), safe_divide(outside.emigration, emigration))
        if structure.outside
        else None,
        fertility=fertility,
        remaining=remaining,
        net=net,
        trends=trends,
        newborn_move=newborn_move,
    )


def effective_sample_size(weights: Floats, end_years: Integers, step_years: int) -> float:
    """How many independent steps a weighted mean of steps is worth, when they may overlap.

    Two steps are taken to be correlated by the fraction of their years that they have in common. With that matrix R,
    the mean has ``w' R w`` times the variance of one step.
    """
    in_common = np.maximum(1 - np.abs(end_years[:, None] - end_years) / step_years, 0)
    return float(1 / (weights @ in_common @ weights))


def _toward_flows(net: Floats, counted: Turnover, people: Floats) -> Floats:
    """Move each zone's net gain a part of the way toward that of the counted flows.

    Up-to-date flows are a second measure of it, with errors of their own. The change is spread over ages as the leavers
    are, and is then made to sum to 0 over the zones.
    """
    leavers = people * counted.leave
    gap = (of_area(leavers) * counted.pull - leavers - net).sum(axis=(0, 1))
    change = _WEIGHT_OF_FLOWS * leavers * safe_divide(gap, leavers.sum(axis=(0, 1)))
    return np.asarray(net + change - leavers * safe_divide(of_area(change), of_area(leavers)))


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
    """Indirect fertility: a model schedule, at the level that gives each zone its `children` (sex, zone).

    The level is observed over expected children, as with a child-woman ratio, and is shrunk toward the area's.
    """
    width = int(ages[1])
    children = np.maximum(children, 0)
    # Two thousand births in the usual ratio are added, so that a tiny area has a usual one.
    sex_ratio = float(np.clip((children[-1].sum() + 1050) / (children[0].sum() + 1000), 0.9, 1.3))
    shape = Fertility(model_schedule_of_births(ages)[:, None] * np.ones_like(women), sex_ratio)
    expected = (newborn(shape, women, width, len(children)) * surviving).sum(axis=0)
    born_here = children.sum(axis=0)
    level = safe_divide(born_here.sum(), expected.sum())
    if (born_here * expected).any():
        level = np.asarray(shrink_rates(born_here[None] * independent_steps, expected[None] * independent_steps))[0]
        level = level * safe_divide(born_here.sum(), level @ expected)
    return Fertility(shape.rates * level, shape.sex_ratio)


def model_schedule_of_births(ages: Integers) -> Floats:
    """By age group. Nobody in the first can give birth within a step."""
    years = ages[:, None] + np.arange(ages[1]) + 0.5
    rates = (model_fertility(years.astype(np.float64)) * ((years > 15) & (years < 50))).mean(axis=1)
    rates[0] = 0.0
    return np.asarray(rates)


def _to_area_total(survivors: Floats, emigration: Floats, immigrants: Floats, end: Floats) -> tuple[Floats, Floats]:
    """Adjust the hazard of emigrating and the immigrants, so that each of the area's cohorts has its size at the `end`.

    Counted immigrants are multiplied by 1 + c and the hazard by 1 - c, with c at most 0.9 either way. Any gap that is
    left becomes further immigrants or emigrants, shared among the zones as their people are.
    """

    def missing() -> Floats:
        return of_area(end - survivors * np.exp(-emigration) - immigrants)

    if immigrants.any() or emigration.any():
        migrants = of_area(immigrants - survivors * np.expm1(-emigration))
        change = np.clip(safe_divide(missing(), migrants), -0.9, 0.9)
        immigrants = immigrants * (1 + change)
        emigration = emigration * (1 - change)
    remaining = survivors * np.exp(-emigration)
    gap = missing()
    shares = safe_divide(remaining, of_area(remaining), safe_divide(end, of_area(end)))
    lost = np.minimum(safe_divide(np.maximum(-gap, 0), of_area(remaining)), 0.999)
    return emigration - np.log1p(-lost), immigrants + np.maximum(gap, 0) * shares


def _series(
    steps: Sequence[PastStep], dying: Floats, fertility: Fertility, women: Floats, ages: Integers
) -> dict[str, PastSeries]:
    """The area's fertility, mortality and yearly net migration in each past step, as its populations imply them.

    Fertility is the youngest group over the births that the fitted schedule would give. Mortality is the loss from the
    cohorts over 60, who seldom migrate, over the expected deaths. Net migration is the change in younger cohorts, with
    their expected deaths added back.
    """
    width = int(ages[1])
    start = np.stack([step.area_start for step in steps], axis=-1)  # (sex, age, step)
    end = np.stack([step.area_end for step in steps], axis=-1)
    cohorts = aged(start)
    last = aged(steps[-1].start)
    dead = cohorts * safe_divide(of_area(last * -np.expm1(-dying)), of_area(last))
    schedule = safe_divide((fertility.rates * women).sum(axis=1), women.sum(axis=1))
    old = ages >= min(_OLD_AGE, ages[-1])
    young = ~old & (ages > 0)
    closed = old & (ages < ages[-1])  # The open group's death rate changes as it ages, whatever mortality does.
    judged = closed if closed.any() else old
    exposure = (cohorts + end)[:, judged] / 2
    expected = exposure * safe_divide(dead, cohorts - dead / 2)[:, judged]
    values = {
        "fertility": safe_divide(end[:, 0].sum(axis=0), schedule @ (start[0] + end[0]) / 2 * width),
        "mortality": safe_divide((cohorts - end)[:, judged].sum(axis=(0, 1)), expected.sum(axis=(0, 1))),
        "migration": (end - cohorts + dead)[:, young].sum(axis=(0, 1)) / width,
    }
    dates = np.array([step.year - width / 2 for step in steps])
    return {name: PastSeries(dates, each, width, "the populations") for name, each in values.items()}
