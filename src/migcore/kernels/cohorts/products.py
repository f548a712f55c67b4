"""Products of vectors with a migration matrix: one that is checked as it is read, one in strips, or a sparse one.

A matrix for one age meets only a few vectors. BLAS would copy it whole before using it, and needs float64. Here a panel
of rows is checked, and then multiplied where it lies, while it is in cache and the next is on its way.
"""

import math

import numpy as np

from migcore.kernels.arithmetic.simd import (
    LANES,
    add,
    broadcast,
    lanes_in,
    lesser,
    load,
    load_like,
    multiply,
    multiply_add,
    prefetch,
    store,
    total,
)
from migcore.kernels.cohorts.steps import ATTRACTIVENESS, INFLOW, INTENSITY, SPARSE_VECTORS, TILE_COLUMNS, TILE_ROWS
from migcore.kernels.cohorts.vectors import fill
from migcore.kernels.options import (
    OK,
    ROW_TOLERANCE,
    TINY,
    Floats,
    Integers,
    Reals,
    inline_kernel,
    inner_kernel,
    kernel,
)

_PANEL = 16
_ALL_BUT_ONE = 1 - np.eye(2 * TILE_COLUMNS)[TILE_COLUMNS]  # A window on it blanks any one column of a tile.


@inner_kernel
def accumulate(
    rows: Reals, first: int, vectors: int, factors: Reals, sent: Reals, received: Reals, leave: Reals, strip: Floats
) -> int:
    """Add ``sent @ rows`` to `received`, without the diagonal. Return an origin that is no distribution, or OK.

    The `rows` are a matrix's from its row `first` on. Each one's probability of leaving, under a step's `factors` on
    migration, goes in `leave`. Stayers are the remainder, so a row that rounding has left a little off 1 creates and
    loses nobody. `sent` and `received` are padded to whole tiles, and `strip` is workspace.
    """
    zones = rows.shape[1]
    source = rows.reshape(-1)
    depth = _PANEL if vectors > TILE_ROWS else _PANEL // 2  # With less arithmetic, memory is asked for less at once.
    for start in range(0, rows.shape[0], depth):
        count = min(depth, rows.shape[0] - start)
        top = first + start
        for origin in range(top, top + count):
            row = (origin - first) * zones
            going = _off_diagonal_sum(source, row, zones, origin)
            if not (source[row + origin] >= 0 and abs(going + source[row + origin] - 1) <= ROW_TOLERANCE):
                return origin
            leave[origin] = min(going, 1.0)
            scale = 1 / max(going, 1.0)
            if factors.size:
                leave[origin], scale = _scale_row(rows[origin - first], origin, leave[origin], factors)
            if scale != 1:
                for k in range(vectors):
                    sent[k, origin] *= scale
        for j in range(0, zones, TILE_COLUMNS):
            for ahead in range(j * count, (j + TILE_COLUMNS) * count, 64 // source.itemsize):
                prefetch(source, (start + count) * zones + ahead)
            meets_diagonal = top - TILE_COLUMNS < j < top + count
            if j + TILE_COLUMNS <= zones and not meets_diagonal:
                _multiply(sent, top, count, vectors, source, start * zones + j, zones, received, j)
                continue
            _copy_strip(source, start * zones + j, zones, count, min(zones - j, TILE_COLUMNS), j - top, strip)
            _multiply(sent, top, count, vectors, strip, 0, TILE_COLUMNS, received, j)
    return OK


@kernel
def _copy_strip(source: Reals, corner: int, stride: int, count: int, width: int, crossing: int, strip: Floats) -> None:
    """Copy columns that meet the edge, or the diagonal from row `crossing` on, with 0 for what must not be sent."""
    for i in range(count):
        for d in range(TILE_COLUMNS):
            value = source[np.uint64(corner + i * stride + min(d, width - 1))]
            strip[np.uint64(i * TILE_COLUMNS + d)] = value if d < width else 0.0
    for i in range(max(crossing, 0), min(crossing + TILE_COLUMNS, count)):
        strip[i * TILE_COLUMNS + i - crossing] = 0.0


@inline_kernel
def _off_diagonal_sum(source: Reals, row: int, zones: int, origin: int) -> float:
    """The sum of a row without its diagonal, or NaN if that has a negative entry."""
    whole = zones - zones % TILE_COLUMNS
    crossing = origin - origin % TILE_COLUMNS
    sum0 = sum1 = least0 = least1 = broadcast(0.0)
    for d in range(0, whole, TILE_COLUMNS):
        left, right = load(source, row + d), load(source, row + d + LANES)
        if d == crossing:
            mask = TILE_COLUMNS - origin % TILE_COLUMNS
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
def _scale_row(row: Reals, origin: int, leave: float, factors: Reals) -> tuple[float, float]:
    """The new probability of leaving, and what to scale the row by for it. Those whom no zone draws stay."""
    drawn = reach = 0.0
    for d in range(factors.shape[1]):
        probability = np.float64(row[d]) if d != origin else 0.0
        drawn += probability * factors[ATTRACTIVENESS, d]
        reach += probability * factors[ATTRACTIVENESS, d] * factors[INFLOW, d]
    if not (reach > TINY and factors[INTENSITY, origin] > 0):
        return 0.0, 0.0
    if leave < 1:
        factor_on_hazard = factors[INTENSITY, origin] * reach / drawn
        leave = -math.expm1(factor_on_hazard * math.log1p(-leave))
    return leave, leave / reach


@inline_kernel
def _multiply(
    sent: Reals, top: int, count: int, vectors: int, matrix: Reals, corner: int, stride: int, out: Reals, j: int
) -> None:
    """Add `count` rows of a strip of `matrix`, `stride` apart from its `corner`, to the columns of `out` from j."""
    width = out.shape[1]
    lanes = lanes_in(out)
    if vectors == 1:
        a0, a1 = load_like(out, j, out), load_like(out, j + lanes, out)
        for i in range(count):
            x = broadcast(sent[0, np.uint64(top + i)])
            a0 = multiply_add(x, load_like(matrix, corner + i * stride, out), a0)
            a1 = multiply_add(x, load_like(matrix, corner + i * stride + lanes, out), a1)
        store(out, j, a0)
        store(out, j + lanes, a1)
        return
    for k in range(0, vectors, TILE_ROWS):  # The rows a to e of a tile each have two vectors of sums.
        a = k * width + j
        b, c, d, e = a + width, a + 2 * width, a + 3 * width, a + 4 * width
        a0, a1 = load_like(out, a, out), load_like(out, a + lanes, out)
        b0, b1 = load_like(out, b, out), load_like(out, b + lanes, out)
        c0, c1 = load_like(out, c, out), load_like(out, c + lanes, out)
        d0, d1 = load_like(out, d, out), load_like(out, d + lanes, out)
        e0, e1 = load_like(out, e, out), load_like(out, e + lanes, out)
        for i in range(count):
            left = load_like(matrix, corner + i * stride, out)
            right = load_like(matrix, corner + i * stride + lanes, out)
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
        store(out, a + lanes, a1)
        store(out, b, b0)
        store(out, b + lanes, b1)
        store(out, c, c0)
        store(out, c + lanes, c1)
        store(out, d, d0)
        store(out, d + lanes, d1)
        store(out, e, e0)
        store(out, e + lanes, e1)


@inner_kernel
def strips_product(sent: Reals, vectors: int, strips: Reals, out: Reals) -> None:
    """``out = sent @ M`` for so many `vectors`, with M cut into `strips` (strip, origin, a tile's destinations).

    BLAS cuts a matrix so on every call, which for a few hundred zones takes a third of its time. This is cut once.
    """
    _, zones, columns = strips.shape
    for k in range(vectors):
        fill(out[k], 0.0)
    first = int(np.int64(0))  # A literal would compile `_multiply` a second time.
    for strip in range(len(strips)):
        _multiply(sent, first, zones, vectors, strips[strip], first, columns, out, strip * columns)


@kernel
def sparse_product(sent: Reals, values: Reals, starts: Integers, rows: Integers, panel: Floats, out: Reals) -> None:
    """``out = sent @ M``, for a square M in compressed columns. `panel` is workspace, (zone + 1, SPARSE_VECTORS)."""
    zones = starts.size - 1
    flat = panel.reshape(-1)  # It takes `sent` transposed.
    sums = panel[zones]
    for first in range(0, sent.shape[0], SPARSE_VECTORS):
        count = min(SPARSE_VECTORS, sent.shape[0] - first)
        for o in range(zones):
            for k in range(count):
                panel[o, k] = sent[first + k, o]
        for d in range(zones):
            a = b = c = e = broadcast(0.0)
            for entry in range(starts[d], starts[d + 1]):
                x = broadcast(np.float64(values[entry]))
                o = rows[entry] * SPARSE_VECTORS
                a, b = multiply_add(x, load(flat, o), a), multiply_add(x, load(flat, o + LANES), b)
                c, e = multiply_add(x, load(flat, o + 2 * LANES), c), multiply_add(x, load(flat, o + 3 * LANES), e)
            store(sums, 0, a)
            store(sums, LANES, b)
            store(sums, 2 * LANES, c)
            store(sums, 3 * LANES, e)
            for k in range(count):
                out[first + k, d] = sums[k]
