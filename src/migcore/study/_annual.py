"""Every year of a projection whose steps are longer, interpolated along its cohorts."""

from collections.abc import Callable

import h5py
import numpy as np
import xarray as xr

from migcore._arrays.checks import per
from migcore._system.hdf5 import add_array, add_scale, labels_of
from migcore.kernels.options import Floats


def copy_by_year(
    source: h5py.Group, target: h5py.Group, years: int, special: Callable[[float], Floats | float]
) -> None:
    """A year has an equal part of its step's components, so they still close. A `special` population does not age."""
    dates = source["year"][...]
    width = int(dates[1] - dates[0])
    target.attrs.update(source.attrs)
    scales = {"year": dates[0] + np.arange(years + 1), "step": np.arange(years)}
    for name, dataset in source.items():
        if dataset.is_scale:
            add_scale(target, name, scales[name] if name in scales else labels_of(dataset))
    for name, dataset in source.items():
        if dataset.is_scale:
            continue
        axes = [axis[0].name.rpartition("/")[2] for axis in dataset.dims]
        yearly = add_array(target, name, axes, dtype=dataset.dtype)
        if not dataset.id.get_storage_size():  # Zeros that were never written, and take no space.
            continue
        for year in range(len(yearly)):
            step, gone = divmod(year, width)
            if name != "population":
                yearly[year] = dataset[step] / (1 if name.endswith("_rates") else width)
            elif gone:
                start = dataset[step] - special(dates[step])
                end = dataset[step + 1] - special(dates[step + 1])
                part = gone / width
                fixed = (1 - part) * special(dates[step]) + part * special(dates[step + 1])
                yearly[year] = np.maximum(along_cohorts(start, end, part), 0) + fixed
            else:
                yearly[year] = dataset[step]


def along_cohorts(start: Floats, end: Floats, part: float) -> Floats:
    """(sex, age, zone) when a `part` of the step has gone, and that part of each cohort is in the next age group."""
    last = end[:, -1:] * per(start[:, -2:], start[:, -2:].sum(axis=1, keepdims=True))
    last[:, -1] = end[:, -1] - last[:, 0]
    cohorts = (1 - part) * start + part * np.concatenate([end[:, 1:-1], last], axis=1)
    people = (1 - part) * cohorts
    people[:, 1:] += part * cohorts[:, :-1]
    people[:, -1] += part * cohorts[:, -1]
    people[:, 0] += part * end[:, 0]
    return people


def quantiles_by_year(quantiles: xr.Dataset, years: int) -> xr.Dataset:
    """They run straight between the steps."""
    return quantiles.interp(year=quantiles.year.values[0] + np.arange(years + 1))
