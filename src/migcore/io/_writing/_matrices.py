"""HDF5 datasets of matrices, laid out for streaming."""

import os
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import check_choice, whole_number
from migcore._arrays.keywords import checked
from migcore._system.hdf5 import add_scale, attach_scales, new_file
from migcore._system.streams import row_chunks
from migcore.errors import InputError
from migcore.io._cells import Labels

if TYPE_CHECKING:
    import h5py


@checked
@contextmanager
def create_matrices(
    out: str | os.PathLike[str],
    zones: int | ArrayLike,
    leading: Mapping[str, int | ArrayLike] | None = None,
    *,
    name: str = "migration",
    dtype: str = "float32",
    compress: bool = False,
) -> Iterator["h5py.Dataset"]:
    """In a `with` block, a dataset of zeros (..., origin, destination) to fill. The file appears when the block ends.

    Parameters
    ----------
    out : path
        The HDF5 file to write.
    zones : int or array_like
        Their codes, or how many there are.
    leading : dict, optional
        The labels or the length of each other axis, as in ``{"sex": ["F", "M"], "age": 91}``.
    name : str, default "migration"
        The dataset's name in the file.
    dtype : str, default "float32"
        "float32" or "float64".
    compress : bool, default False
        Whether to pack it, which saves space where most cells are 0 and makes reading slower.

    Yields
    ------
    h5py.Dataset
        The dataset, open for writing.

    Raises
    ------
    InputError
        If the file cannot be written, or a setting is not valid.

    Examples
    --------
    >>> from migcore.io import create_matrices
    >>> with create_matrices("rates.h5", ["N", "S"], {"sex": ["F", "M"]}) as dataset:
    ...     dataset[:] = [[0.9, 0.1], [0.2, 0.8]]
    ...     print(dataset.shape)
    (2, 2, 2)
    """
    check_choice("dtype", dtype, ("float32", "float64"))
    given = dict(leading or {})
    if len({name, *given, *PAIR}) < len(given) + 3:
        raise InputError(f"name, the leading axes, origin and destination must all differ: {[name, *given]}.")
    labels = {key: _labels(key, each) for key, each in (given | dict.fromkeys(PAIR, zones)).items()}
    with new_file(out, "migcore table") as file:
        yield add_labelled(file, name, labels, dtype, compress)


def add_labelled(
    file: "h5py.File", name: str, labels: Mapping[str, Labels], dtype: str, compress: bool
) -> "h5py.Dataset":
    for key, each in labels.items():
        add_scale(file, key, each)
    shape = tuple(map(len, labels.values()))
    dataset = file.create_dataset(name, shape, dtype, **row_chunks(shape, compress))
    attach_scales(dataset, list(labels))
    return dataset


def _labels(axis: str, given: int | ArrayLike) -> Labels:
    if isinstance(given, str) or not isinstance(given, Sized):
        return np.arange(whole_number(f"The length of {axis}", given, least=1))
    labels = np.asarray(given)
    if labels.ndim != 1 or not 0 < len(labels) == len(set(labels.tolist())):
        raise InputError(f"The labels of {axis} must be a list of one or more, with none repeated.")
    return labels
