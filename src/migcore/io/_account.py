"""Accounting for every number in a file: what is kept must add up to each total that is left out.

`request.account` gets a line for each total and each column that is set aside. One that does not agree is a doubt too.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from migcore._arrays import vocabulary
from migcore._arrays.checks import some
from migcore.io._cells import Cells
from migcore.io._formats._grids import Grid
from migcore.io._layouts._headings import keys_in
from migcore.io._layouts._layout import Layout, is_dropped
from migcore.io._layouts._numbers import looks_like_number
from migcore.io._request import PLACES, Request, is_a_measure
from migcore.io._totals._evidence import NEAR, rounding_allowance, rounding_step
from migcore.kernels.options import Flags, Floats

_LARGEST_COUNT = 1e15  # A larger one is refused in its turn.


def drop_totals(cells: Cells, key: str, totals: Flags, request: Request, also: Flags | None = None) -> None:
    """Leave out a key's labels that are `totals`, once they have been set against the rest. Others may go `also`."""
    gone = totals if also is None else totals | also
    if totals.any() and request.schema.adds_up:
        for name in request.schema.values:
            _compare(cells, name, key, totals, ~gone, request)
    cells.keep_labels(key, ~gone)


def set_aside_grand_total(cells: Cells, totals: Mapping[str, Sequence[str]], request: Request) -> Cells | None:
    """The cells that are `totals` on several keys at once, such as both sexes at all ages."""
    if len(totals) < 2 or not request.schema.adds_up:
        return None
    are_totals = [np.isin(cells.labels[key], labels)[cells.codes[key]] for key, labels in totals.items()]
    return cells.subset(np.all(are_totals, axis=0)) if all(len(each) == 1 for each in totals.values()) else None


def check_grand_total(total: Cells | None, kept: Cells, request: Request) -> None:
    """It is needed only where there are no subtotals that lead from it to the cells."""
    if total is None or request.confirmed or request.discrepancies or request.filtered:
        return
    for name in request.schema.values:
        stated, found = total.values[name].sum(), kept.values[name].sum()
        if stated > 0 and abs(stated - found) > NEAR * stated + math.sqrt(len(kept.lines)):
            request.discrepancy(f"Its grand total is {stated:,.12g}, but what is kept adds up to {found:,.12g}.")


def _compare(cells: Cells, name: str, key: str, totals: Flags, kept: Flags, request: Request) -> None:
    """Only those combinations of the other keys count in which the total and all its parts are known."""
    others = [other for other in cells.codes if other != key and other not in request.schema.texts]
    values, codes = cells.values[name], cells.codes[key]
    _, groups = np.unique(_with_sexes_alike(cells).positions(others), return_inverse=True)
    is_unknown = ~(np.abs(values) <= _LARGEST_COUNT)
    counts = np.where(is_unknown, 0.0, values)
    is_part = kept[codes]
    on_diagonal = np.zeros(len(values), np.bool_)
    if key in PLACES[1:]:
        on_diagonal = np.equal(*(cells.labels[side][cells.codes[side]] for side in PLACES[1:]))
    is_whole = np.bincount(groups, is_unknown & is_part & ~on_diagonal) == 0
    for other in others:  # A total on two keys has no parts on one of them, unless the table has subtotals.
        is_twice = np.array([request.is_total(str(label)) for label in cells.labels[other]])[cells.codes[other]]
        is_whole &= (np.bincount(groups, is_twice) == 0) | (np.bincount(groups, is_part) > 0)
    # An agency's total of flows may or may not have those who moved within the zone.
    sums = [np.bincount(groups, counts * rows) for rows in (is_part, is_part & ~on_diagonal)]
    rounding = rounding_allowance(rounding_step(counts), int(kept.sum()))
    labels = cells.labels[key].tolist()

    def agree(stated: Floats, found: Floats) -> bool:
        """Each figure may have been rounded by itself."""
        excess = np.abs(stated - found) - np.minimum(rounding, 0.1 * stated)
        return bool(np.maximum(excess, 0).sum() <= NEAR * stated.sum())

    for label in np.flatnonzero(totals).tolist():
        is_total = (codes == label) & ~is_unknown
        compared = is_whole & (np.bincount(groups, is_total) > 0)
        stated = np.bincount(groups, counts * is_total)[compared]
        found = sums[0][compared]
        what = f"The total {labels[label]!r} of {name} by {key}"
        if not stated.any():
            request.account.append(f"{what} cannot be checked: it, or some of its parts, are unknown or 0.")
            continue
        # Subtotals may all have one label, which then has everybody once for each level.
        is_repeated = is_total.sum() > len(np.unique(groups[is_total])) and found.any()
        levels = max(round(stated.sum() / found.sum()), 1) if is_repeated else 1
        sizes = np.bincount(codes, counts * compared[groups], len(labels)).astype(np.float64)
        if any(agree(stated, levels * each[compared]) for each in sums):
            request.account.append(f"{what} is {stated.sum():,.12g}, and what is kept adds up to it.")
            request.confirmed.add(key)
        elif _is_a_subtotal(sizes, label, totals, kept):
            request.account.append(f"{what} is {stated.sum():,.12g}, which is the sum of the rows beside it.")
        elif not request.is_trial and _is_cut_by_option(key, request):
            request.account.append(f"{what} is {stated.sum():,.12g}, and the options keep {found.sum():,.12g}.")
        else:
            sums_agree = agree(stated.sum(keepdims=True), found.sum(keepdims=True))
            apart = " They differ in their parts." if sums_agree else ""
            request.discrepancy(
                f"{what} is {stated.sum():,.12g}, but what is kept adds up to {found.sum():,.12g}.{apart}"
            )


def _with_sexes_alike(cells: Cells) -> Cells:
    """One table may have both "F" and "Females"."""
    if "sex" not in cells.codes:
        return cells
    sexes = [vocabulary.sex(label) or label for label in cells.labels["sex"]]
    return replace(cells, codes=cells.codes | {"sex": np.unique(sexes, return_inverse=True)[1][cells.codes["sex"]]})


def _is_a_subtotal(sizes: Floats, label: int, totals: Flags, kept: Flags) -> bool:
    """Whether it is one of several totals, and the sum of the labels just before it or just after."""
    runs = (sizes * kept)[:label][::-1].cumsum(), (sizes * kept)[label + 1 :].cumsum()
    return totals.sum() > 1 and bool(np.isclose(np.concatenate(runs), sizes[label], rtol=NEAR / 10, atol=0).any())


def _is_cut_by_option(key: str, request: Request) -> bool:
    return key in request.filtered or bool(request.options.drop and key in request.keys_across)


def account_for_columns(grid: Grid, layout: Layout, request: Request) -> None:
    """Say why each column of figures that has no role is left out. If there is no reason, it is a doubt."""
    if not request.schema.adds_up:
        return
    used = [layout.headings[value.position] for value in layout.values]
    rows = grid.head[layout.body :]
    by_reason: dict[str, list[str]] = {}
    for k in layout.unused:
        texts = [row[k] for row in rows if row[k]]
        if sum(map(looks_like_number, texts)) > len(texts) / 2:
            by_reason.setdefault(_reason(layout.headings[k], texts, used, request), []).append(layout.headings[k])
    for reason, headings in by_reason.items():
        listed = some(map(repr, headings), 6)
        if reason:
            request.account.append(f"The figures under {listed} are not used: {reason}.")
            continue
        sums = [_sum(rows, layout.headings.index(heading)) for heading in (headings[0], used[0])]
        request.discrepancy(
            f"The figures under {listed} are not used, and may be part of the count. In the first {len(rows):,} rows, "
            f"{headings[0]!r} adds up to {sums[0]:,.12g} and {used[0]!r} to {sums[1]:,.12g}. The option drop leaves a "
            "column out without this warning."
        )


def _reason(heading: str, texts: Sequence[str], used: Sequence[str], request: Request) -> str:
    if is_dropped(request, heading) or any(is_dropped(request, part) for part in heading.split(", ") if part):
        return "the option drop leaves them out"
    if any(vocabulary.same(heading, name) for name in request.options.where) or request.keys_across & request.filtered:
        return "the option where chooses among them"
    if vocabulary.is_margin(heading.rpartition(", ")[2]):
        return "they are margins of error, flags or percentages"
    keys, rest = keys_in(heading)
    if keys and any(vocabulary.same(rest, other) and keys.keys() == own.keys() for own, other in map(keys_in, used)):
        return ""  # It is like a column that is used, but for its year, sex or age.
    if (
        vocabulary.is_code_heading(heading)
        or all(map(vocabulary.is_calendar_year, texts))
        or len(set(texts)) == 1 < len(texts)
    ):
        return "they are codes or labels"
    is_plain = any(name in request.options.columns for name in request.schema.values) or len(used) > 1
    is_plain = is_plain or is_a_measure(keys_in(used[0])[1])
    return "they measure something else" if is_plain or is_a_measure(rest) else ""


def _sum(rows: Sequence[Sequence[str]], column: int) -> float:
    return sum(float(row[column]) for row in rows if re.fullmatch(r"\d+(\.\d+)?", row[column]))
