"""netCDF's conventions, which xarray applies: fill values, scales, dates and labels made of characters."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from migcore._system.hdf5 import add_array, add_scale, labels_of, open_file
from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._cells import Labels

_CONVENTIONS = "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "units", "calendar"


@contextmanager
def as_hdf5(path: Path) -> Iterator[h5py.File]:
    """netCDF 4 is HDF5 already. The classic format is read whole, and decoded."""
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    if not is_classic:
        with open_file(path) as hdf5:
            yield hdf5
        return
    _limits.check_memory(path, [path.stat().st_size])
    try:
        data = xr.load_dataset(path, engine="scipy")
    except (OSError, ValueError, TypeError, IndexError, KeyError, OverflowError) as cause:
        raise InputError(f"{path} cannot be read as netCDF: {cause}.") from None
    with h5py.File(io.BytesIO(), "w") as hdf5:
        for dim in data.dims:
            add_scale(hdf5, str(dim), _readable(data[dim].to_numpy()))
        for name, array in data.data_vars.items():
            if array.dtype.kind in "biuf" and array.ndim:
                add_array(hdf5, str(name), [str(dim) for dim in array.dims], array.to_numpy())
        yield hdf5


def decoded(dataset: h5py.Dataset, values: NDArray[Any], dates: bool = False) -> NDArray[Any]:
    """Some of a dataset's values, as its attributes say that they are meant."""
    attributes = {name: np.ravel(dataset.attrs[name])[0] for name in _CONVENTIONS if name in dataset.attrs}
    if not attributes:
        return values
    attributes = {name: each.decode() if isinstance(each, bytes) else each for name, each in attributes.items()}
    variable = xr.Variable([f"axis {k}" for k in range(values.ndim)], values, attributes)
    try:
        data = xr.decode_cf(xr.Dataset({"values": variable}), decode_times=dates, decode_timedelta=False)
        return data["values"].to_numpy()
    except (ValueError, TypeError, OverflowError) as cause:
        raise InputError(f"{dataset.file.filename}: {dataset.name} cannot be decoded: {cause}") from None


def labels(scale: h5py.Dataset | None, size: int) -> Labels | None:
    """Those of an axis, or None if it has none."""
    if scale is None:
        return None
    if b"not a netCDF variable" in scale.attrs.get("NAME", b""):
        scale = scale.parent.get(f"_nc4_non_coord_{scale.name.rpartition('/')[2]}")
    if scale is None or scale.shape[:1] != (size,):
        return None
    if scale.ndim == 2 and scale.dtype == "S1":
        return _readable(np.array([b"".join(row) for row in scale[...]]))
    if scale.ndim != 1:
        return None
    if scale.dtype.kind in "SO":
        return np.asarray(labels_of(scale))
    return _readable(decoded(scale, scale[...], dates=True))


def _readable(values: Labels) -> Labels:
    """A date is its year, and bytes are text."""
    if values.dtype.kind == "M":
        return values.astype("datetime64[Y]").astype(np.int64) + 1970
    if values.dtype.kind in "SO":
        return np.array(
            [each.decode(errors="replace") if isinstance(each, bytes) else each for each in values.tolist()], object
        )
    return values
