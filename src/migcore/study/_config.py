"""The settings of a run, from its arguments and from `scenario.toml` or a mapping of the same shape."""

import math
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypedDict

from migcore.errors import InputError
from migcore.io._formats import _text
from migcore.io._request import SCHEMAS, Options
from migcore.study._config_values import (
    Reader,
    Trajectory,
    one_of,
    or_file,
    read_mapping,
    read_number,
    read_text,
    read_trajectory,
    read_trajectory_by_sex,
    read_trajectory_by_zone,
    read_years,
    refuse_unknown,
    table_of,
)

Report = Callable[[str, int, int], object]
"""Told what is being done, and how many parts of it are done out of how many."""

RATE_FILES = "fertility", "mortality", "migration", "immigration", "emigration"
ZONE_PATHS = {"fertility": "total_fertility", "mortality": "life_expectancy"}
"""The rates that can have a path for each zone, and the column of its file."""

_MOST_BYTES = 10_000_000
_DEEPEST = 20
_LONG_KEY = re.compile(r"""(?m)^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){100}""")
ScenarioLike = str | os.PathLike[str] | Mapping[str, object] | None
"""A TOML file, a mapping of the same shape, or None for the study's own."""


def report_nothing(stage: str, done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class RateSettings:
    """How counts become rates. See `run`. `kind` and `interval` are None until the flows settle them."""

    kind: Literal["moves", "transitions"] | None = None
    interval: int | None = None
    mobility: float | None = None
    shares: Literal["blend", "observed"] = "blend"
    average_years: int = 1
    shrink: bool = True
    method: Literal["cohort", "life-table"] = "cohort"
    open_age: Literal["pooled", "replaced"] = "pooled"


class RateOptions(TypedDict, total=False):
    """`RateSettings` as keywords. None leaves one to the scenario."""

    kind: Literal["moves", "transitions"] | None
    interval: int | None
    mobility: float | None
    shares: Literal["blend", "observed"] | None
    average_years: int | None
    shrink: bool | None
    method: Literal["cohort", "life-table"] | None
    open_age: Literal["pooled", "replaced"] | None


@dataclass(frozen=True)
class RateChange:
    """The path of a rate: the whole area's `total`, or a `factor` on it. With neither, it stays as it is."""

    total: Trajectory | None = None
    factor: Trajectory | None = None


@dataclass(frozen=True)
class ControlFile:
    """A table of totals. `group_by` is a column of `zones`, if the totals are for groups of them.

    If it is `smooth`, the years between its own run smoothly to each.
    """

    file: str
    group_by: str = ""
    smooth: bool = False


@dataclass(frozen=True)
class NetMigration:
    """A `file` by zone, which adds to each zone's own unless it is to `replace` it, and the area's `total`."""

    file: str | None = None
    replace: bool = False
    total: Trajectory | None = None


@dataclass(frozen=True)
class ForecastOptions:
    """A forecast's settings. What is None is chosen from the study's own past."""

    turnover: float | None = None
    damping: float | None = None
    memory: float | None = None

    @property
    def given(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Uncertainty:
    """How far a rate wanders in an ensemble. What is None comes from the study's history."""

    national: float | None = None
    zonal: float | None = None
    persistence: float | None = None


@dataclass(frozen=True)
class Scenario:
    """All that a run assumes beyond its tables. Files are found from `folder`. `path` is the TOML file, if any.

    Each of the `subgroups` has only paths and targets.
    """

    folder: Path
    path: Path | None = None
    rates: RateSettings = RateSettings()
    tables: Mapping[str, Options] = field(default_factory=dict)
    fertility: RateChange = RateChange()
    mortality: RateChange = RateChange()
    life_expectancy: Trajectory | Mapping[str, Trajectory] | None = None
    migration: RateChange = RateChange()
    immigration: RateChange = RateChange()
    emigration: RateChange = RateChange()
    attractiveness: Mapping[str, Trajectory] = field(default_factory=dict)
    targets: Mapping[str, Trajectory] = field(default_factory=dict)
    controls: tuple[ControlFile, ...] = ()
    special: str | None = None
    net_migration: NetMigration = NetMigration()
    forecast: ForecastOptions = ForecastOptions()
    rate_files: Mapping[str, str] = field(default_factory=dict)
    zone_paths: Mapping[str, str] = field(default_factory=dict)
    costs: str | None = None
    dwellings: str | None = None
    households_per_dwelling: RateChange = RateChange()
    uncertainty: Mapping[str, Uncertainty] = field(default_factory=dict)
    variants: Mapping[str, "Scenario"] = field(default_factory=dict)
    subgroups: Mapping[str, "Scenario"] = field(default_factory=dict)

    @property
    def files(self) -> dict[str, list[str]]:
        """Those that it names, by the name under which `tables` says how to read them."""
        named = {"special": self.special, "net_migration": self.net_migration.file, "dwellings": self.dwellings}
        named |= {
            "new_costs": self.costs,
            **self.rate_files,
            **{ZONE_PATHS[name]: file for name, file in self.zone_paths.items()},
        }
        files = {name: [file] for name, file in named.items() if file}
        return files | ({"controls": [control.file for control in self.controls]} if self.controls else {})

    def with_absolute_paths(self) -> "Scenario":
        """The same from any working directory."""
        variants = {name: each.with_absolute_paths() for name, each in self.variants.items()}
        return replace(self, folder=self.folder.resolve(), variants=variants)


def read_scenario(given: ScenarioLike, study: Path, rates: Mapping[str, object]) -> Scenario:
    """`given` is a mapping, a file, or None for the study's own. `rates` that are not None override its."""
    own = study / "scenario.toml"
    if given is None:
        given = own if own.is_file() else {}
    if isinstance(given, str | os.PathLike):
        path = Path(given)
        sections = _read_sections(str(path), _load(path))
    else:
        path = None
        sections = _read_sections("scenario", _not_too_deep("scenario", given))

    for name in rates:
        refuse_unknown("The call", name, _RATES, "argument")
    overrides = {name: _RATES[name](name, value) for name, value in rates.items() if value is not None}
    sections["rates"] = sections.get("rates", {}) | overrides
    return _from_sections(sections, path.parent if path else study, path)


def table_options(study: Path) -> dict[str, Options]:
    """How the study's own scenario says that its tables are to be read."""
    path = study / "scenario.toml"
    if not path.is_file():
        return {}
    return _read_tables(f"{path}: tables", _load(path).get("tables", {}))


def _from_sections(sections: Mapping[str, Any], folder: Path, path: Path | None) -> Scenario:
    def section(name: str) -> Any:
        return sections.get(name, {})

    def change(name: str, total: str = "total") -> RateChange:
        return RateChange(None if name in zone_paths else section(name).get(total), section(name).get("factor"))

    paths = {"fertility": section("fertility").get("total"), "mortality": section("mortality").get("life_expectancy")}
    zone_paths = {name: file for name, file in paths.items() if isinstance(file, str)}

    variants = {
        name: _from_sections(_with_variant(sections, own), folder, path) for name, own in section("variants").items()
    }
    return Scenario(
        folder=folder,
        path=path,
        rates=RateSettings(**section("rates")),
        tables=section("tables"),
        fertility=change("fertility"),
        mortality=RateChange(factor=section("mortality").get("factor")),
        life_expectancy=None if "mortality" in zone_paths else paths["mortality"],
        migration=RateChange(factor=section("migration").get("intensity")),
        immigration=change("immigration"),
        emigration=change("emigration"),
        attractiveness=section("attractiveness"),
        targets=section("targets"),
        controls=tuple(section("controls")),
        special=section("special").get("file"),
        net_migration=NetMigration(**section("net_migration")),
        forecast=ForecastOptions(**section("forecast")),
        rate_files={name: section(name)["file"] for name in RATE_FILES if "file" in section(name)},
        zone_paths=zone_paths,
        costs=section("costs").get("file"),
        dwellings=section("dwellings").get("file"),
        households_per_dwelling=change("dwellings", "households_per_dwelling"),
        uncertainty={name: Uncertainty(**each) for name, each in section("uncertainty").items()},
        variants=variants,
        subgroups={name: _from_sections(own, Path(), None) for name, own in section("subgroups").items()},
    )


def _with_variant(principal: Mapping[str, Any], variant: Mapping[str, Any]) -> dict[str, Any]:
    """A variant's section replaces the principal's, except that those of settings and of zones are added to it."""
    sections = {**principal, **variant, "variants": {}}
    for name in ("rates", "forecast", "attractiveness", "targets"):
        sections[name] = principal.get(name, {}) | variant.get(name, {})
    before, own = (each.get("subgroups", {}) for each in (principal, variant))
    sections["subgroups"] = {name: _with_variant(before.get(name, {}), own.get(name, {})) for name in before | own}
    return sections


def _load(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is over {_MOST_BYTES:,} bytes, which is the limit for a scenario.")
    text = _text.read_text(path, []).replace("\u00a0", " ")
    if _LONG_KEY.search(text):  # The parser's time and memory grow as the square of its length.
        raise _too_deep(str(path))
    try:
        sections = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(str(path)) from None
    except ValueError as cause:
        raise InputError(f"{path} is not valid TOML: {cause}.") from None
    return dict(_not_too_deep(str(path), sections))


def _not_too_deep(name: str, sections: Any) -> Any:
    level = [sections]
    for _ in range(_DEEPEST):
        parents = {id(each): each for each in level if isinstance(each, Mapping | list | tuple)}  # Each only once.
        level = []
        for parent in parents.values():
            level += parent.values() if isinstance(parent, Mapping) else parent
    if level:
        raise _too_deep(name)
    return sections


def _too_deep(name: str) -> InputError:
    return InputError(f"{name} is nested more than {_DEEPEST} deep, which is the limit.", "Check its brackets.")


def _read_controls(key: str, value: object) -> list[ControlFile]:
    read = table_of({"file": read_text, "group_by": read_text, "smooth": one_of(True, False)}, needs="file")
    listed = value if isinstance(value, list | tuple) else [value]
    return [ControlFile(**read(key, each)) for each in listed]


def _read_net_migration(key: str, value: object) -> dict[str, Any]:
    readers: dict[str, Reader] = {
        "file": read_text,
        "replace": one_of(True, False),
        "total": partial(read_trajectory, least=-math.inf),
    }
    given = table_of(readers)(key, value)
    if "file" not in given and (given.get("replace") or "total" not in given):
        raise InputError(f"{key} lacks the key file{'' if 'replace' in given else ' or total'}.")
    return given


def _read_variants(key: str, value: object) -> dict[str, Any]:
    variants = read_mapping(key, value)
    for name in variants:
        if not re.fullmatch(r"\w[\w -]*", str(name)):
            raise InputError(f"{key} has the name {name!r}.", "Use letters, digits, spaces, - and _.")
    return {str(name): table_of(_SECTIONS)(f"{key}.{name}", each) for name, each in variants.items()}


def _read_subgroups(key: str, value: object) -> dict[str, Any]:
    by_name = read_mapping(key, value)
    for name, sections in by_name.items():
        for section, given in read_mapping(f"{key}.{name}", sections).items():
            if section in _SECTIONS.keys() - _OF_A_SUBGROUP.keys() or (isinstance(given, Mapping) and "file" in given):
                raise InputError(
                    f"{key}.{name}.{section} cannot be used: a subgroup's sections have only paths and targets.",
                    "Name a file in the scenario's own section, and give it a column subgroup.",
                )
    return {str(name): table_of(_OF_A_SUBGROUP)(f"{key}.{name}", each) for name, each in by_name.items()}


def _read_options(key: str, value: object) -> Options:
    given = read_mapping(key, value)
    for name in given:
        refuse_unknown(key, name, [each.name for each in fields(Options)])
    try:
        return Options.of(given)
    except InputError as fault:
        raise fault._within(key) from None


_RATES: dict[str, Reader] = {
    "kind": one_of("moves", "transitions"),
    "interval": read_years,
    "mobility": partial(read_number, least=1e-6, most=1),
    "shares": one_of("blend", "observed"),
    "average_years": read_years,
    "shrink": one_of(True, False),
    "method": one_of("cohort", "life-table"),
    "open_age": one_of("pooled", "replaced"),
}
_read_change = table_of(
    {"total": read_trajectory, "factor": read_trajectory, "file": read_text}, rivals=("total", "factor")
)
_read_fraction: Reader = partial(read_number, least=0, most=1)
_read_turnover: Reader = partial(read_number, least=0, most=20)
_read_file = table_of({"file": read_text}, needs="file")
_read_path = table_of({"total": read_trajectory, "factor": read_trajectory}, rivals=("total", "factor"))
_OF_A_SUBGROUP: dict[str, Reader] = {
    "fertility": _read_path,
    "mortality": table_of(
        {"life_expectancy": read_trajectory_by_sex, "factor": read_trajectory}, rivals=("life_expectancy", "factor")
    ),
    "migration": table_of({"intensity": read_trajectory}),
    "immigration": _read_path,
    "emigration": _read_path,
    "attractiveness": read_trajectory_by_zone,
    "targets": read_trajectory_by_zone,
}
_SECTIONS: dict[str, Reader] = {
    "subgroups": _read_subgroups,
    "rates": table_of(_RATES),
    "fertility": table_of(
        {"total": or_file(read_trajectory), "factor": read_trajectory, "file": read_text}, rivals=("total", "factor")
    ),
    "mortality": table_of(
        {"life_expectancy": or_file(read_trajectory_by_sex), "factor": read_trajectory, "file": read_text},
        rivals=("life_expectancy", "factor"),
    ),
    "migration": table_of({"intensity": read_trajectory, "file": read_text}),
    "immigration": _read_change,
    "emigration": _read_change,
    "attractiveness": read_trajectory_by_zone,
    "targets": read_trajectory_by_zone,
    "controls": _read_controls,
    "special": _read_file,
    "costs": _read_file,
    "net_migration": _read_net_migration,
    "forecast": table_of({"turnover": _read_turnover, "damping": _read_fraction, "memory": _read_fraction}),
    "dwellings": table_of(
        {"file": read_text, "households_per_dwelling": read_trajectory, "factor": read_trajectory},
        needs="file",
        rivals=("households_per_dwelling", "factor"),
    ),
}
"""Those that a variant may have too."""

_read_volatility = table_of(dict.fromkeys(("national", "zonal", "persistence"), _read_fraction))
_read_uncertainty = table_of(
    dict.fromkeys(("fertility", "mortality", "intensity", "immigration", "emigration"), _read_volatility)
    | {"attractiveness": table_of(dict.fromkeys(("zonal", "persistence"), _read_fraction))}
)
_SCENARIO_FILES = "controls", "special", "net_migration", "new_costs", "dwellings", *RATE_FILES, *ZONE_PATHS.values()
_read_tables = table_of(dict.fromkeys([*SCHEMAS, "flows_outside", *_SCENARIO_FILES], _read_options))
_read_sections = table_of(
    _SECTIONS | {"variants": _read_variants, "tables": _read_tables, "uncertainty": _read_uncertainty}
)
