"""Projection by sex, age and zone."""

from migcore.cohorts._inputs import ByStep, Factored
from migcore.cohorts._project import project
from migcore.cohorts._projection import Projection

__all__ = ["ByStep", "Factored", "Projection", "project"]
