"""Handing a result object to xarray or pandas."""

import dataclasses
import importlib
import itertools
import os
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from migcore._arrays.checks import is_a, is_labelled, is_sparse, some
from migcore._arrays.keywords import checked
from migcore.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Figures = dict[str, tuple[Sequence[str], Any]]


class Exportable:
    """A result with `to_xarray` and `to_frame`. Its figures are all its public fields and properties.

    `_FIGURES` has those that come first, and the axes of any that have them, as in "flows(origin,destination)". The
    parts of the figure `_UNPREFIXED` go by their own names.
    """

    _FIGURES: ClassVar[str] = ""
    _UNPREFIXED: ClassVar[str] = ""

    def _figures(self) -> Figures:
        listed = dict(re.findall(r"(\w+)(?:\((.*?)\))?", self._FIGURES))
        figures: Figures = {}
        for name in dict.fromkeys([*listed, *self._public_names()]):
            with suppress(InputError):  # It needs an argument that was not given.
                axes = listed[name].split(",") if listed.get(name) else ()
                figures[name] = axes, getattr(self, name)
        return figures

    def _public_names(self) -> list[str]:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        names += [name for name, member in vars(type(self)).items() if isinstance(member, property | cached_property)]
        return [name for name in names if not name.startswith("_")]

    def to_xarray(self) -> "xr.Dataset":
        """An xarray Dataset of every figure, with any text in its `attrs`. An axis has labels if the inputs had them.

        The figures of a part are named after it, as in `gap_largest`. An axis that differs from an earlier one of its
        name is numbered, as in `origin_2`.
        """
        arrays: dict[str, xr.DataArray] = {}
        texts: dict[str, str] = {}
        known: dict[Hashable, object] = {}
        for name, axes, value in _flattened(self._figures(), self._UNPREFIXED):
            if isinstance(value, str | os.PathLike):
                texts[name] = str(value)
            elif isinstance(value, tuple) and all(isinstance(line, str) for line in value):
                texts[name] = "\n".join(value)
            else:
                arrays[name] = _on_consistent_axes(_labelled(value, axes), known)
        return importlib.import_module("xarray").Dataset(arrays, attrs=texts)  # type: ignore[no-any-return]

    @checked
    def to_frame(self, name: str | None = None) -> "pd.DataFrame":
        """A long pandas DataFrame of the figure `name`, by default the first, and of all others on the same axes."""
        data = self.to_xarray()
        name = str(next(iter(data))) if name is None else name
        if name not in data.data_vars:
            raise InputError(f"name is {name!r}.", f"The figures are {some(data, 40)}.")
        data = data[[other for other in data if data[other].dims == data[name].dims]]
        if not data[name].dims:
            return data.expand_dims("row").to_dataframe().reset_index(drop=True)
        return data.to_dataframe(data[name].dims).reset_index()


def _flattened(figures: Figures, unprefixed: str, prefix: str = "") -> Iterator[tuple[str, Sequence[str], Any]]:
    for name, (axes, value) in figures.items():
        longer = prefix if name == unprefixed else f"{prefix}{name}_"
        if isinstance(value, Exportable):
            yield from _flattened(value._figures(), value._UNPREFIXED, longer)
        elif isinstance(value, Mapping) or hasattr(value, "_asdict"):
            parts = value if isinstance(value, Mapping) else value._asdict()
            yield from _flattened({part: (axes, each) for part, each in parts.items()}, "", longer)
        elif value is not None:
            yield f"{prefix}{name}", axes, value


def _labelled(value: Any, axes: Sequence[str]) -> "xr.DataArray":
    values = value.toarray() if is_sparse(value) else np.asarray(value)
    leading = values.ndim - len(axes)
    dims = [*(f"batch_{k}" for k in range(leading)), *axes]
    labels: list[pd.Index | None] = [None] * values.ndim
    names = [None] * values.ndim
    if is_a(value, "xarray", "DataArray"):
        labels = [value.indexes.get(dim) for dim in value.dims]
        names = value.dims
    elif is_labelled(value):
        labels = value.axes
        names = [index.name for index in value.axes]
    for position, name in enumerate(names[:leading]):
        dims[position] = name or dims[position]
    coords = {dim: index.to_numpy() for dim, index in zip(dims, labels, strict=True) if index is not None}
    return importlib.import_module("xarray").DataArray(values, coords, dims)  # type: ignore[no-any-return]


def _on_consistent_axes(array: "xr.DataArray", known: dict[Hashable, object]) -> "xr.DataArray":
    """`known` has the labels of each axis so far. xarray would pad one that differs with NaN, or refuse it."""
    for dim in array.dims:
        labels = frozenset(array[dim].to_numpy().tolist())
        names = itertools.chain([dim], (f"{dim}_{number}" for number in itertools.count(2)))
        name = next(name for name in names if known.setdefault(name, labels) == labels)
        array = array if name == dim else array.rename({dim: name})
    return array
