"""From rows as they stand to checked cells, one for each combination of keys."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from migcore._axes import PAIR
from migcore._checks import number
from migcore.io import _limits
from migcore.io._faults import Faults, TableError
from migcore.io._layouts import _squares
from migcore.io._layouts._body import Body
from migcore.io._layouts._labels import match_sides, read_labels
from migcore.io._layouts._lists import Layout
from migcore.io._layouts._numbers import BAD, DASH, NUMBER, SUPPRESSED
from migcore.io._request import KEYS, PLACES, Request
from migcore.kernels.options import Floats

_BOUNDS: dict[str, tuple[float, float]] = {"lat": (-90, 90), "lon": (-180, 360), "cost": (0, math.inf)}
_BOUNDS |= dict.fromkeys(("x", "y", "net_migrants"), (-1e15, 1e15))
_COUNT = (0, 1e15)


@dataclass
class Cells:
    """Each key or text is `codes` into its `labels`, which origins and destinations share. An unknown value is NaN."""

    lines: Any
    codes: dict[str, Any]
    labels: dict[str, Any]
    values: dict[str, Floats]
    names: Mapping[str, str] = field(default_factory=dict)

    def frame(self) -> Any:
        columns = {name: self.labels[name][codes] for name, codes in self.codes.items()}
        return pd.DataFrame({name: pd.Series(each, dtype=each.dtype) for name, each in (columns | self.values).items()})

    def positions(self, keys: list[str]) -> Any:
        """Each cell's place in the array that has these axes, flattened."""
        flat = np.zeros(len(self.lines), np.int64)
        for key in keys:
            flat *= len(self.labels[key])
            flat += self.codes[key]
        return flat


def make_cells(body: Body, layout: Layout, request: Request, header_line: int) -> Cells:
    faults = Faults(request.name)
    if not len(body.lines):
        raise TableError(f"{request.name} has no rows below its header.")
    _check_numbers(body, layout, faults)
    across = {
        key: [value.keys[key] for value in layout.values] for key in (layout.values[0].keys if layout.values else ())
    }
    codes, labels = {}, {}
    for name in (*body.codes, *across):
        if name in across:
            found, texts = pd.factorize(np.array(across[name], object))
            lines = np.full(len(found), header_line)
        else:
            found, texts, lines = body.codes[name], body.texts[name], body.lines
        prefixed = bool(across.keys() & set(PAIR)) and name in PAIR
        codes[name], labels[name] = read_labels(name, found, list(texts), lines, prefixed, request, faults)
    if across.keys() & set(PAIR):
        match_sides(labels, request, header_line, faults)
    faults.stop()

    names = {}
    if "name" in codes and "name" not in request.schema.columns:
        names = dict(zip(labels["origin"][codes["origin"]], labels.pop("name")[codes.pop("name")], strict=True))
    cells = _melt(body, layout, codes, labels, list(across))
    cells.names = names
    if layout.votes is not None:
        votes = {**layout.votes, **{axis: text for line in body.footer for axis, text in _squares.statements(line)}}
        if not _squares.origins_are_rows(request, votes):
            cells.codes["origin"], cells.codes["destination"] = cells.codes["destination"], cells.codes["origin"]
    _settle_unknowns(cells, body, layout, request)
    _check_repeats(cells, request, faults)
    faults.stop()
    return cells


def _check_numbers(body: Body, layout: Layout, faults: Faults) -> None:
    def what(row: int, column: int) -> str:
        value, cells = layout.values[column], body.odd.get(body.lines[row])
        shown = repr(cells[value.position]) if cells else number(body.values[row, column])
        return f"{value.name}{f' under {layout.headings[value.position]!r}' if value.keys else ''} is {shown}."

    faults.add(
        body.overfull,
        body.lines,
        lambda _: "there are more cells than headings. Put quotes around any that has the separator in it.",
    )
    faults.add(
        body.states == BAD,
        body.lines,
        lambda *cell: (
            f"{what(*cell)} It must be a number. The option marks can say what it stands for, and decimal how numbers "
            "are written."
        ),
    )
    lowest, highest = np.array([_BOUNDS.get(value.name, _COUNT) for value in layout.values]).reshape(-1, 2).T
    faults.add(body.values < lowest, body.lines, lambda row, k: f"{what(row, k)} It cannot be below {lowest[k]:g}.")
    faults.add(body.values > highest, body.lines, lambda row, k: f"{what(row, k)} It cannot be above {highest[k]:g}.")


def _melt(body: Body, layout: Layout, codes: dict[str, Any], labels: dict[str, Any], across: list[str]) -> Cells:
    if "origin" in codes:
        zones = pd.Index(labels["origin"], dtype=object).append(pd.Index(labels["destination"], dtype=object)).unique()
        for side in PAIR:
            codes[side] = zones.get_indexer(labels[side]).astype(np.int16 if len(zones) < 2**15 else np.int32)[
                codes[side]
            ]
            labels[side] = zones.to_numpy(object)
    if not across:
        return Cells(
            body.lines, codes, labels, {value.name: body.values[:, k] for k, value in enumerate(layout.values)}
        )
    rows, columns = body.values.shape
    codes = {
        name: np.tile(each.astype(np.int32), rows) if name in across else each.repeat(columns)
        for name, each in codes.items()
    }
    return Cells(body.lines.repeat(columns), codes, labels, {layout.values[0].name: body.values.ravel()})


def _settle_unknowns(cells: Cells, body: Body, layout: Layout, request: Request) -> None:
    """A dash or a blank on the diagonal is 0. Anything else that is no number stays unknown."""
    for name in request.schema.values:
        columns = [k for k, value in enumerate(layout.values) if value.name == name]
        states, values = body.states[:, columns].ravel(), cells.values[name]
        unknown = states != NUMBER
        if "origin" in cells.codes and unknown.any():
            within = unknown & (cells.codes["origin"] == cells.codes["destination"]) & (states != SUPPRESSED)
            values[within], unknown = 0.0, unknown & ~within
        if not unknown.any():
            continue
        hidden = (states == SUPPRESSED) | (unknown & (cells.values.get("suppressed", 0) > 0))
        if "suppressed" in request.schema.columns and hidden.any():
            cells.values["suppressed"] = hidden.astype(np.float64)
        if hidden.any():
            request.notes.append(f"{hidden.sum():,} cells are suppressed, and so unknown.")
        if (others := unknown & ~hidden).any():
            kind = "dashes" if (states[others] == DASH).all() else "not numbers"
            request.doubts.append(
                f"{others.sum():,} cells, the first on line {cells.lines[others.argmax()]}, are {kind}, and so "
                "unknown. If they mean 0, say so with the option marks."
            )


def _check_repeats(cells: Cells, request: Request, faults: Faults) -> None:
    keys = [key for key in (*request.schema.groups, *KEYS[3:], *KEYS[:3]) if key in cells.codes]
    _limits.check(request.name, "cells", math.prod(len(cells.labels[key]) for key in keys), _limits.CELLS)
    for key in set(keys) & set(PLACES):
        _limits.check(request.name, "zones", len(cells.labels[key]), _limits.ZONES)
    flat = cells.positions(keys)
    flat.sort()
    if not (flat[1:] == flat[:-1]).any():
        return
    _, first, groups = np.unique(cells.positions(keys), return_index=True, return_inverse=True)
    if request.options.add_up:
        request.notes.append(f"{len(flat) - len(first):,} repeated rows are added to the first of each.")
        cells.lines, cells.codes = cells.lines[first], {name: codes[first] for name, codes in cells.codes.items()}
        cells.values = {name: np.bincount(groups, values).astype(float) for name, values in cells.values.items()}
        return
    repeats = np.flatnonzero(first[groups] != np.arange(len(groups)))
    named = [", ".join(f"{key} {cells.labels[key][cells.codes[key][row]]}" for key in keys) for row in repeats[:4]]
    more = f" So are {len(repeats) - 1:,} more repeated, such as {'; '.join(named[1:])}." if len(repeats) > 1 else ""
    faults.append(
        f"{request.name}, lines {cells.lines[first[groups[repeats[0]]]]} and {cells.lines[repeats[0]]}: both are for "
        f"{named[0]}.{more} Remove one, or give the option add_up if they are parts of one count."
    )
