"""Random paths of a study's rates, and how wide its own history says that they should be.

The logarithm of a rate has a national part and a part of each zone's own. Each is a stationary AR(1) process, less its
value in the base year. Its mean square after h years is ``change**2 * (1 - p**h) / (1 - p)``, where p is `persistence`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from migcore.kernels.options import Flags, Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._config import Uncertainty
from migcore.study._ensemble._history import RateHistory

_PERSISTENCES = 1 - np.geomspace(1, 1e-3, 61)
_LONGEST_LAG = 15
_FEWEST_EVENTS = 20
_YEARS_FOR_TREND = 3


@dataclass(frozen=True)
class Process:
    """`change` is the root mean square of one year's change in the logarithm."""

    change: float
    persistence: float = 0.95

    def mean_square(self, years: Floats | Integers) -> Floats:
        return np.asarray(self.change**2 * (1 - self.persistence**years) / (1 - self.persistence))

    def path(self, rng: np.random.Generator, years: int, count: int) -> Floats:
        """(year, count), for each year after the base year."""
        p = self.persistence
        values = rng.standard_normal((years + 1, count))
        values[1:] *= np.sqrt(1 - p * p)
        # Each year is p times the last, plus its own shock. A pass doubles the years of shocks that each has summed.
        for lag in 2 ** np.arange(years.bit_length()):
            values[lag:] += p**lag * values[:-lag]
        return np.asarray((values[1:] - values[0]) * (self.change / np.sqrt(2 * (1 - p))))


Volatility = Mapping[str, tuple[Process, Process]]
"""The national and the zonal process of each rate."""

DEFAULTS: Volatility = {
    "fertility": (Process(0.025), Process(0.02, 0.8)),
    "mortality": (Process(0.025), Process(0.02, 0.8)),
    "intensity": (Process(0.04), Process(0.04, 0.8)),
    "immigration": (Process(0.12, 0.9), Process(0.1, 0.8)),
    "emigration": (Process(0.08, 0.9), Process(0.08, 0.8)),
    "attractiveness": (Process(0.0), Process(0.04, 0.8)),  # It is relative, so it has no national level.
}


def choose_volatility(
    histories: Mapping[str, RateHistory], people: Floats, given: Mapping[str, Uncertainty], assumptions: Assumptions
) -> Volatility:
    """From a scenario's section on uncertainty, else from the study's history, else by default.

    `people` are each zone's in the base year.
    """
    volatility = {}
    for name, history in histories.items():
        stated = given.get(name, Uncertainty())
        period = f"{history.years[0]}-{history.years[-1]}"
        national_changes, zonal_changes = _changes(history, people)
        national_default, zonal_default = DEFAULTS[name]
        national, national_source = _choose(national_default, stated.national, stated, national_changes, period)
        zonal, zonal_source = _choose(zonal_default, stated.zonal, stated, zonal_changes, period)
        volatility[name] = national, zonal

        clauses = [_describe(zonal, "in each zone", zonal_source)]
        if national_default.change:
            clauses.insert(0, _describe(national, "nationally", national_source))
        assumptions.add("volatility", name=name, spreads=" and by ".join(clauses))
    return volatility


def _choose(
    default: Process, change: float | None, stated: Uncertainty, changes: Floats, period: str
) -> tuple[Process, str]:
    """A process, and where it is from. `change` is the scenario's, if it has one."""
    if change is not None:
        process = replace(default, change=change)
        source = "as the scenario says"
    elif default.change and (fitted := _fit(changes, default)):
        process = fitted
        source = f"from {period}"
    else:
        process = default
        source = "by default"
    if stated.persistence is not None:
        process = replace(process, persistence=min(stated.persistence, _PERSISTENCES[-1]))
    return process, source


def _describe(process: Process, where: str, source: str) -> str:
    return f"{process.change:.1%} a year {where} (persistence {process.persistence:.2f}, {source})"


@dataclass(frozen=True, repr=False, eq=False)
class _Change:
    """In a rate's logarithm between two years: the nation's, and beyond that each zone's own, where it is `known`."""

    national: float
    zonal: Floats
    known: Flags


def _changes(history: RateHistory, people: Floats) -> tuple[Floats, Floats]:
    """The variogram of a rate's logarithm: the lag and the squared change between every two years.

    It is given for the whole area, and as a mean over zones of their changes beyond the area's. A zone's weight is the
    root of its size, so that the largest do not rule.

    With three years or more, the straight line from the first to the last is taken out as a trend. What is left of a
    random walk is then a Brownian bridge, whose change over the fraction f of the span has only 1 - f of the variance.
    So each square is divided by 1 - f, and lags over two thirds of the span are left out.
    """
    usable = (history.events >= _FEWEST_EVENTS) & (history.expected > 0)
    by_zone = np.log(np.where(usable, history.events, 1) / np.where(usable, history.expected, 1))
    pairs = [
        (int(first), int(last))
        for first, last in zip(*np.triu_indices(len(history.years), 1), strict=True)
        if history.years[last] - history.years[first] <= _LONGEST_LAG
    ]
    span = history.years[-1] - history.years[0]

    def change(first: int, last: int) -> _Change:
        known = usable[first] & usable[last] & (people > 0)
        if not known.any():
            return _Change(0.0, np.zeros(len(people)), known)
        before = history.events[first, known].sum() / history.expected[first, known].sum()
        after = history.events[last, known].sum() / history.expected[last, known].sum()
        shared = float(np.log(after / before))
        return _Change(shared, np.where(known, by_zone[last] - by_zone[first] - shared, 0.0), known)

    has_trend = len(history.years) >= _YEARS_FOR_TREND
    trend = change(0, len(history.years) - 1)
    national = []
    zonal = []
    for first, last in pairs:
        lag = history.years[last] - history.years[first]
        own = change(first, last)
        part = lag / span if has_trend else 0.0  # Of the whole trend. It takes that part of a random walk with it.
        if not own.known.any() or part > 2 / 3:
            continue
        national.append((lag, (own.national - part * trend.national) ** 2 / (1 - part)))
        if own.known.sum() > 1:
            squares = (own.zonal - part * trend.zonal)[own.known] ** 2 / (1 - part)
            zonal.append((lag, np.average(squares, weights=np.sqrt(people[own.known]))))
    return np.array(national if len(national) > 1 else []), np.array(zonal)


def _fit(changes: Floats, default: Process) -> Process | None:
    """Fit a process to a variogram, by maximum likelihood as if the changes were normal and independent.

    For a given persistence the best variance is the mean of the squares over their shapes, so only the persistence is
    searched for. That needs three different lags.
    """
    if not changes.size:
        return None
    if not changes[:, 1].any():
        return replace(default, change=0.0)
    lags, squares = changes.T
    candidates = _PERSISTENCES if len(set(lags)) > 2 else np.array([default.persistence])
    shapes = np.array([Process(1.0, p).mean_square(lags) for p in candidates])
    scales = (squares / shapes).mean(axis=1)
    best = np.argmin(np.log(scales) + np.log(shapes).mean(axis=1))
    return Process(float(np.sqrt(scales[best])), float(candidates[best]))


def draw_factors(volatility: Volatility, seed: int, draw: int, steps: int, width: int, zones: int) -> dict[str, Floats]:
    """One draw's factors (step, zone) on each rate. A step takes the mean of its years.

    Half of the zonal variance is taken from each logarithm, so that the zonal factors have a mean of 1, and the median
    draw of the whole area stays at the principal projection.
    """
    factors = {}
    years = np.arange(1, steps * width + 1)[:, None]
    for k, name in enumerate(DEFAULTS):
        if name in volatility:
            national, zonal = volatility[name]
            shared, own = (np.random.default_rng([seed, draw, k, part]) for part in range(2))
            logs = national.path(shared, len(years), 1) + zonal.path(own, len(years), zones)
            factors[name] = np.exp(logs - zonal.mean_square(years) / 2).reshape(steps, width, zones).mean(axis=1)
    return factors
