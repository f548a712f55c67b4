"""Result files: written whole or not at all, with a labelled scale on every axis."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from migcore._version import __version__
from migcore.errors import InputError

FORMAT_VERSION = 1


@contextmanager
def result_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    """An open HDF5 file that takes the name `path` only once the block has ended well."""
    import h5py

    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        partial.touch(exist_ok=False)
    except OSError as cause:
        raise InputError(f"Cannot write {path}: {cause.strerror}. Choose a folder that exists and is yours.") from None
    try:
        file = h5py.File(partial, "w")
        try:
            file.attrs.update(format="migcore result", format_version=FORMAT_VERSION, migcore_version=__version__)
            yield file
        except BaseException:
            with suppress(OSError, RuntimeError):  # On a full disk closing fails too, and would hide the cause.
                file.close()
            raise
        file.close()
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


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
