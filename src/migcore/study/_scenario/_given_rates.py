"""A study's annual rates by age group, as users see them, and a scenario's files in their place."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._plausibility import refuse_impossible
from migcore.study._rates._ages import group_means, migration_schedule
from migcore.study._rates._fertility import Fertility
from migcore.study._rates._given import GivenRates
from migcore.study._rates._mortality import Mortality
from migcore.study._rates._rates import Rates
from migcore.study._scenario import _forecast_files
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
    return found | dict(rates.annual)


def with_files(
    rates: Rates | GivenRates,
    files: Mapping[str, RateTable],
    years: Integers,
    assumptions: Assumptions,
    people: Floats | None = None,
) -> tuple[Rates | GivenRates, dict[str, Floats]]:
    """The rates of the first step, and the factors (year, sex, age, zone) that the files put on those in each year.

    The ages within a file's band are weighed by some `people`, who are by default the base population.
    """
    base = rates.base
    own = (_forecast_files.implied_rates(rates) if isinstance(rates, GivenRates) and files else {}) | annual_rates(
        rates
    )
    people = base.population if people is None else people
    factors: dict[str, Floats] = {}
    for name, table in files.items():
        if name not in own:
            raise InputError(f"{table.path} cannot replace the rates of {name}: there are no flows.", "Drop the file.")
        dates = years if len(table.years) > 1 else years[:1]
        if name == "immigration":
            likely = (base.population + 1e-9) * migration_schedule(base.middle_ages)[:, None]
            path = np.array([table.shared_out(own[name], likely, date) for date in dates])
        else:
            path = np.array([table.in_place_of(own[name], people[: len(own[name])], date) for date in dates])
        refuse_impossible(name, zip(dates.tolist(), path, strict=True), base, str(table.path))

        # A forecast's mortality is by cohort, so a file can only scale it.
        first = own[name]
        if not (isinstance(rates, GivenRates) and name == "mortality"):
            first = path[: base.age_width].mean(axis=0)
            first = np.where(first > 0, first, path.max(axis=0))
            if isinstance(rates, GivenRates) and name != "fertility":
                rates = _forecast_files.replaced(rates, name, own[name], first, table.coverage)
            else:
                rates = _replaced(rates, name, own[name], first, table.sex_ratio)
        if len(path) > 1 or isinstance(rates, GivenRates):
            factors[name] = np.broadcast_to(safe_divide(path, first, 1.0), (len(years), *first.shape))
        assumptions.add("rate_file", name=name, file=table.path.name)
    return rates, factors


def _replaced(
    rates: Rates | GivenRates, name: str, own: Floats, given: Floats, sex_ratio: float | None
) -> Rates | GivenRates:
    def in_halves(by_half: Floats, per_half: float = 1.0) -> Floats:
        """They keep their shape within each age group, if they have one."""
        factor = np.repeat(safe_divide(given, own), 2, axis=1)
        level = np.repeat(given * (own == 0), 2, axis=1)
        return np.asarray(by_half * factor + level * per_half)

    if name == "fertility":
        if given[0, 0].any():
            raise InputError("The file of fertility has births in the first age group.", "Its age is the mother's.")
        return replace(rates, fertility=Fertility(given[0], sex_ratio or rates.fertility.sex_ratio))
    assert isinstance(rates, Rates)
    abroad = rates.international
    if name == "mortality":
        infant = rates.mortality.infant * safe_divide(given, own)[:, 0]
        return replace(rates, mortality=Mortality(in_halves(rates.mortality.background), infant))
    if name == "emigration":
        return replace(rates, international=replace(abroad, emigration=in_halves(abroad.emigration)))
    if name == "immigration":
        return replace(rates, international=replace(abroad, immigrants=in_halves(abroad.immigrants, 0.5)))
    assert rates.internal
    moves = replace(rates.internal.moves, leaving=in_halves(rates.internal.moves.leaving))
    return replace(rates, internal=replace(rates.internal, moves=moves))
