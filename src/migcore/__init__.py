"""A compiled engine for internal migration and multiregional population projection."""

from typing import TYPE_CHECKING

import lazy_loader

from migcore import _moved  # noqa: F401  Old pickles need it.
from migcore._version import __version__
from migcore.errors import ConvergenceError, InfeasibleError, InputError, MigcoreError, MigcoreWarning

if TYPE_CHECKING:
    from migcore import accounts, cohorts, flows, kernels, markov, schedules, zones
    from migcore import io as io
    from migcore import report as report
    from migcore import study as study
    from migcore.cohorts import ByStep, Control, Factored, Stepper, life_table, project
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

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submodules=["accounts", "cohorts", "flows", "io", "kernels", "markov", "report", "schedules", "study", "zones"],
    submod_attrs={
        "cohorts": ["ByStep", "Control", "Factored", "Stepper", "life_table", "project"],
        "flows": ["balance", "calibrate", "ipf"],
    },
)
