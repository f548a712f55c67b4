"""A study: a folder of long tables of counts."""

from migcore.study._backtest import Backtest, backtest
from migcore.study._example import demo_folder
from migcore.study._methods import Known
from migcore.study._run import Run, run

__all__ = ["Backtest", "Known", "Run", "backtest", "demo_folder", "run"]
