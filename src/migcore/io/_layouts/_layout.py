"""Where a table is in its file, and what each of its columns holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from migcore._arrays import vocabulary
from migcore.io._request import Request

TOTAL = "Total"


class Value(NamedTuple):
    """A column of numbers, and the keys that its heading gives them."""

    position: int
    name: str
    keys: Mapping[str, str] = {}

    @property
    def is_total(self) -> bool:
        """Such a column is read only to be checked against the others."""
        return TOTAL in self.keys.values()


class CodePart(NamedTuple):
    """A column that is part of a code, and the digits to pad it to. By default they are those of its longest."""

    position: int
    width: int | None = None


@dataclass(frozen=True)
class Layout:
    """Long, wide and square tables differ only in which keys are in `labels`, and which in the headings of `values`.

    The header is the rows of the grid's head from `header` to `body`. `joined` has the parts of any label that has
    several. `votes` is for a square table, and has each reason to think that its origins are "rows" or "columns".
    """

    header: int
    body: int
    headings: Sequence[str]
    labels: Mapping[str, int]
    values: Sequence[Value]
    votes: Mapping[str, str] | None = None
    notes: list[str] = field(default_factory=list)
    joined: Mapping[str, Sequence[CodePart]] = field(default_factory=dict)

    @property
    def keys_across(self) -> list[str]:
        return list(self.values[0].keys) if self.values else []

    @property
    def unused(self) -> list[int]:
        """The columns that have a heading and no role."""
        used = {*self.labels.values(), *(value.position for value in self.values)}
        used |= {part.position for parts in self.joined.values() for part in parts}
        return [k for k, heading in enumerate(self.headings) if heading and k not in used]

    def heading_of(self, key: str) -> str:
        return self.headings[self.labels[key]] if key in self.labels else ""

    def position_of(self, heading: str) -> int | None:
        """Of the column with this heading, else of the one with this role."""
        found = [k for k, own in enumerate(self.headings) if own and vocabulary.same(own, heading)]
        return found[0] if found else self.labels.get(heading.strip().casefold())


def is_dropped(request: Request, heading: str) -> bool:
    found = [each for each in request.options.drop if vocabulary.same(each, heading)]
    request.obeyed.update(("drop", each) for each in found)
    return bool(found)
