"""Writing arrays as long CSV, HDF5 or OMX, a matrix at a time."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, check_choice, check_range, floats
from migcore._arrays.keywords import checked
from migcore._system.hdf5 import add_array, new_file
from migcore._system.streams import row_chunks
from migcore.errors import InputError
from migcore.io._cells import Labels
from migcore.io._pipeline import read_cells, read_stack
from migcore.io._request import KEYS, NOT_PLACES, PLACES, SCHEMAS, Options, ReadOptions, Request
from migcore.io._stacks import Stack
from migcore.io._understanding import table_named
from migcore.io._writing._csv import LONG_SUFFIXES, write_long
from migcore.io._writing._matrices import add_labelled

if TYPE_CHECKING:
    import pandas as pd

File = str | os.PathLike[str]
_DATASETS = {"flow": "flows", "cost": "costs"}


@checked
def convert(source: File, out: File, *, table: str | None = None, **options: Unpack[ReadOptions]) -> list[str]:
    r"""Rewrite any file that `read_flows` and its siblings read. Return what reading it noted or guessed.

    Parameters
    ----------
    source : path
        The file to read.
    out : path
        Its name ends in .csv, .csv.gz or .parquet for a long table, in .h5 or .hdf5, or in .omx.
    table : str, optional
        Which of a study's tables it is. By default the name of either file says, and otherwise it is "flows".
    **options
        As for `read_flows`.

    Returns
    -------
    list
        A sentence for each thing that was noted or guessed.

    Raises
    ------
    InputError
        If a file cannot be read in one way only. The message names the line, and any option that would settle it.

    Examples
    --------
    >>> from migcore.io import convert, read_flows
    >>> from pathlib import Path
    >>> _ = Path("flows.csv").write_text("from,to,migrants\nNorth,South,30\nSouth,North,10\n")
    >>> notes = convert("flows.csv", "flows.h5")
    >>> float(read_flows("flows.h5").sum())
    40.0
    """
    table = table or table_named(Path(source), Path(out)) or "flows"
    check_choice("table", table, tuple(SCHEMAS))
    writer = _writer(out)
    request = Request(Path(source), SCHEMAS[table], Options.of(options))
    if Path(source).resolve() == Path(out).resolve():
        raise InputError(f"{out} is the file that is being read.", "Write to another.")
    if len(request.schema.values) == 1:
        with read_stack(request) as stack:
            writer(replace(stack, age_at=request.age_at), out)
    elif writer is _to_long:
        rows = read_cells(request).frame()
        write_long(out, [_with_age_at(rows, request.age_at)])
    else:
        raise InputError(f"A table of {table} is not one array, and can be written only as CSV or Parquet.")
    return request.notes + request.doubts


@checked
def write_flows(flows: ArrayLike, out: File) -> None:
    """Write flows in the format that the file's name calls for, as `convert` does.

    Parameters
    ----------
    flows : (..., origin, destination) array_like
        The flows. NaN is unknown.
    out : path
        The file to write.

    Raises
    ------
    InputError
        If the flows are not valid, or the file cannot be written.

    Examples
    --------
    >>> import pandas as pd
    >>> from migcore.io import read_flows, write_flows
    >>> write_flows(pd.DataFrame([[0, 30], [10, 0]], ["N", "S"], ["N", "S"]), "flows.csv")
    >>> float(read_flows("flows.csv").sum())
    40.0
    """
    axes = Axes(ONE_SET_OF_ZONES)
    values = floats(axes.match("flows", flows, PAIR, batch=True))
    check_range("flows", floats(np.where(np.isnan(values), 0, values)), AMOUNT, lambda index: axes.place(PAIR, index))
    labels: dict[str, Labels] = {}
    if isinstance(flows, xr.DataArray):
        labels = {key: flows[key].values[None] for key in NOT_PLACES if key in flows.coords and not flows[key].ndim}
    for k, axis in enumerate(axes.batch):
        name = str(axis.name or f"batch_{k}")
        labels[name] = np.arange(axis.size) if axis.labels is None else axis.labels.to_numpy()
    zones = range(1, values.shape[-1] + 1) if axes["zone"].labels is None else axes["zone"].labels
    labels |= dict.fromkeys(PAIR, np.array([str(zone) for zone in zones], object))
    stacked = values.reshape([len(each) for each in labels.values()])
    age_at = flows.attrs.get("age_at") if isinstance(flows, xr.DataArray) and "age" in labels else None
    _writer(out)(Stack("flow", labels, stacked.__getitem__, age_at=age_at), out)


def _writer(path: File) -> Callable[[Stack, File], None]:
    for endings, writer in ((LONG_SUFFIXES, _to_long), ((".h5", ".hdf5"), _to_hdf5), ((".omx",), _to_omx)):
        if str(path).lower().endswith(endings):
            return writer
    raise InputError(
        f"Cannot tell which format {path} is to have.", "End its name in .csv, .csv.gz, .parquet, .h5 or .omx."
    )


def _to_long(stack: Stack, path: File) -> None:
    keys = sorted(stack.labels, key=lambda key: key not in PLACES)

    def frames() -> "Iterator[pd.DataFrame]":
        return (_with_age_at(cells.frame()[[*keys, stack.name]], stack.age_at) for cells in stack.cells())

    write_long(path, frames())


def _with_age_at(rows: "pd.DataFrame", age_at: str | None) -> "pd.DataFrame":
    return rows.assign(age_at=age_at) if age_at else rows


def _to_hdf5(stack: Stack, path: File) -> None:
    with new_file(path, "migcore table") as file:
        if stack.age_at:
            file.attrs["age_at"] = stack.age_at
        dataset = add_labelled(file, _DATASETS.get(stack.name, stack.name), stack.labels, "float64", compress=True)
        for index, values in stack.parts():
            if values.any():
                dataset[index] = values
        if stack.zone_names:
            add_array(
                file, "zone_name", ["origin"], [stack.zone_names.get(zone, zone) for zone in stack.labels["origin"]]
            )


def _to_omx(stack: Stack, path: File) -> None:
    if "origin" not in stack.labels:
        raise InputError(
            f"OMX holds matrices of origins by destinations, and {stack.name} is not one.", "Write .csv or .h5."
        )
    zones = stack.labels["origin"].tolist()
    numeric = all(re.fullmatch(r"0|[1-9]\d{0,8}", zone) for zone in zones)
    with new_file(path, "migcore table") as file:
        file.attrs.update(OMX_VERSION=np.bytes_("0.2"), SHAPE=np.array(stack.shape[-2:], np.int32))
        if stack.age_at:
            file.attrs["age_at"] = stack.age_at
        file["lookup/zone"] = (
            np.array(zones).astype(np.uint32) if numeric else np.array([zone.encode() for zone in zones])
        )
        for index, values in stack.parts():
            keys = {key: labels[k] for (key, labels), k in zip(stack.labels.items(), index, strict=False)}
            if list(keys) == ["matrix"]:
                name = str(keys["matrix"])
            else:
                name = "_".join(map(str, [stack.name, *keys.values()]))
            matrix = file.create_dataset(
                f"data/{name.replace('/', '_')}", data=values, **row_chunks(values.shape, True)
            )
            matrix.attrs.update({key: np.bytes_(str(label).encode()) for key, label in keys.items() if key in KEYS})
