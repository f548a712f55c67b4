"""Choosing the methods in a back-test, and running each so that its failure does not stop the others."""

import difflib
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from migcore._arrays.checks import some
from migcore.errors import InputError, MigcoreError, option
from migcore.study._config import Report

Method = Callable[..., Any]
Result = TypeVar("Result")


class UnsuitedError(InputError):
    """A method needs a kind of data that the study lacks. That is no failure, unless the method was asked for."""


@dataclass(frozen=True, repr=False, eq=False)
class Outcomes(Generic[Result]):
    """By method: what it gave, why it failed, or what it needs if it is `unsuited`."""

    results: dict[str, Result] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    unsuited: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, repr=False, eq=False)
class Entrants:
    """The `methods` in one league table. Those that are `asked_for` are the user's own, or were picked by name."""

    methods: Mapping[str, Method]
    asked_for: frozenset[str]

    @classmethod
    def of(
        cls, built_in: Mapping[str, Method], own: Mapping[str, Method] | None, picked: Collection[str] | None
    ) -> "Entrants":
        own = dict(own or {})
        for name, method in own.items():
            if not isinstance(name, str) or name in built_in or not callable(method):
                raise InputError(f"The method {name!r} must be a function, with a name that no built-in method has.")
        methods = {name: method for name, method in built_in.items() if picked is None or name in picked} | own
        return cls(methods, frozenset(own if picked is None else methods))

    def __bool__(self) -> bool:
        return bool(self.methods)

    def run(self, attempt: Callable[[Method], Result], report: Report) -> Outcomes[Result]:
        outcomes: Outcomes[Result] = Outcomes()
        for done, (name, method) in enumerate(self.methods.items()):
            report(name, done, len(self.methods))
            try:
                outcomes.results[name] = attempt(method)
            except UnsuitedError as lack:
                (outcomes.failures if name in self.asked_for else outcomes.unsuited)[name] = str(lack)
            except MigcoreError as failure:
                outcomes.failures[name] = str(failure)
            except (Exception, SystemExit) as failure:
                outcomes.failures[name] = _describe(failure)
        return outcomes


def _describe(failure: BaseException) -> str:
    """With the line of the method that led to it: the first that is not the back-test's own."""
    frames = traceback.extract_tb(failure.__traceback__)
    frame = next((each for each in frames if Path(each.filename).parent != Path(__file__).parent), frames[-1])
    cause = " ".join(str(failure).split())
    return f"It raised {type(failure).__name__} in {Path(frame.filename).name}, line {frame.lineno}: {cause}"


def picked_names(picked: Collection[str] | None, known: Collection[str]) -> set[str] | None:
    """As the `known` methods spell them. Capitals need not match."""
    if picked is None:
        return None
    spellings = {str(name).casefold(): name for name in known}
    names = set()
    for name in [picked] if isinstance(picked, str) else picked:
        if name not in known and name.casefold() not in spellings:
            nearest = difflib.get_close_matches(name.casefold(), spellings, 1)
            hint = f"Did you mean {spellings[nearest[0]]!r}?" if nearest else f"Choose from {some(known, 60, '; ')}."
            raise InputError(f"{option('methods')} has {name!r}, which is no method.", hint)
        names.add(name if name in known else spellings[name.casefold()])
    return names
