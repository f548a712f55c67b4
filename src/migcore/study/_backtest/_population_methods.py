"""migcore's own methods of forecasting a population, and the field's usual rivals.

Each takes a `Past` and knows nothing else, just as a user's method does. docs/methods/backtests.md has their formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from migcore._arrays.checks import safe_divide
from migcore._system.streams import MEMORY
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._backtest._entrants import UnsuitedError
from migcore.study._backtest._past import Past, base_of, study_of
from migcore.study._config import report_nothing
from migcore.study._ensemble._ensemble import Ensemble, MemberSet
from migcore.study._ensemble._members import draws_of_run
from migcore.study._forecast._members import draws_of_forecast
from migcore.study._forecast._past import past_steps, require_history
from migcore.study._forecast._plan import prepare_forecasts
from migcore.study._forecast._rivals import CHANGE_RATIOS, CONSTANT_SHARES, FORECAST, MeanStep
from migcore.study._rates._rates import Rates
from migcore.study._stages import Prepared, prepare
from migcore.study._tables._study import OpenStudy, truncated_to_base_year

PopulationMethod = Callable[[Past], object]
"""Returns the population (sex, age, zone) or zones' totals in the target year, perhaps with a leading axis draw."""

PROJECTION = "Multiregional"
NO_CHANGE = "No change"
_FORECAST_DRAWS = 500


def forecast(past: Past) -> xr.Dataset:
    """Its draws cost next to nothing, so it always has intervals."""
    steps = _whole_steps(past)
    opened, scenario = study_of(past)
    known = truncated_to_base_year(opened, populations_suffice=True)
    (made,) = prepare_forecasts(known, scenario, steps, report_nothing)
    assumptions = Assumptions(made.prepared.assumptions)
    ensemble = Ensemble(past.settings["draws"] or _FORECAST_DRAWS, past.settings["seed"] or 0, None, None)
    ensemble.declare(0, assumptions)
    return _with_draws(past, made.prepared, ensemble, draws_of_forecast(made, ensemble, assumptions), assumptions)


def projection(past: Past) -> xr.Dataset:
    known, prepared = _at_constant_rates(past)
    assumptions = Assumptions(prepared.assumptions)
    if past.settings["draws"] is None:
        people = _like_base(past, prepared.plan.in_memory().population[-1])
        return xr.Dataset({"population": people}, attrs={"assumptions": assumptions})
    ensemble = Ensemble(past.settings["draws"], past.settings["seed"] or 0, None, None)
    ensemble.declare(0, assumptions)
    return _with_draws(past, prepared, ensemble, draws_of_run(known, prepared, ensemble, assumptions), assumptions)


def without_internal_migration(past: Past) -> xr.DataArray:
    if not {"flows", "migrants_by_age"} & past.tables.keys():
        raise UnsuitedError("It needs flows.")
    _, prepared = _at_constant_rates(past)
    parts = [
        replace(part, rates=replace(part.rates, internal=None))
        for part in prepared.plan.parts
        if isinstance(part.rates, Rates)
    ]
    plan = replace(prepared.plan, rates=replace(prepared.rates, internal=None), parts=parts)
    return _like_base(past, plan.in_memory().population[-1])


def _at_constant_rates(past: Past) -> tuple[OpenStudy, Prepared]:
    if not all("age" in past.tables.get(name, ()) for name in ("births", "deaths")):
        raise UnsuitedError("It needs births and deaths by age.")
    steps = _whole_steps(past)
    opened, scenario = study_of(past)
    known = truncated_to_base_year(opened)
    return known, prepare(known, scenario, steps, MEMORY, report_nothing)


def _with_draws(
    past: Past, prepared: Prepared, ensemble: Ensemble, members: MemberSet, assumptions: Assumptions
) -> xr.Dataset:
    people = _like_base(past, prepared.plan.in_memory().population[-1])
    draws = ("draw", "band", "zone"), ensemble.last_year(members)
    bands = list(ensemble.age_bands(members.base.ages).starts)
    return xr.Dataset({"population": people, "draws": draws}, {"band": bands}, {"assumptions": assumptions})


def change_ratios(past: Past) -> xr.DataArray:
    return _by_cohorts(past, MeanStep.by_change_ratios)


def hauers_method(past: Past) -> xr.DataArray:
    return _by_cohorts(past, MeanStep.by_differences_or_ratios)


def constant_shares(past: Past) -> xr.DataArray:
    """With no ages, the whole area follows its exponential trend."""
    if past.population.sizes["age"] > 1:
        return _by_cohorts(past, MeanStep.by_constant_shares)
    trend = _Trend.of(past)
    return _like_zones(past, trend.end * safe_divide(trend.of_area().exponential(), trend.end.sum()))


def controlled_change_ratios(past: Past) -> xr.DataArray:
    """Cohort change ratios give the ages, and the mean of four extrapolations gives each zone's total."""
    people = change_ratios(past).to_numpy()
    trend = _Trend.of(past)
    totals = np.mean([trend.linear(), trend.exponential(), trend.linear_exponential(), trend.share_of_growth()], axis=0)
    return _like_base(past, people * safe_divide(totals, people.sum(axis=(0, 1))))


def _by_cohorts(past: Past, method: Callable[[MeanStep, Floats, int], list[Floats]]) -> xr.DataArray:
    steps = _whole_steps(past)
    base = base_of(past)
    require_history(base)
    step = MeanStep.of(past_steps(base.populations, base.age_width), base.ages)
    return _like_base(past, method(step, base.population, steps)[-1])


def _whole_steps(past: Past) -> int:
    ages = past.population.age.values
    if len(ages) == 1:
        raise UnsuitedError("It needs a population by age.")
    steps, spare = divmod(past.target_year - past.base_year, int(ages[1]))
    if spare:
        raise InputError(f"{past.base_year} to {past.target_year} is not a whole number of steps of {ages[1]} years.")
    return steps


@dataclass(frozen=True, repr=False, eq=False)
class _Trend:
    """The people at the `start` and at the `end` of a base period. The horizon is so many `periods` of that length."""

    start: Floats
    end: Floats
    periods: float
    first_year: int

    @classmethod
    def of(cls, past: Past, by_cell: bool = False) -> "_Trend":
        """The base period is as near to the length of the horizon as the study's years allow."""
        horizon = past.target_year - past.base_year
        earlier = [year for year in past.population.year.values.tolist() if year < past.base_year]
        if not earlier:
            raise InputError(f"A trend needs the population of a year before {past.base_year}.")
        first = min(earlier, key=lambda year: abs(past.base_year - horizon - year))
        people = past.population.sel(year=[first, past.base_year]).transpose("year", "sex", "age", "zone").to_numpy()
        start, end = people if by_cell else people.sum(axis=(1, 2))
        return cls(start, end, horizon / (past.base_year - first), first)

    def of_area(self) -> "_Trend":
        return replace(self, start=self.start.sum(keepdims=True), end=self.end.sum(keepdims=True))

    def linear(self) -> Floats:
        return np.maximum(self.end + (self.end - self.start) * self.periods, 0)

    def exponential(self) -> Floats:
        """A zone that began empty has no rate of growth, so it follows the line."""
        return np.where(self.start > 0, self.end * safe_divide(self.end, self.start) ** self.periods, self.linear())

    def linear_exponential(self) -> Floats:
        """Linear for a zone that grew, so that it cannot explode, and exponential for one that shrank."""
        return np.where(self.end > self.start, self.linear(), self.exponential())

    def share_of_growth(self) -> Floats:
        """Each zone has the share of the area's growth that it had. The area follows its exponential trend."""
        area = self.of_area()
        future_over_past = safe_divide(area.exponential() - area.end, area.end - area.start, self.periods)
        return np.maximum(self.end + (self.end - self.start) * future_over_past, 0)


def no_change(past: Past) -> xr.DataArray:
    people = past.population if past.population_by_subgroup is None else past.population_by_subgroup
    return people.sel(year=past.base_year, drop=True)


def linear_trend(past: Past) -> xr.DataArray:
    return _like_base(past, _Trend.of(past, by_cell=True).linear())


def exponential_trend(past: Past) -> xr.DataArray:
    return _like_zones(past, _Trend.of(past).exponential())


def linear_exponential_trend(past: Past) -> xr.DataArray:
    return _like_zones(past, _Trend.of(past).linear_exponential())


def share_of_growth(past: Past) -> xr.DataArray:
    return _like_zones(past, _Trend.of(past).share_of_growth())


def start_of_trends(past: Past) -> int:
    return _Trend.of(past).first_year


def _like_base(past: Past, people: Floats) -> xr.DataArray:
    """From (sex, age, zone), or from the classes of all subgroups."""
    like = past.population
    if past.population_by_subgroup is not None and len(people) > like.sizes["sex"]:
        like = past.population_by_subgroup
    return xr.DataArray(people.reshape(like.shape[1:]), {axis: like[axis].values for axis in like.dims[1:]})


def _like_zones(past: Past, totals: Floats) -> xr.DataArray:
    return xr.DataArray(totals, {"zone": past.population.zone.values})


POPULATION_METHODS: dict[str, PopulationMethod] = {
    PROJECTION: projection,
    "No internal migration": without_internal_migration,
    FORECAST: forecast,
    CHANGE_RATIOS: change_ratios,
    "Hauer's method": hauers_method,
    "Controlled change ratios": controlled_change_ratios,
    CONSTANT_SHARES: constant_shares,
    NO_CHANGE: no_change,
    "Linear trend": linear_trend,
    "Exponential trend": exponential_trend,
    "Linear-exponential trend": linear_exponential_trend,
    "Share of growth": share_of_growth,
}
