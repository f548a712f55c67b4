"""Internal migration for a projection, from a study's moves or transitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from migcore.cohorts import Factored, life_table
from migcore.errors import InputError, collect_warnings, warn
from migcore.kernels.options import Floats
from migcore.study._config import RateSettings
from migcore.study._rates import _forms, _transitions
from migcore.study._rates._age_margins import Margins, fit_margins
from migcore.study._rates._ages import cohort_hazards, ratio
from migcore.study._rates._exposure import Residents
from migcore.study._rates._vital import age_weights, flow_rates, report_excess, report_unexplained
from migcore.study._tables._counts import Counts
from migcore.study._tables._observed import ObservedFlows
from migcore.study._tables._population import Base
from migcore.study._tables._study import Study


@dataclass(frozen=True, repr=False, eq=False)
class Internal:
    """The argument for `project`, each zone's people at risk of the flows, and, for a life table, the annual rates."""

    migration: Any
    at_risk: Floats
    rates: Floats | None = None


def internal_migration(
    study: Study,
    residents: Residents,
    pattern: Callable[[], Floats],
    remaining: Floats,
    settings: RateSettings,
    memory: int,
    assumptions: list[str],
) -> Internal:
    """`pattern` gives the flows of all ages, if needed. `remaining` is the chance of not dying or emigrating."""
    assert study.flows
    observed, margins, share = study.flows, None, None
    by_margins = study.migrants_by_age is not None
    if not by_margins and (observed.leavers.ages is not None or len(observed.leavers.values) == 2):
        assumptions.append("Leavers of each age and sex go where the observed flows went.")
    else:
        share = pattern()
        margins = fit_margins(study, share, assumptions) if by_margins else None
    leavers = margins.leavers if margins else observed.leavers
    leavers = leavers.with_values(leavers.values[..., None])  # The last axis stands for every destination.
    if observed.kind.name == "moves":
        internal = _from_moves(study, residents, observed, leavers, share, margins, settings, memory, assumptions)
    else:
        internal = _from_transitions(
            study, residents, observed, leavers, share, margins, remaining, settings, memory, assumptions
        )
    return replace(internal, migration=_forms.packed(internal.migration))


def _from_transitions(
    study: Study,
    residents: Residents,
    observed: ObservedFlows,
    leavers: Counts,
    share: Floats | None,
    margins: Margins | None,
    remaining: Floats,
    settings: RateSettings,
    memory: int,
    assumptions: list[str],
) -> Internal:
    base = study.base
    if settings.method == "life-table":
        raise InputError('method = "life-table" takes moves. Transitions are by cohort already: leave it out.')
    interval, mobility = observed.kind.interval, settings.mobility
    chances, at_risk = _transitions.cohort_transitions(residents, observed, leavers, remaining, assumptions)
    if share is None:
        matrices = _forms.by_age(base, observed, chances, memory)
        return Internal(_transitions.over_a_step(base, matrices, interval, mobility, assumptions), at_risk)
    leave, overall = chances(leavers.values, slice(None))[..., 0], ratio(observed.matrix.sum(axis=1), at_risk)
    factored = _transitions.factored_over_a_step(base, leave, share, overall, interval, mobility, assumptions)
    if margins:
        if interval != base.age_width:
            margins = fit_margins(study, factored.share * at_risk[:, None], assumptions, quiet=True)
        factored = replace(factored, share=margins.share, pull=margins.pull)
    return Internal(factored, at_risk)


def _from_moves(
    study: Study,
    residents: Residents,
    observed: ObservedFlows,
    leavers: Counts,
    share: Floats | None,
    margins: Margins | None,
    settings: RateSettings,
    memory: int,
    assumptions: list[str],
) -> Internal:
    base = study.base
    if settings.mobility is not None:
        raise InputError("mobility corrects transitions from one interval to another, but these flows are moves.")
    population = residents.exposure(observed.leavers, assumptions)
    weights = age_weights(base, leavers, assumptions)
    report_unexplained(base, leavers, weights, population, assumptions)

    def annual(values: Floats, origins: slice) -> Floats:
        return flow_rates(values, weights, population[..., origins]) / observed.kind.interval

    def chances(values: Floats, origins: slice) -> Floats:
        hazards = cohort_hazards(annual(values, origins), base.population[..., origins], base.age_width)
        total = hazards.sum(axis=-1, keepdims=True)
        return hazards * ratio(-np.expm1(-total), total)

    rates, at_risk = annual(leavers.values, slice(None)), population.sum(axis=(0, 1))
    share, pull = (margins.share, margins.pull) if margins else (share, np.ones((1, 1, 1)))
    if settings.method == "life-table":
        if not _forms.fits(base, memory):
            raise InputError(
                f'method = "life-table" holds a matrix for each age, and for {len(base.zones):,} zones that is over '
                f"the budget of {memory / 1e6:,g} MB. Raise --memory, or leave it out."
            )
        if share is None:
            return Internal(None, at_risk, _forms.by_age(base, observed, annual, memory, stayers=False))
        drawn = share * pull[:, :, None]
        return Internal(None, at_risk, rates * ratio(drawn, drawn.sum(axis=-1, keepdims=True)))

    report_excess(base, "moves out", rates[..., 0], assumptions)
    if share is None:
        return Internal(_forms.by_age(base, observed, chances, memory), at_risk)
    leave = chances(leavers.values, slice(None))[..., 0]
    if not margins:
        return Internal(Factored(leave * share.any(axis=1), share), at_risk)
    people = base.population if len(pull) > 1 else base.population.sum(axis=0, keepdims=True)
    pull = cohort_hazards(pull, people, 1)  # A cohort is drawn as its two age groups are.
    return Internal(Factored(leave * (pull @ share.T > 0), share, pull), at_risk)


def life_table_rates(base: Base, death_rates: Floats, internal: Internal | None, open_age: Any) -> tuple[Floats, Any]:
    moves = np.zeros((*death_rates.shape, len(base.zones))) if internal is None else internal.rates
    with collect_warnings():  # It goes into the assumptions instead.
        table = life_table(death_rates, moves, age_width=base.age_width)
    if table.exponential.any():
        warn("Where the life table's linear form would be negative, it takes the exponential one.")
    rates = table.projection_rates(open_age)
    return rates["survival"], rates["migration"]
