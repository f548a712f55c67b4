"""What a forecast says that it assumed."""

from collections.abc import Collection

from migcore._arrays.checks import some
from migcore.study._assumptions import Assumptions
from migcore.study._config import ForecastOptions, Scenario
from migcore.study._forecast._life_table import life_expectancy
from migcore.study._forecast._structure import Structure
from migcore.study._forecast._trends import ForecastTrends
from migcore.study._forecast._tuning import TrainingData, Tuned
from migcore.study._rates._given import GivenRates


def of_method(history: TrainingData, tuned: Tuned, options: ForecastOptions) -> Assumptions:
    steps = history.steps
    settings = tuned.settings
    span = f"from {steps[0].year - history.width} to {steps[-1].year}"
    if filled := sum(step.filled for step in steps):
        span += f", of which {filled} are filled in between dates"
    assumptions = Assumptions()
    assumptions.add("past_steps", steps=len(steps), span=span)
    phrases = {
        "turnover": f"a turnover of {settings.turnover:g}",
        "damping": f"a damping of {settings.damping:g}",
        "memory": f"a weight of {settings.memory:g} for each year back",
    }
    if options.given:
        assumptions.add("settings_given", chosen=_listed([phrases[name] for name in options.given]))
    chosen = _listed([phrase for name, phrase in phrases.items() if name not in options.given])
    if chosen and tuned.origins:
        assumptions.add("tuned", origins=some(tuned.origins), chosen=chosen)
    elif chosen:
        assumptions.add("usual_settings", chosen=chosen)
    if settings.by_flows:
        assumptions.add("forecast_pool")
    elif history.structure.turnover:
        assumptions.add("flows_not_helpful")
    return assumptions


def _listed(phrases: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def of_components(structure: Structure, rates: GivenRates) -> Assumptions:
    """What the components of the result can and cannot tell apart."""
    assumptions = Assumptions()
    if structure.fertility is None:
        assumptions.add("births_unseen")
    if structure.death_hazard is None:
        expectancy = life_expectancy(rates.step.death_hazard[..., :1], rates.base.age_width)
        source = "the scenario's" if structure.expectancy else "what the area's older cohorts suggest"
        assumptions.add("deaths_assumed", expectancy=" and ".join(f"{each:.1f}" for each in expectancy), source=source)
    unseen = []
    if not rates.reported.counts_international:
        unseen += ["immigrants", "emigrants"]
    if rates.reported.churn is None:
        unseen += ["internal_in", "internal_out"]
    if unseen:
        assumptions.add("net_only", names=", ".join(unseen[:-1]), last_name=unseen[-1])
    else:
        assumptions.add("damping")
    return assumptions


def of_trends(
    trends: ForecastTrends, rates: GivenRates, scenario: Scenario, overridden: Collection[str]
) -> Assumptions:
    assumptions = Assumptions()
    if "mortality" not in overridden:
        series = trends.mortality
        evidence = f"from {series.source} for {series.period}" if len(series.dates) > 1 else "by default"
        assumptions.add("mortality_trend", improvement=trends.improvement, evidence=evidence)
    if "fertility" not in overridden:
        path = trends.fertility
        last = path.series.values[-1]
        assumptions.add(
            "fertility_trend",
            change=path.mean / last - 1 if last else 0,
            speed=1 - path.persistence,
            source=path.series.source,
            period=path.series.period,
        )
    if not ({"immigration", "emigration"} <= set(overridden) or scenario.net_migration.total):
        path = trends.migration
        assumptions.add(
            "migration_trend",
            last=path.series.values[-1],
            mean=path.mean,
            speed=1 - path.persistence,
            source=path.series.source,
            period=path.series.period,
        )
    if {"immigration", "emigration"} & set(overridden) and not rates.reported.counts_international:
        assumptions.add("net_for_gross")
    if scenario.uncertainty:
        assumptions.add("uncertainty_unused")
    return assumptions
