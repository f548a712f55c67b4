"""Fingerprints of arguments, for the record in a result file."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from migcore._arrays.checks import floats, is_sparse
from migcore._arrays.types import Numbers


class Digest:
    """A SHA-256 of shapes and values, the same whether they came from memory or from disk."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, values: Numbers | None) -> None:
        values = np.empty(0) if values is None else values
        self._hash.update(repr(tuple(values.shape)).encode())
        parts = [values.indptr, values.indices, values.data] if is_sparse(values) else [values]
        for part in parts:
            self._hash.update(np.ascontiguousarray(floats(part), "<f8").data)

    def add_bytes(self, values: NDArray[Any]) -> None:
        """For an array that comes in pieces, and is too large to convert."""
        self._hash.update(values.data)

    def __str__(self) -> str:
        return f"sha256:{self._hash.hexdigest()}"
