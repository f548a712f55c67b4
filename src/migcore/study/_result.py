"""Projecting a plan into a result file, with the record of how it was made."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from migcore._axes import PAIR
from migcore._exports import Exportable, Figures
from migcore._hdf5 import add_array, add_record, add_scale
from migcore.errors import collect_warnings
from migcore.flows import Calibrated
from migcore.kernels.cohorts import COMPONENTS
from migcore.study._config import Report
from migcore.study._ensemble._ensemble import Ensemble
from migcore.study._rates import _forms
from migcore.study._rates._equilibrium import equilibrium_shares
from migcore.study._scenario._projector import Projector
from migcore.study._self_check import self_check
from migcore.study._stages import Prepared
from migcore.study._tables._folder import digest


@dataclass(frozen=True, repr=False, eq=False)
class Run(Exportable):
    """The headlines of a run. The whole result is in the file at `path`.

    Attributes:
        totals: An xarray Dataset by zone: `name`, `equilibrium`, `population` by year, and each component by step.
        decay: The calibration, or None if there was none, and `cost`, which says what it took for distance.
        assumptions: Each choice that the run made, as a sentence.
        variants: The same for each of the scenario's variants, by name.
        quantiles: An xarray Dataset of an ensemble's quantiles by year: in total, by zone, by age band and by both.
        self_check: A pandas DataFrame of how one step gives back each table's counts, as in `Findings`.
    """

    path: Path
    totals: Any
    decay: Calibrated | None
    cost: str | None
    assumptions: tuple[str, ...]
    variants: Mapping[str, "Run"] = field(default_factory=dict)
    quantiles: Any = None
    self_check: Any = None

    def _figures(self) -> Figures:
        return {name: (self.totals[name].dims, self.totals[name]) for name in ("population", *self.totals)}

    def __repr__(self) -> str:
        years, people = self.totals.year.values, self.totals.population.sum("zone").values
        return f"Run({people[0]:,.0f} people in {years[0]} to {people[-1]:,.0f} in {years[-1]}, in {self.path})"


def project_and_store(prepared: Prepared, group: h5py.Group, out: Path, stage: str, report: Report) -> Run:
    """`group` is the file that will be called `out`, or a variant's part of it."""
    study, plan = prepared.study, prepared.plan
    assumptions = list(prepared.assumptions)
    report("Finding the equilibrium", 0, 1)
    equilibrium = equilibrium_shares(plan.rates, assumptions)
    report(stage, 0, plan.steps)
    with collect_warnings() as caught:
        result = Projector(plan).project(group, lambda done, total: report(stage, done, total))
    assumptions += caught

    totals = xr.Dataset({name: getattr(result, name).sum("sex") for name in COMPONENTS}).assign(
        name=("zone", study.details["name"].to_numpy()),
        equilibrium=("zone", equilibrium),
        population=(("year", "zone"), [year.sum(axis=(0, 1)) for year in group["population"]]),
    )
    decay = plan.rates.decay
    outcome = Run(
        path=out,
        totals=totals.assign_coords(year=group["year"][...]),
        decay=decay.model if decay else None,
        cost=decay.costs.description if decay else None,
        assumptions=tuple(dict.fromkeys(assumptions)),
        self_check=self_check(study, plan.rates),
    )
    _store_zones(group, prepared, outcome)
    _store_record(group, prepared, outcome)
    return outcome


def store_quantiles(file: h5py.File, ensemble: Ensemble, quantiles: xr.Dataset) -> None:
    add_record(file, "settings", {"draws": ensemble.draws, "seed": ensemble.seed})
    for axis in ("quantile", "band"):
        add_scale(file, axis, quantiles[axis].values)
    for name, array in quantiles.items():
        add_array(file, str(name), [str(axis) for axis in array.dims], array.values)


def _store_zones(group: h5py.Group, prepared: Prepared, outcome: Run) -> None:
    """The figures by zone; and those by pair of zones, which a variant shares with its principal."""
    study, decay = prepared.study, prepared.plan.rates.decay
    add_array(group, "zone_name", ["zone"], outcome.totals["name"].values)
    add_array(group, "equilibrium", ["zone"], outcome.totals.equilibrium.values)
    for column in ("lat", "lon", "x", "y"):
        if column in study.details:
            add_array(group, column, ["zone"], study.details[column].to_numpy())
    if study.flows and group.name == "/":
        for side in PAIR:
            add_scale(group, side, study.base.zones.to_numpy())
        add_array(group, "flows", PAIR, study.flows.matrix)
        if decay:
            add_array(group, "fitted_flows", PAIR, decay.model.flows.values)
            add_array(group, "cost", PAIR, decay.costs.matrix)


def _store_record(group: h5py.Group, prepared: Prepared, outcome: Run) -> None:
    study, rates = prepared.study, prepared.plan.rates
    settings: dict[str, object] = {"study": study.folder.resolve().name, "table_years": dict(study.table_years)}
    settings |= {name: value for name, value in asdict(rates.settings).items() if value is not None}
    if study.flows:
        settings["kind"] = study.flows.kind.name
        settings["interval"] = study.flows.kind.interval
    if rates.internal:
        by_life_table = rates.settings.method == "life-table"
        settings["migration"] = "in memory" if by_life_table else _forms.name_of(rates.step.migration)
    if outcome.decay:
        group.attrs.update(beta=outcome.decay.beta, beta_std_error=outcome.decay.std_error)
        settings["decay"] = outcome.decay.decay
        settings["cost"] = outcome.cost
    add_record(group, "settings", settings)

    add_record(group, "digests", prepared.digests)
    if path := prepared.scenario.path:
        add_record(group, "digests", {path.name: digest(path)})
    group.attrs["self_check"] = outcome.self_check.to_json(orient="records")
    group.attrs["assumptions"] = "\n".join(outcome.assumptions)
