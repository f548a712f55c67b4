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
from migcore.kernels.schedules import (
    CONSTANT,
    FALL,
    HELD,
    PEAK,
    RISE,
    RISE_AGE,
    USUAL_PEAK,
    USUAL_RISE,
    Problem,
    fit_schedules,
)
from migcore.schedules._ages import Ages
from migcore.schedules._curve import BASIC, COMPONENTS
from migcore.schedules._restrictions import Restrictions, kind_of

Form = tuple[str, ...]
"""The components of a curve."""

Start = dict[str, tuple[Floats | float, ...]]
"""Each component's parameters, which are one for all schedules or one for each."""

Height = TypeVar("Height", float, Floats)
Age = TypeVar("Age", float, Floats)

_BLOCK = 32  # Schedules in a task.
_TOLERANCE = 1e-11
_MOST_STEPS = 1000
_MU_FROM_PEAK = 25.0  # Years. A peak's usual position may be this far outside the bounds on its age.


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
    """`theta` (schedule, parameter) for each component, as its `terms` have them. Negative `steps` ran out."""

    theta: Mapping[str, Floats]
    terms: Mapping[str, Term]
    losses: Floats
    steps: Integers


class ScheduleSearch:
    """Fits `rates` (schedule, age). A larger form starts from each smaller one, so it never fits worse."""

    def __init__(self, ages: Ages, rates: Floats, weights: Floats, poisson: bool) -> None:
        self.ages = ages
        self.rates = floats(rates)
        self.weights = floats(weights)
        self.poisson = poisson
        self.found: dict[Form, Found] = {}

    def best(self, form: Form) -> Found:
        if form not in self.found:
            starts = self._packed(form, self._starts(form))
            self.found[form] = self._descend({name: TERMS[name] for name in form}, starts, np.arange(starts.shape[2]))
        return self.found[form]

    def best_under(self, restrictions: Restrictions, form: Form, scales: Floats) -> Found:
        """It starts from the free fit, and from wherever that started. The rates were divided by the `scales`."""
        names = names_in(form)
        if restrictions.names.isdisjoint(names):
            return self.best(form)
        free = {name: tuple(theta.T) for name, theta in self.best(form).theta.items()}
        starts = self._packed(form, [free, *self._starts(form)])
        terms = {name: _term_for(name, restrictions.names) for name in form}
        for name, term in terms.items():
            if term is not TERMS[name]:
                first = names.index(COMPONENTS[name][0])
                own = starts[:, :, first : first + len(term.lower)]
                level, position, *_ = _usual_values(TERMS[name].kind, own)
                own[:, :, 0] = level
                own[:, :, 1] = position if term.kind == USUAL_PEAK else own[:, :, 1]
        for name in restrictions.fixed.keys() & names:
            value = restrictions.fixed[name]
            if kind_of(name) != "age":
                value = value / scales if kind_of(name) == "level" else np.log(value)
            starts[:, :, names.index(name)] = value[:, None]
        return self._descend(terms, starts, restrictions.leaders(names))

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
        if form == BASIC:
            return self._basic_starts()
        starts = []
        for added in form[len(BASIC) :]:
            smaller = self.best(tuple(name for name in form if name != added)).theta
            known = {name: tuple(theta.T) for name, theta in smaller.items()}
            guesses = TERMS[added].guesses
            starts += [known | {added: guess} for guess in ((0.0, *guesses[0][1:]), *guesses)]
            if added == "student":  # Without it, the labour peak has probably been drawn on to the students'.
                starts += [known | {added: guess, "labour": _peak(0.5, 24, 0.12, 0.4)} for guess in guesses]
        return starts

    def _packed(self, form: Form, starts: list[Start]) -> Floats:
        """(schedule, start, parameter)."""
        packed = np.empty((len(self.rates), len(starts), len(names_in(form))))
        for k, start in enumerate(starts):
            for a, value in enumerate(itertools.chain(*(start[name] for name in form))):
                packed[:, k, a] = value
        return packed

    def _descend(self, terms: Mapping[str, Term], packed: Floats, leaders: Integers) -> Found:
        count = len(self.rates)
        lower = np.concatenate([term.lower for term in terms.values()], dtype=np.float64)
        upper = np.concatenate([term.upper for term in terms.values()], dtype=np.float64)
        for leader in np.unique(leaders):  # Tied parameters share the widest of their bounds, and held ones have none.
            own = leaders == leader
            lower[own], upper[own] = (-np.inf, np.inf) if leader == HELD else (lower[own].min(), upper[own].max())
        kinds = np.array([term.kind for term in terms.values()])
        ages = self.ages
        problem = Problem(
            kinds, leaders, floats(lower), floats(upper), ages.points, ages.edges, self.poisson, _TOLERANCE, _MOST_STEPS
        )
        best = np.empty((count, len(lower)))
        losses = np.empty(count)
        steps = np.empty(count, np.int64)

        def fit_block(first: int) -> None:
            own = slice(first, first + _BLOCK)
            fit_schedules(problem, self.rates[own], self.weights[own], packed[own], best[own], losses[own], steps[own])

        parallel_map(fit_block, range(0, count, _BLOCK))
        parts = np.split(best, np.cumsum([len(term.lower) for term in terms.values()])[:-1], axis=1)
        return Found(dict(zip(terms, parts, strict=True)), terms, losses, steps)


def names_in(form: Form) -> list[str]:
    return [name for component in form for name in COMPONENTS[component]]


def _term_for(component: str, restricted: frozenset[str]) -> Term:
    """A component is fitted in its usual parameters if its level or its position is among those `restricted`."""
    term = TERMS[component]
    if all(kind_of(name) == "rate of change" for name in restricted.intersection(COMPONENTS[component])):
        return term
    if term.kind == PEAK:
        wider = np.array([0, _MU_FROM_PEAK, 0, 0])
        return Term(USUAL_PEAK, tuple(term.lower - wider), tuple(term.upper + wider))
    return term._replace(kind=USUAL_RISE) if term.kind == RISE else term


def _usual_values(kind: int, theta: Floats) -> list[Floats]:
    """From the kernel's (..., parameter)."""
    height, *rest = np.moveaxis(theta, -1, 0)
    if kind == PEAK:
        descent, ascent = np.exp(rest[1:])
        lead = np.log(ascent / descent) / ascent
        return [height * np.exp(descent * lead + descent / ascent), rest[0] - lead, descent, ascent]
    if kind == USUAL_PEAK:
        return [height, rest[0], *np.exp(rest[1:])]
    rates = list(np.exp(rest))
    return [height * np.exp(-rates[0] * RISE_AGE) if kind == RISE else height, *rates]


def usual_parameters(found: Found, scales: Floats) -> dict[str, Floats]:
    """By their usual names, in the rates' own units."""
    parameters: dict[str, Floats] = {}
    for component, theta in found.theta.items():
        level, *rest = _usual_values(found.terms[component].kind, theta)
        parameters |= dict(zip(COMPONENTS[component], [level * scales, *rest], strict=True))
    return parameters
