"""The geography of zones: distances between them, and moving figures from one set of zones to another."""

from migcore.zones._boundaries import aggregate_flows, aggregate_stocks, convert_flows, convert_stocks
from migcore.zones._distances import distances
from migcore.zones._reallocation import gravity_pattern, reallocate, share_unstated

__all__ = [
    "aggregate_flows",
    "aggregate_stocks",
    "convert_flows",
    "convert_stocks",
    "distances",
    "gravity_pattern",
    "reallocate",
    "share_unstated",
]
