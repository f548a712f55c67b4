"""A few vectors times one migration matrix, which is checked as it is read.

BLAS would copy the whole matrix before using it, and needs float64. Here a panel of rows is checked, and then
multiplied where it lies, while it is in cache and the next is on its way.
"""

import math
from typing import NamedTuple

import numpy as np

from migcore.kernels.arithmetic.simd import (
    LANES,
    add,
    broadcast,
    lesser,
    load,
    multiply,
    multiply_add,
    prefetch,
    store,
    total,
)
from migcore.kernels.options import OK, TINY, Floats, Integers, Reals, allocator, inline_kernel, kernel

INTENSITY, DRAW, BOOST = range(3)
"""The first axis of `steering` (3, zone), which has no zones if nothing steers.

An origin's hazard of leaving is multiplied by INTENSITY. DRAW makes a destination take more of those who leave anyway,
and BOOST raises the hazard of going there, so that more leave.
"""

SPARSE_VECTORS = 4 * LANES
_PANEL = 16
_TILE_ROWS = 5
_TILE_COLUMNS = 2 * LANES
_ALL_BUT_ONE = 1 - np.eye(2 * _TILE_COLUMNS)[_TILE_COLUMNS]  # A window on it blanks any one column of a tile.


class Product(NamedTuple):
    """Room for ``received = sent @ M``, padded to whole tiles. Of those `sent` from a zone, `leave` go."""

    sent: Floats
    received: Floats
    strip: Floats
    leave: Floats
    pull: Floats


@allocator
def new_product(vectors: int, zones: int) -> Product:
    rows = math.ceil(vectors / _TILE_ROWS) * _TILE_ROWS
    columns = math.ceil(zones / _TILE_COLUMNS) * _TILE_COLUMNS
    return Product(
        np.zeros((rows, columns)),
        np.zeros((rows, columns)),
        np.zeros(_PANEL * _TILE_COLUMNS),
        np.zeros(zones),
        np.ones(zones),
    )


@kernel
def accumulate(rows: Reals, first: int, vectors: int, steering: Floats, tolerance: float, product: Product) -> int:
    """Add in the `rows` of a matrix from its row `first` on. Return an origin that is no distribution, or OK.

    Stayers are the remainder, so a row that rounding has left a little off 1 creates and loses nobody.
    """
    sent, received, strip, leave, _ = product
    zones = rows.shape[1]
    source = rows.reshape(-1)
    depth = _PANEL if vectors > _TILE_ROWS else _PANEL // 2  # With less arithmetic, memory is asked for less at once.
    for start in range(0, rows.shape[0], depth):
        count = min(depth, rows.shape[0] - start)
        top = first + start
        for origin in range(top, top + count):
            row = (origin - first) * zones
            going = _off_diagonal_sum(source, row, zones, origin)
            if not (source[row + origin] >= 0 and abs(going + source[row + origin] - 1) <= tolerance):
                return origin
            leave[origin] = min(going, 1.0)
            scale = 1 / max(going, 1.0)
            if steering.size:
                leave[origin], scale = _steer(rows[origin - first], origin, leave[origin], steering)
            if scale != 1:
                for k in range(vectors):
                    sent[k, origin] *= scale
        for j in range(0, zones, _TILE_COLUMNS):
            for ahead in range(j * count, (j + _TILE_COLUMNS) * count, 64 // source.itemsize):
                prefetch(source, (start + count) * zones + ahead)
            meets_diagonal = top - _TILE_COLUMNS < j < top + count
            if j + _TILE_COLUMNS <= zones and not meets_diagonal:
                _multiply(sent, top, count, vectors, source, start * zones + j, zones, received, j)
                continue
            _copy_strip(source, start * zones + j, zones, count, min(zones - j, _TILE_COLUMNS), j - top, strip)
            _multiply(sent, top, count, vectors, strip, 0, _TILE_COLUMNS, received, j)
    return OK


@kernel
def _copy_strip(source: Reals, corner: int, stride: int, count: int, width: int, crossing: int, strip: Floats) -> None:
    """Copy columns that meet the edge, or the diagonal from row `crossing` on, with 0 for what must not be sent."""
    for i in range(count):
        for d in range(_TILE_COLUMNS):
            value = source[np.uint64(corner + i * stride + min(d, width - 1))]
            strip[np.uint64(i * _TILE_COLUMNS + d)] = value if d < width else 0.0
    for i in range(max(crossing, 0), min(crossing + _TILE_COLUMNS, count)):
        strip[i * _TILE_COLUMNS + i - crossing] = 0.0


@inline_kernel
def _off_diagonal_sum(source: Reals, row: int, zones: int, origin: int) -> float:
    """The sum of a row without its diagonal, or NaN if that has a negative entry."""
    whole = zones - zones % _TILE_COLUMNS
    crossing = origin - origin % _TILE_COLUMNS
    sum0 = sum1 = least0 = least1 = broadcast(0.0)
    for d in range(0, whole, _TILE_COLUMNS):
        left, right = load(source, row + d), load(source, row + d + LANES)
        if d == crossing:
            mask = _TILE_COLUMNS - origin % _TILE_COLUMNS
            left, right = multiply(left, load(_ALL_BUT_ONE, mask)), multiply(right, load(_ALL_BUT_ONE, mask + LANES))
        sum0, sum1 = add(sum0, left), add(sum1, right)
        least0, least1 = lesser(least0, left), lesser(least1, right)
    going = total(add(sum0, sum1))
    negative = total(add(least0, least1)) < 0
    for d in range(whole, zones):
        value = np.float64(source[np.uint64(row + d)])
        going += value if d != origin else 0.0
        negative |= bool(value < 0)
    return math.nan if negative else going


@kernel
def _steer(row: Reals, origin: int, leave: float, steering: Floats) -> tuple[float, float]:
    """The new probability of leaving, and what to scale the row by for it. Those whom no zone draws stay."""
    drawn = reach = 0.0
    for d in range(steering.shape[1]):
        probability = np.float64(row[d]) if d != origin else 0.0
        drawn += probability * steering[DRAW, d]
        reach += probability * steering[DRAW, d] * steering[BOOST, d]
    if not (reach > TINY and steering[INTENSITY, origin] > 0):
        return 0.0, 0.0
    if leave < 1:
        factor_on_hazard = steering[INTENSITY, origin] * reach / drawn
        leave = -math.expm1(factor_on_hazard * math.log1p(-leave))
    return leave, leave / reach


@inline_kernel
def _multiply(
    sent: Floats, top: int, count: int, vectors: int, matrix: Reals, corner: int, stride: int, out: Floats, j: int
) -> None:
    """Add `count` rows of a strip of `matrix`, `stride` apart from its `corner`, to the columns of `out` from j."""
    width = out.shape[1]
    if vectors == 1:
        a0, a1 = load(out, j), load(out, j + LANES)
        for i in range(count):
            x = broadcast(sent[0, np.uint64(top + i)])
            a0 = multiply_add(x, load(matrix, corner + i * stride), a0)
            a1 = multiply_add(x, load(matrix, corner + i * stride + LANES), a1)
        store(out, j, a0)
        store(out, j + LANES, a1)
        return
    for k in range(0, vectors, _TILE_ROWS):  # The rows a to e of a tile each have two vectors of sums.
        a = k * width + j
        b, c, d, e = a + width, a + 2 * width, a + 3 * width, a + 4 * width
        a0, b0, c0, d0, e0 = load(out, a), load(out, b), load(out, c), load(out, d), load(out, e)
        a1, b1, c1 = load(out, a + LANES), load(out, b + LANES), load(out, c + LANES)
        d1, e1 = load(out, d + LANES), load(out, e + LANES)
        for i in range(count):
            left, right = load(matrix, corner + i * stride), load(matrix, corner + i * stride + LANES)
            o = np.uint64(top + i)  # An unsigned index is not tested for wrapping round.
            x = broadcast(sent[np.uint64(k), o])
            a0, a1 = multiply_add(x, left, a0), multiply_add(x, right, a1)
            x = broadcast(sent[np.uint64(k + 1), o])
            b0, b1 = multiply_add(x, left, b0), multiply_add(x, right, b1)
            x = broadcast(sent[np.uint64(k + 2), o])
            c0, c1 = multiply_add(x, left, c0), multiply_add(x, right, c1)
            x = broadcast(sent[np.uint64(k + 3), o])
            d0, d1 = multiply_add(x, left, d0), multiply_add(x, right, d1)
            x = broadcast(sent[np.uint64(k + 4), o])
            e0, e1 = multiply_add(x, left, e0), multiply_add(x, right, e1)
        store(out, a, a0)
        store(out, a + LANES, a1)
        store(out, b, b0)
        store(out, b + LANES, b1)
        store(out, c, c0)
        store(out, c + LANES, c1)
        store(out, d, d0)
        store(out, d + LANES, d1)
        store(out, e, e0)
        store(out, e + LANES, e1)


@kernel
def sparse_product(sent: Floats, values: Floats, starts: Integers, rows: Integers, room: Floats, out: Floats) -> None:
    """``out = sent @ M``, for M in compressed columns. `room` is (zone + 1, SPARSE_VECTORS)."""
    flat = room.reshape(-1)  # It takes `sent` transposed.
    sums = room[-1]
    for first in range(0, sent.shape[0], SPARSE_VECTORS):
        count = min(SPARSE_VECTORS, sent.shape[0] - first)
        for o in range(sent.shape[1]):
            for k in range(count):
                room[o, k] = sent[first + k, o]
        for d in range(out.shape[1]):
            a = b = c = e = broadcast(0.0)
            for entry in range(starts[d], starts[d + 1]):
                x = broadcast(values[entry])
                o = rows[entry] * SPARSE_VECTORS
                a, b = multiply_add(x, load(flat, o), a), multiply_add(x, load(flat, o + LANES), b)
                c, e = multiply_add(x, load(flat, o + 2 * LANES), c), multiply_add(x, load(flat, o + 3 * LANES), e)
            store(sums, 0, a)
            store(sums, LANES, b)
            store(sums, 2 * LANES, c)
            store(sums, 3 * LANES, e)
            for k in range(count):
                out[first + k, d] = sums[k]
