"""A study's annual rates by age group, as users see them, and a scenario's files in their place."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from migcore._arrays.checks import per
from migcore.cohorts._engine.rates import Multipliers
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._rates._ages import group_means, ratio
from migcore.study._rates._given import GivenRates
from migcore.study._rates._mortality import Mortality
from migcore.study._rates._rates import Rates
from migcore.study._tables._rate_tables import RateTable


def annual_rates(rates: Rates | GivenRates) -> dict[str, Floats]:
    """(sex, age, zone), by a scenario's name for each. Fertility has one sex, and immigration is people a year."""
    found = {"fertility": rates.fertility.rates[None], "mortality": rates.death_rates}
    if isinstance(rates, Rates):
        found["emigration"] = group_means(rates.international.emigration)
        found["immigration"] = 2 * group_means(rates.international.immigrants)
        if rates.internal:
            found["migration"] = group_means(rates.internal.moves.leaving)
    return found


def with_files(
    rates: Rates | GivenRates, files: Mapping[str, RateTable], steps: int, assumptions: Assumptions
) -> tuple[Rates | GivenRates, Multipliers]:
    """The rates of the first step, and the factors that the files put on those in each."""
    base = rates.base
    own = annual_rates(rates)
    factors: dict[str, Floats] = {}
    for name, table in files.items():
        if name not in own:
            why = "a forecast takes it from the populations" if isinstance(rates, GivenRates) else "there are no flows"
            raise InputError(f"{table.path} cannot replace the rates of {name}: {why}.", "Give a factor instead.")
        sexes = len(own[name])
        table = replace(table, rates=table.rates[:, :sexes])
        people = np.ones_like(own[name]) if name == "immigration" else base.population[:sexes]
        # A year's events lead up to the date of its population, so a step has the mean of the years that end in it.
        dates = base.year + np.arange(steps if len(table.years) > 1 else 1) * base.age_width + (base.age_width + 1) / 2
        if name == "immigration":
            table = replace(table, rates=table.rates / np.maximum(table.parts.sum(axis=1), 1e-9)[:, None])
        path = np.array([table.in_place_of(own[name], people, date) for date in dates])
        first = np.where(path[0] > 0, path[0], path.max(axis=0))
        if isinstance(rates, GivenRates) and name == "mortality":
            factors[name] = by_cohort(ratio(path, own[name], 1.0)) * np.ones((steps, 1, 1, 1))
        else:
            rates = _replaced(rates, name, own[name], first)
            if len(path) > 1 or isinstance(rates, GivenRates):
                factors[name] = ratio(path, first, 1.0) * np.ones((steps, 1, 1, 1))
        assumptions.add("rate_file", name=name, file=table.path.name)
    if "immigration" in factors:
        factors["immigration"] = by_cohort(factors["immigration"])
    return rates, Multipliers(**{"intensity" if name == "migration" else name: each for name, each in factors.items()})


def by_cohort(factors: Floats) -> Floats:
    """From (step, sex, age at the event, zone). A cohort spends half of a step in the group below."""
    younger = np.concatenate([factors[:, :, :1], factors[:, :, :-1]], axis=2)
    return np.asarray((factors + younger) / 2)


def _replaced(rates: Rates | GivenRates, name: str, own: Floats, given: Floats) -> Rates | GivenRates:
    def in_halves(by_half: Floats, per_half: float = 1.0) -> Floats:
        """They keep their shape within each age group, if they have one."""
        factor = np.repeat(per(given, own), 2, axis=1)
        level = np.repeat(given * (own == 0), 2, axis=1)
        return np.asarray(by_half * factor + level * per_half)

    if name == "fertility":
        if given[0, 0].any():
            raise InputError("The file of fertility has births in the first age group.", "Its age is the mother's.")
        return replace(rates, fertility=replace(rates.fertility, rates=given[0]))
    assert isinstance(rates, Rates)
    abroad = rates.international
    if name == "mortality":
        infant = rates.mortality.infant * per(given, own)[:, 0]
        return replace(rates, mortality=Mortality(in_halves(rates.mortality.background), infant))
    if name == "emigration":
        return replace(rates, international=replace(abroad, emigration=in_halves(abroad.emigration)))
    if name == "immigration":
        return replace(rates, international=replace(abroad, immigrants=in_halves(abroad.immigrants, 0.5)))
    assert rates.internal
    moves = replace(rates.internal.moves, leaving=in_halves(rates.internal.moves.leaving))
    return replace(rates, internal=replace(rates.internal, moves=moves))
