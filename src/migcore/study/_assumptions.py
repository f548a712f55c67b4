"""What a study assumed, as values. Logic looks at a code, and a sentence is made only for a person to read."""

import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Assumption:
    """`code` names a sentence in `assumptions.toml`, and `facts` fill it in.

    `scopes` name the method, variant or file that it is about, if it is not about the whole study.
    """

    code: str
    facts: dict[str, object]
    scopes: tuple[str, ...] = ()

    @property
    def is_doubt(self) -> bool:
        """Whether it is a warning, which is shown apart from the others and above them."""
        return self.code in _file()["doubts"]

    def about(self, scope: str) -> "Assumption":
        return replace(self, scopes=(scope, *self.scopes)) if scope else self

    def with_names(self, names: Mapping[str, str]) -> "Assumption":
        """With a name beside each code that has one, in its facts `zone` and `zones`."""

        def named(found: re.Match[str]) -> str:
            name = names.get(found[0]) or found[0]
            return name if name == found[0] else f"{name} ({found[0]})"

        code = r"(?:^|(?<=, ))[^,]+?(?=, | and [\d,]+ more$|$)"
        places = {
            key: re.sub(code, named, str(self.facts[key]))
            for key in self.facts.keys() & {"zone", "zones"}
            if isinstance(self.facts[key], str)
        }
        return replace(self, facts=self.facts | places)

    def __str__(self) -> str:
        return ": ".join([*self.scopes, templates()[self.code].format(**self.facts)])


class Assumptions(list[Assumption]):
    """Those that a stage has made so far."""

    def add(self, code: str, **facts: object) -> None:
        self.append(Assumption(code, facts))


@cache
def _file() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("assumptions.toml").read_text("utf-8"))


@cache
def templates() -> dict[str, str]:
    return {**_file()["assumptions"], **_file()["doubts"]}


def by_importance(assumptions: Sequence[Assumption]) -> tuple[list[Assumption], list[Assumption]]:
    """The main ones, in the order of the list `main` in `assumptions.toml`; and the others."""
    order: list[str] = _file()["main"]
    main = sorted((each for each in assumptions if each.code in order), key=lambda each: order.index(each.code))
    return main, [each for each in assumptions if each.code not in order]


def sentences(assumptions: Iterable[Assumption], warnings: Iterable[str] = ()) -> tuple[str, ...]:
    """As a result gives them: in order, each once, and then any `warnings`. Doubts are left out."""
    return tuple(dict.fromkeys([*(str(each) for each in assumptions if not each.is_doubt), *warnings]))


def doubts(assumptions: Iterable[Assumption]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(str(each) for each in assumptions if each.is_doubt))
