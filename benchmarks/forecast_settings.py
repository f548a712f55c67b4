"""What each of the forecast's constants earns, and how it does when they are chosen with one country left out.

This rebuilds the tables of docs/methods/forecast.md. Run `make backtests`.
"""

from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np

from benchmarks.backtests import markdown
from benchmarks.publish import ROOT, replace_part
from migcore.study import backtest
from migcore.study._forecast import _damping, _model, _smoothing, _trends, _tuning
from tests.panels import PANELS, against_released, populations_alone

PAGE = ROOT / "docs/methods/forecast.md"
NEVER = 1e9


@dataclass(frozen=True)
class Constant:
    """The `name` in a `module`, or a field of the usual settings. `without` is the value that turns it off."""

    module: object
    name: str
    without: object
    others: tuple = ()


CONSTANTS = {
    "Turnover": Constant(None, "turnover", 0.0, (0.5, 2.0)),
    "Damping": Constant(None, "damping", 0.0, (0.2, 0.5)),
    "The last long step alone": Constant(_tuning, "_MEMORY_OF_LONG_STEPS", 1.0, (0.5, 0.9)),
    "Damping toward the long trend": Constant(_damping, "_YEARS_TO_BELIEVE", NEVER, (3, 10)),
    "That trend's 15 years, and not 5": Constant(_damping, "_TREND_YEARS", 5, (10, 25)),
    "Tuning on the study's past": Constant(_tuning, "_YEARS_TO_LEARN", NEVER, (10,)),
    "Smoothing of chance": Constant(_model, "_CHANCE_TURNOVER", 1e-9, (2.0, 8.0)),
    "Zones' traits in that smoothing": Constant(_smoothing, "_RIDGE", NEVER),
    "The area's own fall in mortality": Constant(_trends, "_IMPROVEMENT_YEARS", NEVER, (0.1,)),
    "The usual fall in mortality": Constant(_trends, "_USUAL_IMPROVEMENT", 0.0, (0.015,)),
    "Its fading with age": Constant(_trends, "_FADING_AGES", (200, 201), ((80, 100),)),
    "Its slowing in the open group": Constant(_trends, "_OPEN_ELASTICITY", {0: 1.0}),
    "The return of fertility and net migration": Constant(_trends, "_PERSISTENCE", 1.0, (0.75,)),
}


def ratios(folders, changes):
    """(panel, score): to the released forecast's errors, with some constants changed."""
    with ExitStack() as stack:
        for title, value in changes.items():
            constant = CONSTANTS[title]
            if constant.module:
                stack.enter_context(patch.object(constant.module, constant.name, value))
            else:
                stack.enter_context(patch.object(_tuning, "USUAL", replace(_tuning.USUAL, **{constant.name: value})))
        options = {"methods": ["Forecast"], "draws": 2}
        results = {name: backtest(folder, windows=PANELS[name].windows, **options) for name, folder in folders.items()}
    return np.array([against_released(name, result) for name, result in results.items()])


def mean(values, axis=None):
    return np.exp(np.log(values).mean(axis=axis))


def cells(values):
    return [f"{each:.3f}" for each in values]


def main():
    trials = [(title, value) for title, each in CONSTANTS.items() for value in (each.without, *each.others)]
    with TemporaryDirectory() as parent, ProcessPoolExecutor() as pool:
        folders = {name: populations_alone(name, Path(parent)) for name in PANELS}
        usual = ratios(folders, {})
        tried = list(pool.map(ratios, [folders] * len(trials), [dict([trial]) for trial in trials]))

        # Each constant takes the value that did best on the other panels, when it alone was changed.
        left_out = []
        for position, name in enumerate(PANELS):
            best = dict.fromkeys(CONSTANTS, mean(np.delete(usual, position, 0)))
            changes = {}
            for (title, value), found in zip(trials, tried, strict=True):
                if (score := mean(np.delete(found, position, 0))) < best[title]:
                    best[title], changes[title] = score, value
            left_out.append(ratios({name: folders[name]}, changes)[0])

    scores = ["Shares", "Cells", "Median zone"]
    without = [
        [title, *cells(mean(found / usual, axis=0))]
        for (title, value), found in zip(trials, tried, strict=True)
        if value is CONSTANTS[title].without
    ]
    rows = [[panel.title, *cells(usual[k]), *cells(left_out[k])] for k, panel in enumerate(PANELS.values())]
    rows.append(["All", *cells(mean(usual, axis=0)), *cells(mean(left_out, axis=0))])
    replace_part(PAGE, "without", markdown(["Without", *scores], without))
    replace_part(PAGE, "left out", markdown(["Study", *scores, *(f"{each}, left out" for each in scores)], rows))


if __name__ == "__main__":
    main()
