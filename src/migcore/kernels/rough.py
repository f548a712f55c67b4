"""Furness sweeps in float32, which take half the time, for as long as seven digits are plenty."""

from typing import Any

import numpy as np

from migcore.kernels.options import Floats, inline_kernel, kernel

_LEAST, _MOST = 1e-12, 1e12  # This leaves float32 room for the factors.
_ROWS, _COLUMNS = 4, 16


@inline_kernel
def _is_moderate(value: float) -> bool:
    return ((value >= _LEAST) & (value <= _MOST)) | (value == 0)


@kernel
def are_moderate(totals: Floats) -> bool:
    moderate = 0
    for j in range(totals.size):
        moderate += _is_moderate(totals[j])
    return moderate == totals.size


@kernel
def to_singles(values: Floats) -> tuple[Any, bool]:
    """A float32 copy, padded with zeros to whole tiles, and whether every value is 0 or of moderate size."""
    rows, columns = values.shape
    copy = np.empty((-(-rows // _ROWS) * _ROWS, -(-columns // _COLUMNS) * _COLUMNS), np.float32)
    moderate = 0
    for i in range(copy.shape[0]):
        filled = columns if i < rows else 0
        for j in range(filled):
            value = values[i, j]
            fits = _is_moderate(value)
            copy[i, j] = value if fits else 0.0
            moderate += fits
        for j in range(filled, copy.shape[1]):
            copy[i, j] = 0.0
    return copy, moderate == values.size


@kernel
def rough_sweep(matrix: Any, x: Floats, scales: Floats, dots: Floats, sums: Floats) -> None:
    """Fill ``dots = S x`` and ``sums = S' (scales / dots)``, for a `matrix` S from `to_singles`."""
    factors, added = np.zeros(matrix.shape[1], np.float32), np.zeros(matrix.shape[1], np.float32)
    weights = np.zeros(_ROWS, np.float32)
    for j in range(x.size):
        factors[j] = x[j]
    for i in range(0, matrix.shape[0], _ROWS):
        r0, r1, r2, r3 = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        d0 = d1 = d2 = d3 = np.float32(0)
        for j in range(factors.size):
            d0, d1 = d0 + r0[j] * factors[j], d1 + r1[j] * factors[j]
            d2, d3 = d2 + r2[j] * factors[j], d3 + r3[j] * factors[j]
        for k in range(min(_ROWS, dots.size - i)):
            dots[i + k] = (d0, d1, d2, d3)[k]
            weights[k] = scales[i + k] / dots[i + k] if dots[i + k] > 0 else 0.0
        y0, y1, y2, y3 = weights[0], weights[1], weights[2], weights[3]
        for j in range(factors.size):
            added[j] += y0 * r0[j] + y1 * r1[j] + y2 * r2[j] + y3 * r3[j]
    for j in range(sums.size):
        sums[j] = added[j]
