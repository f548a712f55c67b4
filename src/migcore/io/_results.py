"""Opening a result file."""

import json
import os
from collections.abc import Collection, Mapping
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
def open_result(
    path: str | os.PathLike[str], variant: str | None = None, *, only: "Collection[str] | None" = None
) -> "xr.Dataset":
    """A result of `migcore run` or of `project`, loaded as an xarray Dataset.

    ``attrs["variants"]`` names the file's variants, `settings` and `digests` are dictionaries, and a run's
    `self_check` and a forecast's `scores` are lists of them, one for each row.

    Parameters
    ----------
    path : path
        The result file.
    variant : str, optional
        The one to load, in place of the principal projection.
    only : collection of str, optional
        The names of the arrays to load, if not all.

    Returns
    -------
    xarray.Dataset
        The population, the components, and whatever else the run kept.

    Raises
    ------
    InputError
        If the file is no result, or has no such variant.

    Examples
    --------
    >>> from migcore.io import open_result
    >>> from migcore.study import demo_folder, run
    >>> _ = run(demo_folder(), years=10, out="result.h5")
    >>> open_result("result.h5").population.dims
    ('year', 'sex', 'age', 'zone')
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


def how_far_ahead(settings: Mapping[str, Any]) -> str:
    """Of a forecast's scores, such as ", 5 to 10 years ahead". An older result does not say."""
    years = sorted(set(settings.get("scores_years_ahead", ())))
    if not years:
        return ""
    return f", {' to '.join(map(str, dict.fromkeys([years[0], years[-1]])))} year{'s' * (years[-1] > 1)} ahead"
