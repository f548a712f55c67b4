"""Projecting and forecasting from a past year with only what was known then, and scoring that against what happened."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr

from migcore._system.streams import MEMORY
from migcore.cohorts._single_years import AgeBands
from migcore.errors import InputError, collect_warnings
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import RateSettings, Report, Scenario
from migcore.study._ensemble._ensemble import Ensemble, MemberSet
from migcore.study._ensemble._members import draws_of_run
from migcore.study._forecast._members import draws_of_forecast
from migcore.study._forecast._past import past_steps
from migcore.study._forecast._plan import prepare_forecasts
from migcore.study._forecast._rivals import FORECAST, errors, rivals
from migcore.study._stages import prepare
from migcore.study._tables._population import Base
from migcore.study._tables._study import OpenStudy, open_study, truncated_to_base_year

PROJECTION = "Multiregional"
SIZES = 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000
SIZE_NAMES = "<300", "300-1k", "1-3k", "3-10k", "10-30k", "30-100k", "100-300k", "300k-1m", "1m+"
_LEVELS = "Total", "Zones", "Bands", "Zones by band"
_INTERVALS = 50, 80, 90, 95
_FORECAST_DRAWS = 500


@dataclass(frozen=True, repr=False, eq=False)
class PopulationScores:
    """As in a `Backtest`, whose `population` is the `league`."""

    league: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_size: pd.DataFrame | None = None
    intervals: pd.DataFrame | None = None
    coverage: pd.DataFrame | None = None
    failures: dict[str, str] = field(default_factory=dict)
    zones: tuple[str, ...] = ()
    assumptions: tuple[Assumption, ...] = ()


@dataclass(frozen=True, repr=False, eq=False)
class _Entry:
    """Some methods' `populations` in the target year, and the first one's `quantiles` there, if it has any."""

    populations: dict[str, Floats]
    quantiles: xr.Dataset | None
    assumptions: Assumptions


def rank_populations(
    folder: Path, base_year: int, target_year: int, settings: RateSettings, ensemble: Ensemble | None, report: Report
) -> PopulationScores:
    """Of the study's scenario only the `settings` for rates are used, as its paths may have had hindsight."""
    scenario = Scenario(folder, rates=settings)
    opened = open_study(folder, base_year, scenario, populations_suffice=True)
    base = opened.base
    actual = base.populations.get(target_year)
    if actual is None or target_year in base.regrouped or not actual.any():
        raise InputError(f"population lacks {target_year}, for the zones and ages that it has in {base_year}.")
    steps, spare = divmod(target_year - base_year, base.age_width)
    if spare:
        raise InputError(f"{base_year} to {target_year} is not a whole number of steps of {base.age_width} years.")

    entries = {}
    failures = {}
    methods = {FORECAST: _forecast}
    if all(name in opened.folder.tables and "age" in opened.folder.tables[name] for name in ("births", "deaths")):
        methods = {"Population": _projection, **methods}
    for name, method in methods.items():
        try:
            with collect_warnings() as caught:
                entries[name] = method(opened, scenario, steps, ensemble, report)
            entries[name].assumptions.extend(Assumption("warning", {"message": each}) for each in caught)
        except InputError as fault:
            failures[name] = str(fault)
    if not entries:
        raise InputError(" ".join(failures.values()))

    assumptions = Assumptions(note for entry in entries.values() for note in entry.assumptions)
    populations = {name: people for entry in entries.values() for name, people in entry.populations.items()}
    populations |= _naive(base, target_year, assumptions)
    league = pd.DataFrame.from_dict({name: errors(each, actual) for name, each in populations.items()}, orient="index")
    league = league.rename_axis("method").sort_values("cell_error", kind="stable")
    quantiles = {
        next(iter(each.populations)): each.quantiles for each in entries.values() if each.quantiles is not None
    }
    return PopulationScores(
        league=league,
        by_size=_by_size(populations, actual, base).loc[league.index],
        intervals=_intervals(quantiles, actual, base) if quantiles else None,
        coverage=_coverage(quantiles[PROJECTION], actual, base) if PROJECTION in quantiles else None,
        failures=failures,
        zones=tuple(base.zones),
        assumptions=tuple(assumptions),
    )


def _projection(opened: OpenStudy, scenario: Scenario, steps: int, ensemble: Ensemble | None, report: Report) -> _Entry:
    known = truncated_to_base_year(opened)
    prepared = prepare(known, scenario, steps, MEMORY, report)
    assumptions = Assumptions(prepared.assumptions)
    populations = {PROJECTION: prepared.plan.in_memory().population[-1]}
    if prepared.rates.internal:
        without_moves = replace(prepared.plan, rates=replace(prepared.rates, internal=None))
        populations["No internal migration"] = without_moves.in_memory().population[-1]
    if ensemble is None:
        return _Entry(populations, None, assumptions)
    ensemble.declare(0, assumptions)
    members = draws_of_run(known, prepared, ensemble, assumptions)
    return _Entry(populations, _last_quantiles(ensemble, members, report), assumptions)


def _forecast(opened: OpenStudy, scenario: Scenario, steps: int, ensemble: Ensemble | None, report: Report) -> _Entry:
    """Its draws cost next to nothing, so it always has intervals."""
    known = truncated_to_base_year(opened, populations_suffice=True)
    base = known.base
    (made,) = prepare_forecasts(known, scenario, steps, report)
    assumptions = Assumptions(note for note in made.prepared.assumptions if note not in known.assumptions)
    ensemble = ensemble or Ensemble(_FORECAST_DRAWS, 0, None, None)
    ensemble.declare(0, assumptions)
    quantiles = _last_quantiles(ensemble, draws_of_forecast(made, ensemble, assumptions), report)
    *_, others = rivals(past_steps(base.populations, base.age_width), base.population, base.ages, steps)
    labelled = Assumptions([*known.assumptions, *(note.about(FORECAST) for note in assumptions)])
    return _Entry({FORECAST: made.prepared.plan.in_memory().population[-1], **others}, quantiles, labelled)


def _naive(base: Base, target_year: int, assumptions: Assumptions) -> dict[str, Floats]:
    populations = {"No change": base.population}
    horizon = target_year - base.year
    earlier = [year for year in base.populations if year < base.year]
    if earlier:
        start = min(earlier, key=lambda year: abs(base.year - horizon - year))
        assumptions.add("linear_trend", start=start, year=base.year)
        slopes = (base.population - base.populations[start]) / (base.year - start)
        populations["Linear trend"] = np.maximum(base.population + slopes * horizon, 0)
    return populations


def _last_quantiles(ensemble: Ensemble, members: MemberSet, report: Report) -> xr.Dataset:
    with TemporaryDirectory(prefix="migcore-") as folder:
        return ensemble.quantiles(members, Path(folder), report).isel(year=-1)


def _by_size(populations: dict[str, Floats], actual: Floats, base: Base) -> pd.DataFrame:
    """The median absolute percentage error of zones, by their people in the base year."""
    totals = actual.sum(axis=(0, 1))
    peopled = totals > 0
    gaps = {
        name: 100 * np.abs(each.sum(axis=(0, 1))[peopled] / totals[peopled] - 1) for name, each in populations.items()
    }
    size = np.searchsorted(SIZES, base.population.sum(axis=(0, 1))[peopled], "right")
    table = pd.DataFrame(gaps).groupby(size).median().T
    return table.rename(columns=dict(enumerate(SIZE_NAMES))).rename_axis(index="method", columns="people")


def _truths(quantiles: xr.Dataset, actual: Floats, base: Base) -> dict[str, tuple[Floats, xr.DataArray]]:
    """At each level of detail: what happened, and the quantiles of it."""
    people = AgeBands.of(quantiles.band.values.tolist(), base.ages).of_both_sexes(actual)
    truths = people.sum(), people.sum(axis=0), people.sum(axis=1), people
    return dict(zip(_LEVELS, zip(truths, quantiles.values(), strict=True), strict=True))


def _ends(quantiles: xr.DataArray, percent: int) -> Floats:
    return quantiles.sel(quantile=[0.5 - percent / 200, 0.5 + percent / 200], method="nearest").to_numpy()


def _intervals(by_method: dict[str, xr.Dataset], actual: Floats, base: Base) -> pd.DataFrame:
    rows = {}
    for method, quantiles in by_method.items():
        for level, (truth, figures) in _truths(quantiles, actual, base).items():
            ends = [_ends(figures, percent) for percent in _INTERVALS]
            rows[method, level] = [100 * np.mean((low <= truth) & (truth <= high)) for low, high in ends]
    index = pd.MultiIndex.from_tuples(rows, names=["method", "level"])
    return pd.DataFrame(list(rows.values()), index, pd.Index(_INTERVALS, name="interval"))


def _coverage(quantiles: xr.Dataset, actual: Floats, base: Base) -> pd.DataFrame:
    rows = {}
    for level, (truth, figures) in _truths(quantiles, actual, base).items():
        low, high = _ends(figures, 80)
        rows[level] = {
            "inside": np.sum((low <= truth) & (truth <= high)),
            "below": np.sum(truth < low),
            "above": np.sum(truth > high),
            "width": 100 * (high - low).sum() / actual.sum(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("level")
