"""Rows that have the same keys, and the column that tells them apart if one does."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from migcore._arrays import vocabulary
from migcore._arrays.checks import some
from migcore.io import _limits
from migcore.io._cells import Cells
from migcore.io._faults import RepeatsError
from migcore.io._layouts._layout import Layout
from migcore.io._layouts._numbers import is_figure
from migcore.io._request import KEYS, OTHER_SUBGROUPS, PLACES, YEAR_SEX_AGE, Request, is_a_measure
from migcore.kernels.options import Integers

UnusedColumns = Callable[[], Mapping[str, pd.Series]]
"""Reads the columns that have no role, by heading. Each is indexed by line."""


def settle_repeats(cells: Cells, layout: Layout, request: Request, unused: UnusedColumns, may_add: bool) -> None:
    keys = [key for key in (*request.schema.groups, *PLACES, *YEAR_SEX_AGE, "period") if key in cells.codes]
    keys += _subgroup_keys(cells, keys, request)
    _limits.check(request.name, "cells", math.prod(len(cells.labels[key]) for key in keys), _limits.CELLS)
    for key in set(keys) & set(PLACES):
        _limits.check(request.name, "zones", len(cells.labels[key]), _limits.ZONES)
    if not _has_repeats(cells.positions(keys), math.prod(len(cells.labels[key]) for key in keys)):
        return
    _, first, groups = np.unique(cells.positions(keys), return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[groups] != np.arange(len(groups)))
    telling = _telling_column(cells, groups, unused())
    total = None if telling is None else next(filter(request.is_total, telling.unique()), None)
    if request.options.add_up and may_add and total is None:
        over = "" if telling is None else f" They differ in {telling.name!r}: {some(telling.unique(), 4)}."
        request.notes.append(f"{len(repeats):,} repeated rows are added to the first of each.{over}")
        cells.add_up(keys)
        return

    named = [", ".join(f"{key} {cells.labels[key][cells.codes[key][row]]}" for key in keys) for row in repeats[:4]]
    lines = cells.lines[first[groups[repeats[0]]]], cells.lines[repeats[0]]
    cause = f"{request.name}, lines {lines[0]} and {lines[1]}: both are for {named[0]}."
    if len(repeats) > 1:
        cause += f" So are {len(repeats) - 1:,} more repeated, such as {'; '.join(named[1:])}."
    if telling is not None:
        cause += f" The column {telling.name!r} tells them apart: it has {some(map(repr, telling.unique()), 6)}."
        raise RepeatsError(cause, advice=_advice(telling, total, cells, layout, request))
    if lines[0] == lines[1] and layout.keys_across:
        raise RepeatsError(cause, advice=_about_columns(layout))
    advice = request.advice(
        "Remove one, or if they are parts of one count, give the option add_up. They add up to its total",
        confirmed_by=keys[0] if keys else "year",
        add_up=True,
    )
    raise RepeatsError(cause, advice=advice)


def _subgroup_keys(cells: Cells, others: list[str], request: Request) -> list[str]:
    """Those of the table's columns of subgroups that are keys. The rest are taken out.

    Unless a study has subgroups, such a column is a key only if it tells rows apart: it may just classify the zones.
    """
    names = [name for name in ("subgroup", *OTHER_SUBGROUPS) if name in cells.codes]
    if not names or request.by_subgroup or "subgroup" in request.schema.required:
        return names
    size = math.prod(len(cells.labels[key]) for key in others)
    if not request.options.add_up and _has_repeats(cells.positions(others), size):
        return names
    for name in names:
        del cells.codes[name], cells.labels[name]
    return []


def _has_repeats(positions: Integers, size: int) -> bool:
    if size <= 16 * len(positions):
        seen = np.zeros(size, np.bool_)
        seen[positions] = True
        return int(np.count_nonzero(seen)) < len(positions)
    positions.sort()
    return bool((positions[1:] == positions[:-1]).any())


def _telling_column(cells: Cells, groups: Integers, columns: Mapping[str, pd.Series]) -> pd.Series | None:
    """The one that leaves the fewest repeats, with a label for each cell. Another count is not such a column."""
    best = None
    most = int(groups.max()) + 1
    for heading, by_line in columns.items():
        column = by_line.reindex(cells.lines, fill_value="").rename(heading)
        codes, texts = pd.factorize(column)
        is_key = any(vocabulary.rank(heading, key) is not None for key in KEYS)
        has_words = not all(is_figure(text) for text in texts if text)
        are_years = all(map(vocabulary.is_calendar_year, texts))
        are_small_codes = len(texts) <= 3 and all(text.isdecimal() and int(text) < 10 for text in texts)
        could_tell = is_key or has_words or are_years or are_small_codes or len(texts) <= len(column) / 2
        distinct = len(np.unique(groups * len(texts) + codes))
        if could_tell and not vocabulary.is_margin(heading) and distinct > most:
            best = column
            most = distinct
    return best


def _advice(telling: pd.Series, total: str | None, cells: Cells, layout: Layout, request: Request) -> str:
    heading = str(telling.name)
    texts = telling.unique().tolist()
    if total is not None:
        return request.advice("Choose one with the option where. For its total", where={heading: total})
    if heading in request.declared_parts:
        return request.advice("Choose one with the option where. The file says that they add up", add_up=True)
    names = request.schema.values
    measures = [
        text for text in texts if is_a_measure(text) and any(vocabulary.rank(text, name) is not None for name in names)
    ]
    if len(measures) == 1:
        return request.advice(f"Choose one with the option where. For the {names[0]}", where={heading: measures[0]})
    for key in YEAR_SEX_AGE:
        if key not in cells.codes and key in request.schema.columns and _holds(key, texts):
            return request.advice(f"Choose rows with the option where. If it is the {key}", columns={key: heading})
    if "zone" in layout.labels and vocabulary.rank(heading, "zone") is not None and "zone" not in layout.joined:
        parts = [layout.headings[k] for k in sorted([layout.labels["zone"], layout.position_of(heading) or 0])]
        return request.advice(
            "Choose rows with the option where. If it is part of the code, join the two",
            columns={"zone": "+".join(parts)},
        )
    advice = "Choose one of them with the option where. If they are parts of one count, give the option add_up instead"
    if "subgroup" in request.schema.columns:
        advice += ", or make that column the subgroup with the option columns"
    return f"{advice}."


def _holds(key: str, texts: list[str]) -> bool:
    if key == "year":
        return all(map(vocabulary.is_calendar_year, texts))
    if key == "sex":
        return all(map(vocabulary.sex, texts))
    return all(map(vocabulary.age, texts)) and not all(map(str.isdecimal, texts))


def _about_columns(layout: Layout) -> str:
    """Several columns of numbers have the same keys."""
    alike = [layout.headings[value.position] for value in layout.values if value.keys == layout.values[0].keys]
    others = [part for heading in alike[1:] for part in heading.split(", ") if part not in alike[0].split(", ")]
    if not others:
        return "Two columns have the same heading. Remove one."
    return f"Several columns have those keys: {some(map(repr, alike), 4)}. Give the option drop or add_up."
