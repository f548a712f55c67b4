"""Finding each form's best curve, with no starting values from the user.

Parameters here are the kernel's (see `kernels.schedules`), for rates that are scaled to a peak of 1.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from migcore._arrays.checks import floats
from migcore._system.threads import parallel_map
from migcore.kernels.options import Floats, Integers
from migcore.kernels.schedules import CONSTANT, FALL, PEAK, RISE, RISE_AGE, Problem, fit_schedules
from migcore.schedules._ages import Ages
from migcore.schedules._curve import BASIC, COMPONENTS

Form = tuple[str, ...]
"""The components of a curve."""

Start = dict[str, tuple[Floats | float, ...]]
"""Each component's parameters, which are one for all schedules or one for each."""

Height = TypeVar("Height", float, Floats)
Age = TypeVar("Age", float, Floats)

_BLOCK = 32  # Schedules in a task.
_TOLERANCE = 1e-11
_MOST_STEPS = 1000


def _peak(height: Height, age: Age, descent: float, ascent: float) -> tuple[Height, Age, float, float]:
    return height, age, math.log(descent), math.log(ascent)


class Term(NamedTuple):
    """`guesses` are tried when the term is added to a curve that has been fitted without it."""

    kind: int
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    guesses: tuple[tuple[float, ...], ...] = ()


# The bounds keep each term to its own part of life.
TERMS = {
    "childhood": Term(FALL, (0, math.log(0.001)), (np.inf, math.log(3))),
    "labour": Term(PEAK, _peak(0, 10, 0.005, 0.03), _peak(np.inf, 50, 2, 30)),
    "constant": Term(CONSTANT, (0,), (np.inf,)),
    "retirement": Term(
        PEAK,
        _peak(0, 50, 0.02, 0.03),
        _peak(np.inf, 80, 2, 3),
        (_peak(0.05, 59, 0.3, 0.3), _peak(0.05, 64, 0.5, 0.15), _peak(0.05, 70, 0.2, 0.4)),
    ),
    "old age": Term(
        RISE, (0, math.log(0.005)), (np.inf, math.log(0.5)), ((0.1, math.log(0.04)), (0.1, math.log(0.15)))
    ),
    "student": Term(
        PEAK,
        _peak(0, 16, 0.3, 0.4),
        _peak(np.inf, 22, 5, 5),
        (_peak(0.5, 18.3, 1.2, 2), _peak(0.7, 19.3, 1.2, 2), _peak(0.3, 20.5, 1, 1)),
    ),
}


class Found(NamedTuple):
    """`theta` (schedule, parameter) for each component. `steps` is negative where they ran out."""

    theta: Mapping[str, Floats]
    losses: Floats
    steps: Integers


class Search:
    """Fits `rates` (schedule, age). A larger form starts from each smaller one, so it never fits worse."""

    def __init__(self, ages: Ages, rates: Floats, weights: Floats, poisson: bool) -> None:
        self.ages = ages
        self.rates = floats(rates)
        self.weights = floats(weights)
        self.poisson = poisson
        self.found: dict[Form, Found] = {}

    def best(self, form: Form) -> Found:
        if form not in self.found:
            self.found[form] = self._descend(form, self._basic_starts() if form == BASIC else self._starts(form))
        return self.found[form]

    def _basic_starts(self) -> list[Start]:
        middles = self.ages.middles
        weights = self.weights > 0
        near = np.exp(-0.5 * ((middles[:, None] - middles) / 1.5) ** 2)
        smooth = (self.rates * weights) @ near / np.maximum(weights @ near, 1e-300)
        level = np.quantile(smooth, 0.15, axis=1)
        working = np.where((middles >= 14) & (middles <= 45), smooth, -1)
        height = np.maximum(working.max(axis=1) - level, 0.05)
        age = middles[working.argmax(axis=1)]
        infants = np.maximum(smooth[:, 0] - level, 0.05)
        rest: Start = {"childhood": (infants, math.log(0.1)), "constant": (level + 1e-3,)}
        peaks = _peak(height, age, 0.1, 0.4), _peak(height, age - 1, 0.15, 1.5), _peak(0.7 * height, 27, 0.1, 0.2)
        return [rest | {"labour": peak} for peak in peaks]

    def _starts(self, form: Form) -> list[Start]:
        starts = []
        for added in form[len(BASIC) :]:
            smaller = self.best(tuple(name for name in form if name != added)).theta
            known = {name: tuple(theta.T) for name, theta in smaller.items()}
            guesses = TERMS[added].guesses
            starts += [known | {added: guess} for guess in ((0.0, *guesses[0][1:]), *guesses)]
            if added == "student":  # Without it, the labour peak has probably been drawn on to the students'.
                starts += [known | {added: guess, "labour": _peak(0.5, 24, 0.12, 0.4)} for guess in guesses]
        return starts

    def _descend(self, form: Form, starts: list[Start]) -> Found:
        count = len(self.rates)
        terms = [TERMS[name] for name in form]
        lower = floats(np.concatenate([term.lower for term in terms]))
        upper = floats(np.concatenate([term.upper for term in terms]))
        kinds = np.array([term.kind for term in terms])
        problem = Problem(kinds, lower, upper, self.ages.points, self.ages.edges, self.poisson, _TOLERANCE, _MOST_STEPS)
        packed = np.empty((count, len(starts), len(lower)))
        for k, start in enumerate(starts):
            for a, value in enumerate(itertools.chain(*(start[name] for name in form))):
                packed[:, k, a] = value
        best = np.empty((count, len(lower)))
        losses = np.empty(count)
        steps = np.empty(count, np.int64)

        def fit_block(first: int) -> None:
            own = slice(first, first + _BLOCK)
            fit_schedules(problem, self.rates[own], self.weights[own], packed[own], best[own], losses[own], steps[own])

        parallel_map(fit_block, range(0, count, _BLOCK))
        parts = np.split(best, np.cumsum([len(term.lower) for term in terms])[:-1], axis=1)
        return Found(dict(zip(form, parts, strict=True)), losses, steps)


def usual_parameters(component: str, theta: Floats, scales: Floats) -> dict[str, Floats]:
    """A component's parameters by their usual names, in the rates' own units."""
    kind = TERMS[component].kind
    height = theta[:, 0] * scales
    values = [height]
    if kind == PEAK:
        descent, ascent = np.exp(theta[:, 2:].T)
        lead = np.log(ascent / descent) / ascent
        values = [height * np.exp(descent * lead + descent / ascent), theta[:, 1] - lead, descent, ascent]
    elif kind != CONSTANT:
        rate = np.exp(theta[:, 1])
        values = [height * np.exp(-rate * RISE_AGE) if kind == RISE else height, rate]
    return dict(zip(COMPONENTS[component], values, strict=True))
