"""Where a study's flows lead by each of Gleave's models, and what that depends on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from migcore import markov
from migcore._arrays.checks import check_choice, finite_number, some
from migcore._arrays.types import Array
from migcore.errors import ConvergenceError, InfeasibleError, InputError
from migcore.flows import calibrate
from migcore.markov._comparison import MODELS
from migcore.study._assumptions import Assumptions, sentences
from migcore.study._config import RateSettings, Report
from migcore.study._tables import _geography
from migcore.study._tables._flow_study import FlowStudy, on_common_zones, read_flow_tables
from migcore.study._tables._observed import FlowKind, settle_kind

_DURATION_YEARS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Trends:
    """`horizons` maps years to steps. `others` has a comparison for each model, under a description of each."""

    interval: int
    horizons: Mapping[int, int]
    names: pd.Series
    models: markov.Comparison
    convergence: markov.Convergence
    others: Mapping[str, Mapping[str, markov.Comparison]]
    policy: markov.Comparison | None
    assumptions: tuple[str, ...]


class _Period(NamedTuple):
    """Its population, and its migrants in one step."""

    people: pd.Series
    flows: Array


class _Decay(NamedTuple):
    cost: xr.DataArray | None = None
    beta: float | None = None


def trends(
    folder: Path,
    *,
    years: Sequence[int],
    base_year: int | None,
    kind: Literal["moves", "transitions"] | None,
    interval: int | None,
    models: Sequence[str],
    alpha: float,
    other_year: int | None,
    group_by: str | None,
    policy: Mapping[str, float],
    policy_from: int | None,
    exclude: Sequence[str],
    progress: Report,
) -> Trends:
    for name in models:
        check_choice("A name in --models", name, tuple(MODELS))
    if len(set(models)) < 2:
        raise InputError(f"--models must name two or more of {some(MODELS)}.")
    progress("Reading tables", 0, 1)
    tables = read_flow_tables(folder)
    periods = [base_year] if base_year is not None else list(tables.years[-1:])
    if other_year is not None:
        periods.append(other_year)
    study = on_common_zones(tables, periods, exclude)
    assumptions = Assumptions(study.assumptions)
    if periods:
        assumptions.add("chain_flows", period=periods[0])
    counted = settle_kind(tables.in_year("flows", study.year), RateSettings(kind, interval), assumptions)
    step = counted.interval if counted.name == "transitions" else 1
    horizons = {horizon: _steps("--years", horizon, step) for horizon in sorted(years)}
    if "kinematic" in models:
        study = _without_sinks(study, periods, assumptions)
    people, flows = _read_period(study, periods[0] if periods else None, counted, assumptions)
    other = _read_period(study, periods[1], counted, assumptions) if len(periods) > 1 else None

    names = _geography.zone_details(study.folder, study)["name"]

    progress("Projecting", 0, 1)
    steps = max(horizons.values())
    functions = {name: MODELS[name] for name in models}
    alpha_per_step = finite_number("--alpha", alpha) * step
    inertia = partial(markov.inertia, alpha=alpha_per_step, durations=math.ceil(_DURATION_YEARS / step))
    if "inertia" in models or policy:
        assumptions.add("inertia", alpha=alpha, duration_years=_DURATION_YEARS)
        decay = _decay(study, flows, assumptions)
        with_decay = partial(inertia, cost=decay.cost, beta=decay.beta)
    fine = functions | ({"inertia": with_decay} if "inertia" in models else {})

    others = {}
    if other:
        others[f"Rates of {periods[0]} or {periods[1]}"] = markov.compare_periods(
            people, flows, *other, steps, models=fine
        )
    if group_by:
        groups = _geography.zone_groups(study.folder, study, group_by)
        assumptions.add("strengths_between_zonings")
        coarse = functions | ({"inertia": inertia} if "inertia" in models else {})
        others[f"Zones or each {group_by}"] = markov.compare_zonings(people, flows, groups, steps, models=coarse)
    experiment = None
    if policy:
        start = 0
        if policy_from is not None:
            start = _steps("--policy-from less the base year", policy_from - study.year, step, least=0)
        changed = with_decay(people, flows, steps, policy={start: policy})
        experiment = markov.compare({"without": with_decay(people, flows, steps), "with": changed})
    elif policy_from is not None:
        raise InputError("--policy-from needs a --policy ZONE=FACTOR.")

    progress("Finding how fast the chain converges", 0, 1)
    return Trends(
        interval=step,
        horizons=horizons,
        names=names,
        models=markov.compare_models(people, flows, steps, models=fine),
        convergence=markov.convergence(markov.transition_matrix(flows, people), population=people),
        others=others,
        policy=experiment,
        assumptions=sentences(assumptions),
    )


def _steps(what: str, years: int, step: int, least: int = 1) -> int:
    if years % step or not least <= years <= 10_000:
        raise InputError(f"{what} is {years}.", f"It must be from {least} to 10,000, in whole steps of {step} year(s).")
    return years // step


def _without_sinks(study: FlowStudy, periods: Sequence[int], assumptions: Assumptions) -> FlowStudy:
    """The kinematic model has no equilibrium with a zone that people enter and nobody leaves."""
    each_year = [[period] for period in periods] if periods else [[]]
    matrices = [study.flows(years).to_numpy() != 0 for years in each_year]
    keep = np.ones(len(study.zones), bool)
    while True:  # Leaving one out can make another.
        sinks = keep & np.any([(keep @ links) & ~(links @ keep) for links in matrices], axis=0)
        if not sinks.any():
            break
        keep &= ~sinks
    if keep.sum() < 2:
        raise InputError("The kinematic model needs flows that come back round.", "Leave it out, with --models.")
    if not keep.all():
        assumptions.add("zones_nobody_leaves", zones=study.listing(~keep))
    return replace(study, zones=study.zones[keep])


def _read_period(study: FlowStudy, year: int | None, kind: FlowKind, assumptions: Assumptions) -> _Period:
    years = [] if year is None else [year]
    study.between_zones(years).numbers("flow")
    flows = study.flows(years)
    known = study.populations(assumptions)
    if known is None:
        raise InputError(f"{study.folder.path} has no populations.", "Add population.csv, or that column to zones.csv.")
    wanted = study.year if year is None else year - (kind.interval if kind.name == "transitions" else 0)
    people = known.iloc[known.index.get_indexer([wanted], method="nearest")[0]]
    if people.name:
        which = f"Flows of {year}" if year else "Flows"
        assumptions.add("chain_exposure", which=which, source=people.name)
    if (empty := (people == 0).to_numpy()).any():
        raise InputError(f"Nobody lives in {study.listing(empty)}, so rates are undefined.", "Use --exclude.")
    if kind.name == "moves":
        assumptions.add("moves_to_migrants")
        residents = people.to_numpy()[:, None]
        flows = markov.intervals.from_rates(flows / residents / kind.interval) * residents
    return _Period(people, flows)


def _decay(study: FlowStudy, flows: Array, assumptions: Assumptions) -> _Decay:
    """The inertia model's distance decay, if one can be calibrated."""
    costs = study.costs(assumptions)
    try:
        if costs:
            cost = study.labelled(costs.matrix)
            beta = calibrate(flows, cost).beta
            assumptions.add("inertia_decay", beta=beta, cost=costs.description)
            return _Decay(cost, float(beta))
    except (InfeasibleError, ConvergenceError) as reason:
        assumptions.add("decay_failed", reason=str(reason))
    assumptions.add("observed_strengths")
    return _Decay()
