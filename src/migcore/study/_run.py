"""From a folder of counts to a result file."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from migcore import markov
from migcore._axes import PAIR
from migcore._checks import check_choice, positive_number, whole_number
from migcore._hdf5 import add_array, add_record, add_scale, result_file
from migcore.cohorts import project
from migcore.errors import ConvergenceError, InfeasibleError, InputError
from migcore.flows import Calibrated, calibrate, distribute
from migcore.kernels.cohorts import COMPONENTS
from migcore.kernels.options import Floats
from migcore.markov.intervals._convert import MOBILITY
from migcore.study import _geography, _rates
from migcore.study._ages import ratio
from migcore.study._migration import has_detail, internal_migration
from migcore.study._observed import Observed, observed_flows
from migcore.study._study import Study


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """The headlines of a run. The whole result is in the file at `path`.

    Attributes:
        totals: An xarray Dataset by zone: `name`, `equilibrium`, `population` by year, and each component by step.
        decay: The calibration, or None if there was none, and `cost`, which says what it took for distance.
        assumptions: Each choice that the run made, as a sentence.
    """

    path: Path
    totals: Any
    decay: Calibrated | None
    cost: str | None
    assumptions: tuple[str, ...]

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
    shares: Literal["blend", "observed"] = "blend",
    mobility: float | None = None,
    progress: Callable[[str, int, int], object] | None = None,
) -> Run:
    """Project the study in `folder`, as `migcore run` does, and write the result to the HDF5 file `out`.

    Args:
        years: The horizon, a multiple of the width of the age groups.
        base_year: The year of `population` to start from. By default it is the last.
        kind: Whether flows count "moves" or "transitions". If not given they must not look like transitions.
        interval: The years that flows span. By default it is one.
        shares: Where leavers go if flows have no ages: as the "blend" of `migcore.flows.distribute` has it,
            provided that β can be calibrated, or just as "observed".
        mobility: A mover's yearly chance of leaving, as `migcore.markov.intervals.fit_mover_stayer` finds it. It
            corrects transitions whose interval is not a step for those who return.
        progress: Called with what is being done, and with how many parts of it are done out of how many.
    """
    years = whole_number("years", years, least=1, most=10_000)
    check_choice("kind", kind, (None, "moves", "transitions"))
    check_choice("shares", shares, ("blend", "observed"))
    interval = None if interval is None else whole_number("interval", interval, least=1, most=100)
    base_year = None if base_year is None else whole_number("base_year", base_year, least=0)
    if mobility is not None and positive_number("mobility", mobility) > 1:
        raise InputError(f"mobility is {mobility!r}. {MOBILITY.rule}")
    if Path(out).name.lower().endswith((".csv", ".csv.gz")):
        raise InputError(f"out is {out}, but the result is HDF5 and could replace a table. End the name in .h5.")
    report = progress or (lambda stage, done, total: None)

    with result_file(out) as file:
        report("Reading tables", 0, 1)
        study = Study(Path(folder), base_year)
        steps, spare = divmod(years, study.width)
        if spare:
            raise InputError(
                f"years is {years}, but a step is {study.width} years, the width of the age groups. "
                f"Use a multiple of it, such as {(steps + 1) * study.width}."
            )
        report("Making rates", 0, 1)
        details, survival = _geography.zone_details(study), _rates.survival(study)
        fertility, sex_ratio = _rates.fertility(study)
        emigration, immigration = _rates.international(study)
        observed = observed_flows(study, kind, interval)
        if study.find("migrants_by_age"):
            study.assume("migrants_by_age is not used.")
        study.assume("Every rate, and the number of immigrants, stays as it is throughout.")

        report("Calibrating distance decay", 0, 1)
        costs, cost = _geography.costs(study, details) or (None, None)
        decay = None if costs is None else _calibrate(study, observed.flows, costs)
        share = _share(study, observed, costs if decay and shares == "blend" else None)
        migration, at_risk = internal_migration(study, observed, share, survival * (1 - emigration), mobility)
        report("Finding the equilibrium", 0, 1)
        equilibrium = _equilibrium(study, observed.flows, at_risk)
        report("Projecting", 0, steps)
        result = project(
            xr.DataArray(study.population, {"sex": study.sexes, "age": study.ages, "zone": study.zones.to_numpy()}),
            survival=survival,
            fertility=fertility,
            migration=migration,
            emigration=emigration,
            immigration=immigration,
            sex_ratio=sex_ratio,
            steps=steps,
            age_width=study.width,
            base_year=study.base_year,
            out=file,
            progress=lambda done, total: report("Projecting", done, total),
        )

        totals = xr.Dataset({name: getattr(result, name).sum("sex") for name in COMPONENTS}).assign(
            name=("zone", details["name"].to_numpy()),
            equilibrium=("zone", equilibrium),
            population=(("year", "zone"), [year.sum(axis=(0, 1)) for year in file["population"]]),
        )
        outcome = Run(
            Path(out),
            totals.assign_coords(year=file["year"][...]),
            decay,
            cost if decay else None,
            tuple(study.assumptions),
        )
        _store(file, study, observed, outcome)
    return outcome


def _calibrate(study: Study, flows: Floats, costs: Floats) -> Calibrated | None:
    """A projection can do without β, so a run goes on if sound data give none."""
    labelled = xr.DataArray(flows, dict.fromkeys(PAIR, study.zones.to_numpy()))
    try:
        return calibrate(labelled, costs)
    except (InfeasibleError, ConvergenceError) as reason:
        study.assume(f"Distance decay is not calibrated. {reason}")
        return None
    except InputError as fault:
        source = study.tables["costs" if "costs" in study.tables else "zones"].path
        raise InputError(f"{source}: {str(fault).split('. ')[0]}. Correct that pair.") from None


def _share(study: Study, observed: Observed, costs: Floats | None) -> Any:
    """Where everybody goes, blended if there are `costs`; or None if each age and sex has its own destinations."""
    flows, detailed = observed.flows, has_detail(study, observed)
    if costs is None or detailed:
        study.assume("Leavers go where the observed flows went.")
        return None if detailed else flows
    study.assume("Leavers go by a blend of the observed flows and a gravity model, with the observed totals.")
    return distribute(flows, flows.sum(axis=1), flows.sum(axis=0), method="blend", cost=costs)


def _equilibrium(study: Study, flows: Floats, at_risk: Floats) -> Any:
    """The shares at which internal migration alone, at its all-age rates, would balance in every zone."""
    # Slowing every flow alike leaves the equilibrium where it is, and makes probabilities of any rates of moves.
    rates = ratio(flows, at_risk[:, None])
    matrix = markov.transition_matrix(rates, np.full(len(rates), 1 + rates.sum(axis=1).max()))
    try:
        return markov.equilibrium(matrix)
    except InfeasibleError:
        study.assume("Some zones exchange nobody with others, so the equilibrium is that of the base population.")
        return markov.equilibrium(matrix, population=study.population.sum(axis=(0, 1)))


def _store(file: Any, study: Study, observed: Observed, outcome: Run) -> None:
    add_array(file, "zone_name", ["zone"], outcome.totals["name"].values)
    add_array(file, "equilibrium", ["zone"], outcome.totals.equilibrium.values)
    for side in PAIR:
        add_scale(file, side, study.zones.to_numpy())
    add_array(file, "flows", PAIR, observed.flows)
    if outcome.decay:
        add_array(file, "fitted_flows", PAIR, outcome.decay.flows.values)
        file.attrs.update(beta=outcome.decay.beta, beta_std_error=outcome.decay.std_error)
        add_record(file, "settings", {"decay": outcome.decay.decay, "cost": outcome.cost})
    add_record(file, "settings", {"kind": observed.kind, "interval": observed.interval, "table_years": study.years})
    add_record(file, "digests", study.digests())
    file.attrs["assumptions"] = "\n".join(outcome.assumptions)
