"""JSON-stat, versions 1 and 2 (json-stat.org/format): dimensions, and one list of values that runs through them."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from migcore._arrays import vocabulary
from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._formats import _text
from migcore.io._formats._grids import Grid, cube, frame_grid, read_as
from migcore.io._request import Request


def json_stat_grid(request: Request) -> Grid:
    """Places are read by their codes, and all else by its labels."""
    text = "".join(_text.text_blocks(request.path, request.options.encoding or "utf-8-sig"))
    with read_as("JSON-stat", request):
        frame = _long_table(_dataset(json.loads(text), request), request)
    return frame_grid(lambda: iter([frame]))


def _dataset(content: Any, request: Request) -> Any:
    """Version 1 has a bundle of them."""
    if "dimension" in content:
        return content
    names = [name for name, each in content.items() if isinstance(each, dict) and "dimension" in each]
    chosen = [name for name in names if request.options.sheet in (None, name)]
    if len(chosen) != 1:
        raise InputError(f"{request.name} has the data sets {some(names) or 'none'}.", request.choice_of_sheet(names))
    return content[chosen[0]]


def _long_table(dataset: Any, request: Request) -> pd.DataFrame:
    shape = dataset if "size" in dataset else dataset["dimension"]
    _limits.check(request.name, "cells", math.prod(shape["size"]), _limits.SHEET_CELLS)
    categories = {name: dataset["dimension"][name]["category"] for name in shape["id"]}
    codes = {name: _codes(category) for name, category in categories.items()}
    if list(map(len, codes.values())) != shape["size"]:
        raise InputError(f"{request.name} has dimensions of other sizes than it declares.")
    roles = shape.get("role") or {}
    declared = roles.get("geo") or [name for name in codes if name.lower() == "geo"]
    places = [name for name in codes if any(set(codes[name]) == set(codes[other]) for other in declared)]

    frame = cube(codes)
    units = {}
    for name, category in categories.items():
        labels = {code: str((category.get("label") or {}).get(code, code)) for code in codes[name]}
        if name in places or len(set(labels.values())) < len(labels):
            labels = {code: label if vocabulary.is_total(label) else code for code, label in labels.items()}
        if name not in places:  # Places have levels, which are found by their sums.
            request.declared_totals.update(labels[code] for code in category.get("child") or ())
        if category.get("unit"):
            units["unit"] = frame[name].map({code: _unit(category["unit"].get(code, {})) for code in labels})
        frame[name] = frame[name].map(labels)
    headings = {name: dataset["dimension"][name].get("label") or name for name in codes}
    headings |= dict.fromkeys((roles.get("time") or [])[:1], "year") | dict.fromkeys(
        places * (len(places) == 1), "zone"
    )
    frame = frame.set_axis([headings[name] for name in codes], axis=1)
    return pd.concat([frame, pd.DataFrame({"value": _values(dataset["value"], len(frame), request), **units})], axis=1)


def _codes(category: Any) -> list[str]:
    """A dimension with one category needs no index."""
    index = category.get("index", category.get("label"))
    has_positions = isinstance(index, dict) and "index" in category
    return sorted(index, key=lambda code: index[code]) if has_positions else list(index)


def _unit(unit: Any) -> str:
    """As a label that the reader understands. A multiplier is a power of ten."""
    return f"1e{int(unit['multiplier'])}" if unit.get("multiplier") is not None else str(unit.get("label", ""))


def _values(values: Any, cells: int, request: Request) -> pd.Series:
    """They are a list, or a mapping from position in which what is missing is left out."""
    if isinstance(values, dict):
        listed = np.full(cells, None, object)
        listed[np.array([int(position) for position in values], np.uint64)] = list(values.values())
        values = listed.tolist()
    if len(values) != cells or not all(each is None or type(each) in (int, float, str) for each in values):
        raise InputError(f"{request.name} has {len(values):,} values, and needs a number for each of {cells:,} cells.")
    return pd.Series(values, dtype=object)
