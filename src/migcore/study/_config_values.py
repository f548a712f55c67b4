"""Checking the values in a scenario. Each reader takes a value's key, for messages, and the value."""

import difflib
import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from migcore._arrays.checks import is_finite, some
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers

_MOST_POINTS_IN_WORDS = 5

Reader = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Trajectory:
    """Values in some years. A year of None means from the start."""

    key: str
    points: Mapping[int | None, float]

    def at(self, years: Integers, base_year: int, base_value: float) -> Floats:
        """It runs straight from the base year's value through each point, and stays at the last."""
        points = self._from(base_year, base_value)
        known = sorted(points)
        return np.asarray(np.interp(years, known, [points[year] for year in known]))

    def in_words(self, base_year: int, base_value: float) -> str:
        """Such as "falls from 1.62 in 2020 to 1.4 by 2030, and then rises to 1.5 by 2040"."""
        points = sorted(self._from(base_year, base_value).items())
        style = ",.0f" if max(abs(value) for _, value in points) >= 1000 else ".4g"
        start = f"{points[0][1]:{style}}"
        if len(points) == 1:
            was = f"{base_value:{style}}"
            return f"is {start} from the start" + (f", in place of {was}" if was != start else "")
        points = points if len(points) <= _MOST_POINTS_IN_WORDS else [points[0], points[-1]]
        legs: list[str] = []
        for (_, before), (year, value) in pairwise(points):
            verb = "rises" if value > before else "falls"
            origin = "" if legs else f" from {start} in {base_year}"
            legs.append(
                f"stays at {value:{style}} until {year}"
                if value == before
                else f"{verb}{origin} to {value:{style}} by {year}"
            )
        return ", and then ".join(legs)

    def _from(self, base_year: int, base_value: float) -> dict[int, float]:
        points = {base_year: base_value}
        for year, value in self.points.items():
            points[base_year if year is None else year] = value
        if min(points) < base_year:
            raise InputError(f"{self.key} has the year {min(points)}, before the base year, {base_year}.")
        return points


def refuse_unknown(key: str, name: object, known: Collection[str], noun: str = "key") -> None:
    if name not in known:
        nearest = difflib.get_close_matches(str(name), known, 1, 0.5)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"It can have {some(known, 12)}."
        raise InputError(f"{key} has the unknown {noun} {name!r}.", hint)


def read_number(key: str, value: Any, least: float = 0.0, most: float = math.inf) -> float:
    if is_finite(value) and least <= value <= most:
        return float(value)
    limit = "up" if most == math.inf else f"to {most:g}"
    span = "" if least == -math.inf else f" from {least:g} {limit}"
    raise InputError(f"{key} is {value!r}.", f"It must be a number{span}.")


def read_years(key: str, value: object) -> int:
    years = read_number(key, value, 1, 100)
    if not years.is_integer():
        raise InputError(f"{key} is {value!r}.", "It must be a whole number of years.")
    return int(years)


def read_text(key: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{key} is {value!r}.", "It must be text, in quotes.")
    return str(value)


def read_mapping(key: str, value: object) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} is {value!r}.", "It must be a table of keys and values.")
    return value


def read_trajectory(key: str, value: object, least: float = 0.0) -> Trajectory:
    if not isinstance(value, Mapping):
        return Trajectory(key, {None: read_number(key, value, least)})
    not_years = [repr(year) for year in value if not re.fullmatch(r"\d{1,4}", str(year))]
    if not_years or not value:
        raise InputError(f"{key} has {some(not_years) or 'nothing'} where years belong, as in {{ 2030 = 1.1 }}.")
    return Trajectory(key, {int(year): read_number(f"{key}.{year}", each, least) for year, each in value.items()})


def read_trajectory_by_sex(key: str, value: object) -> Trajectory | dict[str, Trajectory]:
    """One for both sexes, or one for each that is named."""
    if isinstance(value, Mapping) and not all(str(name).isdecimal() for name in value):
        return table_of({"F": read_trajectory, "M": read_trajectory})(key, value)
    return read_trajectory(key, value)


def or_file(read: Reader) -> Reader:
    """The name of a file that has a path for each zone, or else whatever `read` takes."""

    def read_either(key: str, value: object) -> object:
        is_file = isinstance(value, str | os.PathLike) and re.search(r"\.[A-Za-z]\w*$", str(value))
        return read_text(key, value) if is_file else read(key, value)

    return read_either


def read_trajectory_by_zone(key: str, value: object) -> dict[str, Trajectory]:
    return {str(zone): read_trajectory(f"{key}.{zone}", each) for zone, each in read_mapping(key, value).items()}


def one_of(*choices: object) -> Reader:
    def read(key: str, value: object) -> object:
        if not (isinstance(value, type(choices[0])) and value in choices):
            raise InputError(f"{key} is {value!r}.", f"Choose from {some(str(choice).lower() for choice in choices)}.")
        return value

    return read


def table_of(
    readers: Mapping[str, Reader], needs: str | None = None, rivals: tuple[str, str] | None = None
) -> Callable[[str, object], dict[str, Any]]:
    """A TOML table with some of the keys of `readers`. It `needs` one of them, and cannot have both `rivals`."""

    def read(key: str, value: object) -> dict[str, Any]:
        given = read_mapping(key, value)
        for name in given:
            refuse_unknown(key, name, readers)
        if needs and needs not in given:
            raise InputError(f"{key} lacks the key {needs}.")
        if rivals and set(rivals) <= set(given):
            raise InputError(f"{key} has both {rivals[0]} and {rivals[1]}, which say the same thing.", "Keep one.")
        joint = "." if ": " in key else ": "
        return {name: readers[name](f"{key}{joint}{name}", each) for name, each in given.items()}

    return read
