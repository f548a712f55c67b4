"""Splitting a block of a tidy text file into labels and numbers, in one pass over its bytes."""

import numpy as np
from numpy.typing import NDArray

from migcore.kernels.options import Flags, Floats, Integers, ordered_kernel

_Bytes = NDArray[np.uint8]
_Codes = NDArray[np.int32]

NOT_PLAIN = -1
_NEWLINE, _POINT, _ZERO = b"\n.0"
_MOST_DIGITS = 15  # So many fit a float64 exactly, and one division then rounds the number correctly.


@ordered_kernel
def _label(text: _Bytes, first: int, end: int, digest: int, slots: _Codes, spans: Integers, labels: int) -> int:
    """The code of the label from `first` to `end`. A new one gets the code `labels`."""
    slot = (digest ^ digest >> 20) & (slots.size - 1)
    while slots[slot] >= 0:
        code = slots[slot]
        start = spans[code, 0]
        if spans[code, 1] - start == end - first:
            same = 0
            while first + same < end and text[start + same] == text[first + same]:
                same += 1
            if first + same == end:
                return int(code)
        slot = (slot + 1) & (slots.size - 1)
    slots[slot] = labels
    spans[labels, 0] = first
    spans[labels, 1] = end
    return labels


@ordered_kernel
def split_plain(
    text: _Bytes,
    delimiter: int,
    is_key: Flags,
    has_points: bool,
    codes: _Codes,
    numbers: Floats,
    slots: _Codes,
    spans: Integers,
) -> int:
    """Return how many labels there are, or NOT_PLAIN unless each line has every cell and each number is plain.

    `text` has no quotes, and ends with a newline. `codes` and `numbers` are (column, row), for the columns that are
    keys and for the rest. `spans` gets where each label first stands. `slots` is a hash table that starts full of -1,
    and its size is a power of two that exceeds the length of `spans`.
    """
    at = 0
    labels = 0
    for row in range(codes.shape[1]):
        keys = 0
        for column in range(is_key.size):
            first = at
            if is_key[column]:
                digest = 0
                while text[at] != delimiter and text[at] != _NEWLINE:
                    digest = (digest * 1_000_003 + int(text[at])) & 0xFFFFFFFFFF
                    at += 1
                codes[keys, row] = _label(text, first, at, digest, slots, spans, labels)
                labels = max(labels, codes[keys, row] + 1)
                keys += 1
                if labels == len(spans):
                    return NOT_PLAIN
            else:
                whole = 0.0
                scale = 0.0
                digits = 0
                while _ZERO <= text[at] <= _ZERO + 9 or (text[at] == _POINT and has_points and not scale):
                    if text[at] == _POINT:
                        scale = 1.0
                    else:
                        whole = 10 * whole + (text[at] - _ZERO)
                        scale *= 10
                        digits += 1
                    at += 1
                if not 0 < digits <= _MOST_DIGITS:
                    return NOT_PLAIN
                numbers[column - keys, row] = whole / scale if scale else whole
            if text[at] != (_NEWLINE if column == is_key.size - 1 else delimiter):
                return NOT_PLAIN
            at += 1
    return labels
