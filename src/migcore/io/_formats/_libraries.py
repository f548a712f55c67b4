"""Formats that other libraries read as a long table: Parquet, Stata, PC-Axis and JSON-stat."""

import importlib
import itertools
import json
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import pandas as pd

from migcore.errors import InputError
from migcore.io import _limits, _words
from migcore.io._formats import _text
from migcore.io._formats._grids import HEAD_ROWS, Grid
from migcore.io._request import Request

_BATCH_ROWS = 500_000


def library(module: str, extra: str, path: object) -> ModuleType:
    # pyaxis sets up the host's logging when it is imported, unless that has a handler.
    logging.root.addHandler(placeholder := logging.NullHandler())
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{path} needs {module.partition('.')[0]}.", f'Run pip install "migcore[{extra}]"') from None
    finally:
        logging.root.removeHandler(placeholder)


@contextmanager
def _read_as(kind: str, request: Request) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as cause:  # A damaged file can make a library raise anything.
        raise InputError(f"{request.name} cannot be read as {kind}: {cause!r}.") from None


def _grid(frames: Callable[[], Iterator[pd.DataFrame]], titles: tuple[str, ...] = ()) -> Grid:
    """Its line 1 is the headings."""

    def blocks(_: object) -> Iterator[pd.DataFrame]:
        line = 2
        for frame in frames():
            cells = frame.astype(object).where(frame.notna(), "")
            yield cells.set_axis(range(frame.shape[1]), axis=1).set_axis(pd.RangeIndex(line, line + len(frame)))
            line += len(frame)

    first = next(frames()).head(HEAD_ROWS)
    rows = first.astype(object).where(first.notna(), "").to_numpy().tolist()
    head = Grid.as_text([*([title] for title in titles), list(first.columns), *rows])
    return Grid(head, 1 - len(titles), blocks, decimal=".")


def parquet_grid(request: Request) -> Grid:
    parquet = library("pyarrow.parquet", "parquet", request.path)

    def frames() -> Iterator[pd.DataFrame]:
        with _read_as("Parquet", request), parquet.ParquetFile(request.path) as file:
            _limits.check(request.name, "cells", file.metadata.num_rows, _limits.LISTED_CELLS)
            names = [name for name in file.schema_arrow.names if name != "__index_level_0__" or _holds_text(file, name)]
            batches = file.iter_batches(_BATCH_ROWS, columns=names) if file.metadata.num_rows else [file.read(names)]
            for batch in batches:
                yield batch.to_pandas(ignore_metadata=True).rename(columns={"__index_level_0__": ""})

    return _grid(frames)


def _holds_text(file: Any, name: str) -> bool:
    return "string" in str(file.schema_arrow.field(name).type)


def stata_grid(request: Request) -> Grid:
    """Values that have labels are read as those."""
    _limits.check(request.path, "bytes", request.path.stat().st_size, _limits.WORKBOOK_BYTES)
    with _read_as("Stata", request):
        frame = pd.read_stata(request.path)
    return _grid(lambda: iter([frame]))


def pc_axis_grid(request: Request) -> Grid:
    pyaxis = library("pyaxis.pyaxis", "agencies", request.path)
    encoding = _text.encoding_of(request)
    text = "".join(_text.text_blocks(request.path, encoding))
    with _read_as("PC-Axis", request):
        keywords, data = pyaxis.metadata_extract(text)
        metadata, _ = pyaxis.multilingual_parse(pyaxis.metadata_split_to_dict(keywords), None)
        names, members = pyaxis.get_dimensions(metadata)
    figures = [figure.strip('"') for figure in data.replace(";", " ").replace(",", " ").split()]
    if len(figures) != math.prod(map(len, members)):
        raise InputError(f"{request.name} has {len(figures):,} figures, for {math.prod(map(len, members)):,} cells.")
    # PC-Axis marks a true zero with a dash, and what is missing with up to six dots.
    figures = ["0" if figure == "-" else figure for figure in figures]
    figures = [".." if figure.startswith("..") else figure for figure in figures]
    frame = pd.DataFrame(itertools.product(*members), columns=names).assign(value=figures)
    frame = frame.assign(unit=" ".join(metadata.get("UNITS", ())))
    return _grid(lambda: iter([frame]))


def json_stat_grid(request: Request) -> Grid:
    """Places are read by their codes, and all else by its labels."""
    pyjstat = library("pyjstat.pyjstat", "agencies", request.path)
    with _read_as("JSON-stat", request), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        dataset = json.loads("".join(_text.text_blocks(request.path, request.options.encoding or "utf-8-sig")))
        if "dimension" not in dataset:  # Version 1 has a bundle of them.
            names = [name for name in dataset if request.options.sheet in (None, name) and "dimension" in dataset[name]]
            if len(names) != 1:
                advice = request.advice("Choose one, with the option sheet", sheet=next(iter(dataset)))
                raise InputError(f"{request.name} has the data sets {', '.join(dataset)}.", advice)
            dataset = dataset[names[0]]
        shape = dataset if "size" in dataset else dataset["dimension"]
        _limits.check(request.name, "cells", math.prod(shape["size"]), _limits.SHEET_CELLS)
        for name in shape["id"]:  # A dimension with one category needs no index, but pyjstat does.
            category = dataset["dimension"][name]["category"]
            category.setdefault("index", list(category.get("label", ())))
        codes, frame = (pyjstat.generate_df(dataset, naming) for naming in ("id", "label"))
        places = shape.get("role", {}).get("geo", [name for name in shape["id"] if name.lower() == "geo"])
        for position, name in enumerate(shape["id"]):
            if name in places:
                is_total = frame.iloc[:, position].map(_words.is_total)
                frame.isetitem(position, frame.iloc[:, position].where(is_total, codes.iloc[:, position]))
        years = shape.get("role", {}).get("time", [])
        roles = dict.fromkeys(years[:1], "year")
        if len(places) == 1:
            roles[places[0]] = "zone"
        frame.columns = [roles.get(name, label) for name, label in zip(codes.columns, frame.columns, strict=True)]
    return _grid(lambda: iter([frame]))
