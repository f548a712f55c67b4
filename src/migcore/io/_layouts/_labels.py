"""Reading a table's zones, years, sexes and ages."""

import difflib
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from migcore._arrays import vocabulary
from migcore._arrays.axes import PAIR
from migcore._arrays.checks import some
from migcore.io._cells import Cells, Codes, Labels
from migcore.io._faults import Faults
from migcore.io._request import KEYS, PLACES, YEAR_SEX_AGE, Request

_FIRST_CALENDAR_YEAR = 1000


def clean(cells: Cells, key: str, has_sides: bool, footnotes: Collection[str], request: Request) -> None:
    """Take marks and the names of sides off a key's labels, rename them, and make those that are then alike one."""
    texts = cells.labels[key].tolist()
    if key in KEYS:
        texts = [vocabulary.without_marks(text) if request.renamed(key, text) == text else text for text in texts]
    if has_sides:
        texts = [vocabulary.without_side(text)[1] for text in texts]
    if key in PLACES:
        texts = _without_footnotes(texts, footnotes)
    used = pd.unique(cells.codes[key])
    _recode(cells, key, used, np.array([request.renamed(key, texts[code]) for code in used], object), sort=False)


def _without_footnotes(texts: list[str], footnotes: Collection[str]) -> list[str]:
    """A number after a name is a footnote's if the file has that note, and if few names end in numbers."""
    found = [re.fullmatch(r"(.*[^\W\d_]{3}\)?) ?\(?(\d\d?)\)?", text) for text in texts]
    if not footnotes or sum(map(bool, found)) > len(texts) / 3:
        return texts
    plain = [each[1] if each and each[2] in footnotes else text for each, text in zip(found, texts, strict=True)]
    return plain if len(set(plain)) == len(set(texts)) else texts


def _recode(cells: Cells, key: str, used: Codes, labels: Labels, sort: bool) -> None:
    numbers, distinct = pd.factorize(labels, sort=sort)
    renumber = np.zeros(len(cells.labels[key]), cells.codes[key].dtype)
    renumber[used] = numbers
    if not np.array_equal(renumber, np.arange(len(renumber))):
        cells.codes[key] = renumber[cells.codes[key]]
    cells.labels[key] = distinct


def parse(cells: Cells, key: str, header_line: int | None, request: Request, faults: Faults) -> None:
    """Make spellings of one year, sex or age one. `header_line` is given if the labels are in the header."""
    texts = cells.labels[key].tolist()
    codes = cells.codes[key]
    lines = cells.lines if header_line is None else np.broadcast_to(header_line, len(codes))
    parsed: list[Any] = texts
    if key == "sex":
        parsed = vocabulary.sexes(texts)
    elif key in YEAR_SEX_AGE:
        parsed = list(map(vocabulary.READERS[key], texts))
    elif key not in request.schema.texts:
        parsed = [text if re.fullmatch(r"[^\x00-\x1f\x7f-\x9f]+", text) else None for text in texts]
    if None in parsed:
        odd = [text for text, meaning in zip(texts, parsed, strict=True) if meaning is None]
        faults.add(
            np.array([meaning is None for meaning in parsed])[codes],
            lines,
            lambda row: f"{key} is {repr(texts[codes[row]]) if texts[codes[row]] else 'blank'}.",
            lambda _: _advice(key, odd, request),
        )
        return
    if key == "age":
        if pair := _overlapping(parsed):
            narrower = texts[min(pair, key=lambda k: parsed[k].oldest_stated - parsed[k].first)]
            option: dict[str, object] = (
                {"where": {"age": [f"!{narrower}"]}} if header_line is None else {"drop": [narrower]}
            )
            faults.append(
                f"line {lines[np.argmax(codes == pair[1])]}: the ages {texts[pair[0]]!r} and {texts[pair[1]]!r} "
                "overlap.",
                request.advice(
                    "Leave one out, with the option where or drop. The wider holds the narrower", "", **option
                )
                if parsed[pair[1]].oldest_stated <= parsed[pair[0]].oldest_stated
                or parsed[pair[0]].first == parsed[pair[1]].first
                else "Neither holds the other, so correct them with the option rename.",
            )
        request.last_ages |= {first: last for first, last in parsed if last is not None}
        parsed = [first for first, _ in parsed]
    if key == "year" and min(parsed) > 0 and max(parsed) < _FIRST_CALENDAR_YEAR:
        request.doubts.append(
            f"Its years are {some(sorted(parsed), 4)}, which may be codes. If so, look them up in the agency's key, "
            f"and give each one's year in the option rename, under a name such as 'year:{texts[0]}'."
        )
    if key in YEAR_SEX_AGE:
        _recode(cells, key, np.arange(len(texts)), np.array(parsed, object if key == "sex" else np.int64), sort=True)


def _advice(key: str, odd: list[str], request: Request) -> str:
    if key == "sex" and sorted(odd) == ["1", "2"]:
        return request.advice(
            "The option rename says what a code means. If the agency follows ISO 5218, as most do",
            rename={"sex:1": "M", "sex:2": "F"},
        )
    if key not in YEAR_SEX_AGE:
        return request.advice(
            "Every row needs a plain code. The option rename can give one. To keep these as a zone of their own",
            rename={odd[0]: "unknown"},
        )
    rule = {
        "sex": "It must be F or M, in any usual spelling.",
        "age": "It must be such as 5, 5-9, 85+ or under 1. A spreadsheet may have made a date of it.",
        "year": "It must be a year, such as 2021.",
    }[key]
    return request.advice(
        f"{rule} The option rename can say what it means. The other rows add up to the total without these",
        confirmed_by=key,
        where={key: [f"!{text}" for text in odd[:20]]},
    )


def _overlapping(groups: list[vocabulary.AgeGroup]) -> tuple[int, int] | None:
    for k, (first, last) in enumerate(groups):
        for other, (start, end) in enumerate(groups):
            if last is not None and (first < start <= last or (first == start and end not in (None, last))):
                return k, other
    return None


def match_sides(labels: dict[str, Labels], request: Request, line: int, faults: Faults) -> None:
    """Zones along the top are those down the side, whatever their case and footnotes. Others may be misspelt."""
    down, across = _on_one_side(labels)
    spelling = {label.casefold(): label for label in down}
    same = {label: spelling[label.casefold()] for label in across if label.casefold() in spelling}
    if len(spelling) < len(down):
        same = {}
    for own, others in ((down, set(across)), (across, set(down))):
        plain = {label: re.sub(r"(?<=[^\W\d_]{3}) ?\(?\d\d?\)?$", "", label) for label in own}
        same |= {
            label: text for label, text in plain.items() if text in others and list(plain.values()).count(text) == 1
        }
    for side in PAIR:
        labels[side] = np.array([same.get(label, label) for label in labels[side]], object)
    down, across = _on_one_side(labels)
    if down and across:
        advice = "If one is misspelt, correct it with the option rename."
        if near := difflib.get_close_matches(across[0], down, 1, 0.8):
            advice = request.advice(f"{advice} These two are nearly alike", rename={across[0]: near[0]})
        faults.append(
            f"line {line}: {some(map(repr, across), 3)} along the top and {some(map(repr, down), 3)} down the "
            "side have no match.",
            advice,
        )
    elif down or across:
        request.doubts.append(
            f"{some(map(repr, down + across), 4)} is on one side of it only, and is given no flows on the other."
        )


def _on_one_side(labels: dict[str, Labels]) -> tuple[list[str], list[str]]:
    """The zones that are only origins, and those that are only destinations."""
    origins = dict.fromkeys(labels["origin"])
    destinations = dict.fromkeys(labels["destination"])
    only_origins = [label for label in origins if label not in destinations]
    only_destinations = [label for label in destinations if label not in origins]
    return only_origins, only_destinations
