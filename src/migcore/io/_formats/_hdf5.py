"""One array in HDF5 or netCDF, with its axes named by their scales."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from migcore._arrays import vocabulary
from migcore._arrays.checks import Index, some
from migcore._arrays.dimensions import PAIR
from migcore.errors import InputError
from migcore.io._faults import NoTableError
from migcore.io._formats import _netcdf
from migcore.io._formats._datasets import Contents, check_size, choose, datasets_in
from migcore.io._request import KEYS, PLACES, Request


def read_hdf5(file: h5py.File, request: Request) -> Contents:
    name, dataset = _find_array(file, request)
    check_size(request, dataset.shape)
    scales = [axis[0] if len(axis) else None for axis in dataset.dims]
    dims = _roles(dataset, scales, request)
    if set(PAIR) <= set(dims):
        _check_origins(dims, request)
    elif "origin" in request.schema.required:
        dims[-2:] = _unnamed_sides(name, dataset.shape, dims, request)
    dims = [dim or f"batch_{k}" for k, dim in enumerate(dims)]

    labels = {}
    for dim, scale, size in zip(dims, scales, dataset.shape, strict=True):
        own = _netcdf.labels(scale, size)
        if own is None and scale is not None:
            own = _netcdf.labels(_netcdf.auxiliary_coordinate(dataset, scale), size)
        first = 1 if dim in PLACES else 0
        labels[dim] = np.arange(first, first + size) if own is None else own
    if len(labels) < len(dims):
        raise InputError(f"{request.name} has two axes with one name: {some(dims)}.")
    in_order = sorted(dims, key=lambda dim: KEYS.index(dim) if dim in KEYS else -1)

    def read(index: Index) -> NDArray[Any]:
        chosen = dict(zip(in_order, index, strict=False))
        values = _netcdf.decoded(dataset, dataset[tuple(chosen.get(dim, slice(None)) for dim in dims)])
        left = [dim for dim in dims if dim not in chosen]
        return values if left == in_order[len(index) :] else values.T

    return Contents({dim: labels[dim] for dim in in_order}, read, _netcdf.text_attribute(dataset, "units"))


def _find_array(file: h5py.File, request: Request) -> tuple[str, h5py.Dataset]:
    """The one that is called after the table, or else the only one that could be it."""
    every = datasets_in(file)
    arrays = {
        name: each for name, each in every.items() if each.ndim and each.dtype.kind in "biuf" and not each.is_scale
    }
    coordinates = {name for each in arrays.values() for name in _netcdf.text_attribute(each, "coordinates").split()}
    arrays = choose(request, {name: each for name, each in arrays.items() if name not in coordinates})
    wanted = request.schema.values[0]
    names = [name for name in arrays if name in (wanted, f"{wanted}s")]
    if not names:
        names = [name for name, each in arrays.items() if each.ndim > 1 or len(arrays) == 1]
    if len(names) != 1:
        advice = request.choice_of_sheet(names or list(arrays))
        raise InputError(f"{request.name} has the arrays {some(arrays, 12)}.", advice)
    return names[0], arrays[names[0]]


def _roles(dataset: h5py.Dataset, scales: list[h5py.Dataset | None], request: Request) -> list[str]:
    """Each axis's key, if the option columns or its own name gives it one, and otherwise that name."""
    names = []
    for axis, scale in zip(dataset.dims, scales, strict=True):
        names.append(axis.label or (scale.name.rpartition("/")[2] if scale else ""))
    role_of = {name: key for key, name in request.options.columns.items()}
    if absent := [name for name in role_of if name not in names]:
        raise InputError(f"{request.name} has no axis {absent[0]!r}, for the option columns.", f"It has {some(names)}.")
    return [
        role_of.get(name) or next((key for key in KEYS if vocabulary.rank(name, key) is not None), name)
        for name in names
    ]


def _check_origins(dims: list[str], request: Request) -> None:
    found = "rows" if dims.index("origin") < dims.index("destination") else "columns"
    if request.options.origins not in (None, found):
        raise InputError(
            f"{request.name} names its axes, and its origins are {found}.",
            "Leave out the option origins. The option columns can exchange the two.",
        )


def _unnamed_sides(name: str, shape: Index, dims: list[str], request: Request) -> list[str]:
    """The roles of the last two axes, where their names do not give both."""
    if len(shape) < 2 or shape[-1] != shape[-2] or set(PAIR) & set(dims[:-2]):
        raise NoTableError(f"{request.name} has the array {name}, of shape {shape}, which does not end in a square.")
    if not (request.options.origins or set(PAIR) & set(dims)):
        request.doubts.append(
            "Its axes have no names, so origins are taken as rows. If they are columns, give the option origins."
        )
    if request.options.origins == "columns" or dims[-1] == "origin" or dims[-2] == "destination":
        return ["destination", "origin"]
    return ["origin", "destination"]
