"""The pairs of years that a back-test is asked for: one, a list, or every origin that some horizons allow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from migcore._arrays.checks import some, whole_number
from migcore.errors import InputError, option

Pair = tuple[int, int]
"""A base year and a target year."""


@dataclass(frozen=True)
class Windows:
    """They are `listed`, or else rolling: for each of the `horizons`, the origins are at least `spacing` years apart.

    A `base_year` or a `target_year` then keeps only the windows that have it. It `is_one_pair` if both were given.
    """

    listed: tuple[Pair, ...] = ()
    horizons: tuple[int, ...] = ()
    spacing: int = 1
    base_year: int | None = None
    target_year: int | None = None
    is_one_pair: bool = False

    @classmethod
    def of(cls, base_year: object, target_year: object, windows: object, horizons: Any, spacing: object) -> "Windows":
        named = {"base_year": base_year, "target_year": target_year}
        years = [None if year is None else whole_number(name, year, least=0) for name, year in named.items()]
        given = sum(year is not None for year in years)
        if horizons is not None and windows is None and given < 2:
            lengths = sorted({whole_number("horizons", each, least=1) for each in np.ravel(horizons).tolist()})
            if not lengths:
                raise InputError(f"{option('horizons')} is empty.")
            return cls(
                (),
                tuple(lengths),
                whole_number("spacing", 1 if spacing is None else spacing, least=1),
                years[0],
                years[1],
            )
        if horizons is not None or given != (2 if windows is None else 0):
            both = f"{option('base_year')} and {option('target_year')}"
            raise InputError(f"Give {both}, or else {option('windows')} or {option('horizons')}.")
        if spacing is not None:
            raise InputError(f"{option('spacing')} is for rolling origins.", f"Give {option('horizons')} too.")
        return cls(_read_pairs([years] if windows is None else windows), is_one_pair=windows is None)

    def among(self, years: Sequence[int], history: int) -> list[Pair]:
        """A rolling origin has at least so many years of `history` behind it, unless the caller named its year."""
        if self.listed:
            return list(self.listed)
        pairs = []
        for horizon in self.horizons:
            origins: list[int] = []
            for origin in sorted(years, reverse=True):
                is_wanted = self.base_year in (None, origin) and self.target_year in (None, origin + horizon)
                has_history = origin - min(years) >= history or self.base_year is not None
                is_spaced = not origins or origins[-1] - origin >= self.spacing
                if origin + horizon in years and is_wanted and has_history and is_spaced:
                    origins.append(origin)
            pairs += [(origin, origin + horizon) for origin in origins]
        return sorted(pairs)

    def unmet(self, pairs: Sequence[Pair]) -> str:
        """The horizons that none of these has."""
        return some(horizon for horizon in self.horizons if horizon not in {last - first for first, last in pairs})


def _read_pairs(windows: object) -> tuple[Pair, ...]:
    if not (isinstance(windows, list | tuple) and windows and all(np.shape(pair) == (2,) for pair in windows)):
        raise InputError(f"windows is {windows!r}.", "It must be pairs of years, as in [(2005, 2010), (2010, 2020)].")
    pairs = []
    for first, last in windows:
        base = whole_number("base_year", first, least=0)
        target = whole_number("target_year", last, least=0)
        if target <= base:
            raise InputError(f"target_year is {target}.", f"It must be after base_year, {base}.")
        pairs.append((base, target))
    return tuple(pairs)
