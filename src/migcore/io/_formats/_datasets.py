"""What the readers of HDF5 and of Open Matrix share."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import h5py
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.checks import Index, some
from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._request import Request


class Contents(NamedTuple):
    """Each axis's labels as the file has them. `read` gives the last two axes, at an index into those before them.

    The figures are in the `unit` that the file declares, if any.
    """

    labels: dict[str, ArrayLike]
    read: Callable[[Index], NDArray[Any]]
    unit: str = ""


def datasets_in(group: object) -> dict[str, h5py.Dataset]:
    """Those that are in this file, if this is a group. A link could lead anywhere."""
    if not isinstance(group, h5py.Group):
        return {}
    own = {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}
    return {name: each for name, each in own.items() if isinstance(each, h5py.Dataset) and each.shape is not None}


def check_size(request: Request, shape: Index) -> None:
    _limits.check(request.name, "zones", max(shape[-2:]), _limits.ZONES)
    _limits.check(request.name, "cells", math.prod(shape), _limits.CELLS)
    _limits.check(request.name, "matrices", math.prod(shape[:-2]), 1_000_000)
    if 0 in shape:
        raise InputError(f"{request.name} is empty: its shape is {shape}.")


def choose(request: Request, arrays: Mapping[str, h5py.Dataset]) -> dict[str, h5py.Dataset]:
    """The one that the option sheet names, or else all."""
    sheet = request.options.sheet
    if not arrays or (sheet is not None and sheet not in arrays):
        wanted = "array" if sheet is None else f"array {sheet!r}"
        raise InputError(
            f"{request.name} has no {wanted} to read. It has {some(arrays, 12) or 'none'}.",
            request.choice_of_sheet(list(arrays)) if arrays else "",
        )
    return dict(arrays) if sheet is None else {str(sheet): arrays[str(sheet)]}
