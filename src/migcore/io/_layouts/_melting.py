"""From rows as they stand to checked cells, one for each combination of keys."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from migcore._arrays import vocabulary
from migcore._arrays.axes import PAIR
from migcore._arrays.checks import number, some
from migcore.io._account import check_grand_total, drop_totals, set_aside_grand_total
from migcore.io._cells import Cells
from migcore.io._faults import DeadEndError, Faults
from migcore.io._layouts import _direction, _labels
from migcore.io._layouts._body import Body
from migcore.io._layouts._layout import Layout, Value
from migcore.io._layouts._numbers import BAD, BLANK, DASH, NUMBER, SUPPRESSED
from migcore.io._layouts._periods import split_periods
from migcore.io._request import PLACES, Request
from migcore.io._totals import _groups
from migcore.io._totals._zones import keep_one_level
from migcore.kernels.options import Flags

_BOUNDS: dict[str, tuple[float, float]] = {"lat": (-90, 90), "lon": (-180, 360), "cost": (0, math.inf)}
_SIGNED = (-1e15, 1e15)
_BOUNDS |= dict.fromkeys(("x", "y", "net_migrants"), _SIGNED)
_COUNT = (0, 1e15)
_NEARLY_THE_SUM = 0.05  # Rounding and suppressed cells can part a total from its sum by this much.


def make_cells(body: Body, layout: Layout, request: Request, header_line: int) -> Cells:
    """Keys may still be repeated."""
    faults = Faults(request.name)
    if not len(body.lines):
        raise DeadEndError(f"{request.name} has no rows below its header.")
    _check_numbers(body, layout, request, faults)
    cells = _melt(body, layout, request)
    across = layout.keys_across
    is_square = bool(set(across) & set(PAIR))
    for key in cells.codes:
        _labels.clean(cells, key, is_square and key in PAIR, body.footnotes, request)
    _name_blank_totals(cells)
    named = _named_totals(cells, request)
    grouped = [key for key in ("sex", "age") if key in cells.codes and request.schema.adds_up and not faults]
    grand_total = set_aside_grand_total(cells, {key: named[key] for key in named.keys() - set(PLACES)}, request)
    for key in sorted(named.keys() - set(PLACES) | set(grouped)):
        totals = np.isin(cells.labels[key], named.get(key, []))
        sums = _groups.find_sums(cells, key, totals, layout.heading_of(key), request) if key in grouped else None
        count = len(cells.lines)
        drop_totals(cells, key, totals, request, also=sums)
        if len(cells.lines) < count:
            _drop_unused_labels(cells, request)
    check_grand_total(grand_total, cells, request)
    for key in grouped:
        _groups.share_unknown(cells, key, request)
    if "age" in cells.codes:
        _groups.close_open_ages(cells)
    if "year" in cells.codes:
        split_periods(cells, layout.heading_of("year") or "year", request)
    for key in cells.codes:
        _labels.parse(cells, key, header_line if key in across else None, request, faults)
    faults.stop()

    keep_one_level(cells, request, named)
    if named:
        _drop_unused_labels(cells, request)
    if is_square:
        _labels.match_sides(cells.labels, request, header_line, faults)
        faults.stop()
    if "origin" in cells.codes:
        _onto_one_set_of_zones(cells)
    if "name" in cells.codes and "name" not in request.schema.columns:
        zones = cells.labels["origin"][cells.codes["origin"]]
        cells.names = dict(zip(zones, cells.labels.pop("name")[cells.codes.pop("name")], strict=True))
    if "origin" in cells.codes and not _direction.origins_are_as_found(request, layout.votes, body.footer):
        cells.codes["origin"], cells.codes["destination"] = cells.codes["destination"], cells.codes["origin"]
    _settle_unknowns(cells, request)
    return cells


def _check_numbers(body: Body, layout: Layout, request: Request, faults: Faults) -> None:
    def text_at(row: int, column: int) -> str | None:
        cells = body.odd.get(body.lines[row])
        return cells[layout.values[column].position] if cells else None

    def what(row: int, column: int) -> str:
        value = layout.values[column]
        text = text_at(row, column)
        shown = number(body.values[row, column]) if text is None else repr(text)
        under = f" under {layout.headings[value.position]!r}" if value.keys else ""
        return f"{value.name}{under} is {shown}."

    def about_marks(row: int, column: int) -> str:
        text = text_at(row, column) or ""
        advice = (
            "It must be a number. The option decimal says how numbers are written, and the option marks what this "
            "stands for."
        )
        if any(character.isdigit() for character in text) and not text.startswith("#"):
            return advice  # It is most likely a number, which would be lost.
        return request.advice(f"{advice} To have it unknown", marks={text: math.nan})

    faults.add(
        body.overfull,
        body.lines,
        lambda _: "there are more cells than headings.",
        lambda _: "Put quotes around any that has the separator in it.",
    )
    faults.add(body.states == BAD, body.lines, what, about_marks)
    bounds = _BOUNDS | dict.fromkeys(request.schema.signed, _SIGNED)
    lowest, highest = np.array([bounds.get(value.name, _COUNT) for value in layout.values]).reshape(-1, 2).T
    faults.add(body.values < lowest, body.lines, what, lambda _, k: f"It cannot be below {lowest[k]:g}.")
    faults.add(body.values > highest, body.lines, what, lambda _, k: f"It cannot be above {highest[k]:g}.")


def _melt(body: Body, layout: Layout, request: Request) -> Cells:
    """A cell for each row, and for each combination of keys in the headings."""
    headed = list(dict.fromkeys(tuple(value.keys.items()) for value in layout.values)) or [()]
    names = list(dict.fromkeys(value.name for value in layout.values))
    if len(names) == 1:  # Two columns with the same keys stay apart, and are found to be repeats.
        headed = [tuple(value.keys.items()) for value in layout.values]
    labels = {name: np.array(texts, object) for name, texts in body.texts.items() if name in body.codes}
    if len(headed) == 1:
        cells = Cells(body.lines, dict(body.codes), labels, {})
    else:
        codes = {name: each.repeat(len(headed)) for name, each in body.codes.items()}
        cells = Cells(body.lines.repeat(len(headed)), codes, labels, {})
    for key in layout.keys_across:
        found, cells.labels[key] = pd.factorize(np.array([dict(keys)[key] for keys in headed], object))
        cells.codes[key] = np.tile(found.astype(np.int32), len(body.lines))
    for name in names:
        cells.values[name] = _by_heading(body.values, layout.values, name, headed, np.nan)
        if name in request.schema.values:
            cells.states[name] = _by_heading(body.states, layout.values, name, headed, BLANK)
    return cells


def _by_heading(
    columns: np.ndarray, values: Sequence[Value], name: str, headed: list[tuple[tuple[str, str], ...]], missing: float
) -> np.ndarray:
    if all(value.name == name for value in values):
        return columns.ravel()
    own = {tuple(value.keys.items()): columns[:, k] for k, value in enumerate(values) if value.name == name}
    absent = np.full(len(columns), missing, columns.dtype)
    return np.column_stack([own.get(keys, absent) for keys in headed]).ravel()


def _name_blank_totals(cells: Cells) -> None:
    """A row for the total of flows may say so on one side, and leave the other blank."""
    for side, other in (PAIR, PAIR[::-1]) if "origin" in cells.codes else ():
        is_blank = cells.labels[side] == ""
        opposite = cells.labels[other][cells.codes[other][is_blank[cells.codes[side]]]] if is_blank.any() else ()
        if len(opposite) and all(map(vocabulary.is_total, set(opposite))):
            cells.labels[side] = np.where(is_blank, "All", cells.labels[side])


def _named_totals(cells: Cells, request: Request) -> dict[str, list[str]]:
    """The labels of each key that say that they are totals. A key that has no others is taken out."""
    named = {}
    for key in [key for key in cells.codes if key not in request.schema.texts]:
        is_total = vocabulary.is_total if key in PLACES else request.is_total
        totals = np.array([is_total(text) for text in cells.labels[key]], bool)
        for label in np.flatnonzero(totals).tolist() if key in PLACES else ():
            totals[label] = not _is_a_zone(cells, key, label, totals, request)
        if totals.all() and key not in (*PLACES, *request.schema.required):
            del cells.codes[key], cells.labels[key]  # Such as a column of sex that says "Persons" throughout.
        elif totals.all():
            raise DeadEndError(f"{request.name} has no rows below its header but totals.")
        elif totals.any():
            request.notes.append(
                f"{np.count_nonzero(totals[cells.codes[key]]):,} cell(s) of totals are left out, where {key} is "
                f"{some(map(repr, cells.labels[key][totals]), 3)}."
            )
            named[key] = cells.labels[key][totals].tolist()
    return named


def _drop_unused_labels(cells: Cells, request: Request) -> None:
    """Those that only rows of totals had."""
    if not len(cells.lines):
        raise DeadEndError(f"{request.name} has no rows below its header but totals.")
    for key in cells.codes:
        cells.keep_labels(key, np.bincount(cells.codes[key], minlength=len(cells.labels[key])) > 0)


def _is_a_zone(cells: Cells, key: str, label: int, totals: Flags, request: Request) -> bool:
    """Whether one of the `totals` only has the name of one. A study's other tables follow its population."""
    text = cells.labels[key][label]
    if not vocabulary.may_be_a_zone(text) or totals.all():
        return False
    if request.study_zones or not request.schema.adds_up:
        return text in request.study_zones if request.study_zones else text.isupper()
    sizes = cells.figures(key)[0].sum(axis=1)
    others = sizes[~totals]
    if 0 < sizes[label] < others.max():
        return True
    if not text.isupper() or np.isclose(sizes[label], others.sum(), rtol=_NEARLY_THE_SUM) or not sizes[label]:
        return False
    # It is a code. If it is the sum of one level of the others, the search for sums will still find that.
    if sizes[label] > others.sum():
        advice = request.advice("To leave it out", rename={text: "Total"})
        request.doubts.append(f"{text!r} is more than the other zones together, so it is kept as a zone. {advice}")
    return True


def _onto_one_set_of_zones(cells: Cells) -> None:
    sides = [pd.Index(cells.labels[side], dtype=object) for side in PAIR]
    zones = sides[0].append(sides[1]).unique()
    for side, own in zip(PAIR, sides, strict=True):
        positions = zones.get_indexer(own).astype(np.int16 if len(zones) < 2**15 else np.int32)
        cells.codes[side] = positions[cells.codes[side]]
        cells.labels[side] = zones.to_numpy(object)


def _settle_unknowns(cells: Cells, request: Request) -> None:
    """A dash or a blank on the diagonal is 0. Anything else that is no number stays unknown."""
    for name, states in cells.states.items():
        values = cells.values[name]
        unknown = states != NUMBER
        if "origin" in cells.codes and unknown.any():
            within = unknown & (cells.codes["origin"] == cells.codes["destination"]) & (states != SUPPRESSED)
            values[within] = 0.0
            unknown &= ~within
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
    cells.states = {}
