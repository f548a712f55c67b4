"""What is wanted from a file, what the user has said about it, and what reading it found out."""

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, TypedDict

from migcore._arrays import vocabulary
from migcore._arrays.checks import check_choice, positive_number, some, whole_number
from migcore._arrays.vocabulary import text_of
from migcore.errors import InputError
from migcore.io._source import Source

YEAR_SEX_AGE = ("year", "sex", "age")
PLACES = ("zone", "origin", "destination")
NOT_PLACES = ("year", "subgroup", "sex", "age")
KEYS = (*NOT_PLACES, *PLACES)
OTHER_SUBGROUPS = ("child_subgroup", "new_subgroup")
"""Keys that name a second subgroup: that of the child in births, and the one that is joined in transitions."""

_NOT_COUNTS = frozenset({"cost", "net_migrants", "rate", "dwellings", "total_fertility", "life_expectancy"})
AGE_AT = ("event", "end")
"""When a table of events takes people's ages: at the event, or at the end of its period."""


@dataclass(frozen=True)
class Schema:
    """A kind of table. `texts` are columns that stay as they are, and `groups` those of them that are keys."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    texts: Sequence[str] = ("name", "age_at")
    groups: Sequence[str] = ()
    signed: Sequence[str] = ()

    def with_signed(self, columns: Sequence[str]) -> "Schema":
        """With more columns of numbers, which may be negative."""
        return replace(self, optional=(*self.optional, *columns), signed=columns)

    @property
    def columns(self) -> list[str]:
        return [*self.required, *self.optional]

    def is_number(self, column: str) -> bool:
        return column not in (*KEYS, *OTHER_SUBGROUPS, *self.texts, *self.groups)

    @property
    def adds_up(self) -> bool:
        """Whether it counts people, so that it may have totals."""
        return bool(self.values) and not _NOT_COUNTS & set(self.values)

    @property
    def values(self) -> list[str]:
        """The numbers that it must have."""
        return [column for column in self.required if self.is_number(column)]


SCHEMAS = {
    "population": Schema(("zone", "population"), ("year", "sex", "age", "subgroup")),
    "births": Schema(("zone", "births"), ("year", "sex", "age", "age_at", "subgroup", "child_subgroup")),
    "deaths": Schema(("zone", "deaths"), ("year", "sex", "age", "age_at", "subgroup")),
    "flows": Schema(("origin", "destination", "flow"), ("year", "sex", "age", "age_at", "suppressed", "subgroup")),
    "costs": Schema(("origin", "destination", "cost"), ("year", "class")),
    "zones": Schema(("zone",), ("year", "name", "lat", "lon", "x", "y", "population")),
    "international": Schema(("zone", "immigrants", "emigrants"), ("year", "sex", "age", "age_at", "subgroup")),
    "headship": Schema(("age", "rate"), ("zone", "year", "sex", "subgroup")),
    "migrants_by_age": Schema(("zone", "age", "internal_out", "internal_in"), ("year", "sex", "age_at", "subgroup")),
    "transitions": Schema(("subgroup", "new_subgroup", "transitions"), ("zone", "year", "sex", "age", "age_at")),
}


def is_a_measure(heading: str, but: Sequence[str] = ()) -> bool:
    """Whether it names the numbers of some kind of table, `but` for those listed."""
    numbers = {column for schema in SCHEMAS.values() for column in schema.columns if schema.is_number(column)}
    return not vocabulary.is_vague(heading) and any(
        vocabulary.rank(heading, each) is not None for each in numbers - set(but)
    )


class ReadOptions(TypedDict, total=False):
    """The options for reading, as keywords. `read_flows` describes them."""

    sheet: str | int | None
    origins: Literal["rows", "columns"] | None
    encoding: str | None
    decimal: Literal[".", ","] | None
    lines: tuple[int, int] | None
    year: int | None
    columns: Mapping[str, str | Sequence[str]] | None
    drop: Sequence[str] | None
    rename: Mapping[str, str] | None
    marks: Mapping[str, float] | None
    add_up: bool
    age_at: Literal["event", "end"] | None
    where: Mapping[str, object] | None
    level: int | Literal["all"] | None
    scale: float | None


@dataclass(frozen=True)
class Options:
    """`ReadOptions`, checked."""

    sheet: str | int | None = None
    origins: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    lines: Sequence[int] | None = None
    year: int | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    drop: Sequence[str] = ()
    rename: Mapping[str, str] = field(default_factory=dict)
    marks: Mapping[str, float] = field(default_factory=dict)
    add_up: bool = False
    age_at: str | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    level: int | str | None = None
    scale: float | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        names = [each.name for each in fields(cls)]
        if unknown := [name for name in given if name not in names]:
            raise InputError(f"{unknown[0]} is not an option for reading.", f"They are {some(names, 20)}.")
        given = {name: value for name, value in given.items() if value is not None}
        if isinstance(given.get("drop"), str):
            given["drop"] = [given["drop"]]
        if isinstance(given.get("columns"), Mapping):
            given["columns"] = {column: _joined(heading) for column, heading in given["columns"].items()}
        given["where"] = _filters(given.get("where", {}))
        if given.get("level", "all") != "all":
            given["level"] = whole_number('level, unless it is "all",', given["level"], least=0)
        options = cls(**given)
        options._check()
        return options

    def _check(self) -> None:
        if not (isinstance(self.drop, list | tuple) and all(isinstance(each, str) for each in self.drop)):
            raise InputError(f"drop is {self.drop!r}.", "It must be a list of headings.")
        if self.add_up not in (True, False):
            raise InputError(f"add_up is {self.add_up!r}.", "It must be true or false.")
        if self.scale is not None:
            positive_number("scale", self.scale)
        check_choice("origins", self.origins, (None, "rows", "columns"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("age_at", self.age_at, (None, *AGE_AT))
        _check_mapping("columns", self.columns, (str,), "text")
        _check_mapping("rename", self.rename, (str,), "text")
        _check_mapping("marks", self.marks, (int, float), "numbers")
        if self.year is not None:
            whole_number("year", self.year, least=0, most=9999)
        if self.lines is not None:
            if not (isinstance(self.lines, list | tuple) and len(self.lines) == 2):
                raise InputError(f"lines is {self.lines!r}.", "It must be the first line and the last.")
            first = whole_number("lines", self.lines[0], least=1)
            whole_number("The last of lines", self.lines[1], least=first)
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"encoding is {self.encoding!r}, which is not a known one, such as cp1252.") from None


def _check_mapping(name: str, pairs: object, kinds: tuple[type, ...], words: str) -> None:
    if not (isinstance(pairs, Mapping) and all(isinstance(value, kinds) for value in pairs.values())):
        raise InputError(f"{name} is {pairs!r}.", f"It must map text to {words}.")


def _joined(heading: object) -> object:
    return "+".join(map(str, heading)) if isinstance(heading, list | tuple) else heading


def _filters(where: object) -> dict[str, tuple[str, ...]]:
    if not isinstance(where, Mapping):
        raise InputError(f"where is {where!r}.", "It must map each heading to a label, or to a list of them.")
    return {
        str(heading): tuple(map(text_of, labels if isinstance(labels, list | tuple | set | range) else [labels]))
        for heading, labels in where.items()
    }


@dataclass(frozen=True)
class Offer:
    """An option that a message ends with, and the advice as it is `without_option`.

    An option that leaves figures out may need a total on the key `confirmed_by` to show that nobody is lost.
    """

    name: str
    value: object
    without_option: str
    confirmed_by: str = ""


@dataclass
class Request:
    """`notes` say what was done, and `doubts` what was guessed. `name` is how messages refer to the table.

    `age_at` is the option, or else what the file itself says. `last_ages` has the last age of each group whose label
    states it, by its first. `roles` say which columns were taken for what, and `totals` are the zones that were left
    out. In a study, `study_zones` and `study_totals` are those of its population, which may be `by_subgroup`. `source`
    is where options are given.
    """

    path: Path
    schema: Schema
    options: Options
    name: str = ""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    age_at: str | None = None
    last_ages: dict[int, float] = field(default_factory=dict)
    roles: Mapping[str, str] = field(default_factory=dict)
    totals: frozenset[str] = frozenset()
    study_zones: frozenset[str] = frozenset()
    study_totals: frozenset[str] = frozenset()
    by_subgroup: bool = False
    source: Source = field(default_factory=Source)
    sheet: str = ""
    is_directed: bool = False  # Whether the option origins has been applied already.
    obeyed: set[tuple[str, object]] = field(default_factory=set)

    # What the format or the file declares: labels that are totals, headings whose labels may be added up, the heading
    # for a role, and that it leaves out the rows which it suppresses.
    declared_totals: set[str] = field(default_factory=set)
    declared_parts: set[str] = field(default_factory=set)
    declared_roles: dict[str, str] = field(default_factory=dict)
    hides_rows: bool = False

    # The `account` has what became of the numbers that are not kept. A total on the keys that are `confirmed` agreed
    # with its parts, and `discrepancies` counts those that did not. Options have `filtered` some keys.
    account: list[str] = field(default_factory=list)
    confirmed: set[str] = field(default_factory=set)
    discrepancies: int = 0
    filtered: set[str] = field(default_factory=set)
    keys_across: set[str] = field(default_factory=set)

    # Each piece of advice that ends in an option, by its text. A read that `is_trial` is trying one.
    offers: dict[str, Offer] = field(default_factory=dict)
    is_trial: bool = False

    def __post_init__(self) -> None:
        self.name = self.name or str(self.path)
        if unknown := [column for column in self.options.columns if column not in self.schema.columns]:
            raise InputError(
                f"columns has {unknown[0]!r}, but this table's columns are {some(self.schema.columns, 20)}."
            )
        self.age_at = self.options.age_at
        if self.age_at and "age_at" not in self.schema.columns:
            raise InputError(f"{self.name} does not count births, deaths or migrants.", "Leave out the option age_at.")

    def afresh(self) -> "Request":
        """The same, with nothing found out yet."""
        study = {"study_zones": self.study_zones, "study_totals": self.study_totals}
        return Request(self.path, self.schema, self.options, by_subgroup=self.by_subgroup, source=self.source, **study)  # type: ignore[arg-type]

    def advice(self, text: str, confirmed_by: str = "", **option: object) -> str:
        """The text, and then one option as it can be pasted. What the user has given for it already is kept.

        A refusal keeps the option only if `_trials` finds that it helps. Otherwise the last of several sentences, which
        leads up to the option, goes too.
        """
        ((name, value),) = option.items()
        given = getattr(self.options, name)
        if isinstance(value, Mapping):
            merged = {key: list(each) if isinstance(each, tuple) else each for key, each in given.items()}
            for key, each in value.items():
                is_added = isinstance(each, list) and isinstance(merged.get(key), list)
                merged[key] = merged[key] + each if is_added else each
            value = merged
        elif isinstance(value, list):
            value = [*given, *value]
        written = f"{text}: {self.source.written(name, value)}"
        self.offers[written] = Offer(name, value, f"{text.rpartition('. ')[0] or text}.", confirmed_by)
        return written

    def choice_of_sheet(self, names: Sequence[str]) -> str:
        """One is offered only if its name says that it is this table, or that it has everybody."""
        fitting = [
            name for name in names if any(vocabulary.rank(name, each) is not None for each in self.schema.values)
        ]
        fitting = fitting or [name for name in names if any(map(vocabulary.is_total, re.split(r"\W+", name)))]
        fitting = fitting or list(names)
        if len(fitting) != 1:
            return "Choose one, with the option sheet."
        return self.advice("Choose one, with the option sheet. By its name it is", sheet=fitting[0])

    def is_total(self, label: str) -> bool:
        return vocabulary.is_total(label) or label in self.declared_totals

    def discrepancy(self, doubt: str) -> None:
        """Some numbers cannot be accounted for."""
        self.discrepancies += 1
        self.doubts.append(doubt)

    def renamed(self, key: str, label: str) -> str:
        """A correction is for every key, or for one, as in "sex:1"."""
        for old in (f"{key}:{label}", label):
            if old in self.options.rename:
                self.obeyed.add(("rename", old))
                return self.options.rename[old]
        return label

    def check_obeyed(self) -> None:
        """An option that met nothing may be misspelt."""
        for name in ("drop", "rename"):
            if idle := [each for each in getattr(self.options, name) if (name, each) not in self.obeyed]:
                self.doubts.append(f"It has no {some(map(repr, idle), 4)}, for the option {name}.")

    def found_age_at(self, stated: Sequence[str], reason: str) -> None:
        """Take what the file says of its ages, unless the user has said."""
        if self.options.age_at or "age_at" not in self.schema.columns:
            return
        if len(stated) != 1 or stated[0] not in AGE_AT:
            raise InputError(
                f"{self.name} has age_at {some(map(repr, stated))}.",
                "It must be 'event' or 'end', and alike throughout.",
            )
        self.age_at = stated[0]
        if self.age_at == "end":
            self.notes.append(f"Ages are those at the end of the year, {reason}.")
