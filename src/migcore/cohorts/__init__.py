"""Projection by sex, age and zone, and the life tables and measures that go with it."""

from migcore.cohorts import measures
from migcore.cohorts._cohort_component.inputs import ByStep, Control, Factored
from migcore.cohorts._cohort_component.project import project
from migcore.cohorts._cohort_component.projection import Projection
from migcore.cohorts._cohort_component.stepper import Stepper
from migcore.cohorts._life_tables.result import LifeTable, Lifetime
from migcore.cohorts._life_tables.stable import Stable
from migcore.cohorts._life_tables.table import life_table
from migcore.cohorts._margins import AgeMargins, fit_age_margins

__all__ = [
    "AgeMargins",
    "ByStep",
    "Control",
    "Factored",
    "LifeTable",
    "Lifetime",
    "Projection",
    "Stable",
    "Stepper",
    "fit_age_margins",
    "life_table",
    "measures",
    "project",
]
