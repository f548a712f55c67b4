"""Keeping one level of a table's zones."""

import numpy as np

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._cells import Cells
from migcore.io._request import PLACES, Request
from migcore.io._totals._hierarchy import Hierarchy
from migcore.kernels.options import Floats


def keep_one_level(cells: Cells, request: Request) -> None:
    """A study's other tables follow its population: its totals are theirs, and its zones are never totals."""
    sides = [key for key in PLACES if key in cells.codes]
    labels = {label for side in sides for label in cells.labels[side].tolist()}
    left_out = labels & request.study_totals
    is_settled = labels <= request.study_totals | request.study_zones and request.options.level is None
    if request.schema.adds_up and request.options.level != "all" and not is_settled:
        for side in sides:
            left_out |= _other_levels(cells, side, request) - request.study_zones
    elif request.options.level not in (None, "all"):
        raise InputError(f"{request.name} counts nobody, so it has no totals.", "Leave out the option level.")
    if not left_out:
        return
    in_order = [label for side in sides for label in cells.labels[side].tolist() if label in left_out]
    what = "are of other levels" if request.options.level or is_settled else "are sums of others"
    request.notes.append(f"{len(left_out):,} zone(s) {what}, and are left out: {some(dict.fromkeys(in_order), 6)}.")
    request.totals = frozenset(left_out)
    for side in sides:
        cells.keep_labels(side, np.array([label not in left_out for label in cells.labels[side].tolist()]))
    if not len(cells.lines):
        raise InputError(f"{request.name} has no rows between the zones of that level.")


def _other_levels(cells: Cells, side: str, request: Request) -> set[str]:
    labels = cells.labels[side]
    level = request.options.level or 0
    assert isinstance(level, int)
    if len(labels) < 3 and not level:
        return set()
    figures, complete = cells.figures(side)
    hierarchy = Hierarchy(labels.tolist(), figures[:, complete], figures)
    if side != "zone" and not hierarchy.height.any() and (inner := _without_the_largest(cells, side, figures)):
        hierarchy = inner
    counts = [int(hierarchy.level(number).sum()) for number in range(hierarchy.height.max() + 1)]
    if level >= len(counts):
        raise InputError(
            f"{request.name} has no level {level}. From 0, its levels have {some(counts)} zones.",
            request.advice("Choose one of those", level=len(counts) - 1),
        )
    if len(counts) > 1 and side != "destination":
        request.notes.append(f"From level 0 up, it has {some(counts)} zones. The option level can pick another.")
    if hierarchy.doubtful and request.options.level is None:
        request.doubts.append(
            f"{some(map(repr, labels[hierarchy.doubtful]), 4)} may be a sum of other zones, or that may be chance. It "
            f"is kept. {request.advice('To leave it out', rename={labels[hierarchy.doubtful[0]]: 'Total'})}"
        )
    if hierarchy.mismatched:
        request.doubts.append(
            f"{some(map(repr, labels[hierarchy.mismatched]), 4)} are totals by their codes, but differ from the sums "
            "of their parts. The zones that are kept may miss some people, or count them twice."
        )
    return set(labels[~hierarchy.level(level)].tolist())


def _without_the_largest(cells: Cells, side: str, figures: Floats) -> Hierarchy | None:
    """A grand total's cell on the diagonal may be a dash, so try without its flows on the other side."""
    other = "destination" if side == "origin" else "origin"
    sizes = figures.sum(axis=1)
    largest = int(sizes.argmax())
    if sizes[largest] < sizes.sum() / 4 or cells.labels[side][largest] not in cells.labels[other]:
        return None
    rows = (cells.labels[other] != cells.labels[side][largest])[cells.codes[other]]
    figures, complete = cells.figures(side, rows)
    hierarchy = Hierarchy(cells.labels[side].tolist(), figures[:, complete], figures)
    return hierarchy if hierarchy.height[largest] else None
