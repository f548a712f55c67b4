"""The quick way through a large block of text that has only labels and plain numbers."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from migcore.kernels.text import NOT_PLAIN, split_plain

LEAST_BYTES = 8_000_000  # A smaller file is not worth compiling for.
_MOST_LABELS = 2**16


def parse_plain(text: str, delimiter: str, width: int, keys: Collection[int], has_points: bool) -> pd.DataFrame | None:
    """The columns that are `keys` as categories, and the rest as numbers. None if the block is not plain."""
    if '"' in text or not text.endswith("\n"):
        return None
    content = text.encode()
    characters = np.frombuffer(content, np.uint8)
    rows = np.count_nonzero(characters == ord("\n"))
    if rows * width > len(content):
        return None
    is_key = np.isin(np.arange(width), list(keys))
    codes = np.empty((is_key.sum(), rows), np.int32)
    numbers = np.empty((width - is_key.sum(), rows))
    slots = np.full(4 * _MOST_LABELS, -1, np.int32)
    spans = np.empty((_MOST_LABELS, 2), np.int64)
    count = split_plain(characters, ord(delimiter), is_key, has_points, codes, numbers, slots, spans)
    if count == NOT_PLAIN:
        return None
    labels = pd.CategoricalDtype(
        pd.Index([content[first:end].decode() for first, end in spans[:count].tolist()], object)
    )
    of_keys = (pd.Categorical.from_codes(each, dtype=labels, validate=False) for each in codes)
    of_numbers = iter(numbers)
    columns = {k: next(of_keys) if is_key[k] else next(of_numbers) for k in range(width)}
    return pd.DataFrame(columns, copy=False)
