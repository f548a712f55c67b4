"""Internal migration for a projection, from a study's moves or transitions."""

from typing import Any

import numpy as np

from migcore._axes import PAIR
from migcore.cohorts import Factored
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study import _transitions
from migcore.study._ages import cohort_hazards, ratio
from migcore.study._observed import Observed
from migcore.study._rates import age_weights, flow_rates, report_excess
from migcore.study._study import Counts, Study

_LARGEST_ARRAY = 40_000_000  # Cells in a (sex, age, origin, destination) array that is worth building.


def has_detail(study: Study, observed: Observed) -> bool:
    """Whether each age and sex can have destinations of its own."""
    detailed = "age" in observed.table or ("sex" in observed.table and len(study.sexes) == 2)
    if detailed and study.population.size * study.width * len(study.zones) > _LARGEST_ARRAY:
        study.assume("With so many zones, leavers of every age and sex share one pattern of destinations.")
        return False
    return detailed


def internal_migration(
    study: Study, observed: Observed, share: Floats | None, remaining: Floats, mobility: float | None
) -> tuple[Any, Floats]:
    """The argument for `project`, and the people in each zone who were at risk of the flows.

    `share` is where everybody goes, or None if the flows have that by age. `remaining` is each cohort's probability
    of neither dying nor emigrating in a step.
    """
    # The last axis is the destination where that varies by age or sex, and otherwise has length 1.
    counts = study.count(observed.table, observed.people, PAIR if share is None else PAIR[:1])
    counts = counts if share is None else Counts(counts.values[..., None], counts.ages)
    if observed.kind == "transitions":
        moved, at_risk = _transitions.cohort_transitions(study, counts, observed.interval, remaining)
        if share is None:
            return _transitions.over_a_step(study, moved, observed.interval, mobility), at_risk
        overall = ratio(observed.flows.sum(axis=1), at_risk)
        return _transitions.factored_over_a_step(
            study, moved[..., 0], share, overall, observed.interval, mobility
        ), at_risk

    if mobility is not None:
        raise InputError("mobility corrects transitions from one interval to another, but these flows are moves.")
    population = study.exposure("flows")
    rates = flow_rates(study, counts, age_weights(study, "flows", counts), population) / observed.interval
    report_excess(study, "moves out", rates.sum(axis=-1))
    hazards = cohort_hazards(rates, study.population, study.width)
    total = hazards.sum(axis=-1)
    leave, at_risk = -np.expm1(-total), population.sum(axis=(0, 1))
    if share is not None:
        return Factored(leave, share), at_risk
    return _transitions.with_stayers(hazards * ratio(leave, total)[..., None]), at_risk
