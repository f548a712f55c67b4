"""One pass over a matrix S that gives both ``S x`` and ``S' y``, where y depends on ``S x`` row by row."""

from typing import NamedTuple

from migcore.kernels.arithmetic.simd import LANES, broadcast, load, multiply_add, store, total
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
    for j in range(sums.size):
        sums[j] = 0.0
    if seed.starts.size:
        _sweep_sparse(seed, first, last, x, scales, divide, dots, sums)
        return
    s = seed.values.reshape(-1)
    width = x.size
    whole = width - width % LANES
    y0 = y1 = y2 = y3 = 0.0
    p0 = p1 = p2 = p3 = first * width
    for i in range(first, last + 4, 4):
        # Four rows r are on their way from memory while the four before them, p, are added in. The last is repeated.
        i0, i1, i2, i3 = min(i, last - 1), min(i + 1, last - 1), min(i + 2, last - 1), min(i + 3, last - 1)
        r0, r1, r2, r3 = i0 * width, i1 * width, i2 * width, i3 * width
        a0 = a1 = a2 = a3 = broadcast(0.0)
        w0, w1, w2, w3 = broadcast(y0), broadcast(y1), broadcast(y2), broadcast(y3)
        for j in range(0, whole, LANES):
            v = load(x, j)
            a0, a1 = multiply_add(load(s, r0 + j), v, a0), multiply_add(load(s, r1 + j), v, a1)
            a2, a3 = multiply_add(load(s, r2 + j), v, a2), multiply_add(load(s, r3 + j), v, a3)
            v = multiply_add(load(s, p1 + j), w1, multiply_add(load(s, p0 + j), w0, load(sums, j)))
            store(sums, j, multiply_add(load(s, p3 + j), w3, multiply_add(load(s, p2 + j), w2, v)))
        d0, d1, d2, d3 = total(a0), total(a1), total(a2), total(a3)
        for j in range(whole, width):
            d0, d1 = d0 + s[r0 + j] * x[j], d1 + s[r1 + j] * x[j]
            d2, d3 = d2 + s[r2 + j] * x[j], d3 + s[r3 + j] * x[j]
            sums[j] += y0 * s[p0 + j] + y1 * s[p1 + j] + y2 * s[p2 + j] + y3 * s[p3 + j]
        dots[i0], dots[i1], dots[i2], dots[i3] = d0, d1, d2, d3
        y0 = _row_weight(scales[i0], d0, divide)
        y1 = _row_weight(scales[i1], d1, divide) if i1 > i0 else 0.0
        y2 = _row_weight(scales[i2], d2, divide) if i2 > i1 else 0.0
        y3 = _row_weight(scales[i3], d3, divide) if i3 > i2 else 0.0
        p0, p1, p2, p3 = r0, r1, r2, r3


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
