"""The names of a study's zones, and the costs of moving between them."""

from typing import Any

import numpy as np

from migcore._checks import first_true
from migcore.errors import InputError
from migcore.io._request import Options, Schema
from migcore.io._tables import Table, read_table
from migcore.kernels.options import Floats
from migcore.study._tables._folder import Folder
from migcore.zones._distances import great_circle_km, straight_line


def zone_details(study: Folder) -> Any:
    """A DataFrame with a row for each zone, in order: its name, and whatever else `zones` gives."""
    details = study.zones.to_frame(name="name")
    if "zones" not in study.tables:
        return details
    table = study.latest("zones")
    if (missing := ~study.zones.isin(table.rows.zone)).any():
        raise InputError(f"{table.path} has no row for {study.listing(missing)}, which the other tables have.")
    listed = table.rows.set_index("zone").loc[study.zones]
    return listed.assign(
        name=listed["name"].where(listed["name"] != "", details["name"]) if "name" in table else study.zones
    )


def zone_groups(study: Folder, column: str) -> Any:
    """Each zone's group, as a Series, from a column of `zones` such as region."""
    path, column = study.find("zones"), column.strip().lower()
    if path is None:
        raise InputError(f"{study.folder} has no zones.csv, which must give each zone's {column}.")
    table = read_table(
        path, Schema(("zone", column), ("year",), (column,)), Options.of(study.options.get("zones", {}))
    )[0]
    table = table.where(table.rows.year == study.years["zones"]) if "year" in table else table
    table = table.where(table.rows.zone.isin(study.zones))
    table.refuse(table.rows[column] == "", column, "Every zone needs one.")
    return table.rows.set_index("zone", drop=False)[column].loc[study.zones]


def costs(study: Folder, details: Any) -> tuple[Floats, str] | None:
    """The matrix of costs and what they are, if the study has either costs or coordinates."""
    if "costs" in study.tables:
        return by_pair(study, study.latest("costs"), "cost"), "the study's costs"
    gap = "the study has no costs or coordinates"
    for columns, measure, unit in (
        (["lat", "lon"], great_circle_km, "great-circle km"),
        (["x", "y"], straight_line, "straight-line distance"),
    ):
        if set(columns) <= set(details):
            blank = details[columns].isna().any(axis=1).to_numpy()
            if not blank.any():
                return measure(*details[columns].to_numpy().T), unit
            gap = f"zones has no coordinates for {study.listing(blank)}"
    study.assume(f"Distance decay is not calibrated: {gap}.")
    return None


def by_pair(study: Folder, table: Table, column: str) -> Floats:
    """A matrix of a column that every pair of different zones must have, at least one way."""
    rows = table.rows
    table = table.where(
        rows.origin.isin(study.zones) & rows.destination.isin(study.zones) & (rows.origin != rows.destination)
    )
    table = table.where(table.rows[column].notna())  # As in a square table with one half empty.
    matrix = np.full((len(study.zones),) * 2, np.nan)
    np.fill_diagonal(matrix, 0.0)
    cells, values = (study.positions(table, "origin"), study.positions(table, "destination")), table.numbers(column)
    matrix[cells] = values
    table.refuse(matrix[cells] != values, column, "Another row for the same pair differs.")
    if np.isnan(matrix).any():
        study.assume(f"Pairs whose {column} is listed one way only have the same {column} the other way.")
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if pair := first_true(np.isnan(matrix)):
        hint = ", with inf for one that cannot be travelled" if column == "cost" else ""
        raise InputError(
            f"{table.path} has no {column} between {study.zones[pair[0]]} and {study.zones[pair[1]]}. "
            f"List every pair{hint}."
        )
    return matrix
