"""Which way round a table of pairs is. A vote is for "rows" or "columns" as the origins, with its reason."""

import re
from collections.abc import Iterator, Mapping, Sequence

from migcore._arrays import vocabulary
from migcore.errors import InputError
from migcore.io._request import Request

_OTHER = {"rows": "columns", "columns": "rows"}


def votes_of(
    above: Sequence[Sequence[str]], header: int, columns: set[int], down: Sequence[str], across: Sequence[str]
) -> dict[str, str]:
    """From the rows `above` the body, and from the zones' own labels.

    Where those say their side, a caption in the corner is passed over, as it may be for either axis.
    """
    own = {
        _vote(side, axis): text
        for axis, texts in (("rows", down), ("columns", across))
        for text in reversed(texts)
        if (side := vocabulary.without_side(text)[0])
    }
    return dict(_votes(above, header, columns, captions=not own)) | own


def _vote(side: str, axis: str) -> str:
    """Where the origins are, if this side is on this axis."""
    return axis if side == "origin" else _OTHER[axis]


def _votes(above: Sequence[Sequence[str]], header: int, columns: set[int], captions: bool) -> Iterator[tuple[str, str]]:
    for number, row in enumerate(above):
        cells = [(k, text) for k, text in enumerate(row) if text]
        lists_zones = number >= header and len(cells) >= len(columns)
        if lists_zones:
            cells = [(k, text) for k, text in cells if k not in columns]
        for k, text in cells:
            if stated := dict(_statements(text)):
                yield from stated.items()
            elif captions and number >= header - 4:
                yield from _label_votes(text, "columns" if k in columns else "rows")


def _label_votes(text: str, axis: str) -> Iterator[tuple[str, str]]:
    """A label speaks of the axis that it stands on, or points along. One for both, as "from/to", has the rows first."""
    parts = [part for part in re.split(r"(?<=[→↓>])\s*(?=\w)|[\\/|]|\bby\b|\bx\b", text) if part.strip()]
    if len(parts) == 1 and not vocabulary.side(text):
        parts = re.split(r"[-_ ]+", text.strip(" ->→↓"))
        parts = parts if len(parts) == 2 else []
    sides = [vocabulary.side(part) for part in parts]
    if None in sides or len(set(sides)) != len(parts):
        return
    between = len(parts) == 2 and re.search(r"[→>]\s*$", parts[0]) and "↓" not in text  # As in "from -> to".
    for k, (part, side) in enumerate(zip(parts, sides, strict=True)):
        if "↓" in part:
            own_axis = "rows"
        elif re.search(r"[→>]", part) and not between:
            own_axis = "columns"
        elif len(parts) == 1:
            own_axis = axis
        else:
            own_axis = "rows" if k == 0 else "columns"
        yield _vote(str(side), own_axis), text


def _statements(text: str) -> Iterator[tuple[str, str]]:
    """Votes from a sentence such as "Rows are destinations, and columns origins"."""
    plain = vocabulary.words(text)
    axes = [
        "rows" if word in ("row", "down") else "columns"
        for word in re.findall(r"\b(row|column|col|down|across)s?\b", plain)
    ]
    sides = re.findall(r"\b(origin|destination)s?\b", plain)
    if not sides and len(plain) < 40:  # In a longer text, these words may mean anything.
        sides = re.findall(r"\b(from|to)\b", plain)
    if len(axes) == len(sides):
        yield from ((_vote(str(vocabulary.side(side)), axis), text) for side, axis in zip(sides, axes, strict=True))


def origins_are_as_found(request: Request, votes: Mapping[str, str] | None, footer: Sequence[str]) -> bool:
    """A square table is found with origins as its rows. Any other has no `votes`, as its headings name each side."""
    said = request.options.origins
    request.obeyed.add(("origins", said))
    if votes is None:
        if said == "columns" and not request.is_directed:
            raise InputError(
                f"{request.name} is not a square table, and its headings say which is the origin.",
                "Leave out the option origins. The option columns can exchange the two.",
            )
        return True
    votes = {**votes, **{axis: text for line in footer for axis, text in _statements(line)}}
    return settled(request, votes, "origins were rows", "they were columns") == "rows"


def settled(request: Request, votes: Mapping[str, str], if_rows: str, if_columns: str) -> str:
    said = request.options.origins
    if said:
        if set(votes) == {_OTHER[said]}:
            request.doubts.append(
                f"Origins are taken as {said}, as asked, though the file says {votes[_OTHER[said]]!r}."
            )
        return said
    if len(votes) == 2:
        raise InputError(
            f"{request.name} has {votes['rows']!r}, as if {if_rows}, and {votes['columns']!r}, as if {if_columns}.",
            "Say which, with the option origins: rows for the first, and columns for the second.",
        )
    if not votes:
        request.doubts.append(
            "It does not say which way round it is, so origins are taken as rows. "
            + request.advice("If they are columns, give the option origins", origins="columns")
        )
        return "rows"
    ((axis, reason),) = votes.items()
    request.notes.append(f"Origins are {axis}, going by {reason[:60]!r}.")
    return axis
