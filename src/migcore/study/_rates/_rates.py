"""All of a study's rates, before a scenario changes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._config import RateSettings, Report
from migcore.study._rates import _vital
from migcore.study._rates._ages import cohort_survival
from migcore.study._rates._destinations import Decay, all_age_flows, calibrate_decay
from migcore.study._rates._exposure import find_residents
from migcore.study._rates._migration import Internal, internal_migration, life_table_rates
from migcore.study._rates._vital import International
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import SpecialPopulation
from migcore.study._tables._study import Study


@dataclass(frozen=True, repr=False, eq=False)
class Rates:
    """Those of death and fertility are annual, and by age at the event. `internal` is None if there are no flows."""

    base: Base
    settings: RateSettings
    death_rates: Floats
    fertility: Floats
    sex_ratio: float
    international: International
    internal: Internal | None
    decay: Decay | None
    assumptions: tuple[str, ...]

    def survival_and_migration(self, mortality: Any = 1.0) -> tuple[Any, Any]:
        """The two arguments of `project`, with the death rates multiplied by `mortality`."""
        rates, base = self.death_rates * mortality, self.base
        if self.settings.method == "life-table":
            return life_table_rates(base, rates, self.internal, self.settings.open_age)
        return cohort_survival(rates, base.population, base.age_width), self.internal and self.internal.migration


def make_rates(
    study: Study, special: SpecialPopulation | None, settings: RateSettings, memory: int, report: Report
) -> Rates:
    if settings.open_age == "replaced" and settings.method != "life-table":
        raise InputError('open_age = "replaced" needs method = "life-table", whose person-years it uses.')
    report("Making rates", 0, 1)
    base = study.base
    assumptions: list[str] = []
    residents = find_residents(base, special, assumptions)
    deaths = _vital.death_rates(study.deaths, residents, settings.shrink, assumptions)
    fertility, sex_ratio = _vital.fertility(study.births, residents, settings.shrink, assumptions)
    international = _vital.international(study.international, residents, assumptions)
    internal = decay = None
    if flows := study.flows:
        report("Calibrating distance decay", 0, 1)
        decay = calibrate_decay(flows, study.costs, base, assumptions)

        def pattern() -> Floats:
            return all_age_flows(flows, decay if settings.shares == "blend" else None, assumptions)

        remaining = cohort_survival(deaths, base.population, base.age_width) * np.exp(-international.emigration_hazard)
        internal = internal_migration(study, residents, pattern, remaining, settings, memory, assumptions)
    else:
        assumptions.append("The study has no flows, so nobody moves between zones but as net migrants.")
    if settings.method == "life-table":
        if not deaths[:, -1].all():
            raise InputError(f"{study.deaths.path} has no deaths in the last age group, which a life table needs.")
        assumptions.append(
            "Survival and migration come from the multiregional life table, so people can move twice in a step."
        )
    if settings.open_age == "replaced":
        assumptions.append("The open age group is fed from the one below alone.")
    return Rates(base, settings, deaths, fertility, sex_ratio, international, internal, decay, tuple(assumptions))
