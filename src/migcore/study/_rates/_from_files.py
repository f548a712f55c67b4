"""Fertility and mortality from a scenario's files, for a study that has no table of births or of deaths."""

import numpy as np

from migcore._arrays.checks import first_true
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._plausibility import refuse_impossible
from migcore.study._rates._fertility import Fertility, model_fertility, usual_sex_ratio
from migcore.study._rates._mortality import Mortality
from migcore.study._rates._old_age import GOMPERTZ_SLOPE
from migcore.study._tables._population import Base
from migcore.study._tables._rate_tables import RateTable


def fertility_from_file(table: RateTable, base: Base, assumptions: Assumptions) -> Fertility:
    """Within a band that is wider than the study's groups, the rates follow a model schedule."""
    rates = _in_base_year("fertility", "births", table, model_fertility(base.middle_ages), base)
    return Fertility(rates[0], table.sex_ratio or usual_sex_ratio(len(base.sexes), assumptions))


def mortality_from_file(table: RateTable, base: Base) -> Mortality:
    """Within a wide band the rates follow Gompertz's law. The first group's excess over the second is of infants."""
    middles = base.middle_ages
    middles[-1] = base.ages[-1] + 5  # About the mean age of an open group.
    rates = _in_base_year("mortality", "deaths", table, np.exp(GOMPERTZ_SLOPE * middles), base)
    infant = np.maximum(rates[:, 0] - rates[:, 1], 0)
    rates[:, 0] -= infant
    return Mortality(np.repeat(rates, 2, axis=1), infant)


def _in_base_year(name: str, events: str, table: RateTable, schedule: Floats, base: Base) -> Floats:
    """(sex, age, zone)."""
    people = base.population[:1] if name == "fertility" else base.population
    if cell := first_true(np.broadcast_to(table.coverage < 1, people.shape)):
        sex, age, zone = cell
        raise InputError(
            f"{table.path} has no rate for zone {base.zones[zone]}, sex {base.sexes[sex]}, age {base.ages[age]}.",
            f"With no table of {events}, it must cover everybody.",
        )
    rates = table.in_place_of(np.broadcast_to(schedule[:, None], people.shape), people, base.year)
    refuse_impossible(name, [(base.year, rates)], base, str(table.path))
    return rates
