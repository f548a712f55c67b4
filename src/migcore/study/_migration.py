"""Internal migration for a projection, from a study's moves or transitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from migcore._axes import PAIR
from migcore.cohorts import Factored, life_table
from migcore.errors import InputError, collect_warnings
from migcore.kernels.options import Floats
from migcore.study import _transitions
from migcore.study._age_margins import Margins, fit_margins
from migcore.study._ages import cohort_hazards, ratio
from migcore.study._observed import Observed
from migcore.study._rates import age_weights, flow_rates, report_excess
from migcore.study._study import Counts, Study

_LARGEST_ARRAY = 40_000_000  # Cells in a (sex, age, origin, destination) array that is worth building.


@dataclass(frozen=True, repr=False, eq=False)
class Internal:
    """The argument for `project`, each zone's people at risk of the flows, and, for a life table, the annual rates."""

    migration: Any
    at_risk: Floats
    rates: Floats | None = None


def internal_migration(
    study: Study, observed: Observed, pattern: Callable[[], Floats], remaining: Floats, options: Mapping[str, Any]
) -> Internal:
    """`pattern` gives the flows of all ages, if needed. `remaining` is the chance of not dying or emigrating."""
    table, margins, share = observed.table, None, None
    by_margins = "age" not in table and "migrants_by_age" in study.tables
    if not by_margins and _has_detail(study, observed):
        study.assume("Leavers of each age and sex go where the observed flows went.")
        counts = study.count(table, observed.people, PAIR)
    else:
        share = pattern()
        margins = fit_margins(study, share) if by_margins else None
        counts = margins.leavers if margins else study.count(table, observed.people, PAIR[:1])
        counts = Counts(counts.values[..., None], counts.ages)  # The last axis stands for every destination.
    if observed.kind == "moves":
        return _from_moves(study, counts, observed.interval, share, margins, options)

    if options.get("method") == "life-table":
        raise InputError('method = "life-table" takes moves. Transitions are by cohort already: leave it out.')
    interval, mobility = observed.interval, options.get("mobility")
    moved, at_risk = _transitions.cohort_transitions(study, counts, interval, remaining)
    if share is None:
        return Internal(_transitions.over_a_step(study, moved, interval, mobility), at_risk)
    overall = ratio(observed.flows.sum(axis=1), at_risk)
    factored = _transitions.factored_over_a_step(study, moved[..., 0], share, overall, interval, mobility)
    if margins:
        margins = (
            margins if interval == study.width else fit_margins(study, factored.share * at_risk[:, None], quiet=True)
        )
        factored = replace(factored, share=margins.share, pull=margins.pull)
    return Internal(factored, at_risk)


def _has_detail(study: Study, observed: Observed) -> bool:
    detailed = "age" in observed.table or ("sex" in observed.table and len(study.sexes) == 2)
    years_of_age = study.width if observed.kind == "transitions" else 1
    if detailed and study.population.size * years_of_age * len(study.zones) > _LARGEST_ARRAY:
        study.assume("With so many zones, leavers of every age and sex share one pattern of destinations.")
        return False
    return detailed


def _from_moves(
    study: Study,
    counts: Counts,
    interval: int,
    share: Floats | None,
    margins: Margins | None,
    options: Mapping[str, Any],
) -> Internal:
    if "mobility" in options:
        raise InputError("mobility corrects transitions from one interval to another, but these flows are moves.")
    population = study.exposure("flows")
    weights = age_weights(study, "migrants_by_age" if margins else "flows", counts)
    rates, at_risk = flow_rates(study, counts, weights, population) / interval, population.sum(axis=(0, 1))
    share, pull = (margins.share, margins.pull) if margins else (share, np.ones((1, 1, 1)))
    if options.get("method") == "life-table":
        if rates[..., 0].size * len(study.zones) > _LARGEST_ARRAY:
            raise InputError(
                f'method = "life-table" needs a matrix for each age, too much for {len(study.zones):,} zones.'
            )
        drawn = None if share is None else share * pull[:, :, None]
        return Internal(
            None, at_risk, rates if drawn is None else rates * ratio(drawn, drawn.sum(axis=-1, keepdims=True))
        )

    report_excess(study, "moves out", rates.sum(axis=-1))
    hazards = cohort_hazards(rates, study.population, study.width)
    total = hazards.sum(axis=-1)
    leave = -np.expm1(-total)
    if share is None:
        return Internal(_transitions.with_stayers(hazards * ratio(leave, total)[..., None]), at_risk)
    if not margins:
        return Internal(Factored(leave * share.any(axis=1), share), at_risk)
    pull = cohort_hazards(pull, study.population, 1)  # A cohort is drawn as its two age groups are.
    return Internal(Factored(leave * (pull @ share.T > 0), share, pull), at_risk)


def life_table_rates(study: Study, death_rates: Floats, internal: Internal | None, open_age: Any) -> tuple[Floats, Any]:
    if not death_rates[:, -1].all():
        raise InputError(
            f"{study.tables['deaths'].path} has no deaths in the last age group, which a life table needs."
        )
    moves = np.zeros((*death_rates.shape, len(study.zones))) if internal is None else internal.rates
    with collect_warnings():  # It goes into the assumptions instead.
        table = life_table(death_rates, moves, age_width=study.width)
    if table.exponential.any():
        study.assume("Where the life table's linear form would be negative, it takes the exponential one.")
    rates = table.projection_rates(open_age)
    return rates["survival"], rates["migration"]
