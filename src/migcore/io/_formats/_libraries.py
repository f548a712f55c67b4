"""Formats that other libraries read as a long table: Parquet and Stata."""

import importlib
from collections.abc import Iterator
from types import ModuleType

import numpy as np
import pandas as pd

from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._formats._grids import Grid, frame_grid, read_as
from migcore.io._request import Request

_BATCH_ROWS = 500_000
_UNNAMED_INDEX = "__index_level_0__"


def library(module: str, extra: str, path: object) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{path} needs {module.partition('.')[0]}.", f'Run pip install "migcore[{extra}]"') from None


def parquet_grid(request: Request) -> Grid:
    """pandas stores an index of evenly spaced numbers, such as years, only in the file's metadata."""
    parquet = library("pyarrow.parquet", "parquet", request.path)

    def frames() -> Iterator[pd.DataFrame]:
        with read_as("Parquet", request), parquet.ParquetFile(request.path) as file:
            _limits.check(request.name, "cells", file.metadata.num_rows, _limits.LISTED_CELLS)
            schema = file.schema_arrow
            names = [each.name for each in schema if each.name != _UNNAMED_INDEX or "string" in str(each.type)]
            indexes = (schema.pandas_metadata or {}).get("index_columns", ())
            ranges = [each for each in indexes if isinstance(each, dict) and each["name"] not in (None, *names)]
            done = 0
            for batch in (
                file.iter_batches(_BATCH_ROWS, columns=names) if file.metadata.num_rows else [file.read(names)]
            ):
                frame = batch.to_pandas(ignore_metadata=True).rename(columns={_UNNAMED_INDEX: ""})
                for index in ranges:
                    frame.insert(0, index["name"], index["start"] + index["step"] * (done + np.arange(len(frame))))
                done += len(frame)
                yield frame

    return frame_grid(frames)


def stata_grid(request: Request) -> Grid:
    """Values that have labels are read as those, unless two have the same one, which pandas refuses."""
    _limits.check(request.path, "bytes", request.path.stat().st_size, _limits.WORKBOOK_BYTES)
    with read_as("Stata", request):
        frame = pd.read_stata(request.path, convert_categoricals=False)
        for name in frame.columns[[dtype.kind in "iuf" for dtype in frame.dtypes]]:
            try:
                frame[name] = pd.read_stata(request.path, columns=[name])[name]
            except ValueError:
                request.notes.append(f"Some values of {name!r} have the same label, so it is read by its codes.")
    return frame_grid(lambda: iter([frame]))
