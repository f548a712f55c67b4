"""The sentences in which a forecast says what it did."""

from collections.abc import Collection

from migcore._arrays.checks import some
from migcore.study._config import Scenario
from migcore.study._forecast._structure import Structure
from migcore.study._forecast._trends import Trends
from migcore.study._forecast._tuning import History, Tuned
from migcore.study._rates._given import GivenRates


def of_method(history: History, tuned: Tuned) -> list[str]:
    steps = history.steps
    settings = tuned.settings
    span = f"from {steps[0].year - history.width} to {steps[-1].year}"
    if filled := sum(step.filled for step in steps):
        span += f", of which {filled} are filled in between dates"
    sentences = [
        f"The forecast is fitted to {len(steps)} past step(s), {span}. Any tables of events give each rate its shape "
        "by age and zone, and the populations give it its level."
    ]
    chosen = (
        f"a turnover of {settings.turnover:g}, a damping of {settings.damping:g} and a weight of {settings.memory:g} "
        "for each year back"
    )
    if tuned.origins:
        sentences.append(f"Back-tests from {some(tuned.origins)} chose {chosen}.")
    else:
        sentences.append(f"The history is too short to test a forecast on, so it has the usual settings: {chosen}.")
    if settings.by_flows:
        sentences.append("Zones exchange people through one national pool, at the ages and rates that flows shows.")
    elif history.structure.turnover:
        sentences.append("The study's flows made the back-tests worse, and are not used.")
    return sentences


def of_components(structure: Structure, rates: GivenRates) -> list[str]:
    """What the components of the result can and cannot tell apart."""
    sentences = []
    if structure.fertility is None:
        sentences.append(
            "With no births by age, the component births is each zone's youngest age group: its births, less those "
            "who died, and with any who moved."
        )
    if structure.death_hazard is None:
        sentences.append(
            "With no deaths by age, the component deaths is an estimate, at the nation's rates, from how its older "
            "cohorts shrink. A zone's own departure from those is counted as migration."
        )
    unseen = []
    if not rates.reported.counts_international:
        unseen += ["immigrants", "emigrants"]
    if rates.reported.churn is None:
        unseen += ["internal_in", "internal_out"]
    if unseen:
        sentences.append(
            f"Populations show only net migration, so the components {', '.join(unseen[:-1])} and {unseen[-1]} are 0. "
            "Their balance is in net_migrants, with the damping."
        )
    else:
        sentences.append("The component net_migrants is the damping.")
    return sentences


def of_trends(trends: Trends, rates: GivenRates, scenario: Scenario, overridden: Collection[str]) -> list[str]:
    sentences = []
    if "mortality" not in overridden:
        series = trends.mortality
        evidence = f"from {series.source} for {series.period}" if len(series.dates) > 1 else "by default"
        sentences.append(f"Death rates fall by {trends.improvement:.1%} a year, {evidence}.")
    if "fertility" not in overridden:
        path = trends.fertility
        last = path.series.values[-1]
        sentences.append(
            f"Fertility returns to its recent mean, {path.mean / last - 1 if last else 0:+.1%} from its last level, by "
            f"{1 - path.persistence:.0%} of the gap a year, from {path.series.source} for {path.series.period}."
        )
    if not {"immigration", "emigration"} <= set(overridden):
        path = trends.migration
        sentences.append(
            f"The nation's net migration returns from {path.series.values[-1]:z,.0f} a year to its recent mean of "
            f"{path.mean:z,.0f}, by {1 - path.persistence:.0%} of the gap a year, from {path.series.source} for "
            f"{path.series.period}."
        )
    if {"immigration", "emigration"} & set(overridden) and not rates.reported.counts_international:
        sentences.append(
            "The study has no table international, so the scenario's immigrants are the net gain of the cohorts that "
            "gain, and its emigrants the net loss of those that lose."
        )
    if scenario.uncertainty:
        sentences.append(
            "The scenario's section on uncertainty is for run. A forecast's intervals are from its errors."
        )
    return sentences
