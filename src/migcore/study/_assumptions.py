"""What a study assumed, as values. Logic looks at a code, and a sentence is made only for a person to read."""

import tomllib
from collections.abc import Iterable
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


def sentences(assumptions: Iterable[Assumption], warnings: Iterable[str] = ()) -> tuple[str, ...]:
    """As a result gives them: in order, each once, and then any `warnings`. Doubts are left out."""
    return tuple(dict.fromkeys([*(str(each) for each in assumptions if not each.is_doubt), *warnings]))


def doubts(assumptions: Iterable[Assumption]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(str(each) for each in assumptions if each.is_doubt))
