"""A compiled engine for internal migration and multiregional population projection."""

from migcore import accounts, cohorts, flows, markov, schedules, zones
from migcore._version import __version__
from migcore.cohorts import ByStep, Control, Factored, life_table, project
from migcore.errors import ConvergenceError, InfeasibleError, InputError, MigcoreError, MigcoreWarning
from migcore.flows import balance, calibrate, ipf

__all__ = [
    "ByStep",
    "Control",
    "ConvergenceError",
    "Factored",
    "InfeasibleError",
    "InputError",
    "MigcoreError",
    "MigcoreWarning",
    "__version__",
    "accounts",
    "balance",
    "calibrate",
    "cohorts",
    "flows",
    "ipf",
    "life_table",
    "markov",
    "project",
    "schedules",
    "zones",
]
