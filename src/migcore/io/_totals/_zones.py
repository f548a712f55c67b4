"""Keeping one level of a table's zones."""

from collections.abc import Mapping, Sequence

import numpy as np

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._account import drop_totals
from migcore.io._cells import Cells, Labels
from migcore.io._faults import DeadEndError
from migcore.io._request import PLACES, Request
from migcore.io._totals._evidence import NEAR
from migcore.io._totals._hierarchy import Hierarchy
from migcore.kernels.options import Flags, Floats


def keep_one_level(cells: Cells, request: Request, named: Mapping[str, Sequence[str]] = {}) -> None:
    """The labels that are `named` as totals are checked against the zones that are kept, and left out too.

    A study's other tables follow its population: its totals are theirs, and its zones are never totals.
    """
    sides = [key for key in PLACES if key in cells.codes]
    totals = {side: np.isin(cells.labels[side], named.get(side, [])) for side in sides}
    zones = cells
    if any(each.any() for each in totals.values()):
        zones = cells.subset(np.ones(len(cells.lines), np.bool_))
        for side in sides:
            zones.keep_labels(side, ~totals[side])
    labels = {label for side in sides for label in zones.labels[side].tolist()}
    left_out = labels & request.study_totals
    is_settled = labels <= request.study_totals | request.study_zones and request.options.level is None
    if request.schema.adds_up and request.options.level != "all" and not is_settled and len(zones.lines):
        for side in sides:
            left_out |= _other_levels(zones, side, request) - request.study_zones
    elif request.options.level not in (None, "all") and not request.schema.adds_up:
        raise InputError(f"{request.name} counts nobody, so it has no totals.", "Leave out the option level.")
    declared = set() if request.options.level else (labels & request.declared_totals) - request.study_zones - left_out
    if left_out:
        in_order = [label for side in sides for label in cells.labels[side].tolist() if label in left_out]
        what = "are of other levels" if request.options.level or is_settled else "are sums of others"
        request.notes.append(f"{len(left_out):,} zone(s) {what}, and are left out: {some(dict.fromkeys(in_order), 6)}.")
    if declared and declared != labels:
        request.notes.append(f"The file declares {some(map(repr, declared))} to be a total, so it is left out.")
        totals = {side: totals[side] | np.isin(cells.labels[side], list(declared)) for side in sides}
        left_out |= declared
    request.totals = frozenset(left_out)
    for side in sides:
        is_left_out = np.array([label in left_out for label in cells.labels[side].tolist()], bool)
        if request.options.level == "all":  # The totals that are kept count people twice.
            cells.keep_labels(side, ~totals[side] & ~is_left_out)
        else:
            drop_totals(cells, side, totals[side], request, also=is_left_out)
    if left_out and not len(cells.lines):
        raise DeadEndError(f"{request.name} has no rows between the zones of that level.")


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
        raise InputError(f"{request.name} has no level {level}. From 0, its levels have {some(counts)} zones.")
    if len(counts) > 1 and side != "destination":
        request.notes.append(f"From level 0 up, it has {some(counts)} zones. The option level can pick another.")
    kept = hierarchy.level(level)
    # The sums are quoted for one year, which is the last of those that are most complete.
    years = len(cells.labels["year"]) if "year" in cells.codes else 1
    year = np.flatnonzero(complete.reshape(years, -1)[:, 0])[-1]
    sizes = figures.reshape(len(labels), years, -1)[:, year].sum(axis=1)
    when = f" in {cells.labels['year'][year]}" if years > 1 else ""
    if hierarchy.doubtful and request.options.level is None:
        first = hierarchy.doubtful[0]
        request.discrepancy(
            f"{some(map(repr, labels[hierarchy.doubtful]), 4)} may be a sum of other zones, or that may be chance. "
            f"{labels[first]!r} has {sizes[first]:,.12g}{when}, and the others "
            f"{sizes[kept].sum() - sizes[first]:,.12g}. "
            f"It is kept. {request.advice('To leave it out', rename={labels[first]: 'Total'})}"
        )
    if hierarchy.mismatched:
        first = hierarchy.mismatched[0]
        is_part = kept & np.array([label.startswith(labels[first]) for label in labels.tolist()])
        request.discrepancy(
            f"{some(map(repr, labels[hierarchy.mismatched]), 4)} are totals by their codes, but differ from the sums "
            f"of their parts: {labels[first]!r} has {sizes[first]:,.12g}{when}, and its parts "
            f"{sizes[is_part].sum():,.12g}. The zones that are kept may miss some people, or count them twice."
        )
    elif hierarchy.height.any() and not level:
        _account_for_top(labels, sizes, kept, hierarchy, f"{'' if side == 'zone' else f' as {side}'}{when}", request)
    return set(labels[~kept].tolist())


def _account_for_top(
    labels: Labels, sizes: Floats, kept: Flags, hierarchy: Hierarchy, when: str, request: Request
) -> None:
    """Zones that are in no total, beside one that has most people, may be parts of zones that it has already."""
    top = int(np.argmax(sizes * (hierarchy.height > 0)))
    what = f"The total {labels[top]!r} is {sizes[top]:,.12g}{when}"
    outside = kept & hierarchy.is_in_no_total & (sizes > 0)
    is_the_one = np.count_nonzero(hierarchy.is_in_no_total & (hierarchy.height > 0)) == 1
    if is_the_one and NEAR * sizes[top] < sizes[outside].sum() < sizes[top]:
        request.discrepancy(
            f"{what}, but the zones that are kept add up to {sizes[kept].sum():,.12g}. It does not have "
            f"{some(map(repr, labels[outside]), 4)}, which may be parts of other zones. "
            "The option where can leave them out."
        )
    else:
        request.account.append(
            f"{what}, which is a sum of others. All that are kept add up to {sizes[kept].sum():,.12g}."
        )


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
