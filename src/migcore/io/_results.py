"""Opening a result file."""

import json
import os
from typing import Any

import h5py
import xarray as xr

from migcore._arrays.checks import some
from migcore._arrays.keywords import checked
from migcore._system.hdf5 import check_format, labels_of, open_file
from migcore.errors import InputError
from migcore.io import _limits

_RECORDS = "settings", "digests", "self_check", "scores"


@checked
def open_result(path: str | os.PathLike[str], variant: str | None = None, *, only: Any = None) -> Any:
    """A result of `migcore run` or of `project`, loaded as an xarray Dataset.

    ``attrs["variants"]`` names the file's variants, `settings` and `digests` are dictionaries, and a run's
    `self_check` and a forecast's `scores` are lists of them, one for each row.

    Args:
        variant: The one to load, in place of the principal projection.
        only: The names of the arrays to load, if not all.
    """
    with open_file(path) as file:
        check_format(file, path)
        variants = list(file.get("variants", ()))
        if variant is not None and variant not in variants:
            raise InputError(f"{path} has no variant {variant!r}.", f"It has {some(variants) or 'none'}.")
        group = file if variant is None else file["variants"][variant]
        arrays = {}
        for name, dataset in group.items():
            if isinstance(dataset, h5py.Dataset) and (dataset.is_scale or only is None or name in only):
                _limits.check_memory(path, dataset.shape)
                dims = [name] if dataset.is_scale else [axis[0].name.rpartition("/")[2] for axis in dataset.dims]
                arrays[name] = dims, labels_of(dataset)
        attrs = {key: json.loads(value) if key in _RECORDS else value for key, value in group.attrs.items()}
    return xr.Dataset(arrays, attrs=attrs | {"variants": variants})
