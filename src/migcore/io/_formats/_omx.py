"""Open Matrix (OMX), which is HDF5 with a group of matrices and a group of lookups."""

import math
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from migcore._arrays.checks import Index, some
from migcore._arrays.dimensions import PAIR
from migcore._system.hdf5 import labels_of
from migcore.errors import InputError
from migcore.io._cells import Labels
from migcore.io._formats._datasets import Contents, check_size, choose, datasets_in
from migcore.io._request import NOT_PLACES, Request


def is_omx(file: h5py.File) -> bool:
    return "OMX_VERSION" in file.attrs or (isinstance(file.get("data"), h5py.Group) and "lookup" in file)


def read_omx(file: h5py.File, request: Request) -> Contents:
    matrices = choose(request, datasets_in(file.get("data")))
    shape = next(iter(matrices.values())).shape
    if len(shape) != 2 or any(each.shape != shape or each.dtype.kind not in "biuf" for each in matrices.values()):
        raise InputError(f"{request.name} must have matrices of numbers, all of one shape.")
    check_size(request, (len(matrices), *shape))
    origins = _lookup(file, request, shape[0], axis=0)
    destinations = _lookup(file, request, shape[1], axis=1)
    is_transposed = request.options.origins == "columns"
    if is_transposed:
        origins, destinations = destinations, origins

    # The matrices that migcore writes say which year, sex and age each is.
    keys = [key for key in NOT_PLACES if all(key in each.attrs for each in matrices.values())]
    by_key = {tuple(np.ravel(each.attrs[key]).astype(str)[0] for key in keys): each for each in matrices.values()}
    leading = {}
    for position, key in enumerate(keys):
        labels = dict.fromkeys(index[position] for index in by_key)
        leading[key] = sorted(labels, key=lambda text: text.zfill(9))
    fill_an_array = len(matrices) == len(by_key) == math.prod(map(len, leading.values()))
    if not fill_an_array:
        leading = {"matrix": list(matrices)}
        by_key = {(name,): each for name, each in matrices.items()}

    def read(index: Index) -> NDArray[Any]:
        values = _with_nan(by_key[tuple(labels[k] for labels, k in zip(leading.values(), index, strict=True))])
        return values.T if is_transposed else values

    return Contents({**leading, "origin": origins, "destination": destinations}, read)


def _with_nan(matrix: h5py.Dataset) -> NDArray[Any]:
    """Its values, with NaN for any that its attribute NA marks as missing."""
    values = np.asarray(matrix[...])
    missing = np.ravel(matrix.attrs.get("NA", []))
    if not missing.size or missing.dtype.kind not in "iuf":
        return values
    mark = missing[0].astype(values.dtype) if values.dtype.kind == "f" else missing[0]
    return np.where(values == mark, np.nan, values)


def _lookup(file: h5py.File, request: Request, size: int, axis: int) -> Labels:
    """The zones' codes. A lookup is for both axes, unless its attribute DIM names one."""
    found = datasets_in(file.get("lookup"))
    if not found:
        if axis == 0:
            request.doubts.append("It has no lookup, so its zones are numbered from 1.")
        return np.arange(1, size + 1)
    lookups = {
        name: np.asarray(labels_of(each))
        for name, each in found.items()
        if each.shape == (size,) and _axis_of(each) in (None, axis)
    }
    columns = request.options.columns
    named = columns.get(PAIR[axis]) or next((name for name in (columns.get("origin"), "zone") if name in lookups), None)
    if named is None:
        usable = [name for name, codes in lookups.items() if len(set(codes)) == size]
    else:
        usable = [name for name in lookups if name == named]
    if len(usable) != 1:
        raise InputError(
            f"{request.name} has the lookups {some(found)}.",
            request.advice(
                "Say which has a code for each zone, with the option columns. For the first",
                columns={PAIR[axis]: usable[0]},
            )
            if usable
            else "None has a code of its own for each zone.",
        )
    return lookups[usable[0]]


def _axis_of(lookup: h5py.Dataset) -> int | None:
    """Programs write the attribute as 0 or 1, or as "row" or "col"."""
    stated = np.ravel(lookup.attrs.get("DIM", lookup.attrs.get("dim", [])))
    text = stated.astype(str)[0].lower() if stated.size else ""
    return {"0": 0, "r": 0, "1": 1, "c": 1}.get(text[:1])
