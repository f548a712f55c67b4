"""Model schedules of migration by age (Stillwell and Boden 1986, section 3), and descriptors of observed ones."""

from migcore.schedules._curve import FUNDAMENTAL, evaluate, ratios
from migcore.schedules._describe import Descriptors, describe
from migcore.schedules._fit import Schedule, fit

__all__ = ["FUNDAMENTAL", "Descriptors", "Schedule", "describe", "evaluate", "fit", "ratios"]
