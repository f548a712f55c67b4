"""A study: a folder of long tables of counts."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from migcore.study._backtest._backtest import Backtest, backtest
    from migcore.study._backtest._methods import Known
    from migcore.study._check import Findings, check
    from migcore.study._example import demo_folder
    from migcore.study._forecasting import forecast
    from migcore.study._rate_files import write_rates
    from migcore.study._result import Run
    from migcore.study._run import run
    from migcore.study._synthetic import write_synthetic
    from migcore.study._warmup import warmup

__all__ = [
    "Backtest",
    "Findings",
    "Known",
    "Run",
    "backtest",
    "check",
    "demo_folder",
    "forecast",
    "run",
    "warmup",
    "write_rates",
    "write_synthetic",
]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "_backtest._backtest": ["Backtest", "backtest"],
        "_backtest._methods": ["Known"],
        "_check": ["Findings", "check"],
        "_example": ["demo_folder"],
        "_forecasting": ["forecast"],
        "_rate_files": ["write_rates"],
        "_result": ["Run"],
        "_run": ["run"],
        "_synthetic": ["write_synthetic"],
        "_warmup": ["warmup"],
    },
)
