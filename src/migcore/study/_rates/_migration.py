"""Internal migration for a projection, from a study's moves or transitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from migcore._axes import PAIR
from migcore.cohorts import Factored, life_table
from migcore.errors import InputError, collect_warnings
from migcore.kernels.options import Floats
from migcore.study._rates import _forms, _transitions
from migcore.study._rates._age_margins import Margins, fit_margins
from migcore.study._rates._ages import cohort_hazards, ratio
from migcore.study._rates._vital import age_weights, flow_rates, report_excess, report_unexplained
from migcore.study._tables._observed import Observed
from migcore.study._tables._study import Counts, Study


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
    if not by_margins and ("age" in table or ("sex" in table and len(study.sexes) == 2)):
        study.assume("Leavers of each age and sex go where the observed flows went.")
    else:
        share = pattern()
        margins = fit_margins(study, share) if by_margins else None
    leavers = margins.leavers if margins else study.count(table, observed.people, PAIR[:1])
    leavers = Counts(leavers.values[..., None], leavers.ages)  # The last axis stands for every destination.
    if observed.kind == "moves":
        internal = _from_moves(study, observed, leavers, share, margins, options)
    else:
        internal = _from_transitions(study, observed, leavers, share, margins, remaining, options)
    return replace(internal, migration=_forms.packed(internal.migration))


def _from_transitions(
    study: Study,
    observed: Observed,
    leavers: Counts,
    share: Floats | None,
    margins: Margins | None,
    remaining: Floats,
    options: Mapping[str, Any],
) -> Internal:
    if options.get("method") == "life-table":
        raise InputError('method = "life-table" takes moves. Transitions are by cohort already: leave it out.')
    interval, mobility = observed.interval, options.get("mobility")
    chances, at_risk = _transitions.cohort_transitions(study, leavers, interval, remaining)
    if share is None:
        matrices = _forms.by_age(study, observed, chances)
        return Internal(_transitions.over_a_step(study, matrices, interval, mobility), at_risk)
    leave, overall = chances(leavers.values, slice(None))[..., 0], ratio(observed.flows.sum(axis=1), at_risk)
    factored = _transitions.factored_over_a_step(study, leave, share, overall, interval, mobility)
    if margins:
        if interval != study.width:
            margins = fit_margins(study, factored.share * at_risk[:, None], quiet=True)
        factored = replace(factored, share=margins.share, pull=margins.pull)
    return Internal(factored, at_risk)


def _from_moves(
    study: Study,
    observed: Observed,
    leavers: Counts,
    share: Floats | None,
    margins: Margins | None,
    options: Mapping[str, Any],
) -> Internal:
    if "mobility" in options:
        raise InputError("mobility corrects transitions from one interval to another, but these flows are moves.")
    population = study.exposure("flows")
    weights = age_weights(study, "migrants_by_age" if margins else "flows", leavers)
    report_unexplained(study, leavers, weights, population)

    def annual(values: Floats, origins: slice) -> Floats:
        return flow_rates(values, weights, population[..., origins]) / observed.interval

    def chances(values: Floats, origins: slice) -> Floats:
        hazards = cohort_hazards(annual(values, origins), study.population[..., origins], study.width)
        total = hazards.sum(axis=-1, keepdims=True)
        return hazards * ratio(-np.expm1(-total), total)

    rates, at_risk = annual(leavers.values, slice(None)), population.sum(axis=(0, 1))
    share, pull = (margins.share, margins.pull) if margins else (share, np.ones((1, 1, 1)))
    if options.get("method") == "life-table":
        if not _forms.fits(study):
            raise InputError(
                f'method = "life-table" holds a matrix for each age, and for {len(study.zones):,} zones that is over '
                f"the budget of {study.memory / 1e6:,g} MB. Raise --memory, or leave it out."
            )
        if share is None:
            return Internal(None, at_risk, _forms.by_age(study, observed, annual, stayers=False))
        drawn = share * pull[:, :, None]
        return Internal(None, at_risk, rates * ratio(drawn, drawn.sum(axis=-1, keepdims=True)))

    report_excess(study, "moves out", rates[..., 0])
    if share is None:
        return Internal(_forms.by_age(study, observed, chances), at_risk)
    leave = chances(leavers.values, slice(None))[..., 0]
    if not margins:
        return Internal(Factored(leave * share.any(axis=1), share), at_risk)
    people = study.population if len(pull) > 1 else study.population.sum(axis=0, keepdims=True)
    pull = cohort_hazards(pull, people, 1)  # A cohort is drawn as its two age groups are.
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
