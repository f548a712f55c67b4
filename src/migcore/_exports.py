"""Handing a result object to xarray or pandas."""

import importlib
import re
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from migcore._checks import is_a, is_labelled, is_sparse, some
from migcore.errors import InputError

Figures = dict[str, tuple[Sequence[str], Any]]


class Exportable:
    """A result with `to_xarray` and `to_frame`. `_FIGURES` lists their contents, as in "flows(origin,destination)"."""

    _FIGURES: ClassVar[str] = ""

    def _figures(self) -> Figures:
        listed = re.findall(r"(\w+)(?:\((.*?)\))?", self._FIGURES)
        return {name: (axes.split(",") if axes else (), getattr(self, name)) for name, axes in listed}

    def to_xarray(self) -> Any:
        """An xarray Dataset of the figures. An axis has labels if the inputs had them."""
        xarray = importlib.import_module("xarray")
        arrays = {name: _labelled(value, axes) for name, (axes, value) in self._figures().items() if value is not None}
        return xarray.Dataset(arrays)

    def to_frame(self, name: str | None = None) -> Any:
        """A long pandas DataFrame of the figure `name`, by default the first, and of all others on the same axes."""
        data = self.to_xarray()
        name = next(iter(data)) if name is None else name
        if name not in data.data_vars:
            raise InputError(f"name is {name!r}. The figures are {some(data, 20)}.")
        data = data[[other for other in data if data[other].dims == data[name].dims]]
        if not data[name].dims:
            return data.expand_dims("row").to_dataframe().reset_index(drop=True)
        return data.to_dataframe(data[name].dims).reset_index()


def _labelled(value: Any, axes: Sequence[str]) -> Any:
    values = value.toarray() if is_sparse(value) else np.asarray(value)
    leading = values.ndim - len(axes)
    dims = [*(f"batch_{k}" for k in range(leading)), *axes]
    labels: Any = [None] * values.ndim
    if is_labelled(value):
        labels = [value.indexes.get(dim) for dim in value.dims] if is_a(value, "xarray", "DataArray") else value.axes
        own = value.dims if is_a(value, "xarray", "DataArray") else [index.name for index in value.axes]
        dims[:leading] = [name or dim for name, dim in zip(own[:leading], dims, strict=False)]
    coords = {dim: index.to_numpy() for dim, index in zip(dims, labels, strict=True) if index is not None}
    return importlib.import_module("xarray").DataArray(values, coords, dims)
