"""Calibrating on a table of flows, as `migcore calibrate` does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from migcore._axes import PAIR
from migcore._checks import check_choice
from migcore.errors import InputError, collect_warnings
from migcore.flows import Calibrated, GoodnessOfFit, calibrate, goodness_of_fit
from migcore.io._csv import write_csv
from migcore.study._tables import _geography
from migcore.study._tables._flow_study import FlowStudy


@dataclass(frozen=True)
class TableFit:
    """`estimates` is a DataFrame with a row for each β."""

    model: Calibrated
    fit: GoodnessOfFit | None
    estimates: Any
    assumptions: tuple[str, ...]


def calibrate_table(
    path: Path,
    given: Mapping[str, Path | None],
    *,
    year: int | None,
    by: Sequence[str],
    exclude: Sequence[str],
    classes: bool,
    out: Path | None,
    reading: Mapping[str, Any],
    **options: Any,
) -> TableFit:
    for key in by:
        check_choice("--by", key, ("year", "sex", "age"))
    if year is not None and "year" in by:
        raise InputError("--year picks one year, and --by year fits each. Use one or the other.")
    study = FlowStudy(path, given, complete=False, options=reading)
    years = [year] if year is not None else study.flow_years[::-1][: None if "year" in by else 1]
    study.choose(years, exclude)
    if len(study.flow_years) > len(years):
        study.assume(f"The flows are those of {years[0]}.")
    flows, found = study.flows(years, list(dict.fromkeys(by))), study.costs()
    if found is None:
        raise InputError(
            f"{study.assumptions[-1]} Give the flows a column cost, or name a table with --costs or --zones."
        )
    study.assume(f"Cost is {found[1]}. A pair with no row has no flow, and moves within a zone are left out.")
    if flows.isnull().any():
        study.assume("A pair with a blank flow is unobserved, and is left out.")
    free = [side for side in PAIR if options["constraint"] not in ("doubly", side)]
    options |= {f"{side}_mass": _mass(study, side, years) for side in free}
    if classes:
        options["classes"] = _classes(study, years)

    with collect_warnings():  # The summary names whatever has no estimate.
        model = calibrate(flows, found[0], **options)
        fit = None if by else goodness_of_fit(flows, model.flows, found[0])
    figures = {name: getattr(model, name) for name in ("beta", "std_error", "scaled_std_error")}
    figures = {name: values for name, values in figures.items() if values is not None}
    estimates = (
        pd.DataFrame([figures]) if isinstance(model.beta, float) else xr.Dataset(figures).to_dataframe().reset_index()
    )
    if out is not None:
        study.refuse_to_replace(out)
        write_csv(out, [estimates])
    return TableFit(model, fit, estimates, tuple(study.assumptions))


def _mass(study: FlowStudy, side: str, years: Sequence[int]) -> Any:
    table, column = study.between_zones(years[:1]), f"{side}_mass"
    if column in table:
        masses = table.rows.groupby(side)[column].first()
        table.refuse(
            table.numbers(column) != table.rows[side].map(masses), column, f"Another row for this {side} differs."
        )
        return masses.reindex(study.zones, fill_value=0.0).to_numpy()
    people = study.populations()
    if people is None:
        raise InputError(f"The {side}s are not constrained, so flows needs a column {column}, or zones a population.")
    year = people.index[people.index <= study.base_year].to_numpy().max(initial=people.index[0])
    study.assume(f"The mass of each {side} is its population{f' in {year}' if year else ''}.")
    return people.loc[year].to_numpy()


def _classes(study: FlowStudy, years: Sequence[int]) -> Any:
    tables = [study.between_zones(years[:1]), *([study.latest("costs")] if "costs" in study.tables else [])]
    for table in tables:
        if "class" in table:
            return _geography.by_pair(study, table, "class")
    raise InputError("--classes needs a column class, of whole numbers from 0, in the table of flows or of costs.")
