"""A compiled engine for internal migration and multiregional population projection."""

import importlib
from typing import Any

from migcore import accounts, cohorts, flows, kernels, markov, schedules, zones
from migcore._version import __version__
from migcore.cohorts import ByStep, Control, Factored, Stepper, life_table, project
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
    "Stepper",
    "__version__",
    "accounts",
    "balance",
    "calibrate",
    "cohorts",
    "flows",
    "ipf",
    "kernels",
    "life_table",
    "markov",
    "project",
    "schedules",
    "zones",
]


def __getattr__(name: str) -> Any:
    """These need pandas, which is slow to import, so they are loaded when they are first used."""
    if name in ("io", "report", "study"):
        return importlib.import_module(f"migcore.{name}")
    raise AttributeError(f"module 'migcore' has no attribute {name!r}")
