"""All of a study's annual rates, before a scenario changes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import RateSettings, Report
from migcore.study._rates._ages import cohort_sums, in_halves
from migcore.study._rates._exposure import find_residents
from migcore.study._rates._fertility import Fertility, find_fertility
from migcore.study._rates._from_files import fertility_from_file, mortality_from_file
from migcore.study._rates._international import International, find_international
from migcore.study._rates._migration._destinations import Decay, calibrate_decay
from migcore.study._rates._migration._flow_table import flow_table
from migcore.study._rates._migration._internal import Internal, internal_from_moves
from migcore.study._rates._migration._migrant_ages import exit_hazards, fitted_to_kinks
from migcore.study._rates._migration._transitions import internal_from_transitions
from migcore.study._rates._mortality import Mortality, find_mortality
from migcore.study._rates._steps._life_table import check_life_table
from migcore.study._rates._steps._step import StepProbabilities, make_step
from migcore.study._tables._population import Base
from migcore.study._tables._rate_tables import RateTable
from migcore.study._tables._scenario_tables import SpecialTable
from migcore.study._tables._study import Study


@dataclass(frozen=True, repr=False, eq=False)
class Rates:
    """Annual, and by age at the event. `at_risk` is the base population less any special one.

    `internal` is None if nobody moves between zones. `memory` is the budget for matrices by age. A subgroup's rates
    have those of `everybody`.
    """

    base: Base
    settings: RateSettings
    at_risk: Floats
    mortality: Mortality
    fertility: Fertility
    international: International
    internal: Internal | None
    decay: Decay | None
    memory: int
    assumptions: tuple[Assumption, ...]
    outside: International | None = None
    everybody: "Rates | None" = None

    @property
    def weights(self) -> Floats:
        """The people by whom ages and zones are weighed where a step takes a mean over them.

        A subgroup has everybody's, so that subgroups with equal rates get equal steps.
        """
        return (self.everybody or self).at_risk

    def beyond_zones(self, emigration: Floats | float = 1.0) -> International:
        """International migration, with a factor on `emigration`, and any stream to the rest of the country."""
        abroad = International(self.international.emigration * emigration, self.international.immigrants)
        if self.outside is None:
            return abroad
        return International(abroad.emigration + self.outside.emigration, abroad.immigrants + self.outside.immigrants)

    def outside_shares(self, emigration: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """The outside stream's part of all who come, by cohort, and of all who leave, under a factor on `emigration`.

        The streams share a zone's emigrants as they do in its base population. People who start in a zone from which
        nobody emigrates can still do so by way of another, and they are shared as in all zones together.
        """
        assert self.outside
        both = self.beyond_zones(emigration)
        people = in_halves(self.weights) + 1e-9
        outside, everybody = ((each.emigration * people).sum(axis=1, keepdims=True) for each in (self.outside, both))
        arriving = safe_divide(cohort_sums(self.outside.immigrants), cohort_sums(both.immigrants))
        return arriving, safe_divide(outside, everybody, safe_divide(outside.sum(), everybody.sum()))

    @cached_property
    def step(self) -> StepProbabilities:
        """The probabilities that they give."""
        moves = self.internal.moves if self.internal else None
        return make_step(self.weights, self.base.age_width, self.mortality, self.beyond_zones(), moves, self.memory)

    @property
    def death_rates(self) -> Floats:
        return self.mortality.by_age

    @property
    def yearly_immigrants(self) -> float:
        return float(self.international.immigrants.sum())

    @property
    def yearly_emigrants(self) -> float:
        """On the base population."""
        return float((self.international.emigration * in_halves(self.at_risk)).sum())


def make_rates(
    study: Study,
    special: SpecialTable | None,
    settings: RateSettings,
    memory: int,
    report: Report,
    files: Mapping[str, RateTable] | None = None,
) -> Rates:
    """A scenario's `files` of rates stand in for a table of births or of deaths that the study lacks."""
    files = files or {}
    if settings.open_age == "replaced" and settings.method != "life-table":
        raise InputError('open_age = "replaced" needs method = "life-table", whose person-years it uses.')
    report("Making rates", 0, 1)
    base = study.base
    assumptions = Assumptions()
    residents = find_residents(base, special, assumptions)
    nobody = np.zeros_like(base.population)
    mortality = Mortality(in_halves(nobody), nobody[:, 0])
    if study.deaths:
        mortality = find_mortality(study.deaths, residents, settings.shrink, assumptions)
    elif "mortality" in files:
        mortality = mortality_from_file(files["mortality"], base)
    fertility = Fertility(nobody[0], 1.0)
    if study.births:
        fertility = find_fertility(study.births, residents, settings.shrink, assumptions)
    elif "fertility" in files:
        fertility = fertility_from_file(files["fertility"], base, assumptions)
    international = find_international(study.international, residents, assumptions)

    decay = internal = None
    if study.flows:
        report("Calibrating distance decay", 0, 1)
        decay = calibrate_decay(study.flows, study.costs, base, assumptions)
    table = flow_table(study, decay, settings, assumptions)
    if table is None:
        assumptions.add("zones_apart")
    elif table.kind.name == "moves":
        internal = internal_from_moves(table, residents, settings.mobility, assumptions)
    else:
        exits = exit_hazards(mortality, international, base.age_width)
        internal = internal_from_transitions(table, residents, exits, settings.mobility, assumptions)
    international, internal = fitted_to_kinks(
        study.international, international, internal, mortality, residents, assumptions
    )

    if settings.method == "life-table" and (source := study.deaths or files.get("mortality")):
        check_life_table(mortality, source.path, memory)
        assumptions.add("life_table")
    if settings.open_age == "replaced":
        assumptions.add("open_age_replaced")
    return Rates(
        base=base,
        settings=settings,
        at_risk=residents.in_base_year,
        mortality=mortality,
        fertility=fertility,
        international=international,
        internal=internal,
        decay=decay,
        memory=memory,
        outside=find_international(study.outside, residents, assumptions) if study.outside else None,
        assumptions=tuple(assumptions),
    )
