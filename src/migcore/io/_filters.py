"""The row filter."""

import re
from collections.abc import Sequence

from migcore._arrays import vocabulary
from migcore._arrays.checks import some
from migcore.io._faults import DeadEndError
from migcore.io._request import YEAR_SEX_AGE, Request


def passes(texts: Sequence[str], wanted: Sequence[str], heading: str, key: str, request: Request) -> list[bool]:
    """Whether each is one of those `wanted`, and none of those that start with "!". 50 is "050", and "F" is "Women"."""

    def meaning(text: str) -> object:
        parsed = vocabulary.READERS[key](text) if key in YEAR_SEX_AGE else None
        if isinstance(parsed, vocabulary.AgeGroup):
            return str(parsed.first) if re.fullmatch(r"\d+", text) else parsed
        if parsed:
            return str(parsed)
        return text.casefold().lstrip("0") or text

    # A month is known by its label, by its year, and by its part of any year, such as M07.
    periods = vocabulary.periods(texts) if key == "year" else [None] * len(texts)
    meanings = [
        {text.casefold(), str(period.year), period.part.casefold()} if period and period.part else {meaning(text)}
        for text, period in zip(texts, periods, strict=True)
    ]
    known = set().union(*meanings)

    def sought(text: str) -> object:
        return text.casefold() if key == "year" and text.casefold() in known else meaning(text)

    excluded = {sought(text[1:]) for text in wanted if text.startswith("!")}
    included = {sought(text): text for text in wanted if not text.startswith("!")}
    if absent := [text for each, text in included.items() if each not in known]:
        raise DeadEndError(
            f"{request.name} has no {heading} {absent[0]!r}. It has {some(map(repr, dict.fromkeys(texts)), 12)}."
        )
    chosen = [not own & excluded and (not included or bool(own & included.keys())) for own in meanings]
    if not any(chosen):
        raise DeadEndError(f"{request.name} has no rows left, once those of that {heading} are left out.")
    request.filtered.add(key)
    return chosen
