"""A study: a folder of long tables of counts."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from migcore.study._backtest._backtest import backtest, builtin_methods
    from migcore.study._backtest._league import league
    from migcore.study._backtest._methods import Known
    from migcore.study._backtest._past import Past
    from migcore.study._backtest._result import Backtest
    from migcore.study._check import Findings, check
    from migcore.study._example import demo_folder
    from migcore.study._forecasting import forecast
    from migcore.study._rate_files import write_rates
    from migcore.study._result import Run
    from migcore.study._run import run
    from migcore.study._stepper import stepper
    from migcore.study._synthetic import write_synthetic
    from migcore.study._warmup import warmup

__all__ = [
    "Backtest",
    "Findings",
    "Known",
    "Past",
    "Run",
    "backtest",
    "builtin_methods",
    "check",
    "demo_folder",
    "forecast",
    "league",
    "run",
    "stepper",
    "warmup",
    "write_rates",
    "write_synthetic",
]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "_backtest._backtest": ["backtest", "builtin_methods"],
        "_backtest._league": ["league"],
        "_backtest._methods": ["Known"],
        "_backtest._past": ["Past"],
        "_backtest._result": ["Backtest"],
        "_check": ["Findings", "check"],
        "_example": ["demo_folder"],
        "_forecasting": ["forecast"],
        "_rate_files": ["write_rates"],
        "_result": ["Run"],
        "_run": ["run"],
        "_stepper": ["stepper"],
        "_synthetic": ["write_synthetic"],
        "_warmup": ["warmup"],
    },
)
