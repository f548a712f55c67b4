"""A file of arrays, in HDF5, netCDF or Open Matrix, as a checked stack."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import h5py
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from migcore._arrays import vocabulary
from migcore._arrays.axes import PAIR
from migcore._arrays.checks import AMOUNT, COST, Index, check_range, floats, some
from migcore._system.hdf5 import labels_of
from migcore.errors import InputError
from migcore.io._cells import Labels
from migcore.io._faults import NoTableError
from migcore.io._filters import passes
from migcore.io._formats import _netcdf
from migcore.io._formats._hdf5 import read_hdf5
from migcore.io._formats._omx import is_omx, read_omx
from migcore.io._request import KEYS, Request
from migcore.io._stacks import Stack
from migcore.kernels.options import Floats


@contextmanager
def open_stack(request: Request) -> Iterator[Stack]:
    if len(request.schema.values) != 1:
        raise NoTableError(f"{request.name} holds arrays.", "This table must be text or a workbook.")
    with _netcdf.as_hdf5(request) as file:
        if "age_at" in file.attrs:
            request.found_age_at([vocabulary.text_of(file.attrs["age_at"])], "as the file says")
        stack = _stack(file, request)
        for heading, wanted in request.options.where.items():
            if heading not in stack.labels or heading in PAIR:
                raise InputError(f"{request.name} cannot be filtered by {heading!r}.", f"It has {some(stack.labels)}.")
            chosen = passes([str(label) for label in stack.labels[heading]], wanted, heading, heading, request)
            stack = stack.taken(heading, np.flatnonzero(chosen).tolist())
        yield stack


def _stack(file: h5py.File, request: Request) -> Stack:
    contents = read_omx(file, request) if is_omx(file) else read_hdf5(file, request)
    if missing := [key for key in request.schema.required if key in KEYS and key not in contents.labels]:
        raise NoTableError(f"{request.name} has the axes {some(contents.labels)}, and lacks {some(missing)}.")
    labels = {key: _read_labels(key, values, request) for key, values in contents.labels.items()}
    places = None
    if "origin" in labels and labels["origin"].tolist() != labels["destination"].tolist():
        if not set(labels["origin"]) & set(labels["destination"]):
            raise InputError(f"{request.name} has different zones as origins and as destinations.")
        zones = pd.Index(np.concatenate([labels["origin"], labels["destination"]]), dtype=object).unique()
        places = np.ix_(zones.get_indexer(labels["origin"]), zones.get_indexer(labels["destination"]))
        labels |= dict.fromkeys(PAIR, zones.to_numpy(object))
    name = request.schema.values[0]

    declared = vocabulary.factor_of_unit(contents.unit) if request.schema.adds_up else 1.0
    scale = request.options.scale or declared
    if declared != 1:
        request.notes.append(f"Its unit is {contents.unit!r}, and its figures are multiplied by {scale:,g}.")

    def part(index: Index) -> Floats:
        values = np.array(contents.read(index), np.float64)
        if places is not None:
            listed = values
            values = np.full((len(labels["origin"]),) * 2, np.nan if name == "cost" else 0.0)
            values[places] = listed
        for mark, value in request.options.marks.items():
            if re.fullmatch(r"-?\d+(\.\d*)?(e\d+)?", str(mark)):
                values[values == float(mark)] = value

        def place(inner: Index) -> str:
            return ", ".join(f"{key} {labels[key][k]}" for key, k in zip(labels, index + inner, strict=True))

        known = floats(np.where(np.isnan(values), 0, values))
        check_range(f"{request.name}: {name}", known, COST if name == "cost" else AMOUNT, place)
        return values * scale if scale != 1 else values

    names = file.get("zone_name")
    if isinstance(names, h5py.Dataset) and "origin" in labels and names.shape == labels["origin"].shape:
        return Stack(name, labels, part, dict(zip(labels["origin"], labels_of(names), strict=True)))
    return Stack(name, labels, part)


def _read_labels(key: str, values: ArrayLike, request: Request) -> Labels:
    texts = [vocabulary.text_of(value) for value in np.asarray(values).tolist()]
    texts = [request.renamed(key, text) for text in texts]
    readers: Mapping[str, Callable[[str], object]] = {
        "sex": lambda text: vocabulary.sex(text) or text,
        "year": vocabulary.year,
        "age": vocabulary.first_age,
    }
    labels = [readers.get(key, str)(text) for text in texts]
    if None in labels or len(set(labels)) < len(labels):
        odd = next(text for k, text in enumerate(texts) if labels[k] is None or labels[k] in labels[:k])
        raise InputError(f"{request.name} has the {key} {odd!r}, which is repeated or is not understood.")
    return np.array(labels, np.int64 if key in ("year", "age") else object)
