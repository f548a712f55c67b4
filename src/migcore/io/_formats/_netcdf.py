"""netCDF's conventions (its User Guide's appendix A, and CF's chapter 5): missing values, scales, dates and labels."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from migcore._system.hdf5 import add_array, add_scale, labels_of, open_file
from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._cells import Labels
from migcore.io._formats._datasets import datasets_in
from migcore.io._formats._grids import read_as
from migcore.io._request import Request

_CONVENTIONS = "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "units", "calendar"
_VALID = "valid_range", "valid_min", "valid_max"
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 15 * 2**119)  # That is 9.97e36. Bytes have none.


@contextmanager
def as_hdf5(request: Request) -> Iterator[h5py.File]:
    """netCDF 4 is HDF5 already. The classic format is read whole, and copied."""
    path = request.path
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    if not is_classic:
        with open_file(path) as hdf5:
            yield hdf5
        return
    _limits.check_memory(path, [path.stat().st_size])
    with read_as("netCDF", request):
        data = xr.load_dataset(path, engine="scipy", mask_and_scale=False)
    with h5py.File(io.BytesIO(), "w") as hdf5:
        hdf5.attrs["_NCProperties"] = "classic"
        for dim in data.dims:
            auxiliary = (
                each for each in data.coords.values() if each.dims == (dim,) and len(set(each.values)) == each.size
            )
            add_scale(
                hdf5, str(dim), _readable((data[dim] if dim in data.coords else next(auxiliary, data[dim])).to_numpy())
            )
        for name, array in data.data_vars.items():
            if array.dtype.kind in "biuf" and array.ndim:
                dataset = add_array(
                    hdf5, str(name), [str(dim) for dim in array.dims], array.to_numpy(), dtype=array.dtype
                )
                dataset.attrs.update({key: array.attrs[key] for key in (*_CONVENTIONS, *_VALID) if key in array.attrs})
        yield hdf5


def text_attribute(dataset: h5py.Dataset, name: str) -> str:
    value = dataset.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


def auxiliary_coordinate(dataset: h5py.Dataset, dimension: h5py.Dataset) -> h5py.Dataset | None:
    """The first variable that the dataset names as a coordinate along the `dimension`, and that has codes or names."""
    beside = datasets_in(dataset.parent)
    for each in (beside[name] for name in text_attribute(dataset, "coordinates").split() if name in beside):
        if each.ndim and each.dtype.kind != "f" and len(each.dims[0]) and each.dims[0][0] == dimension:
            return each
    return None


def _is_missing(dataset: h5py.Dataset, values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where they are outside the valid range, or were never written. Both are judged before any scale is applied."""
    limits = {name: np.ravel(dataset.attrs[name]) for name in _VALID if name in dataset.attrs}
    limits = {name: each for name, each in limits.items() if each.size and each.dtype.kind in "iuf"}
    least = limits.get("valid_range", limits.get("valid_min", [-np.inf]))[0]
    most = limits.get("valid_range", limits.get("valid_max", [np.inf]))[-1]
    is_missing = (values < least) | (values > most)
    is_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Coordinates" in dataset.attrs
    if is_netcdf and "_FillValue" not in dataset.attrs and (fill := _DEFAULT_FILLS.get(values.dtype.str[1:])):
        is_missing |= values == values.dtype.type(fill)
    return np.asarray(is_missing)


def decoded(dataset: h5py.Dataset, values: NDArray[Any], dates: bool = False) -> NDArray[Any]:
    """Some of a dataset's values, as its attributes say that they are meant."""
    attributes = {name: np.ravel(dataset.attrs[name])[0] for name in _CONVENTIONS if name in dataset.attrs}
    is_missing = np.zeros(1, np.bool_) if dates else _is_missing(dataset, values)
    if not attributes:
        return np.where(is_missing, np.nan, values) if is_missing.any() else values
    attributes = {name: each.decode() if isinstance(each, bytes) else each for name, each in attributes.items()}
    variable = xr.Variable([f"axis {k}" for k in range(values.ndim)], values, attributes)
    try:
        data = xr.decode_cf(xr.Dataset({"values": variable}), decode_times=dates, decode_timedelta=False)
        values = data["values"].to_numpy()
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{dataset.file.filename}: the attributes of {dataset.name} do not follow netCDF's rules."
        ) from None
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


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
