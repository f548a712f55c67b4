"""The zones on which a study's tables are counted."""

from dataclasses import dataclass

import pandas as pd
from numpy.typing import ArrayLike

from migcore._arrays.checks import some
from migcore.io._tables import Table
from migcore.kernels.options import Integers


@dataclass(frozen=True, repr=False, eq=False)
class Zoning:
    """The codes of the zones in the base `year`, in the order of every array."""

    year: int
    zones: pd.Index

    def listing(self, mask: ArrayLike) -> str:
        """The codes of the zones that a mask picks out, for a message."""
        return some(self.zones[mask], 5)

    def positions(self, table: Table, column: str) -> Integers:
        """Where each row's zone is among the study's."""
        positions: Integers = self.zones.get_indexer(table.rows[column])
        unknown = positions < 0
        if unknown.any():
            codes = some(table.rows[column][unknown].unique())
            rule = f"population has no such zone in {self.year}. Correct or remove the rows for {codes}."
            table.refuse(unknown, column, rule)
        return positions
