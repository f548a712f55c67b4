"""Totals and unknowns among a table's ages and sexes, while their labels are still as the file has them."""

import math
import re

import numpy as np

from migcore._arrays.checks import per, some
from migcore.errors import InputError
from migcore.io import _words
from migcore.io._cells import Cells
from migcore.io._request import KEYS, Request
from migcore.io._totals._evidence import CONVINCING, NO_MATCH, Figures

_MOST_CODED_GROUPS = 25


def set_aside_sums(cells: Cells, key: str, heading: str, request: Request) -> None:
    """A label that means no sex or age, or several ages that are listed too, is left out if it is their sum."""
    texts = cells.labels[key].tolist()
    meanings = [_words.sex(text) if key == "sex" else _words.age(text) for text in texts]
    odd = [k for k, meaning in enumerate(meanings) if meaning is None]
    odd = [k for k in odd if not (_words.is_unknown(texts[k]) or _words.is_open(texts[k]))]
    parts = {k: [other for other in range(len(texts)) if other != k] for k in odd if len(odd) <= 3 or key == "age"}
    if key == "age":
        _refuse_codes(cells, heading, request)
        parts |= _tiled([_words.age(text) for text in texts])
    if not parts:
        return
    figures = Figures(cells.figures(key)[0])
    sums: list[int] = []
    for total in sorted(parts, key=lambda k: figures.sizes[k]):
        others = [k for k in parts[total] if k not in sums]
        runs = []
        if key == "age":
            runs = _runs_of_size(figures, total, [k for k in others if meanings[k] and k not in parts], texts)
        is_sum_of_all = len(others) > 1 and figures.evidence([total], others) > NO_MATCH
        if is_sum_of_all or any(len(run) > 1 and figures.evidence([total], run) >= CONVINCING for run in runs):
            sums.append(total)
    if sums:
        request.notes.append(
            f"The {key} {some((repr(texts[k]) for k in sums), 4)} is a sum of others, and is left out."
        )
        cells.keep_labels(key, ~np.isin(np.arange(len(texts)), sums))


def _tiled(ages: list[_words.AgeGroup | None]) -> dict[int, list[int]]:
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
    ages = sorted(ages, key=lambda k: _words.first_age(texts[k]) or 0)
    sums = np.append(0, figures.sizes[ages].cumsum())
    ends = np.abs(sums - sums[:, None] - figures.sizes[total]).argmin(axis=1)
    return [ages[first:last] for first, last in enumerate(ends.tolist())]


def _refuse_codes(cells: Cells, heading: str, request: Request) -> None:
    """Groups that are numbered 1, 2, 3 are no ages."""
    texts = cells.labels["age"].tolist()
    if not (2 < len(texts) <= _MOST_CODED_GROUPS and all(re.fullmatch(r"\d\d?", text) for text in texts)):
        return
    numbers = sorted(map(int, texts))
    if numbers[0] > 1 or numbers != list(range(numbers[0], numbers[-1] + 1)):
        return
    first = [int(text) for text in texts].index(numbers[0])
    others = [k for k in range(len(texts)) if k != first]
    has_total = len(others) > 2 and Figures(cells.figures("age")[0]).evidence([first], others) > NO_MATCH
    if has_total or re.search(r"(?i)gr(ou)?p|band|class|code|cat", heading):
        codes = [text for text in sorted(texts, key=int) if not (has_total and text == texts[first])]
        key = {f"age:{texts[first]}": "Total"} if has_total else {}
        key |= {f"age:{text}": f"{5 * k}-{5 * k + 4}" for k, text in enumerate(codes)}
        reason = f", and {texts[first]} is the sum of the rest" if has_total else ""
        raise InputError(
            f"{request.name}: its ages are numbered {numbers[0]} to {numbers[-1]}{reason}, so they are codes, which "
            "mean nothing without the agency's key.",
            request.advice("Look it up, and give it with the option rename. If the groups span five years", rename=key),
        )


def close_open_ages(cells: Cells) -> None:
    """An open group with no age in its label starts where the others end."""
    texts = cells.labels["age"].tolist()
    ends = [age.oldest_stated for text in texts if (age := _words.age(text))]
    if ends and math.isfinite(max(ends)):
        opened = [f"{int(max(ends)) + 1}+" if _words.is_open(text) else text for text in texts]
        cells.labels["age"] = np.array(opened, object)


def share_unknown(cells: Cells, key: str, request: Request) -> None:
    """Those of unknown age or sex are shared out as the others in their zone and year are, or else as everybody is."""
    is_unknown = np.array([_words.is_unknown(text) for text in cells.labels[key].tolist()])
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
        cells.values[name] = cells.values[name] * (1 + per(unknown, known))[groups]
    if (alone := np.flatnonzero(sum(stranded.values()))).size:
        known_codes = np.flatnonzero(~is_unknown)
        profiles = {
            name: np.bincount(cells.codes[key], each, len(is_unknown))[known_codes] for name, each in counts.items()
        }
        shared_out = {
            name: np.outer(stranded[name][alone], per(each, each.sum())).ravel() for name, each in profiles.items()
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
