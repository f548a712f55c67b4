"""Which entry of a `ByStep` belongs to which step."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from migcore._arrays.checks import number, some
from migcore._arrays.labels import is_default, years_named
from migcore.errors import InputError, warn
from migcore.kernels.options import Floats

if TYPE_CHECKING:
    import pandas as pd

_FIRST_CALENDAR_YEAR = 1000


@dataclass(frozen=True)
class Steps:
    """So many steps of `width` years from `base_year`. A total that is met `at_end` has the year of its step's end."""

    count: int
    base_year: int
    width: float
    at_end: bool = False

    def and_the_end(self) -> "Steps":
        return replace(self, count=self.count + 1)

    def entries(self, argument: str, labels: "pd.Index | None") -> list[int] | None:
        """Where each step is among the labels, or None if they say nothing."""
        years = None if labels is None or is_default(labels) else years_named(labels)
        if years is None:
            return None
        if len(set(years.tolist())) < len(years):
            raise InputError(f"{argument} has a year or a step more than once: {some(map(number, years))}.")
        are_dates = years.min() >= _FIRST_CALENDAR_YEAR
        if are_dates and self.base_year:
            return self._by_year(argument, years)
        order = np.argsort(years)
        gaps = set(np.diff(years[order][: self.count]).tolist())
        if gaps - {self.width} and (are_dates or gaps != {1}):
            warn(
                f"{argument} has the years {some(map(number, years[order]), 4)}, but a step is {self.width:g} year(s). "
                "Its entries are taken as one for each step. Give base_year, to have them picked by year."
            )
        return order.tolist()  # type: ignore[no-any-return]

    def _by_year(self, argument: str, years: Floats) -> list[int]:
        position_of = {year: position for position, year in enumerate(years.tolist())}
        starts = self.base_year + self.width * np.arange(self.count)
        wanted, other = (starts + self.width, starts) if self.at_end else (starts, starts + self.width)
        missing = [year for year in wanted.tolist() if year not in position_of]
        if not missing:
            return [position_of[year] for year in wanted.tolist()]
        usual, unusual = ("end", "start") if self.at_end else ("start", "end")
        if years.min() == other[0] and position_of.keys() >= set(other.tolist()):
            warn(f"{argument} lacks {missing[0]:g}, so each of its years is taken as the {unusual} of a step.")
            return [position_of[year] for year in other.tolist()]
        raise InputError(
            f"{argument} lacks the year(s) {some(f'{year:g}' for year in missing)}, and base_year is {self.base_year}.",
            f"It needs an entry for the {usual} of each step.",
        )
