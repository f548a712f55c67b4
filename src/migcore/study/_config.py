"""A scenario: what a run assumes beyond its tables, from `scenario.toml` or a mapping of the same shape."""

import difflib
import math
import numbers
import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from migcore._checks import some
from migcore.errors import InputError
from migcore.io._request import SCHEMAS, Options
from migcore.io._text import read_text
from migcore.kernels.options import Floats

Reader = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Trajectory:
    """Values in some years. A year of None means from the start."""

    key: str
    points: Mapping[int | None, float]

    def at(self, years: Floats, base_year: int, base_value: float) -> Floats:
        """It runs straight from the base year's value through each point, and stays at the last."""
        points = {base_year: base_value} | {base_year if year is None else year: v for year, v in self.points.items()}
        if min(points) < base_year:
            raise InputError(f"{self.key} has the year {min(points)}, before the base year, {base_year}.")
        return np.asarray(np.interp(years, sorted(points), [points[year] for year in sorted(points)]))


def refuse_unknown(key: str, name: Any, known: Collection[str], noun: str = "key") -> None:
    if name not in known:
        nearest = difflib.get_close_matches(str(name), known, 1, 0.5)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"It can have {some(known, 12)}."
        raise InputError(f"{key} has the unknown {noun} {name!r}. {hint}")


def _number(key: str, value: Any, least: float = 0.0, most: float = math.inf) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and least <= float(value) <= most and math.isfinite(value)
    ):
        limit = "up" if most == math.inf else f"to {most:g}"
        raise InputError(f"{key} is {value!r}. It must be a number from {least:g} {limit}.")
    return float(value)


def _whole(key: str, value: Any) -> int:
    if not _number(key, value, 1, 100).is_integer():
        raise InputError(f"{key} is {value!r}. It must be a whole number of years.")
    return int(value)


def _trajectory(key: str, value: Any) -> Trajectory:
    if not isinstance(value, Mapping):
        return Trajectory(key, {None: _number(key, value)})
    if (odd := [year for year in value if not str(year).isdecimal()]) or not value:
        raise InputError(f"{key} has {some(map(repr, odd)) or 'nothing'} where years belong, as in {{ 2030 = 1.1 }}.")
    return Trajectory(key, {int(year): _number(f"{key}.{year}", each) for year, each in value.items()})


def _by_sex(key: str, value: Any) -> Trajectory | dict[str, Trajectory]:
    if isinstance(value, Mapping) and not all(str(name).isdecimal() for name in value):
        return _table({"F": _trajectory, "M": _trajectory})(key, value)  # type: ignore[no-any-return]
    return _trajectory(key, value)


def _by_zone(key: str, value: Any) -> dict[str, Trajectory]:
    return {str(zone): _trajectory(f"{key}.{zone}", each) for zone, each in _mapping(key, value).items()}


def _text(key: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{key} is {value!r}. It must be text, in quotes.")
    return str(value)


def _choice(*choices: Any) -> Reader:
    def read(key: str, value: Any) -> Any:
        if not (isinstance(value, type(choices[0])) and value in choices):
            raise InputError(f"{key} is {value!r}. Choose from {some(str(choice).lower() for choice in choices)}.")
        return value

    return read


def _mapping(key: str, value: Any) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} is {value!r}. It must be a table of keys and values.")
    return value


def _table(readers: Mapping[str, Reader], needs: str | None = None, rivals: tuple[str, str] | None = None) -> Reader:
    def read(key: str, value: Any) -> dict[str, Any]:
        for name in _mapping(key, value):
            refuse_unknown(key, name, readers)
        if needs and needs not in value:
            raise InputError(f"{key} lacks the key {needs}.")
        if rivals and set(rivals) <= set(value):
            raise InputError(f"{key} has both {rivals[0]} and {rivals[1]}, which say the same thing. Keep one.")
        return {name: readers[name](f"{key}{'.' if ': ' in key else ': '}{name}", each) for name, each in value.items()}

    return read


def _controls(key: str, value: Any) -> list[dict[str, Any]]:
    read = _table({"file": _text, "group_by": _text}, needs="file")
    return [read(key, each) for each in (value if isinstance(value, list | tuple) else [value])]


RATES: dict[str, Reader] = {
    "kind": _choice("moves", "transitions"),
    "interval": _whole,
    "mobility": lambda key, value: _number(key, value, 1e-6, 1),
    "shares": _choice("blend", "observed"),
    "average_years": _whole,
    "shrink": _choice(True, False),
    "method": _choice("cohort", "life-table"),
    "open_age": _choice("pooled", "replaced"),
}
_SECTIONS: dict[str, Reader] = {
    "rates": _table(RATES),
    "fertility": _table({"total": _trajectory, "factor": _trajectory}, rivals=("total", "factor")),
    "mortality": _table({"life_expectancy": _by_sex, "factor": _trajectory}, rivals=("life_expectancy", "factor")),
    "migration": _table({"intensity": _trajectory}),
    "immigration": _table({"total": _trajectory, "factor": _trajectory}, rivals=("total", "factor")),
    "emigration": _table({"total": _trajectory, "factor": _trajectory}, rivals=("total", "factor")),
    "attractiveness": _by_zone,
    "targets": _by_zone,
    "controls": _controls,
    "special": _table({"file": _text}, needs="file"),
    "net_migration": _table({"file": _text}, needs="file"),
}


def _variants(key: str, value: Any) -> dict[str, Any]:
    if odd := [name for name in _mapping(key, value) if not re.fullmatch(r"\w[\w -]*", str(name))]:
        raise InputError(f"{key} has the name {odd[0]!r}. Use letters, digits, spaces, - and _.")
    return {str(name): _table(_SECTIONS)(f"{key}.{name}", each) for name, each in value.items()}


def _reading(key: str, value: Any) -> Any:
    for name in _mapping(key, value):
        refuse_unknown(key, name, [each.name for each in fields(Options)])
    try:
        Options.of(value)
    except InputError as fault:
        raise InputError(f"{key}: {fault}") from None
    return value


_SPREAD = dict.fromkeys(("national", "zonal", "persistence"), lambda key, value: _number(key, value, 0, 1))
_uncertainty = _table(
    dict.fromkeys(("fertility", "mortality", "intensity", "immigration", "emigration"), _table(_SPREAD))
    | {"attractiveness": _table({key: _SPREAD[key] for key in ("zonal", "persistence")})}
)
_tables = _table(dict.fromkeys(SCHEMAS, _reading))


def table_options(study: Path) -> dict[str, Any]:
    """How the study's own scenario says that its tables are to be read."""
    path = study / "scenario.toml"
    return dict(_tables(f"{path}: tables", _load(path).get("tables", {}))) if path.is_file() else {}


@dataclass(frozen=True)
class Scenario:
    """`sections` are checked. Files are found from `folder`. `path` is the TOML file, if there is one."""

    sections: Mapping[str, Any]
    folder: Path
    path: Path | None = None

    @classmethod
    def read(cls, given: Any, study: Path, rates: Mapping[str, Any]) -> "Scenario":
        """`given` is a mapping, a file, or None for the study's own. `rates` that are not None override its."""
        own = study / "scenario.toml"
        given = (own if own.is_file() else {}) if given is None else given
        path = Path(given) if isinstance(given, str | os.PathLike) else None
        read = _table(_SECTIONS | {"variants": _variants, "tables": _tables, "uncertainty": _uncertainty})
        sections = read(str(path), _load(path)) if path else read("scenario", given)
        for name in rates:
            refuse_unknown("The call", name, RATES, "argument")
        overrides = {name: RATES[name](name, value) for name, value in rates.items() if value is not None}
        return cls(sections | {"rates": sections.get("rates", {}) | overrides}, path.parent if path else study, path)

    def __getitem__(self, section: str) -> Any:
        return self.sections.get(section, {})

    def variants(self) -> dict[str, "Scenario"]:
        """A variant's section replaces the principal's, except that those of rates and of zones are added to it."""
        merged = "rates", "attractiveness", "targets"
        return {
            name: Scenario(
                {**self.sections, **own, **{key: self[key] | own.get(key, {}) for key in merged}},
                self.folder,
                self.path,
            )
            for name, own in self["variants"].items()
        }


def _load(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, []).replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as cause:
        raise InputError(f"{path} is not valid TOML: {cause}.") from None
