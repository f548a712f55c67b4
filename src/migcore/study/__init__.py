"""A study: a folder of long tables of counts."""

from migcore.study._run import Run, run

__all__ = ["Run", "run"]
