"""Reading the files that agencies publish, and writing files that other tools read."""

from migcore.io._read import read_births, read_costs, read_deaths, read_flows, read_population, read_zones
from migcore.io._results import open_result
from migcore.io._writing._convert import convert, write_flows
from migcore.io._writing._export import export
from migcore.io._writing._matrices import create_matrices

__all__ = [
    "convert",
    "create_matrices",
    "export",
    "open_result",
    "read_births",
    "read_costs",
    "read_deaths",
    "read_flows",
    "read_population",
    "read_zones",
    "write_flows",
]
