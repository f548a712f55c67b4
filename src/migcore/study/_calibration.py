"""Calibrating on a table of flows, as `migcore calibrate` does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import check_choice
from migcore.errors import InputError, collect_warnings
from migcore.flows import Calibrated, GoodnessOfFit, calibrate, goodness_of_fit
from migcore.io._writing._csv import write_csv
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions, sentences
from migcore.study._tables import _geography
from migcore.study._tables._flow_study import FlowStudy, on_common_zones, read_flow_tables
from migcore.study._tables._folder import latest_rows


@dataclass(frozen=True)
class TableFit:
    """`estimates` has a row for each β."""

    model: Calibrated
    fit: GoodnessOfFit | None
    estimates: pd.DataFrame
    assumptions: tuple[str, ...]


def calibrate_table(
    path: Path,
    given: Mapping[str, Path | None],
    *,
    year: int | None,
    by: Sequence[str],
    exclude: Sequence[str],
    classes: bool,
    covariates: Sequence[str],
    out: Path | None,
    reading: Mapping[str, Mapping[str, object]],
    **options: Any,
) -> TableFit:
    for key in by:
        check_choice("--by", key, ("year", "sex", "age"))
    if year is not None and "year" in by:
        raise InputError("--year picks one year, and --by year fits each.", "Use one or the other.")
    covariates = list(dict.fromkeys(name.strip().lower() for name in covariates))
    tables = read_flow_tables(path, given, complete=False, options=reading, covariates=covariates)
    if year is not None:
        years = [year]
    elif "year" in by:
        years = list(reversed(tables.years))
    else:
        years = list(tables.years[-1:])
    study = on_common_zones(tables, years, exclude)
    assumptions = Assumptions(study.assumptions)
    if len(tables.years) > len(years):
        assumptions.add("flows_year", year=years[0])
    flows = study.flows(years, list(dict.fromkeys(by)))
    costs = study.costs(assumptions)
    if costs is None:
        (why,) = (each for each in assumptions if each.code == "no_costs")
        raise InputError(why, "Give the flows a column cost, or name a table with --costs or --zones.")
    cost = study.labelled(costs.matrix)
    assumptions.add("calibration_cost", cost=costs.description)
    if flows.isnull().any():
        assumptions.add("blank_flows")
    free = [side for side in PAIR if options["constraint"] not in ("doubly", side)]
    options |= {f"{side}_mass": _mass(study, side, years, assumptions) for side in free}
    if classes:
        options["classes"] = _by_pair(study, "class", years, assumptions)
    options["covariates"] = {name: _by_pair(study, name, years, assumptions) for name in covariates}

    with collect_warnings():  # The summary names whatever has no estimate.
        model = calibrate(flows, cost, **options)
        fit = None if by else goodness_of_fit(flows, model.flows, cost)
    figures = {name: getattr(model, name) for name in ("beta", "std_error", "scaled_std_error")}
    figures = {name: values for name, values in figures.items() if values is not None}
    for name in covariates:
        figures |= {f"{name}_coefficient": model.coefficients[name], f"{name}_error": model.coefficient_errors[name]}
    if isinstance(model.beta, float):
        estimates = pd.DataFrame([figures])
    else:
        estimates = xr.Dataset(figures).to_dataframe().reset_index()
    if out is not None:
        study.folder.refuse_to_replace(out)
        write_csv(out, [estimates])
    return TableFit(model, fit, estimates, sentences(assumptions))


def _mass(study: FlowStudy, side: str, years: Sequence[int], assumptions: Assumptions) -> Floats:
    table = study.between_zones(years[:1])
    column = f"{side}_mass"
    if column in table:
        masses = table.rows.groupby(side)[column].first()
        table.refuse(
            table.numbers(column) != table.rows[side].map(masses), column, f"Another row for this {side} differs."
        )
        return np.asarray(masses.reindex(study.zones, fill_value=0.0))
    people = study.populations(assumptions)
    if people is None:
        raise InputError(f"The {side}s are not constrained, so flows needs a column {column}, or zones a population.")
    year = people.index[people.index <= study.year].to_numpy().max(initial=people.index[0])
    when = f" in {year}" if year else ""
    assumptions.add("masses", side=side, when=when)
    return np.asarray(people.loc[year])


def _by_pair(study: FlowStudy, column: str, years: Sequence[int], assumptions: Assumptions) -> Floats:
    tables = [study.between_zones(years[:1])]
    if "costs" in study.folder.tables:
        tables.append(latest_rows(study.folder.tables["costs"], study.year))
    for table in tables:
        if column in table:
            return _geography.by_pair(table, column, study, assumptions)
    if column == "class":
        raise InputError("--classes needs a column class, of whole numbers from 0, in the table of flows or of costs.")
    raise InputError(f"The table of costs has no column {column}, which --covariate names.")
