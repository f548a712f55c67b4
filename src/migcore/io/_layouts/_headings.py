"""What a heading says beyond its measure: a year, a sex, an age or a place."""

import re
from typing import NamedTuple

from migcore._arrays import vocabulary
from migcore.io._request import Request


class Measure(NamedTuple):
    """One of the table's numbers, and how well a heading fits it."""

    name: str
    rank: int


def keys_in(heading: str) -> tuple[dict[str, str], str]:
    """The keys in a heading such as "Males 0-4", "Under 1 To West" or "births_2021", and what is left of it."""
    keys = {}
    heading = vocabulary.without_marks(heading)
    if re.search(r"\d{4}", heading) and (period := vocabulary.periods([heading])[0]) and period.part[:1].isupper():
        return {"year": heading}, ""  # The M of 2023M10 is no sex.
    if found := re.fullmatch(r"(?i)(.*?)\b(to|from)[ _]+(\D.*)", heading):
        heading = found[1]
        keys = {str(vocabulary.side(found[2])): found[3]}
    for word in re.findall(r"[^\W\d_]+", heading):
        if vocabulary.sex(word):
            heading = re.sub(rf"(?<![^\W\d_]){word}(?![^\W\d_])", " ", heading, count=1)
            keys["sex"] = word
            break
    heading = heading.strip(" _:;,.")
    if re.search(r"\d{4}", heading) and vocabulary.year(heading):
        return keys | {"year": heading}, ""
    if found := re.search(r"(?<!\d)(?:18|19|20|21)\d\d(?:[-/_]\d\d(?:\d\d)?)?(?!\d)", heading):
        keys["year"] = found[0].replace("_", "-") if vocabulary.year(found[0].replace("_", "-")) else found[0][:4]
        heading = re.sub(rf"(?:\b[XY])?{re.escape(found[0])}", " ", heading).strip(" _:;,.")
    if vocabulary.age(heading) or (heading and (vocabulary.is_open(heading) or vocabulary.is_unknown(heading))):
        return keys | {"age": heading}, ""
    found = re.fullmatch(r"(?i)(population|pop|births|deaths)[ _:]*(.+)", heading)
    if found and vocabulary.age(found[2]):
        return keys | {"age": found[2]}, found[1]
    return keys, " ".join(heading.split())


def measure_in(text: str, request: Request) -> Measure | None:
    """The number that is meant by what is left of a heading. Where nothing is left, it is the table's only one."""
    names = request.schema.values
    named = request.options.columns
    fits = []
    for name in names:
        if name in named:
            rank = 0 if text and vocabulary.same(text, named[name]) else None
        elif text and vocabulary.words(text) == "tot" and len(names) == 1:
            rank = 2
        elif text:
            rank = vocabulary.rank(text, name)
        else:
            rank = 0 if len(names) == 1 else None
        if rank is not None:
            fits.append(Measure(name, rank))
    return min(fits, key=lambda measure: measure.rank, default=None)
