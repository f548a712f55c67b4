"""Arrays in HDF5, and in Open Matrix (OMX), which is HDF5 with a group of matrices and a group of lookups."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
import pandas as pd

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import AMOUNT, COST, Index, check_range, floats, some
from migcore._system.hdf5 import labels_of
from migcore.errors import InputError
from migcore.io import _limits, _words
from migcore.io._faults import NoTableError
from migcore.io._filters import passes
from migcore.io._formats import _netcdf
from migcore.io._request import KEYS, PLACES, Request
from migcore.io._stacks import Stack
from migcore.kernels.options import Floats


@contextmanager
def open_stack(request: Request) -> Iterator[Stack]:
    if len(request.schema.values) != 1:
        raise NoTableError(f"{request.name} holds arrays.", "This table must be text or a workbook.")
    with _netcdf.as_hdf5(request.path) as file:
        if "age_at" in file.attrs:
            request.found_age_at([_words.text_of(file.attrs["age_at"])], "as the file says")
        stack = _stack(file, request)
        for heading, wanted in request.options.where.items():
            if heading not in stack.labels or heading in PAIR:
                raise InputError(f"{request.name} cannot be filtered by {heading!r}.", f"It has {some(stack.labels)}.")
            chosen = passes([str(label) for label in stack.labels[heading]], wanted, heading, heading, request)
            stack = stack.taken(heading, np.flatnonzero(chosen).tolist())
        yield stack


def _stack(file: Any, request: Request) -> Stack:
    is_omx = "OMX_VERSION" in file.attrs or (isinstance(file.get("data"), h5py.Group) and "lookup" in file)
    labels, read = _omx(file, request) if is_omx else _hdf5(file, request)
    if missing := [key for key in request.schema.required if key in KEYS and key not in labels]:
        raise NoTableError(f"{request.name} has the axes {some(labels)}, and lacks {some(missing)}.")
    labels = {key: _tidy_labels(key, values, request) for key, values in labels.items()}
    places = None
    if "origin" in labels and labels["origin"].tolist() != labels["destination"].tolist():
        if not set(labels["origin"]) & set(labels["destination"]):
            raise InputError(f"{request.name} has different zones as origins and as destinations.")
        zones = pd.Index(np.concatenate([labels["origin"], labels["destination"]]), dtype=object).unique()
        places = np.ix_(*(zones.get_indexer(labels[side]) for side in PAIR))
        labels |= dict.fromkeys(PAIR, zones.to_numpy(object))
    name = request.schema.values[0]
    marks = request.options.marks

    def part(index: Index) -> Floats:
        values = np.array(read(index), np.float64)
        if places is not None:
            listed = values
            values = np.full((len(labels["origin"]),) * 2, np.nan if name == "cost" else 0.0)
            values[places] = listed
        for mark, value in marks.items():
            values[values == float(mark) if re.fullmatch(r"-?\d+(\.\d*)?(e\d+)?", str(mark)) else False] = value

        def place(inner: Index) -> str:
            return ", ".join(f"{key} {labels[key][k]}" for key, k in zip(labels, index + inner, strict=True))

        check_range(
            f"{request.name}: {name}",
            floats(np.where(np.isnan(values), 0, values)),
            COST if name == "cost" else AMOUNT,
            place,
        )
        return values if request.options.scale is None else values * request.options.scale

    names = file.get("zone_name")
    fits = isinstance(names, h5py.Dataset) and "origin" in labels and names.shape == labels["origin"].shape
    return Stack(name, labels, part, dict(zip(labels["origin"], labels_of(names), strict=True)) if fits else {})


def _tidy_labels(key: str, values: Any, request: Request) -> Any:
    texts = [_words.text_of(value) for value in np.asarray(values).tolist()]
    texts = [request.renamed(key, text) for text in texts]
    readers: Mapping[str, Any] = {
        "sex": lambda text: _words.sex(text) or text,
        "year": _words.year,
        "age": lambda text: (_words.age(text) or [None])[0],
    }
    labels = [readers.get(key, str)(text) for text in texts]
    if None in labels or len(set(labels)) < len(labels):
        odd = next(text for k, text in enumerate(texts) if labels[k] is None or labels[k] in labels[:k])
        raise InputError(f"{request.name} has the {key} {odd!r}, which is repeated or is not understood.")
    return np.array(labels, np.int64 if key in ("year", "age") else object)


def _datasets(group: Any) -> dict[str, Any]:
    """Those that are in this file. A link could lead anywhere."""
    own = {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}
    return {name: each for name, each in own.items() if isinstance(each, h5py.Dataset) and each.shape is not None}


def _check_size(request: Request, shape: Index) -> None:
    _limits.check(request.name, "zones", max(shape[-2:]), _limits.ZONES)
    _limits.check(request.name, "cells", math.prod(shape), _limits.CELLS)
    _limits.check(request.name, "matrices", math.prod(shape[:-2]), 1_000_000)
    if 0 in shape:
        raise InputError(f"{request.name} is empty: its shape is {shape}.")


def _choose(request: Request, arrays: Mapping[str, Any]) -> dict[str, Any]:
    sheet = request.options.sheet
    if not arrays or (sheet is not None and sheet not in arrays):
        raise InputError(
            f"{request.name} has no array{'' if sheet is None else f' {sheet!r}'} to read. It has "
            f"{some(arrays, 12) or 'none'}.",
            request.advice("Choose one, with the option sheet", sheet=next(iter(arrays))) if arrays else "",
        )
    return dict(arrays) if sheet is None else {str(sheet): arrays[str(sheet)]}


def _omx(file: Any, request: Request) -> tuple[dict[str, Any], Any]:
    matrices = _choose(request, _datasets(file["data"]) if isinstance(file.get("data"), h5py.Group) else {})
    shape = next(iter(matrices.values())).shape
    if len(shape) != 2 or any(each.shape != shape or each.dtype.kind not in "biuf" for each in matrices.values()):
        raise InputError(f"{request.name} must have matrices of numbers, all of one shape.")
    _check_size(request, (len(matrices), *shape))
    sides = [_lookup(file, request, size, axis) for axis, size in enumerate(shape)]
    by_column = request.options.origins == "columns"

    # The matrices that migcore writes say which year, sex and age each is.
    keys = [key for key in KEYS[:3] if all(key in each.attrs for each in matrices.values())]
    by_key = {tuple(np.ravel(each.attrs[key]).astype(str)[0] for key in keys): each for each in matrices.values()}
    labels = {key: list(dict.fromkeys(index[k] for index in by_key)) for k, key in enumerate(keys)}
    labels = {key: sorted(values, key=lambda text: text.zfill(9)) for key, values in labels.items()}
    if not len(matrices) == len(by_key) == math.prod(map(len, labels.values())):
        labels = {"matrix": list(matrices)}
        by_key = {(name,): each for name, each in matrices.items()}

    def read(index: Index) -> Any:
        matrix = by_key[tuple(each[k] for each, k in zip(labels.values(), index, strict=True))]
        values = matrix[...]
        missing = np.ravel(matrix.attrs.get("NA", []))
        if missing.size and missing.dtype.kind in "iuf":
            mark = missing[0].astype(values.dtype) if values.dtype.kind == "f" else missing[0]
            values = np.where(values == mark, np.nan, values)
        return values.T if by_column else values

    return labels | dict(zip(PAIR, sides[::-1] if by_column else sides, strict=True)), read


def _lookup(file: Any, request: Request, size: int, axis: int) -> Any:
    """A lookup is for both axes, unless its attribute DIM names one."""
    found = _datasets(file["lookup"]) if isinstance(file.get("lookup"), h5py.Group) else {}
    lookups = {
        name: labels_of(each)
        for name, each in found.items()
        if each.shape == (size,) and np.ravel(each.attrs.get("DIM", axis))[0] == axis
    }
    if not found:
        request.doubts += ["It has no lookup, so its zones are numbered from 1."] * axis
        return np.arange(1, size + 1)
    columns = request.options.columns
    named = columns.get(PAIR[axis]) or (columns.get("origin") if columns.get("origin") in lookups else None)
    named = named or ("zone" if "zone" in lookups else None)
    usable = [name for name, codes in lookups.items() if name == named or (named is None and len(set(codes)) == size)]
    if len(usable) != 1:
        raise InputError(
            f"{request.name} has the lookups {some(found)}.",
            request.advice(
                "Say which has a code for each zone, with the option columns",
                columns={PAIR[axis]: next(iter(usable or lookups or found))},
            ),
        )
    return lookups[usable[0]]


def _hdf5(file: Any, request: Request) -> tuple[dict[str, Any], Any]:
    name = request.schema.values[0]
    arrays = {
        key: each
        for key, each in _datasets(file).items()
        if each.ndim and each.dtype.kind in "biuf" and not each.is_scale
    }
    arrays = _choose(request, arrays)
    named = [key for key in arrays if key in (name, f"{name}s")] or [
        key for key, each in arrays.items() if each.ndim > 1 or len(arrays) == 1
    ]
    if len(named) != 1:
        advice = request.advice("Choose one, with the option sheet", sheet=next(iter(named or arrays)))
        raise InputError(f"{request.name} has the arrays {some(arrays, 12)}.", advice)
    dataset = arrays[named[0]]
    _check_size(request, dataset.shape)
    scales = [axis[0] if len(axis) else None for axis in dataset.dims]
    dims = [
        axis.label or (scale.name.rpartition("/")[2] if scale else "")
        for axis, scale in zip(dataset.dims, scales, strict=True)
    ]
    role_of = {name: key for key, name in request.options.columns.items()}
    if absent := [name for name in role_of if name not in dims]:
        raise InputError(f"{request.name} has no axis {absent[0]!r}, for the option columns.", f"It has {some(dims)}.")
    dims = [role_of.get(dim) or next((key for key in KEYS if _words.rank(dim, key) is not None), dim) for dim in dims]
    if request.options.origins and set(PAIR) <= set(dims):
        found = "rows" if dims.index("origin") < dims.index("destination") else "columns"
        if found != request.options.origins:
            cause = f"{request.name} names its axes, and its origins are {found}."
            raise InputError(cause, "Leave out the option origins. The option columns can exchange the two.")
    if "origin" in request.schema.required and not set(PAIR) <= set(dims):
        if dataset.ndim < 2 or dataset.shape[-1] != dataset.shape[-2] or set(PAIR) & set(dims[:-2]):
            raise NoTableError(
                f"{request.name} has the array {named[0]}, of shape {dataset.shape}, which does not end in a square."
            )
        by_column = request.options.origins == "columns" or dims[-1] == "origin" or dims[-2] == "destination"
        if not (request.options.origins or set(PAIR) & set(dims)):
            request.doubts.append(
                "Its axes have no names, so origins are taken as rows. If they are columns, give the option origins."
            )
        dims[-2:] = PAIR[:: -1 if by_column else 1]
    dims = [dim or f"batch_{k}" for k, dim in enumerate(dims)]
    labels = {
        dim: np.arange(size) + (dim in PLACES) if (own := _netcdf.labels(scale, size)) is None else own
        for dim, scale, size in zip(dims, scales, dataset.shape, strict=True)
    }
    wanted = sorted(dims, key=lambda dim: KEYS.index(dim) if dim in KEYS else -1)
    if len(labels) < len(dims):
        raise InputError(f"{request.name} has two axes with one name: {some(dims)}.")

    def read(index: Index) -> Any:
        chosen = dict(zip(wanted, index, strict=False))
        values = _netcdf.decoded(dataset, dataset[tuple(chosen.get(dim, slice(None)) for dim in dims)])
        return values if [dim for dim in dims if dim not in chosen] == wanted[len(index) :] else values.T

    return {dim: labels[dim] for dim in wanted}, read
