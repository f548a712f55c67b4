"""Forecasting subgroups within the forecast of everybody.

The engine takes every subgroup at everybody's rates, so each cell's total is what it would be without subgroups. After
each step the cell is divided among them anew. In the past steps, a subgroup's share of a cohort changed from c to e.
That net change is taken apart into gross flows as a zone's is: leavers in proportion to the subgroup's own number, and
arrivals in proportion to the whole cohort. So a share moves quickly at first and then settles, and cannot explode as it
can under cohort change ratios. The newborn's shares follow their mothers', times each subgroup's relative fertility.
docs/methods/forecast.md has the equations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.cohorts._engine.adjustments import aged
from migcore.cohorts._engine.classes import by_subgroup, of_everybody, shared_out, subgroup_shares
from migcore.cohorts._engine.engine import Adjustment, Step, TakeStep
from migcore.cohorts._engine.rates import Immigrants, Multipliers
from migcore.errors import InputError
from migcore.kernels.cohorts.steps import SIGNS
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._forecast._model import gross_leavers, model_schedule_of_births, step_schedule
from migcore.study._forecast._past import past_steps
from migcore.study._rates._ages import cohort_sums
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._rates._relative_risks import relative_risks
from migcore.study._rates._subgroups import SubgroupCounts, SubgroupLinks
from migcore.study._tables._population import Base
from migcore.study._tables._rate_tables import RateTable
from migcore.study._tables._scenario_tables import SpecialTable
from migcore.study._tables._study import Study

_SEX_BALANCE_HALF_LIFE = 5.0  # Years. It is an assumption, tried on Florida's counties.
_FEW_PEOPLE = 5.0  # They are added to each sex, so that a handful of people have about the usual balance.
_LEAST_RISK = 1e-6  # So that a rate can be divided by it.


@dataclass(frozen=True, repr=False, eq=False)
class ShareModel:
    """By (class, cohort, zone): the fraction of its share that a subgroup `keeps` in a step, and the share it `gains`.

    The newborn have their mothers' shares times the `fertility` (class, zone), which is relative to everybody's.
    """

    base: Base
    keeps: Floats
    gains: Floats
    fertility: Floats

    @classmethod
    def fitted(cls, base: Base, start: Floats, end: Floats) -> "ShareModel":
        """To one step of people (class, age, zone)."""
        count = base.subgroup_count
        carried = _carried_shares(base, start, end)
        expected = carried * np.tile(of_everybody(end, count), (count, 1, 1))
        risks = relative_risks(by_subgroup(end, count), by_subgroup(expected, count)).reshape(end.shape)
        net = subgroup_shares(carried * risks, count) - carried
        leavers = gross_leavers(net, carried * -np.expm1(-step_schedule(base.ages)), carried)
        return cls(base, 1 - safe_divide(leavers, carried), np.maximum(leavers + net, 0), risks[:, 0])

    def shares_after(self, start: Floats, everybody: Floats) -> Floats:
        """(class, age, zone), at the end of a step from `start` to `everybody` (sex, age, zone)."""
        weights = _carried_shares(self.base, start, start) * self.keeps + self.gains
        weights[:, 0] = _carried_shares(self.base, start, shared_out(everybody, weights))[:, 0] * self.fertility
        return subgroup_shares(weights * self._toward_usual_sexes(weights, everybody), self.base.subgroup_count)

    def _toward_usual_sexes(self, weights: Floats, everybody: Floats) -> Floats:
        """Factors that take each subgroup's balance of the sexes, at each age, part of the way back to the base year's.

        A prison or a camp that opened in the past step would otherwise go on opening in every step.
        """
        base = self.base
        now, usual = (_sex_balance(base, people) for people in (shared_out(everybody, weights), base.by_class))
        return np.asarray((usual / now) ** (1 - 0.5 ** (base.age_width / _SEX_BALANCE_HALF_LIFE)))


def _sex_balance(base: Base, people: Floats) -> Floats:
    """(class, age, zone): a subgroup's people of a sex, over those that it would have at everybody's sex ratio."""
    parts = by_subgroup(people, base.subgroup_count)
    everybody = parts.sum(axis=0)
    expected = parts.sum(axis=1, keepdims=True) * safe_divide(everybody, everybody.sum(axis=0))
    return np.asarray((parts + _FEW_PEOPLE) / (expected + _FEW_PEOPLE)).reshape(people.shape)


def _carried_shares(base: Base, start: Floats, end: Floats) -> Floats:
    """The shares that a step would end with if all subgroups had the same rates, and nobody came.

    Each cohort is given one more person, divided as its zone's people are. So a subgroup that happens to be absent from
    a cohort can still enter it.
    """
    count = base.subgroup_count
    cohorts = aged(start)
    women = by_subgroup(start + end, count)[:, 0] / 2
    schedule = model_schedule_of_births(base.ages)
    daughters = safe_divide(schedule, schedule.sum()) @ women  # At about one daughter for each woman.
    cohorts[:, 0] = np.repeat(daughters, len(base.sexes), axis=0)
    of_zone = subgroup_shares(by_subgroup(start, count).sum(axis=(1, 2))[:, None], count)
    return subgroup_shares(cohorts + np.repeat(of_zone, len(base.sexes), axis=0), count)


@dataclass(repr=False, eq=False)
class Composition:
    """The adjustment that divides each cell among the subgroups, and leaves its total as it is.

    In a step, a subgroup's share s becomes ``s * keeps + gains``. Those are found from the `model` once, in the
    forecast with no scenario, and are then kept. So whatever a scenario does to one subgroup comes on top of them.

    The entries of the ledger that have `risks` are divided by those. The rest of the difference is net migration.
    """

    model: ShareModel
    risks: Mapping[str, Floats]
    keeps: list[Floats] = field(default_factory=list)
    gains: list[Floats] = field(default_factory=list)

    def apply(self, step: Step, take: TakeStep) -> None:
        count = self.model.base.subgroup_count
        taken = replace(step, ledger=np.zeros((1, *step.start.shape[:2], *step.ledger.shape[3:])))
        take(taken)
        # People whom a scenario adds to one subgroup stay in it.
        added = 0.0 if step.net_migrants is None else np.clip(step.net_migrants, 0, step.end)
        people = step.end - added
        everybody = of_everybody(people, count)
        shares = subgroup_shares(people, count)
        if step.index == len(self.keeps):
            wanted = self.model.shares_after(step.start, everybody)
            self.keeps.append(np.minimum(safe_divide(wanted, shares, 1.0), 1))
            self.gains.append(np.maximum(wanted - shares, 0))
        divided = shared_out(everybody, shares * self.keeps[step.index] + self.gains[step.index])

        net_migrants = divided - people
        for name, risks in self.risks.items():
            events = taken.entry(name)
            own = shared_out(of_everybody(events, count), events * risks)
            net_migrants -= SIGNS[name] * (own - events)
            events[...] = own
        taken.record("net_migrants", net_migrants)
        step.end[...] = divided + added
        step.ledger[...] = taken.ledger if step.ledger.shape[2] > 1 else taken.ledger.sum(axis=2, keepdims=True)


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupForecast:
    """As `SubgroupRates`, for a forecast.

    `fertility` (subgroup, zone) and `mortality` (subgroup, sex, cohort, zone) are relative to everybody's. A scenario's
    paths and files for a subgroup start from its own rates, which have those in them. `immigrants` are its shares.
    """

    base: Base
    links: SubgroupLinks
    composition: Adjustment
    fertility: Floats
    mortality: Floats
    immigrants: Floats
    assumptions: tuple[Assumption, ...]

    def within(self, everybody: GivenRates) -> list[GivenRates]:
        step = everybody.step
        parts = []
        for k, base in enumerate(self.base.subgroups.values()):
            came = {each.name: getattr(step.immigrants, each.name) * self.immigrants[k] for each in fields(Immigrants)}
            annual = dict(everybody.annual)
            for name, factor in (("mortality", self.mortality[k]), ("immigration", self.immigrants[k])):
                if name in annual:
                    annual[name] = annual[name] * factor
            own = replace(
                everybody,
                base=base,
                step=replace(step, death_hazard=step.death_hazard * self.mortality[k], immigrants=Immigrants(**came)),
                fertility=replace(everybody.fertility, rates=everybody.fertility.rates * self.fertility[k]),
                annual=annual,
            )
            parts.append(own)
        return parts

    def for_engine(self, position: int) -> Multipliers:
        """The factors that take a subgroup's own rates back to everybody's."""
        return Multipliers(
            fertility=1 / self.fertility[position][None, None, None], mortality=1 / self.mortality[position][None]
        )

    def files_for_each(self, files: Mapping[str, RateTable]) -> dict[str, RateTable]:
        """None of the files that are for everybody: the subgroups keep their differences within those."""
        return {}


def forecast_subgroups(
    study: Study, counted: Rates | None, rates: GivenRates, special: SpecialTable | None, memory: float
) -> SubgroupForecast:
    """`counted` are the rates of the study's tables, and `rates` the forecast's. `memory` weighs the past steps."""
    base = study.base
    count = base.subgroup_count
    assumptions = Assumptions()
    counts = SubgroupCounts(study, special, True, assumptions)
    model = ShareModel.fitted(base, *_mean_step(counts, memory))
    assumptions.add("subgroups_within")

    # With no table by subgroup, the past's children show relative fertility, and all subgroups die alike.
    births = (by_subgroup(base.by_class, count)[:, 0] + 1e-9) * rates.fertility.rates
    fertility = by_subgroup(model.fertility, count).mean(axis=1)
    mortality = np.ones((count, 1, 1, 1))
    risks = {}
    if counted and study.births and study.births.by_subgroup is not None:
        by_half = counts.risks(study.births, np.repeat(counted.fertility.rates[None], 2, axis=1))
        fertility = safe_divide((by_half[:, 0, ::2] * births).sum(axis=1), births.sum(axis=1), 1.0)
    if counted and study.deaths:
        mortality = _cohort_means(counts.risks(study.deaths, counted.mortality.by_half), base)
        risks["deaths"] = mortality.reshape(base.by_class.shape)
    if counted and study.international:
        leaving = counts.risks(study.international.departures, counted.international.emigration)
        risks["emigrants"] = _cohort_means(leaving, base).reshape(base.by_class.shape)
    by_mother = births.sum(axis=1)
    fertility = np.maximum(
        safe_divide(fertility * by_mother.sum(axis=0), (fertility * by_mother).sum(axis=0), 1.0), _LEAST_RISK
    )
    links = counts.links()
    by_child = safe_divide(links.children.T @ (fertility * by_mother), links.children.T @ by_mother, 1.0)
    risks["births"] = np.repeat(by_child, len(base.sexes), axis=0)[:, None]

    of_moves = [
        study.flows.leavers if study.flows else None,
        *(each.departures for each in (study.migrants_by_age, study.outside) if each),
    ]
    if unused := [each.table for each in of_moves if each and each.by_subgroup is not None]:
        assumptions.add("subgroup_moves_unused", tables=some(unused))
    immigrants = _cohort_means(counts.immigrant_shares(study.international), base)
    said = tuple(note for note in assumptions if note.code not in ("no_transitions", "children_as_mothers"))
    return SubgroupForecast(
        base, links, Composition(model, risks), fertility, np.maximum(mortality, _LEAST_RISK), immigrants, said
    )


def _cohort_means(by_half: Floats, base: Base) -> Floats:
    """(subgroup, sex, cohort, zone) from (subgroup, sex, half, zone), in which the last three may be shared."""
    sexes, ages, zones = base.population.shape
    ones = np.ones((sexes, 2 * ages, zones))
    return np.array([cohort_sums(each * ones) for each in by_half]) / cohort_sums(ones)


def _mean_step(counts: SubgroupCounts, memory: float) -> Sequence[Floats]:
    """The people (class, age, zone) at the start and at the end of a weighted mean of the past steps."""
    base = counts.study.base
    years = counts.residents[0].base.populations
    steps = past_steps(
        {year: np.concatenate([each.in_year(year) for each in counts.residents]) for year in years}, base.age_width
    )
    if not steps:
        raise InputError(
            f"population has the subgroups of {base.year} only in {some(years)}, and a forecast of them needs "
            "two years that are a whole number of steps apart.",
            "Add an earlier year, or forecast everybody together with the option add_up.",
        )
    weights = memory ** np.array([steps[-1].year - step.year for step in steps], np.float64)
    weights /= weights.sum()
    return [np.tensordot(weights, [getattr(step, side) for step in steps], 1) for side in ("start", "end")]
