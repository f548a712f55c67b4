"""Projecting a plan into a result file, with the record of how it was made."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import safe_divide, whole_number
from migcore._arrays.exports import Exportable, Figures
from migcore._system.files import file_digest
from migcore._system.hdf5 import add_array, add_record, add_scale, new_file
from migcore.cohorts._engine.classes import COHORT, by_subgroup, of_everybody
from migcore.cohorts._engine.sinks import InFile
from migcore.errors import InputError, collect_warnings, option, warn
from migcore.flows import Calibrated
from migcore.io._zone_groups import members_of
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions, by_importance, doubts, sentences
from migcore.study._config import Report
from migcore.study._ensemble._batches import checkpoint_folder
from migcore.study._ensemble._ensemble import Ensemble, MemberSet, member_rows
from migcore.study._plausibility import question_result
from migcore.study._rates._given import GivenRates
from migcore.study._rates._migration._destinations import Decay
from migcore.study._scenario._plan import Plan
from migcore.study._scenario._subgroups import pooled
from migcore.study._stages import Prepared


@dataclass(frozen=True, repr=False, eq=False)
class Run(Exportable):
    """The headlines of a run or a forecast. The whole result is in the file at `path`.

    Attributes
    ----------
    path : Path
        The result file.
    totals : xarray.Dataset
        By zone: `name`, `equilibrium`, `population` by year, and each component by step. With subgroups it has
        `population_by_subgroup` too.
    decay : Calibrated
        The calibration of distance decay, or None if there was none.
    cost : str
        What the calibration took for distance.
    assumptions : tuple
        Each choice that the run made, as a sentence. Those that matter most come first.
    main_assumptions : tuple
        The first of those: what a planner needs to know, as against the details of the method.
    variants : dict
        A `Run` for each of the scenario's variants, by name.
    quantiles : xarray.Dataset or None
        An ensemble's quantiles by year: in total, by zone, by age band and by both; by any subgroup, alone and
        in each zone; and by any group of zones, alone and by age band.
    self_check : pandas.DataFrame or None
        How one step gives back each table's counts, as in `Findings`. It is None with no tables of events.
    chosen : dict
        A forecast's `turnover`, `damping` and `memory`, and whether its turnover is shaped `by_flows`.
    scores : pandas.DataFrame or None
        A forecast's mean errors in the study's own past, beside its rivals', as in a `Backtest`. It is None if the
        history is too short.
    warnings : tuple
        Sentences on what is doubtful in the inputs or the result. Each was also given as a `MigcoreWarning`.
    """

    path: Path
    totals: "xr.Dataset"
    decay: Calibrated | None
    cost: str | None
    assumptions: tuple[str, ...]
    variants: Mapping[str, "Run"] = field(default_factory=dict)
    quantiles: "xr.Dataset | None" = None
    self_check: "pd.DataFrame | None" = None
    chosen: Mapping[str, float] | None = None
    scores: "pd.DataFrame | None" = None
    warnings: tuple[str, ...] = ()
    main_assumptions: tuple[str, ...] = ()

    def _figures(self) -> Figures:
        arrays = {"population": self.totals.population, **self.totals, **(self.quantiles or {})}
        tables = {name: getattr(self, name) for name in ("self_check", "scores") if getattr(self, name) is not None}
        figures: Figures = {str(name): (list(map(str, array.dims)), array) for name, array in arrays.items()}
        figures |= {name: ((f"{name}_row",), dict(table.items())) for name, table in tables.items()}
        for name, each in super()._figures().items():
            if name not in ("totals", "quantiles", *tables):
                figures[name] = each
        return figures

    def _all_warnings(self) -> list[str]:
        """Its own, and then any others that a variant has."""
        others = [(name, line) for name, each in self.variants.items() for line in each.warnings]
        return [*self.warnings, *(f"{name}: {line}" for name, line in others if line not in self.warnings)]

    def __repr__(self) -> str:
        years = self.totals.year.values
        people = self.totals.population.sum("zone").values
        return f"Run({people[0]:,.0f} people in {years[0]} to {people[-1]:,.0f} in {years[-1]}, in {self.path})"


@dataclass(frozen=True, repr=False, eq=False)
class Record:
    """A prepared scenario, and what is stored beside its projection. The last four are as in a `Run`.

    `draws` makes its random draws, and adds to the assumptions that it is given.
    """

    prepared: Prepared
    equilibrium: Floats
    settings: Mapping[str, object]
    assumptions: Assumptions
    draws: Callable[[Ensemble, Assumptions], MemberSet]
    decay: Decay | None = None
    self_check: pd.DataFrame | None = None
    chosen: Mapping[str, float] | None = None
    scores: pd.DataFrame | None = None


@dataclass(frozen=True)
class Output:
    """The file's name, and whether it has the `detail`."""

    path: Path
    detail: bool = False


def check_request(base_year: object, out: str | os.PathLike[str]) -> int | None:
    """The base year, as a whole number."""
    if Path(out).name.lower().endswith((".csv", ".csv.gz", ".toml")):
        raise InputError(f"out is {out}, but the result is HDF5 and could replace a table.", "End the name in .h5.")
    return None if base_year is None else whole_number("base_year", base_year, least=0)


def store_result(
    make_records: Callable[[], Sequence[Record]],
    names: Sequence[str],
    out: Output,
    ensemble: Ensemble | None,
    report: Report,
) -> Run:
    """Write the principal scenario, the variants that have these `names`, and any quantiles.

    The records are made only once the file has been claimed, so that nobody waits for a result that cannot be written.
    """
    with checkpoint_folder(out.path) if ensemble else nullcontext(Path()) as checkpoints, new_file(out.path) as file:
        report("Reading tables", 0, 1)
        records = make_records()
        if ensemble:
            outcome = _store_with_quantiles(records, names, file, out, ensemble, checkpoints, report)
        else:
            if records[0].prepared.scenario.uncertainty:
                records[0].assumptions.add("no_draws", option=option("draws"))
            outcome = _store_projections(records, names, file, out, report)
    for message in outcome._all_warnings():  # Only now, so that the file is kept even if warnings are errors.
        warn(message)
    return outcome


def _store_with_quantiles(
    records: Sequence[Record],
    names: Sequence[str],
    file: h5py.File,
    out: Output,
    ensemble: Ensemble,
    checkpoints: Path,
    report: Report,
) -> Run:
    principal = records[0]
    plan = principal.prepared.plan
    bands = ensemble.age_bands(plan.base.ages)
    ensemble.declare(len(names), principal.assumptions)
    if ensemble.groups is not None:
        labels, is_member = members_of(ensemble.groups, plan.base.zones, "group")
        add_scale(file, "group", labels)
    if bands.cuts:
        principal.assumptions.add("bands_cut", note=bands.note)
    draws = None if ensemble.draws == "variants" else principal.draws(ensemble, principal.assumptions)
    outcome = _store_projections(records, names, file, out, report)
    if draws:
        quantiles = ensemble.quantiles(draws, checkpoints, report)
    else:
        groups = file, *file["variants"].values()

        def members_in(year: int) -> Floats:
            return member_rows(np.stack([_by_class(group, year) for group in groups]), bands, plan.base)

        quantiles = ensemble.summary(members_in, plan.years, plan.base)
    add_record(file, "settings", {"draws": ensemble.draws, "seed": ensemble.seed})
    if ensemble.groups is not None:
        add_array(file, "zone_group", ["zone"], labels[is_member.argmax(axis=1)])
    for axis in ("quantile", "band"):
        add_scale(file, axis, quantiles[axis].values)
    for name, array in quantiles.items():
        add_array(file, str(name), [str(axis) for axis in array.dims], array.values)
    return replace(outcome, quantiles=quantiles)


def _by_class(group: h5py.Group, year: int) -> Floats:
    """(class, age, zone): the stored people of the year at this position."""
    people = group.get("population_by_subgroup", group["population"])
    return np.asarray(people[year].reshape(-1, *people.shape[-2:]))


def _store_projections(
    records: Sequence[Record], names: Sequence[str], file: h5py.File, out: Output, report: Report
) -> Run:
    outcome = _project_and_store(records[0], file, out, "Projecting", report)
    variants: dict[str, Run] = {}
    for name, record in zip(names, records[1:], strict=True):
        parent = file["variants"] if variants else file.create_group("variants", track_order=True)
        stage = f"Projecting the variant {name}"
        try:
            variants[name] = _project_and_store(record, parent.create_group(name), out, stage, report)
        except InputError as fault:
            raise fault._within(f"In the variant {name}") from None
    return replace(outcome, variants=variants)


def _project_and_store(record: Record, group: h5py.Group, out: Output, stage: str, report: Report) -> Run:
    study = record.prepared.study
    plan = record.prepared.plan
    decay = record.decay
    report(stage, 0, plan.steps)
    with collect_warnings() as caught:
        _project(record.prepared, group, out.detail, lambda done, total: report(stage, done, total))
    years = plan.years
    assumptions = Assumptions(record.assumptions)
    if "forecast" not in record.settings and (of_tables := _years_of_rates(study.table_years)):
        assumptions.add("years_of_rates", tables=of_tables)
    if plan.every_year:
        assumptions.add("every_year", width=plan.base.age_width)
    if plan.households:
        heads = np.array([plan.households.heads(_by_class(group, k), year) for k, year in enumerate(years)])
        add_array(group, "households", ("year", "zone"), heads.sum(axis=1))
        if plan.subgroups:
            add_array(group, "households_by_subgroup", ("year", "subgroup", "zone"), heads)
    if plan.constraints.special:
        _store_special(plan, group)

    names = [name for name in (*COMPONENTS, "outside_in", "outside_out") if name in group]
    by_step = {name: (("step", "zone"), group[name][...].sum(axis=1)) for name in names}
    by_year = {"households": (("year", "zone"), group["households"][...])} if plan.households else {}
    totals = xr.Dataset(by_step | by_year, {"step": group["step"][...], "zone": plan.base.zones.to_numpy()}).assign(
        name=("zone", study.details["name"].to_numpy()),
        equilibrium=("zone", record.equilibrium),
        population=(("year", "zone"), [year.sum(axis=(0, 1)) for year in group["population"]]),
    )
    if plan.subgroups:
        of_each = [year.sum(axis=(1, 2)) for year in group["population_by_subgroup"]]
        totals = totals.assign_coords(subgroup=list(plan.base.subgroups))
        totals["population_by_subgroup"] = ("year", "subgroup", "zone"), np.array(of_each)

    def special_in(year: int) -> Floats:
        people = plan.constraints.special_in(year)
        return of_everybody(people, plan.base.subgroup_count) if plan.constraints.special else people

    assumptions += question_result(group["population"], years, plan.base, study.details["name"].to_numpy(), special_in)
    names_of_zones = dict(zip(plan.base.zones, study.details["name"], strict=True))
    main, others = by_importance([each.with_names(names_of_zones) for each in assumptions])
    outcome = Run(
        path=out.path,
        totals=totals.assign_coords(year=years),
        decay=decay.model if decay else None,
        cost=decay.costs.description if decay else None,
        assumptions=sentences([*main, *others], caught),
        main_assumptions=sentences(main),
        warnings=doubts(assumptions),
        self_check=record.self_check,
        chosen=record.chosen,
        scores=record.scores,
    )
    _store_zones(group, record, outcome)
    _store_record(group, record, outcome)
    return outcome


def _years_of_rates(table_years: Mapping[str, object]) -> str:
    """Such as "births, deaths for 2019 and flows for 2018"."""
    tables: dict[object, list[str]] = {}
    for name, year in table_years.items():
        if name not in ("population", "zones", "costs", "headship") and year is not None:
            tables.setdefault(year, []).append(name)
    return "; ".join(f"{', '.join(names)} for {year}" for year, names in tables.items())


def _project(prepared: Prepared, group: h5py.Group, detail: bool, progress: Callable[[int, int], object]) -> None:
    plan = prepared.plan
    base = plan.base
    rates = plan.rates
    # A forecast's leavers go through one pool, so its flows between zones take the pattern of those observed.
    pattern = prepared.study.flows.matrix if prepared.study.flows and isinstance(rates, GivenRates) else None
    years = plan.years
    scales: dict[str, ArrayLike] = {"year": years, "step": np.arange(len(years) - 1)}
    scales |= {"sex": base.sexes, "age": base.ages, "zone": base.zones}
    scales |= {"subgroup": list(base.subgroups)} if base.subgroups else {}
    streams = ["outside"] if rates.outside else []
    plan.project(InFile(group, scales, base.by_class, detail, streams, pattern), progress)
    width = float(base.age_width)
    settings = {"steps": plan.steps, "age_width": width, "sex_ratio": rates.fertility.sex_ratio, "base_year": base.year}
    add_record(group, "settings", {**settings, "open_age": rates.settings.open_age, "migrant_timing": "end"})
    if plan.every_year:
        add_record(group, "settings", {"annual": True})
    if detail:
        _store_rates(plan, group, "fertility", "fertility_rates", ("age", "zone"))
        _store_rates(plan, group, "mortality", "death_rates", COHORT)


def _store_special(plan: Plan, group: h5py.Group) -> None:
    everybody = add_array(group, "special_population", ("year", *COHORT))
    of_each = (
        add_array(group, "special_population_by_subgroup", ("year", "subgroup", *COHORT)) if plan.subgroups else None
    )
    for position, year in enumerate(plan.years.tolist()):
        people = by_subgroup(plan.constraints.special_in(year), plan.base.subgroup_count)
        everybody[position] = people.sum(axis=0)
        if of_each is not None:
            of_each[position] = people


def _store_rates(plan: Plan, group: h5py.Group, name: str, stored_as: str, axes: Sequence[str]) -> None:
    """With subgroups, everybody's are their mean over the step's people. A forecast's keep to its own level."""
    dataset = add_array(group, stored_as, ("step", *axes))
    of_everybody = (rates for _, rates in plan.rates_by_period(name, plan.years))
    if not plan.parts:
        for step, rates in enumerate(of_everybody):
            dataset[step] = rates.reshape(dataset.shape[1:])
        return
    of_each = add_array(group, f"{stored_as}_by_subgroup", ("step", "subgroup", *axes))
    by_step = zip(*(part.rates_by_period(name, plan.years) for part in plan.parts), strict=True)
    is_forecasts_own = isinstance(plan.rates, GivenRates) and not any(name in part.stated for part in plan.parts)
    for step, (rates, periods) in enumerate(zip(of_everybody, by_step, strict=True)):
        by_part = np.array([own for _, own in periods])
        together = pooled(name, list(by_part), _by_class(group, step) + _by_class(group, step + 1))
        if is_forecasts_own:
            by_part *= safe_divide(rates, together, 1.0)
            together = rates
        of_each[step] = by_part.reshape(of_each.shape[1:])
        dataset[step] = together.reshape(dataset.shape[1:])


def _store_zones(group: h5py.Group, record: Record, outcome: Run) -> None:
    """The figures by zone; and those by pair of zones, which a variant shares with its principal."""
    study = record.prepared.study
    decay = record.decay
    add_array(group, "zone_name", ["zone"], outcome.totals["name"].values)
    add_array(group, "equilibrium", ["zone"], outcome.totals.equilibrium.values)
    for column in ("lat", "lon", "x", "y"):
        if column in study.details:
            add_array(group, column, ["zone"], study.details[column].to_numpy())
    if study.flows and group.name == "/":
        if "origin" not in group:  # The detail has added them already.
            for side in PAIR:
                add_scale(group, side, study.base.zones.to_numpy())
        add_array(group, "flows", PAIR, study.flows.matrix)
        if decay:
            add_array(group, "fitted_flows", PAIR, np.asarray(decay.model.flows))
            add_array(group, "cost", PAIR, decay.costs.matrix)


def _store_record(group: h5py.Group, record: Record, outcome: Run) -> None:
    prepared = record.prepared
    study = prepared.study
    settings = {"study": study.folder.resolve().name, "table_years": dict(study.table_years), **record.settings}
    if study.flows:
        settings["kind"] = study.flows.kind.name
        settings["interval"] = study.flows.kind.interval
    if outcome.decay:
        group.attrs.update(beta=outcome.decay.beta, beta_std_error=outcome.decay.std_error)
        settings["decay"] = outcome.decay.decay
        settings["cost"] = outcome.cost
    add_record(group, "settings", settings)

    add_record(group, "digests", prepared.digests)
    if path := prepared.scenario.path:
        add_record(group, "digests", {path.name: file_digest(path)})
    if record.self_check is not None:
        group.attrs["self_check"] = record.self_check.to_json(orient="records")
    if record.scores is not None:
        group.attrs["scores"] = record.scores.reset_index().to_json(orient="records")
    group.attrs["assumptions"] = "\n".join(outcome.assumptions)
    group.attrs["main_assumptions"] = len(outcome.main_assumptions)
    group.attrs["warnings"] = "\n".join(outcome.warnings)
