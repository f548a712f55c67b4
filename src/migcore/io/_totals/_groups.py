"""Totals and unknowns among a table's ages and sexes, while their labels are still as the file has them."""

import math
import re

import numpy as np

from migcore._arrays import vocabulary
from migcore._arrays.checks import safe_divide, some
from migcore.errors import InputError
from migcore.io._cells import Cells
from migcore.io._request import KEYS, Request
from migcore.io._totals._evidence import CONVINCING, NO_MATCH, Figures
from migcore.kernels.options import Flags

_MOST_CODED_GROUPS = 25


def find_sums(cells: Cells, key: str, named: Flags, heading: str, request: Request) -> Flags:
    """The labels that mean no sex or age, or several ages that are listed too, and that are sums of others.

    Those that are `named` as totals take no part. If only some rows of an age group have its single ages too, it is
    those that go.
    """
    texts = cells.labels[key].tolist()
    others = np.flatnonzero(~named).tolist()
    meanings = vocabulary.sexes(texts) if key == "sex" else [vocabulary.age(text) for text in texts]
    odd = [k for k in others if meanings[k] is None]
    odd = [k for k in odd if not (vocabulary.is_unknown(texts[k]) or vocabulary.is_open(texts[k]))]
    parts = {k: [other for other in others if other != k] for k in odd if len(odd) <= 3 or key == "age"}
    tiled = _tiled([vocabulary.age(text) for text in texts]) if key == "age" else {}
    if key == "age":
        _refuse_codes(cells, others, heading, request)
    parts |= tiled
    is_gone = np.zeros(len(texts), np.bool_)
    if not parts:
        return is_gone
    values = cells.figures(key)[0]
    figures = Figures(values)
    for total in sorted(parts, key=lambda k: figures.sizes[k]):
        own = [k for k in parts[total] if not is_gone[k]]
        runs = (
            _runs_of_size(figures, total, [k for k in own if meanings[k] and k not in parts], texts)
            if key == "age"
            else []
        )
        has_parts = values[own].any(axis=0)
        is_sum_of_all = len(own) > 1 and figures.evidence([total], own) > NO_MATCH
        if is_sum_of_all or any(len(run) > 1 and figures.evidence([total], run) >= CONVINCING for run in runs):
            is_gone[total] = True
            request.account.append(
                f"The {key} {texts[total]!r} is {figures.sizes[total]:,.10g}, which is a sum of others."
            )
        elif total in tiled and has_parts.any() and Figures(values[:, has_parts]).evidence([total], own) > NO_MATCH:
            is_gone[own] = True
            request.account.append(f"Only some rows have the ages within {texts[total]!r}, and those add up to it.")
    if is_gone.any():
        listed = some(map(repr, cells.labels[key][is_gone]), 4)
        request.notes.append(f"The {key} {listed} is a sum or a part of others, and is left out.")
    return is_gone


def _tiled(ages: list[vocabulary.AgeGroup | None]) -> dict[int, list[int]]:
    """The narrower groups inside each that has any."""
    spans = {k: (age.first, age.oldest_stated) for k, age in enumerate(ages) if age}
    inside = {
        k: [other for other, span in spans.items() if first <= span[0] and span[1] <= last and span != (first, last)]
        for k, (first, last) in spans.items()
        if last > first
    }
    return {k: [other for other in parts if not inside.get(other)] for k, parts in inside.items() if len(parts) > 1}


def _runs_of_size(figures: Figures, total: int, ages: list[int], texts: list[str]) -> list[list[int]]:
    """Successive ages that have as many people as the `total`, such as those of "Working age"."""
    ages = sorted(ages, key=lambda k: vocabulary.first_age(texts[k]) or 0)
    sums = np.append(0, figures.sizes[ages].cumsum())
    ends = np.abs(sums - sums[:, None] - figures.sizes[total]).argmin(axis=1)
    return [ages[first:last] for first, last in enumerate(ends.tolist())]


def _refuse_codes(cells: Cells, labels: list[int], heading: str, request: Request) -> None:
    """Groups that are numbered 1, 2, 3 are no ages. Only these `labels` are judged."""
    texts = cells.labels["age"][labels].tolist()
    if not (2 < len(texts) <= _MOST_CODED_GROUPS and all(re.fullmatch(r"\d\d?", text) for text in texts)):
        return
    numbers = sorted(map(int, texts))
    if numbers[0] > 1 or numbers != list(range(numbers[0], numbers[-1] + 1)):
        return
    first = [int(text) for text in texts].index(numbers[0])
    others = [k for k in range(len(texts)) if k != first]
    has_total = len(others) > 2 and Figures(cells.figures("age")[0][labels]).evidence([first], others) > NO_MATCH
    if has_total or re.search(r"(?i)gr(ou)?p|band|class|code|cat", heading):
        reason = f", and {texts[first]} is the sum of the rest" if has_total else ""
        raise InputError(
            f"{request.name}: its ages are numbered {numbers[0]} to {numbers[-1]}{reason}, so they are codes, which "
            "mean nothing without the agency's key.",
            f"Look it up, and give each code's ages in the option rename, under a name such as 'age:{numbers[-1]}'.",
        )


def close_open_ages(cells: Cells) -> None:
    """An open group with no age in its label starts where the others end."""
    texts = cells.labels["age"].tolist()
    ends = [age.oldest_stated for text in texts if (age := vocabulary.age(text))]
    if ends and math.isfinite(max(ends)):
        opened = [f"{int(max(ends)) + 1}+" if vocabulary.is_open(text) else text for text in texts]
        cells.labels["age"] = np.array(opened, object)


def share_unknown(cells: Cells, key: str, request: Request) -> None:
    """Those of unknown age or sex are shared out as the others in their zone and year are, or else as everybody is."""
    is_unknown = np.array([vocabulary.is_unknown(text) for text in cells.labels[key].tolist()])
    if not is_unknown.any() or is_unknown.all():
        return
    rows = is_unknown[cells.codes[key]]
    others = [other for other in KEYS if other in cells.codes and other != key]
    _, groups = np.unique(cells.positions(others), return_inverse=True)
    counts = {name: np.nan_to_num(cells.values[name]) for name in request.schema.values}
    shared = sum(each[rows].sum() for each in counts.values())
    stranded = {}
    for name, each in counts.items():
        unknown = np.bincount(groups, each * rows)
        known = np.bincount(groups, each * ~rows)
        has_blanks = np.bincount(groups, np.isnan(cells.values[name]) & ~rows) > 0
        stranded[name] = each * (rows & ((known == 0) & ~has_blanks)[groups])
        cells.values[name] = cells.values[name] * (1 + safe_divide(unknown, known))[groups]
    if (alone := np.flatnonzero(sum(stranded.values()))).size:
        known_codes = np.flatnonzero(~is_unknown)
        profiles = {
            name: np.bincount(cells.codes[key], each, len(is_unknown))[known_codes] for name, each in counts.items()
        }
        shared_out = {
            name: np.outer(stranded[name][alone], safe_divide(each, each.sum())).ravel()
            for name, each in profiles.items()
        }
        cells.add(alone.repeat(len(known_codes)), key, np.tile(known_codes, len(alone)), shared_out)
        _merge_added(cells, [*others, key], len(rows))
    request.notes.append(
        f"{shared:,.0f} of unknown {key} are shared out in proportion to the rest."
        if shared
        else f"The rows of unknown {key} are empty, and are left out."
    )
    cells.keep_labels(key, ~is_unknown)


def _merge_added(cells: Cells, keys: list[str], listed: int) -> None:
    """Cells after the `listed` ones are added to any of those that has their keys."""
    _, first, groups = np.unique(cells.positions(keys), return_index=True, return_inverse=True)
    twins = first[groups[listed:]]
    is_merged = twins < listed
    for name in cells.states:
        cells.values[name][twins[is_merged]] += cells.values[name][listed:][is_merged]
    cells.keep(np.append(np.ones(listed, np.bool_), ~is_merged))
