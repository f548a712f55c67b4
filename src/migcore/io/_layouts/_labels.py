"""Reading a table's zones, years, sexes and ages."""

import re
from typing import Any

import numpy as np
import pandas as pd

from migcore._axes import PAIR
from migcore._checks import some
from migcore.io import _words
from migcore.io._faults import Faults
from migcore.io._request import Request

_RULES = {
    "sex": "It must be F or M, in any usual spelling. The option rename can say what a code means.",
    "age": "It must be an age or a group, such as 5, 5-9, 85+ or under 1. A spreadsheet may have made a date of it.",
    "year": "It must be a year, such as 2021.",
}


def read_labels(
    name: str, codes: Any, texts: list[str], lines: Any, prefixed: bool, request: Request, faults: Faults
) -> tuple[Any, Any]:
    """New codes into labels, with spellings of one thing made one. Zones keep the file's order."""
    used = pd.unique(codes)
    given = [_words.without_side(texts[code])[1] if prefixed else texts[code] for code in used]
    given = [request.options.rename.get(text, text) for text in given]
    parsed: list[Any] = list(given)
    if name in _RULES:
        parsed = list(map(getattr(_words, name), given))
    elif name not in request.schema.texts:
        parsed = [text if re.fullmatch(r"[^\x00-\x1f\x7f-\x9f]+", text) else None for text in given]
    if None in parsed:
        rule = _RULES.get(
            name, 'Every row needs a plain code. The option rename can give one to a blank, as ="unknown".'
        )
        faulty = np.isin(codes, used[[each is None for each in parsed]])
        faults.add(
            faulty, lines, lambda row: f"{name} is {repr(texts[codes[row]]) if texts[codes[row]] else 'blank'}. {rule}"
        )
        return codes, np.array(texts, object)
    if name == "age":
        if pair := _overlapping(parsed):
            line = lines[np.argmax(codes == used[pair[1]])]
            faults.append(
                f"{request.name}, line {line}: the ages {given[pair[0]]!r} and {given[pair[1]]!r} overlap. Remove one, "
                "or if it heads a column, leave it out with the option drop."
            )
        request.last_ages |= {first: last for first, last in parsed if last is not None}
        parsed = [first for first, _ in parsed]
    numbers, labels = pd.factorize(
        np.array(parsed, np.int64 if name in ("year", "age") else object), sort=name in _RULES
    )
    renumber = np.zeros(len(texts), codes.dtype)
    renumber[used] = numbers
    return renumber[codes], labels


def _overlapping(groups: list[tuple[int, Any]]) -> tuple[int, int] | None:
    for k, (first, last) in enumerate(groups):
        for other, (start, end) in enumerate(groups):
            if last is not None and (first < start <= last or (first == start and end not in (None, last))):
                return k, other
    return None


def match_sides(labels: dict[str, Any], request: Request, line: int, faults: Faults) -> None:
    """Zones along the top are those down the side, whatever their case. One that is not may be misspelt."""
    spelling = {label.casefold(): label for label in labels["origin"]}
    if len(spelling) == len(labels["origin"]):
        labels["destination"] = np.array(
            [spelling.get(label.casefold(), label) for label in labels["destination"]], object
        )
    sides = [dict.fromkeys(labels[side]) for side in PAIR]
    only = [[label for label in own if label not in other] for own, other in (sides, sides[::-1])]
    if all(only):
        faults.append(
            f"{request.name}, line {line}: {some(map(repr, only[1]), 3)} along the top and "
            f"{some(map(repr, only[0]), 3)} down the side have no match. If one is misspelt, correct it with the "
            "option rename."
        )
    elif any(only):
        request.doubts.append(
            f"{some(map(repr, only[0] + only[1]), 4)} is on one side of it only, and is given no flows on the other."
        )
