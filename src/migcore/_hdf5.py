"""Result files: written whole or not at all, with a labelled scale on every axis."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from migcore._files import whole_file
from migcore._version import __version__

FORMAT_VERSION = 1


@contextmanager
def result_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    """An open HDF5 file that takes the name `path` only once the block has ended well."""
    import h5py

    with whole_file(path) as partial:
        file = h5py.File(partial, "w")
        try:
            file.attrs.update(format="migcore result", format_version=FORMAT_VERSION, migcore_version=__version__)
            yield file
        except BaseException:
            with suppress(OSError, RuntimeError):  # On a full disk closing fails too, and would hide the cause.
                file.close()
            raise
        file.close()


def add_scale(group: Any, name: str, labels: Any) -> None:
    """Label the axis `name`. Anything but numbers is stored as variable-length UTF-8."""
    group.create_dataset(name, **_contents(labels)).make_scale(name)


def add_array(group: Any, name: str, axes: Sequence[str], values: Any = None) -> Any:
    """Add a dataset on axes that have scales already. Without `values` it is float64, to be filled later."""
    empty = {"shape": tuple(len(group[axis]) for axis in axes), "dtype": np.float64}
    dataset = group.create_dataset(name, **(empty if values is None else _contents(values)))
    for dimension, axis in zip(dataset.dims, axes, strict=True):
        dimension.attach_scale(group[axis])
    return dataset


def add_record(group: Any, name: str, entries: Mapping[str, Any]) -> None:
    """Add `entries` to the JSON object in the attribute `name`."""
    group.attrs[name] = json.dumps(json.loads(group.attrs.get(name, "{}")) | dict(entries))


def _contents(values: Any) -> dict[str, Any]:
    import h5py

    array = np.asarray(values)
    if array.dtype.kind in "iuf":
        return {"data": array}
    return {"data": np.array([str(value) for value in values], object), "dtype": h5py.string_dtype()}
