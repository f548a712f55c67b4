"""Whole people that add up.

Each year's finest cells are rounded once, always in the same way, and every table is a sum of those. So the tables of
one result agree with each other, whatever their bands and groups. Rounding up or down is at random, with the year for
its seed, because rounding to the nearest would lose all the small cells of a thin age group.
"""

import numpy as np
import xarray as xr

from migcore._arrays.checks import safe_divide
from migcore.flows import round_table
from migcore.kernels.options import Floats


def whole_table(table: Floats, year: int) -> Floats:
    """Each cell of a matrix, each row's and each column's total, and the grand total move by less than a person."""
    below = np.floor(table)
    return np.asarray(below + round_table(table - below, seed=abs(year)))


def whole_cells(counts: xr.DataArray) -> xr.DataArray:
    """(year, ..., zone). Each zone's total stays within a person, and so does the area's of each sex and age."""
    by_year = zip(counts.values.reshape(len(counts), -1, counts.shape[-1]), counts.year.values.tolist(), strict=True)
    return counts.copy(data=np.reshape([whole_table(table, year) for table, year in by_year], counts.shape))


def divided(whole: xr.DataArray, parts: xr.DataArray) -> xr.DataArray:
    """The `parts` of some counts, on further dimensions, as whole numbers that add up to those counts made `whole`."""
    further = [dim for dim in parts.dims if dim not in whole.dims]
    ordered = parts.transpose(*whole.dims, *further)
    values = ordered.values.reshape(*whole.shape, -1)
    totals = whole.values[..., None]
    sizes = np.abs(values)
    values = values + (totals - values.sum(axis=-1, keepdims=True)) * safe_divide(
        sizes, sizes.sum(axis=-1, keepdims=True)
    )
    # The running sum is rounded, so that the last one is the total. The margin keeps what is whole already.
    offsets = [np.random.default_rng(abs(year)).uniform(1e-6, 1 - 1e-6, totals.shape[1:]) for year in whole.year.values]
    running = np.floor(values.cumsum(axis=-1) + offsets)
    return ordered.copy(data=np.diff(running, prepend=0).reshape(ordered.shape)).transpose(*parts.dims)


def in_whole_steps(parts: Floats, start: Floats | float = 0.0, axis: int = 0) -> Floats:
    """Whole `parts`, along an `axis`, that lead from the rounded `start` to the rounded end.

    It is the running sum that is rounded, so any run of the parts is within a person of its true sum.
    """
    running = np.round(start + parts.cumsum(axis=axis))
    first = np.broadcast_to(np.round(start), parts.take([0], axis).shape)
    return np.asarray(np.diff(running, axis=axis, prepend=first))
