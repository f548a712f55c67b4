"""From a folder of counts to a result file."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from migcore._axes import PAIR
from migcore._checks import whole_number
from migcore._exports import Exportable, Figures
from migcore._hdf5 import add_array, add_record, add_scale, new_file
from migcore._streams import MEMORY, budget
from migcore.errors import InputError, collect_warnings
from migcore.flows import Calibrated
from migcore.kernels.cohorts import COMPONENTS
from migcore.study._config import Scenario
from migcore.study._ensemble._batches import checkpoint_folder
from migcore.study._ensemble._ensemble import Ensemble
from migcore.study._rates import _forms
from migcore.study._rates._inputs import Inputs
from migcore.study._scenario._plan import Plan, Report, count_steps, open_study
from migcore.study._tables import _geography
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
    """

    path: Path
    totals: Any
    decay: Calibrated | None
    cost: str | None
    assumptions: tuple[str, ...]
    variants: Mapping[str, "Run"] = field(default_factory=dict)
    quantiles: Any = None

    def _figures(self) -> Figures:
        return {name: (self.totals[name].dims, self.totals[name]) for name in ("population", *self.totals)}

    def __repr__(self) -> str:
        years, people = self.totals.year.values, self.totals.population.sum("zone").values
        return f"Run({people[0]:,.0f} people in {years[0]} to {people[-1]:,.0f} in {years[-1]}, in {self.path})"


def run(
    folder: str | os.PathLike[str],
    *,
    years: int,
    out: str | os.PathLike[str],
    base_year: int | None = None,
    kind: Literal["moves", "transitions"] | None = None,
    interval: int | None = None,
    shares: Literal["blend", "observed"] | None = None,
    mobility: float | None = None,
    average_years: int | None = None,
    shrink: bool | None = None,
    scenario: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    draws: int | Literal["variants"] | None = None,
    seed: int | None = None,
    bands: Sequence[int] | None = None,
    executor: Any = None,
    memory: int = MEMORY,
    progress: Report | None = None,
) -> Run:
    """Project the study in `folder`, as `migcore run` does, and write the result to the HDF5 file `out`.

    The arguments from `kind` to `shrink` override those in the scenario's section on rates.

    Args:
        years: The horizon, a multiple of the width of the age groups.
        base_year: The year of `population` to start from. By default it is the last.
        kind: Whether flows count "moves" or "transitions". If not given they must not look like transitions.
        interval: The years that flows span. By default it is one.
        shares: Where leavers go if flows have no ages: by default as the "blend" of `migcore.flows.distribute` has it,
            provided that β can be calibrated, or just as "observed".
        mobility: A mover's yearly chance of leaving, as `migcore.markov.intervals.fit_mover_stayer` finds it. It
            corrects transitions whose interval is not a step for those who return.
        average_years: How many years of each table to pool. By default it is one.
        shrink: Whether to draw noisy fertility and mortality toward the national schedule, as by default.
        scenario: A TOML file, or a mapping of the same shape. By default it is the study's `scenario.toml`, if any.
        draws: How many random draws to keep quantiles of; or "variants", for those of the principal and its variants.
            If the run is interrupted, the same call goes on from the draws that it had finished.
        seed: Of the draws. By default it is 0.
        bands: The first age of each band that has quantiles. By default they are 0, 15, 25, 45, 65 and 80.
        executor: A `concurrent.futures` executor or a Dask client, whose workers can read `folder`. By default the
            draws run on this process's threads.
        memory: The most bytes for matrices by age. Beyond it they go to a temporary file, and are streamed.
        progress: Called with what is being done, and with how many parts of it are done out of how many.
    """
    years = whole_number("years", years, least=1, most=10_000)
    base_year = None if base_year is None else whole_number("base_year", base_year, least=0)
    if Path(out).name.lower().endswith((".csv", ".csv.gz", ".toml")):
        raise InputError(f"out is {out}, but the result is HDF5 and could replace a table. End the name in .h5.")
    rates = {"kind": kind, "interval": interval, "shares": shares, "mobility": mobility}
    chosen = Scenario.read(scenario, Path(folder), rates | {"average_years": average_years, "shrink": shrink})
    report = progress or (lambda stage, done, total: None)
    ensemble, memory = Ensemble.of(draws, seed, bands, executor), budget(memory)

    with checkpoint_folder(Path(out)) if ensemble else nullcontext(Path()) as kept, new_file(out) as file:
        report("Reading tables", 0, 1)
        study, made = open_study(Path(folder), base_year, chosen, memory), dict[str, Inputs]()
        study.refuse_to_replace(Path(out))
        steps = count_steps(study, years)
        principal = Plan.make(study, chosen, steps, report, made)
        plans = {name: Plan.make(study, each, steps, report, made) for name, each in chosen.variants().items()}
        job = ensemble and ensemble.job([principal, *plans.values()])
        outcome = _carry_out(principal, file, Path(out), "Projecting", report)
        variants: dict[str, Run] = {}
        for name, plan in plans.items():
            parent = file["variants"] if variants else file.create_group("variants", track_order=True)
            stage = f"Projecting the variant {name}"
            try:
                variants[name] = _carry_out(plan, parent.create_group(name), Path(out), stage, report)
            except InputError as fault:
                raise type(fault)(f"In the variant {name}: {fault}") from None
        if ensemble and job:
            outcome = replace(outcome, quantiles=ensemble.quantiles(job, [principal, *plans.values()], kept, report))
            add_record(file, "settings", {"draws": ensemble.draws, "seed": ensemble.seed})
            for name in ("quantile", "band"):
                add_scale(file, name, outcome.quantiles[name].values)
            for name, array in outcome.quantiles.items():
                add_array(file, name, array.dims, array.values)
    return replace(outcome, variants=variants)


def _carry_out(plan: Plan, group: Any, out: Path, stage: str, report: Report) -> Run:
    inputs, study = plan.inputs, plan.inputs.study
    report("Finding the equilibrium", 0, 1)
    equilibrium = inputs.equilibrium()
    report(stage, 0, plan.steps)
    with collect_warnings() as caught:
        result = plan.project(out=group, progress=lambda done, total: report(stage, done, total))
    for warning in caught:
        study.assume(warning)

    totals = xr.Dataset({name: getattr(result, name).sum("sex") for name in COMPONENTS}).assign(
        name=("zone", _geography.zone_details(study)["name"].to_numpy()),
        equilibrium=("zone", equilibrium),
        population=(("year", "zone"), [year.sum(axis=(0, 1)) for year in group["population"]]),
    )
    outcome = Run(
        out, totals.assign_coords(year=group["year"][...]), inputs.decay, inputs.cost, tuple(study.assumptions)
    )
    _store(group, plan, outcome)
    return outcome


def _store(group: Any, plan: Plan, outcome: Run) -> None:
    study, observed, path = plan.inputs.study, plan.inputs.observed, plan.scenario.path
    add_array(group, "zone_name", ["zone"], outcome.totals["name"].values)
    add_array(group, "equilibrium", ["zone"], outcome.totals.equilibrium.values)
    details = _geography.zone_details(study)
    for column in ("lat", "lon", "x", "y"):
        if column in details:
            add_array(group, column, ["zone"], details[column].to_numpy())
    add_record(
        group, "settings", {"study": study.folder.resolve().name, **plan.inputs.options, "table_years": study.years}
    )
    if observed and plan.inputs.internal:
        form = _forms.name_of(plan.inputs.internal.migration)
        add_record(group, "settings", {"kind": observed.kind, "interval": observed.interval, "migration": form})
    if observed and group.name == "/":
        for side in PAIR:
            add_scale(group, side, study.zones.to_numpy())
        add_array(group, "flows", PAIR, observed.flows)
        if outcome.decay:
            add_array(group, "fitted_flows", PAIR, outcome.decay.flows.values)
            add_array(group, "cost", PAIR, plan.inputs.costs)
    if outcome.decay:
        group.attrs.update(beta=outcome.decay.beta, beta_std_error=outcome.decay.std_error)
        add_record(group, "settings", {"decay": outcome.decay.decay, "cost": outcome.cost})
    add_record(group, "digests", study.digests())
    if path:
        add_record(group, "digests", {path.name: digest(path)})
    group.attrs["assumptions"] = "\n".join(outcome.assumptions)
