"""Writing an option for reading as its user would: as a keyword, a flag or a line of a scenario."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass

from migcore.errors import names_flags, option


@dataclass(frozen=True)
class Source:
    """Where a table's options are given. A call or a command has one table of its own, which needs no `section`.

    Another table's are in the study's scenario, unless they are `in_flag` --read.
    """

    section: str | None = None
    in_flag: bool = False

    def written(self, name: str, value: object) -> str:
        if self.section and self.in_flag:
            return option("read", f"{self.section}.{name}={_toml(value)}")
        if self.section:
            return f"under [tables.{self.section}] in scenario.toml, {name} = {_toml(value)}"
        if not names_flags():
            return f"{name}={_python(value)}"
        if name == "lines" and isinstance(value, tuple):
            return option(name, f"{value[0]}-{value[1]}")
        if isinstance(value, Mapping):
            value = [f"{key}={each}" for key, listed in value.items() for each in _listed(listed)]
        return " ".join(option(name, each) for each in _listed(value))


def _listed(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _python(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_python(each)}" for key, each in value.items()) + "}"
    return f"float('{value}')" if isinstance(value, float) and not math.isfinite(value) else repr(value)


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + " }"
    return str(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
