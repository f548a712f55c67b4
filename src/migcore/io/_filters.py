"""The row filter."""

import re
from collections.abc import Sequence

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io import _words
from migcore.io._request import YEAR_SEX_AGE, Request


def passes(texts: Sequence[str], wanted: Sequence[str], heading: str, key: str, request: Request) -> list[bool]:
    """Whether each is one of those `wanted`, and none of those that start with "!". 50 is "050", and "F" is "Women"."""

    def meaning(text: str) -> object:
        parsed = _words.READERS[key](text) if key in YEAR_SEX_AGE else None
        if isinstance(parsed, _words.AgeGroup):
            return str(parsed.first) if re.fullmatch(r"\d+", text) else parsed
        if parsed:
            return str(parsed)
        return text.casefold().lstrip("0") or text

    meanings = [meaning(text) for text in texts]
    excluded = {meaning(text[1:]) for text in wanted if text.startswith("!")}
    included = {meaning(text): text for text in wanted if not text.startswith("!")}
    if absent := [text for each, text in included.items() if each not in meanings]:
        raise InputError(
            f"{request.name} has no {heading} {absent[0]!r}. It has {some(map(repr, dict.fromkeys(texts)), 12)}.",
            request.advice("Choose from those", where={heading: texts[0]}) if texts else "",
        )
    chosen = [each not in excluded and (not included or each in included) for each in meanings]
    if not any(chosen):
        raise InputError(f"{request.name} has no rows left, once those of that {heading} are left out.")
    return chosen
