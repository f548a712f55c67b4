"""The names of a study's zones, and the costs of moving between them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from migcore._arrays.checks import first_true
from migcore.errors import InputError
from migcore.io._request import Schema
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._tables._folder import Folder, latest_rows
from migcore.study._tables._zoning import Zoning
from migcore.zones._distances import great_circle_km, straight_line

_COORDINATES = (
    (["lat", "lon"], great_circle_km, "great-circle km"),
    (["x", "y"], straight_line, "straight-line distance"),
)


@dataclass(frozen=True, repr=False, eq=False)
class StudyCosts:
    """The `matrix` (origin, destination), a `description` of what it measures, and the file that it is from."""

    matrix: Floats
    description: str
    path: Path


def zone_details(folder: Folder, zoning: Zoning) -> pd.DataFrame:
    """A row for each zone, in order: its name, and whatever else `zones` gives."""
    codes = zoning.zones.to_frame(name="name")
    if "zones" not in folder.tables:
        return codes
    table = latest_rows(folder.tables["zones"], zoning.year)
    missing = ~zoning.zones.isin(table.rows.zone.unique())
    if missing.any():
        raise InputError(f"{table.path} has no row for {zoning.listing(missing)}, which the other tables have.")
    details = table.rows.set_index("zone").loc[zoning.zones]
    if "name" not in table:
        return details.assign(name=zoning.zones)
    return details.assign(name=details["name"].where(details["name"] != "", codes["name"]))


def zone_groups(folder: Folder, zoning: Zoning, column: str) -> pd.Series:
    """Each zone's group, from a column of `zones` such as region."""
    column = column.strip().lower()
    path = folder.find("zones")
    if path is None:
        raise InputError(f"{folder.path} has no zones.csv, which must give each zone's {column}.")
    table, _ = folder.read("zones", path, Schema(("zone", column), ("year",), (column,)))
    table = latest_rows(table, zoning.year)
    table = table.where(table.rows.zone.isin(zoning.zones))
    table.refuse(table.rows[column] == "", column, "Every zone needs one.")
    return table.rows.set_index("zone", drop=False)[column].loc[zoning.zones]


def find_costs(folder: Folder, zoning: Zoning, assumptions: Assumptions) -> StudyCosts | None:
    """From the table of costs, else from coordinates."""
    details = zone_details(folder, zoning)
    if "costs" in folder.tables:
        table = latest_rows(folder.tables["costs"], zoning.year)
        return StudyCosts(by_pair(table, "cost", zoning, assumptions), "the study's costs", table.path)
    gap = "the study has no costs or coordinates"
    for columns, measure, description in _COORDINATES:
        if set(columns) <= set(details):
            blank = details[columns].isna().any(axis=1).to_numpy()
            if not blank.any():
                return StudyCosts(measure(*details[columns].to_numpy().T), description, folder.tables["zones"].path)
            gap = f"zones has no coordinates for {zoning.listing(blank)}"
    assumptions.add("no_costs", gap=gap)
    return None


def by_pair(table: Table, column: str, zoning: Zoning, assumptions: Assumptions) -> Floats:
    """A matrix of a column that every pair of different zones must have, at least one way."""
    rows, zones = table.rows, zoning.zones
    table = table.where(rows.origin.isin(zones) & rows.destination.isin(zones) & (rows.origin != rows.destination))
    table = table.where(table.rows[column].notna())  # As in a square table with one half empty.
    matrix = np.full((len(zones), len(zones)), np.nan)
    np.fill_diagonal(matrix, 0.0)
    pairs = zoning.positions(table, "origin"), zoning.positions(table, "destination")
    values = table.numbers(column)
    matrix[pairs] = values
    table.refuse(matrix[pairs] != values, column, "Another row for the same pair differs.")
    if np.isnan(matrix).any():
        assumptions.add("one_way_costs", column=column)
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if pair := first_true(np.isnan(matrix)):
        hint = ", with inf for one that cannot be travelled" if column == "cost" else ""
        raise InputError(
            f"{table.path} has no {column} between {zones[pair[0]]} and {zones[pair[1]]}.", f"List every pair{hint}."
        )
    return matrix
