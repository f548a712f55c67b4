"""What a forecast says that it assumed."""

from collections.abc import Collection

from migcore._arrays.checks import some
from migcore.study._assumptions import Assumptions
from migcore.study._config import Scenario
from migcore.study._forecast._structure import Structure
from migcore.study._forecast._trends import Trends
from migcore.study._forecast._tuning import History, Tuned
from migcore.study._rates._given import GivenRates


def of_method(history: History, tuned: Tuned) -> Assumptions:
    steps = history.steps
    settings = tuned.settings
    span = f"from {steps[0].year - history.width} to {steps[-1].year}"
    if filled := sum(step.filled for step in steps):
        span += f", of which {filled} are filled in between dates"
    assumptions = Assumptions()
    assumptions.add("past_steps", steps=len(steps), span=span)
    chosen = (
        f"a turnover of {settings.turnover:g}, a damping of {settings.damping:g} and a weight of {settings.memory:g} "
        "for each year back"
    )
    if tuned.origins:
        assumptions.add("tuned", origins=some(tuned.origins), chosen=chosen)
    else:
        assumptions.add("usual_settings", chosen=chosen)
    if settings.by_flows:
        assumptions.add("forecast_pool")
    elif history.structure.turnover:
        assumptions.add("flows_not_helpful")
    return assumptions


def of_components(structure: Structure, rates: GivenRates) -> Assumptions:
    """What the components of the result can and cannot tell apart."""
    assumptions = Assumptions()
    if structure.fertility is None:
        assumptions.add("births_unseen")
    if structure.death_hazard is None:
        assumptions.add("deaths_estimated")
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


def of_trends(trends: Trends, rates: GivenRates, scenario: Scenario, overridden: Collection[str]) -> Assumptions:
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
    if not {"immigration", "emigration"} <= set(overridden):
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
