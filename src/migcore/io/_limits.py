"""How much a file may ask for. Each limit is checked before the memory is taken."""

import math
from collections.abc import Sequence

from migcore._system import memory as _machine
from migcore.errors import InputError

ZONES = 30_000
CELLS = 10_000_000_000  # In an array, which may stay on disk. 3,143 counties by sex and age have 1.8 billion.
LISTED_CELLS = 200_000_000  # In a text file.
SHEET_CELLS = 50_000_000
UNPACKED_BYTES = 8_000_000_000
WORKBOOK_BYTES = 2_000_000_000
LINE_BYTES = 16_000_000
PACKING = 200
PACKING_FROM = 128_000_000  # No table of this size packs so tightly.


def check(name: object, what: str, amount: float, limit: int) -> None:
    if amount > limit:
        raise InputError(f"{name} has {amount:,.0f} or more {what}, and the limit is {limit:,}.")


def check_unpacked(name: object, packed: int, unpacked: int, limit: int) -> None:
    check(name, "bytes when unpacked", unpacked, limit)
    if unpacked > max(PACKING_FROM, PACKING * packed):
        raise InputError(
            f"{name} unpacks to over {PACKING} times its size, which is the limit.", "Is it really a table?"
        )


def check_memory(name: object, shape: Sequence[int]) -> None:
    """An array of float64 may take half of the memory that there is."""
    check(name, "cells", math.prod(shape), CELLS)
    _machine.check_memory(name, shape, "migcore convert can write it to HDF5, from which it is streamed.")
