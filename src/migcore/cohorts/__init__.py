"""Projection by sex, age and zone, and the life tables and measures that go with it."""

from migcore.cohorts import measures
from migcore.cohorts._controls import Control
from migcore.cohorts._inputs import ByStep, Factored
from migcore.cohorts._life_result import LifeTable, Lifetime
from migcore.cohorts._life_table import life_table
from migcore.cohorts._margins import AgeMargins, fit_age_margins
from migcore.cohorts._project import project
from migcore.cohorts._projection import Projection
from migcore.cohorts._stable import Stable
from migcore.cohorts._stepper import Stepper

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
