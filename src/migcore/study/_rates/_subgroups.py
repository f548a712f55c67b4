"""Each subgroup's annual rates, from those of everybody and from the tables that have subgroups.

A subgroup's rate is everybody's rate times a relative risk, which is level within each of the table's bands of age. So
it keeps all that was worked out for the zone, such as the ages at which students come. A table with no subgroups has a
relative risk of 1, and its immigrants are divided as the zone's people of their sex and age are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.cohorts._engine.classes import by_subgroup, subgroup_shares
from migcore.cohorts._engine.rates import Multipliers
from migcore.cohorts.measures import shrink_rates
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._rates._ages import cohort_sums, group_means, in_halves, part_lived
from migcore.study._rates._bands import band_of_halves
from migcore.study._rates._exposure import Residents, find_residents
from migcore.study._rates._international import International
from migcore.study._rates._migration._moves import Moves
from migcore.study._rates._rates import Rates
from migcore.study._rates._relative_risks import posterior_risks, relative_risks
from migcore.study._tables._cells import RowPositions
from migcore.study._tables._counts import Counts, Migrants
from migcore.study._tables._observed import ObservedFlows
from migcore.study._tables._rate_tables import RateTable
from migcore.study._tables._scenario_tables import SpecialTable
from migcore.study._tables._study import Study
from migcore.study._tables._transitions import TransitionCounts

_SAME = 1e-10  # Relative risks that are so near to 1 differ from it only by rounding.


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupLinks:
    """What joins the subgroups: a step's `transitions` as the engine has them, and `children` (mother's, child's)."""

    transitions: Floats | None
    children: Floats


class SubgroupCounts:
    """Sets a study's tables against its subgroups' people. What it assumes is added to `assumptions`."""

    def __init__(self, study: Study, special: SpecialTable | None, shrink: bool, assumptions: Assumptions) -> None:
        self.study = study
        self._shrink = shrink
        self._assumptions = assumptions
        self.residents: Sequence[Residents] = [
            find_residents(part, special.of_subgroup(position) if special else None, Assumptions())
            for position, part in enumerate(study.base.subgroups.values())
        ]

    def exposure(self, counts: Counts) -> Floats:
        """(subgroup, sex, half, zone).

        A census's migrants are at the risks of the zones that they started from. So its people are those at the start
        of its interval, at the ages that they have halfway through it.
        """
        lags = range(max(round(2 * counts.lag), 1))
        years = self._census_years(counts)
        people = np.array(
            [in_halves(each.exposure(counts, Assumptions(), [years] if years else lags)) for each in self.residents]
        )
        halves = np.arange(people.shape[2])
        return people[:, :, np.maximum(halves - round(years / self.study.base.age_width), 0)]

    def _census_years(self, counts: Counts) -> int:
        """The interval of a table of transitions, and 0 for any other table."""
        flows = self.study.flows
        is_census = flows and flows.kind.name == "transitions" and counts.table in ("flows", "migrants_by_age")
        return flows.kind.interval if flows and is_census else 0

    def risks(self, counts: Counts | None, rates: Floats) -> Floats:
        """(subgroup, sex, half, zone), relative to annual `rates` that are everybody's or already each subgroup's."""
        if counts is None or counts.by_subgroup is None:
            return np.ones((len(self.residents), 1, 1, 1))
        self._note_absent(counts)
        return self._against(counts, self.exposure(counts)[:, : rates.shape[-3]] * rates)

    def _against(self, counts: Counts, expected: Floats) -> Floats:
        assert counts.by_subgroup is not None
        observed = counts.by_subgroup * len(counts.years)
        if observed.shape[1] > expected.shape[1]:  # Births may be by the child's sex.
            observed = observed.sum(axis=1, keepdims=True)
        bands = band_of_halves(counts, self.study.base.ages)
        in_bands = bands @ expected
        if observed.shape[1] < expected.shape[1]:
            in_bands = in_bands.sum(axis=1, keepdims=True)
        risks = relative_risks(observed, in_bands, self._shrink)
        # Where several bands share a half, as the deaths of infants and of toddlers do, their events weigh their risks.
        weights = bands * (observed.sum(axis=(0, 1, 3))[:, None] + 1e-9)
        by_half = 1 + safe_divide(weights, weights.sum(axis=0)).T @ (risks - 1)
        return np.ones_like(by_half) if np.abs(by_half - 1).max() < _SAME else np.maximum(by_half, 0)

    def _note_absent(self, counts: Counts) -> None:
        assert counts.by_subgroup is not None
        names = self.study.base.subgroups
        if absent := [name for name, own in zip(names, counts.by_subgroup, strict=True) if not own.any()]:
            self._assumptions.add("subgroups_absent", name=counts.table, subgroups=some(absent))

    def immigrant_shares(self, migrants: Migrants | None) -> Floats:
        """(subgroup, sex, half, zone). Immigrants are numbers and not rates, so their shares are not shrunk."""
        count = len(self.residents)
        people = np.concatenate([in_halves(each.in_base_year) for each in self.residents])
        of_people = by_subgroup(subgroup_shares(people, count), count)
        if migrants is None or migrants.arrivals.by_subgroup is None:
            return of_people
        bands = band_of_halves(migrants.arrivals, self.study.base.ages)
        counted = bands.T @ migrants.arrivals.by_subgroup
        return safe_divide(counted, counted.sum(axis=0), of_people)

    def stream(self, migrants: Migrants | None, everybody: International) -> list[International]:
        risks = self.risks(migrants.departures if migrants else None, everybody.emigration)
        shares = self.immigrant_shares(migrants)
        return [
            International(everybody.emigration * risk, everybody.immigrants * share)
            for risk, share in zip(risks, shares, strict=True)
        ]

    def moves(self, everybody: Moves) -> list[Moves]:
        """The table of flows comes last, so that it settles each zone's level where both tables have subgroups."""
        flows, margins = self.study.flows, self.study.migrants_by_age
        tables = [(margins.departures, margins.arrivals)] if margins else []
        tables += [(flows.leavers, flows.arrivals)] if flows else []
        moves = [everybody] * len(self.residents)
        for leavers, _ in tables:
            risks = self.risks(leavers, np.array([each.leaving for each in moves]))
            if (risks != 1).any():
                if years := self._census_years(leavers):
                    risks = _on_hazards(risks, np.array([each.leaving for each in moves]) * years)
                moves = [replace(each, leaving=each.leaving * risk) for each, risk in zip(moves, risks, strict=True)]
        if flows and flows.subgroups is not None:
            moves = [self._with_destinations(each, flows, position) for position, each in enumerate(moves)]
        for _, arrivals in tables:
            if arrivals.by_subgroup is not None:
                people = self.exposure(arrivals)
                expected = np.array([each.arrivals(own) for each, own in zip(moves, people, strict=True)])
                # A census finds only those who have not moved on, and on average they had half its interval to do so.
                hazards = np.array([each.leaving for each in moves]) * self._census_years(arrivals)
                risks = self._against(arrivals, expected * part_lived(hazards))
                if (risks != 1).any():
                    wanted = zip(moves, expected * risks, people, strict=True)
                    moves = [each.drawn_to(own_arrivals, own_people) for each, own_arrivals, own_people in wanted]
        return moves

    def _with_destinations(self, moves: Moves, flows: ObservedFlows, position: int) -> Moves:
        """A subgroup's flows over those that it would have if its leavers went where everybody's of their age do.

        The ratio is shrunk first for each destination, and then for each pair.
        """
        assert flows.leavers.by_subgroup is not None
        pairs = RowPositions(flows.cells.index[2:], flows.cells.shape[2:], None)
        share = safe_divide(flows.leavers.by_subgroup[position], flows.leavers.values)[flows.cells.index[:3]]
        years = len(flows.leavers.years)
        observed = pairs.sums(flows.people * (flows.subgroups == position)) * years
        expected = pairs.sums(flows.people * share) * years
        risks = posterior_risks(observed.sum(axis=0), expected.sum(axis=0)) * np.ones_like(expected)
        expected = expected * risks
        expected *= safe_divide(observed.sum(axis=1), expected.sum(axis=1))[:, None]
        is_listed = expected > 0
        if not is_listed.any():
            return moves
        if self._shrink:
            risks[is_listed] *= posterior_risks(observed[is_listed], expected[is_listed])
        else:  # A trace is left, so that an age whose few leavers were all of other subgroups has somewhere to go.
            risks[is_listed] *= np.maximum(observed[is_listed] / expected[is_listed], 1e-9)
        return moves if np.abs(risks - 1).max() < _SAME else replace(moves, pattern=moves.pattern.reweighted(risks))

    def links(self) -> SubgroupLinks:
        study = self.study
        children = np.eye(len(self.residents))
        if study.children is None:
            self._assumptions.add("children_as_mothers")
        else:
            children = safe_divide(study.children, study.children.sum(axis=1, keepdims=True), children)
            share = 1 - safe_divide(np.trace(study.children), study.children.sum())
            self._assumptions.add("children_counted", share=float(share))
        if study.transitions is None:
            self._assumptions.add("no_transitions")
            return SubgroupLinks(None, children)
        counts = study.transitions.all_pairs
        self._assumptions.add("transitions", people=counts.values.sum(), period=counts.period)
        return SubgroupLinks(self._transitions(study.transitions), children)

    def _transitions(self, counts: TransitionCounts) -> Floats:
        """(sex, cohort, from, to, zone or 1): the matrix exponential of each cohort's hazards over a step."""
        from scipy.linalg import expm

        base = self.study.base
        bands = band_of_halves(counts.all_pairs, base.ages)
        people = bands @ self.exposure(counts.all_pairs)
        pooled = tuple(axis for axis in (1, 3) if counts.by_pair.shape[axis + 1] == 1)
        people = people.sum(axis=pooled, keepdims=True)[:, None] * np.ones_like(counts.by_pair)
        rates = safe_divide(
            counts.by_pair, people, safe_divide(counts.by_pair.sum(axis=-1), people.sum(axis=-1))[..., None]
        )
        if self._shrink:
            years = len(counts.all_pairs.years)
            rates = np.asarray(shrink_rates(counts.by_pair * years, people * years))
        subgroups, _, sexes, _, zones = rates.shape
        by_half = (safe_divide(bands, bands.sum(axis=0)).T @ rates).reshape(-1, bands.shape[1], zones)
        hazards = cohort_sums(by_half) * (base.age_width / 2)
        hazards[:, -1] *= 2 / 3  # The last cohort has three halves, and each of its people lives through two of them.
        hazards = hazards.reshape(subgroups, subgroups, sexes, -1, zones).transpose(2, 3, 4, 0, 1)
        generators = hazards - hazards.sum(axis=-1, keepdims=True) * np.eye(subgroups)
        probabilities = np.maximum(expm(generators), 0)
        return np.ascontiguousarray(np.moveaxis(probabilities / probabilities.sum(axis=-1, keepdims=True), 2, -1))

    def describe(self) -> None:
        study = self.study
        tables = [study.births, study.deaths, study.flows.leavers if study.flows else None]
        tables += [each.departures for each in (study.international, study.outside, study.migrants_by_age) if each]
        own = [each.table for each in tables if each and each.by_subgroup is not None]
        if own and self._shrink:
            self._assumptions.add("subgroup_rates", tables=some(own))
        elif own:
            self._assumptions.add("subgroup_rates_as_counted", tables=some(own))
        if shared := [each.table for each in tables if each and each.by_subgroup is None]:
            self._assumptions.add("shared_rates", tables=some(shared))


def _on_hazards(risks: Floats, hazards: Floats) -> Floats:
    """The factors on `hazards` that multiply the probability of leaving, ``1 - exp(-hazards)``, by the `risks`."""
    leaving = -np.expm1(-hazards)
    return safe_divide(-np.log1p(-np.minimum(risks * leaving, np.maximum(leaving, 0.99))), hazards, risks)


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupRates:
    """The rates of each subgroup in turn, its shares of the `immigrants` from abroad, and the `links` between them."""

    parts: Sequence[Rates]
    immigrants: Floats
    links: SubgroupLinks
    assumptions: tuple[Assumption, ...]
    composition: None = None  # A forecast has one.

    def within(self, everybody: Rates) -> list[Rates]:
        """Each subgroup's rates, with its share of `everybody`'s immigrants, whom a file may have changed."""
        immigrants = everybody.international.immigrants
        if self.parts[0].everybody and immigrants is self.parts[0].everybody.international.immigrants:
            return list(self.parts)
        return [
            replace(part, international=replace(part.international, immigrants=immigrants * share))
            for part, share in zip(self.parts, self.immigrants, strict=True)
        ]

    def for_engine(self, position: int) -> Multipliers:
        """The engine takes a run's subgroups at their own rates, so they need no further factor."""
        return Multipliers()

    def files_for_each(self, files: Mapping[str, RateTable]) -> dict[str, RateTable]:
        """Those of the `files` for everybody that give every subgroup the same rate. One of immigrants is divided."""
        return {name: table for name, table in files.items() if name != "immigration"}


def rates_by_subgroup(study: Study, everybody: Rates, special: SpecialTable | None) -> SubgroupRates:
    assumptions = Assumptions()
    counts = SubgroupCounts(study, special, everybody.settings.shrink, assumptions)
    counts.describe()
    dying = counts.risks(study.deaths, everybody.mortality.by_half)
    fertility = everybody.fertility
    bearing = counts.risks(study.births, np.repeat(fertility.rates[None], 2, axis=1))
    abroad = counts.stream(study.international, everybody.international)
    outside = counts.stream(study.outside, everybody.outside) if everybody.outside else []
    internal = everybody.internal
    moves = counts.moves(internal.moves) if internal else []

    parts = []
    for position, residents in enumerate(counts.residents):
        by_age = bearing[position] if bearing.shape[2] == 1 else group_means(bearing[position])
        own = replace(
            everybody,
            base=residents.base,
            at_risk=residents.in_base_year,
            mortality=everybody.mortality.times(dying[position]),
            fertility=replace(fertility, rates=fertility.rates * by_age[0]),
            international=abroad[position],
            outside=outside[position] if outside else None,
            internal=replace(internal, moves=moves[position]) if internal else None,
            memory=everybody.memory // len(counts.residents),
            assumptions=(),
            everybody=everybody,
        )
        parts.append(own)
    return SubgroupRates(parts, counts.immigrant_shares(study.international), counts.links(), tuple(assumptions))
