"""How well one step from the base year gives back the counts that its rates were made from."""

from dataclasses import asdict, dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.rates import Multipliers
from migcore.errors import collect_warnings
from migcore.kernels.options import Floats
from migcore.study._rates._ages import age_scale, half_edges, in_halves, overlap
from migcore.study._rates._rates import Rates
from migcore.study._scenario._constraints import Constraints
from migcore.study._scenario._plan import Plan
from migcore.study._tables._counts import Counts
from migcore.study._tables._study import Study

_NAMED = 3


@dataclass(frozen=True)
class _Comparison:
    """A row of the table. The gaps are percentages of what was `counted`. A table with no ages has NaN."""

    events: str
    table: str
    period: str
    counted: float
    reproduced: float
    gap: float
    zone_gap: float
    age_gap: float
    furthest_zones: str
    furthest_ages: str


def self_check(study: Study, rates: Rates, forecast: Plan | None = None) -> pd.DataFrame | None:
    """A row for each kind of count, or None if the study has no counts. No scenario is applied.

    The step is that of the tables' own `rates`, unless it is the first of a `forecast`.
    """
    base = study.base.without_subgroups()
    special = base.population - rates.at_risk
    constraints = Constraints(base, special={base.year: special} if special.any() else None)
    with collect_warnings():  # The run itself gives them.
        step = (forecast or Plan(rates, Multipliers(), constraints, 1)).in_memory()
    people = in_halves(np.maximum(step.population.mean(axis=0) - special, 0))

    def placed(component: str, expected: Floats) -> Floats:
        """A year's part of the step's own total, at the ages and in the zones where its rates put it."""
        axes = (0, 1) if forecast else (0, 1, 2)  # A forecast's zones depart from the tables' rates.
        yearly = step.component(component).sum(axis=axes) / base.age_width
        return expected * safe_divide(yearly, expected.sum(axis=axes))

    rows = []
    if study.births:
        births = placed("births", people[:1] * np.repeat(rates.fertility.rates, 2, axis=0))
        rows.append(_compare("births", study.births, births, study))
    if study.deaths:
        rows.append(_compare("deaths", study.deaths, placed("deaths", people * rates.mortality.by_half), study))
    if abroad := study.international:
        immigrants = placed("immigrants", rates.international.immigrants)
        emigrants = placed("emigrants", people * rates.international.emigration)
        rows.append(_compare("immigrants", abroad.arrivals, immigrants, study))
        rows.append(_compare("emigrants", abroad.departures, emigrants, study))
    if rates.internal and not forecast:
        rows += _compare_internal(study, rates, people, np.ones(2))
    elif rates.internal and step.component("internal_out").any():
        of_tables = rates.step.leavers, rates.step.arrivals
        of_forecast = step.component("internal_out"), step.component("internal_in")
        rows += _compare_internal(
            study, rates, people, safe_divide(np.sum(of_forecast, axis=(1, 2)), np.sum(of_tables, axis=(1, 2)))
        )
    return pd.DataFrame([asdict(row) for row in rows]) if rows else None


def _compare_internal(study: Study, rates: Rates, people: Floats, levels: Floats) -> list[_Comparison]:
    """`levels` are factors on the rates' own moves out and in, which may differ by zone."""
    assert rates.internal
    moves = rates.internal.moves
    tables = []
    if study.flows:
        tables.append((study.flows.leavers, study.flows.arrivals, study.flows.kind))
    if margins := study.migrants_by_age:
        tables.append((margins.departures, margins.arrivals, rates.internal.table.kind))

    yearly_out = moves.leaving * people
    yearly_in = moves.arrivals(people)
    rows = []
    for leavers, arrivals, kind in tables:
        if kind.name == "moves":
            out = yearly_out * kind.interval
            into = yearly_in * kind.interval
            names = ("moves out", "moves in")
            lag = leavers.lag
            youngest = 0.0
        else:
            out, into = _transitions(rates, kind.interval)
            names = ("migrants out", "migrants in")
            lag = kind.interval / 2
            youngest = max(kind.interval, 0 if leavers.ages is None else leavers.ages[0]) - lag
        rows.append(_compare(names[0], leavers, out * levels[0], study, lag, youngest))
        rows.append(_compare(names[1], arrivals, into * levels[1], study, lag, youngest))
    return rows


def _transitions(rates: Rates, interval: int) -> tuple[Floats, Floats]:
    """(sex, half, zone): the step's leavers and arrivals, compounded to the census's interval."""
    step, base = rates.step, rates.base
    leave = np.minimum(safe_divide(step.leavers, step.remaining), 1)
    leavers = step.remaining * (1 - (1 - leave) ** (interval / base.age_width))
    arrivals = step.arrivals * safe_divide(leavers.sum(axis=2, keepdims=True), step.leavers.sum(axis=2, keepdims=True))
    cohort = age_scale(base.ages, base.age_width / 2).class_of_half
    halves = np.bincount(cohort)[cohort, None]
    return leavers[:, cohort] / halves, arrivals[:, cohort] / halves


def _compare(
    events: str, counts: Counts, by_half: Floats, study: Study, lag: float | None = None, youngest: float = 0.0
) -> _Comparison:
    """`youngest` is the first age at the event that the table could have counted."""
    base = study.base
    lag = counts.lag if lag is None else lag
    firsts = np.zeros(1, int) if counts.ages is None else counts.ages
    # Bands that share one of the population's groups are compared together.
    edges = firsts - lag
    apart = np.abs(edges[:, None] - age_scale(base.ages, lag).edges).min(axis=1)
    kept = np.flatnonzero(((apart <= 0.5) & (edges <= base.ages[-1]) & (edges > youngest)) | (firsts == firsts[0]))
    counted = np.add.reduceat(counts.values.sum(axis=0), kept)
    reproduced = overlap([youngest, *edges[kept[1:]]], half_edges(base.ages)) @ by_half.sum(axis=0)

    total = counted.sum()
    by_zone = counted.sum(axis=0), reproduced.sum(axis=0)
    by_age = counted.sum(axis=1), reproduced.sum(axis=1)
    has_ages = len(kept) > 1
    return _Comparison(
        events=events,
        table=counts.table,
        period=counts.period,
        counted=float(total),
        reproduced=float(reproduced.sum()),
        gap=float(100 * safe_divide(reproduced.sum() - total, total)),
        zone_gap=float(100 * safe_divide(np.abs(by_zone[1] - by_zone[0]).sum(), total)),
        age_gap=float(100 * safe_divide(np.abs(by_age[1] - by_age[0]).sum(), total)) if has_ages else np.nan,
        furthest_zones=_furthest(list(study.details["name"]), *by_zone),
        furthest_ages=_furthest(_band_names(firsts[kept].tolist()), *by_age) if has_ages else "",
    )


def _band_names(firsts: list[int]) -> list[str]:
    names = [str(first) if end - first == 1 else f"{first}-{end - 1}" for first, end in pairwise(firsts)]
    return [*names, f"{firsts[-1]}+"]


def _furthest(names: list[str], counted: Floats, reproduced: Floats) -> str:
    """Gaps are ranked against the chance in a count, so that a handful of events in a tiny place does not lead."""
    gaps = reproduced - counted
    order = np.argsort(-np.abs(gaps) / np.sqrt(counted + reproduced + 1), kind="stable")[:_NAMED]
    noticeable = [index for index in order if abs(gaps[index]) >= max(5e-4 * counted[index], 0.05)]

    def size(index: int) -> str:
        return f"{gaps[index] / counted[index]:+.1%}" if counted[index] else f"{reproduced[index]:,.1f} for none"

    return ", ".join(f"{names[index]} ({size(index)})" for index in noticeable)
