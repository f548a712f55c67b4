"""Naming the zones and the years of a doubt."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from migcore.kernels.options import Flags, Floats, Integers

Names = NDArray[Any]
"""Each zone's."""

FEWEST_PEOPLE = 2000
"""A smaller zone can have almost any figure by chance, and is not judged."""

_NAMED = 5


def worst_zones(names: Names, is_odd: Flags, badness: Floats, describe: Callable[[int], str]) -> str:
    """The first few of those that are odd, each as `describe` has it, and how many more there are."""
    zones = np.flatnonzero(is_odd)
    zones = zones[np.argsort(-badness[zones], kind="stable")]
    more = f" and {len(zones) - _NAMED:,} more" if len(zones) > _NAMED else ""
    return ", ".join(describe(zone).format(names[zone]) for zone in zones[:_NAMED].tolist()) + more


def period(years: Integers) -> str:
    first = years.min()
    last = years.max()
    return f"in {first}" if first == last else f"from {first} to {last}"
