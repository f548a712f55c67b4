"""One pass over a matrix S that gives both ``S x`` and ``S' y``, where y depends on ``S x`` row by row."""

from typing import NamedTuple

from migcore.kernels.options import Floats, Integers, kernel, ordered_kernel


class Seed(NamedTuple):
    """A dense matrix in `values`, or, if `starts` is not empty, compressed rows in ``values[0]``."""

    values: Floats
    starts: Integers
    columns: Integers


@ordered_kernel
def _row_weight(scale: float, dot: float, divide: bool) -> float:
    if scale == 0:
        return 0.0
    return scale / dot if divide else scale * dot


@kernel
def sweep(
    seed: Seed, first: int, last: int, x: Floats, scales: Floats, divide: bool, dots: Floats, sums: Floats
) -> None:
    """Over rows `first` to `last`, fill ``dots = S x`` and ``sums = S' y``.

    ``y = scales / dots`` if `divide`, which is a Furness sweep; else ``y = scales * dots``, its linearisation.
    A row is added to `sums` while it is still in cache, so the matrix is read from memory once.
    """
    s = seed.values
    for j in range(sums.size):
        sums[j] = 0.0
    if seed.starts.size:
        _sweep_sparse(seed, first, last, x, scales, divide, dots, sums)
        return
    for i in range(first, last, 4):
        # Four rows share each load of x and each store to sums. A short last group repeats a row.
        i1, i2, i3 = min(i + 1, last - 1), min(i + 2, last - 1), min(i + 3, last - 1)
        s0, s1, s2, s3 = s[i], s[i1], s[i2], s[i3]
        d0 = d1 = d2 = d3 = 0.0
        for j in range(x.size):
            d0 += s0[j] * x[j]
            d1 += s1[j] * x[j]
            d2 += s2[j] * x[j]
            d3 += s3[j] * x[j]
        dots[i], dots[i1], dots[i2], dots[i3] = d0, d1, d2, d3
        y0 = _row_weight(scales[i], d0, divide)
        y1 = _row_weight(scales[i1], d1, divide) if i1 > i else 0.0
        y2 = _row_weight(scales[i2], d2, divide) if i2 > i1 else 0.0
        y3 = _row_weight(scales[i3], d3, divide) if i3 > i2 else 0.0
        for j in range(x.size):
            sums[j] += y0 * s0[j] + y1 * s1[j] + y2 * s2[j] + y3 * s3[j]


@kernel
def _sweep_sparse(
    seed: Seed, first: int, last: int, x: Floats, scales: Floats, divide: bool, dots: Floats, sums: Floats
) -> None:
    for i in range(first, last):
        row = seed.values[0, seed.starts[i] : seed.starts[i + 1]]
        columns = seed.columns[seed.starts[i] : seed.starts[i + 1]]
        dot = 0.0
        for k in range(row.size):
            dot += row[k] * x[columns[k]]
        dots[i] = dot
        y = _row_weight(scales[i], dot, divide)
        for k in range(row.size):
            sums[columns[k]] += y * row[k]


@ordered_kernel
def fill_scaled(seed: Seed, first: int, last: int, a: Floats, b: Floats, out: Floats) -> None:
    """Over rows `first` to `last`, fill `out`, laid out as ``seed.values``, with ``a[i] * S[i, j] * b[j]``."""
    for i in range(first, last):
        factor = a[i]
        if seed.starts.size:
            for k in range(seed.starts[i], seed.starts[i + 1]):
                out[0, k] = seed.values[0, k] * b[seed.columns[k]] * factor
        else:
            for j in range(b.size):
                out[i, j] = seed.values[i, j] * b[j] * factor
