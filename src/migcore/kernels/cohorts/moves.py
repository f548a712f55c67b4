"""Moving between zones along one matrix that every cohort shares. `steps.SharedMoves` has the model."""

from typing import Any

from migcore.kernels.arithmetic.blas import gemm
from migcore.kernels.arithmetic.simd import never_inline
from migcore.kernels.cohorts.products import sparse_product, strips_product
from migcore.kernels.cohorts.steps import (
    ATTRACTIVENESS,
    INFLOW,
    INTENSITY,
    NOBODY_MOVES,
    POOL,
    TRANSPOSED,
    Matrix,
    SharedMoves,
    Workspace,
)
from migcore.kernels.cohorts.vectors import class_in, copy, divide, fill, product, remove, scale, scale_to
from migcore.kernels.options import Floats, Integers, Reals, inline_kernel, inner_kernel, kernel, merged_kernel


@inline_kernel
def _cohort(shape: Any, own_class: int, age: int) -> tuple[int, int]:
    return class_in(shape[0], own_class), min(age, shape[1] - 1)


@inline_kernel
def send(
    moves: SharedMoves,
    factors: Reals,
    reach_ratios: Reals,
    own_class: int,
    age: int,
    residents: Reals,
    leavers: Reals,
    sent: Reals,
) -> None:
    """Take a cohort's `leavers` from its `residents`. What is `sent` through the matrix is leavers over reach."""
    leaving = moves.leaving[_cohort(moves.leaving.shape, own_class, age)]
    band = moves.bands[min(age, len(moves.bands) - 1)]
    if factors.size:
        # Inflow factors draw more people out of an origin, by as much as they add to its reach.
        hazard_factor = sent
        product(factors[INTENSITY], reach_ratios[own_class, INFLOW, band], hazard_factor)
        divide(reach_ratios[own_class, ATTRACTIVENESS, band], hazard_factor)
    remove(residents, leaving, factors.size > 0, sent, leavers)
    product(leavers, moves.per_reach[_cohort(moves.per_reach.shape, own_class, age)], sent)
    if factors.size:
        divide(reach_ratios[own_class, INFLOW, band], sent)


@inline_kernel
def receive(moves: SharedMoves, factors: Reals, own_class: int, age: int, leavers: float, received: Reals) -> None:
    """Turn what is `received` through the matrix into a cohort's arrivals, who number as many as its `leavers`.

    They do so already, unless its reach was taken from a band of several cohorts.
    """
    scale(moves.pull[_cohort(moves.pull.shape, own_class, age)], received)
    if factors.size:
        scale(factors[ATTRACTIVENESS], received)
        scale(factors[INFLOW], received)
        scale_to(leavers, received)


@merged_kernel
def update_reach(moves: SharedMoves, factors: Reals, own_class: int, first_row: int, workspace: Workspace) -> None:
    """Find the ratios by which a class's `factors` change each band's reach, unless an earlier step had the same.

    The first ratio is for attractiveness, and the second for that and the inflow factors together.
    """
    found_for = workspace.reach_found_for[own_class].reshape(-1)
    if _are_equal(factors[ATTRACTIVENESS:].reshape(-1), found_for):
        return
    copy(factors[ATTRACTIVENESS:].reshape(-1), found_for)

    zones = factors.shape[1]
    bands = moves.band_pull.shape[1]
    pulls = workspace.sent[first_row:]
    reaches = workspace.received[first_row:]
    ones = workspace.scratch[own_class, 0]
    weights = workspace.scratch[own_class, 1]
    fill(ones, 1.0)
    fill(weights, 1.0)
    has_changed = False
    for factor in (ATTRACTIVENESS, INFLOW):
        if not _are_equal(factors[factor], ones):
            has_changed = True
            scale(factors[factor], weights)
            for band in range(bands):
                product(weights, moves.band_pull[_cohort(moves.band_pull.shape, own_class, band)], pulls[band])
            multiply(pulls, bands, moves.backward, zones, workspace.panel[own_class], reaches)
        for band in range(bands):
            ratios = workspace.reach_ratios[own_class, factor, band]
            if has_changed:
                per_reach = moves.band_per_reach[_cohort(moves.band_per_reach.shape, own_class, band)]
                product(per_reach, reaches[band], ratios)
            else:
                fill(ratios, 1.0)


@inner_kernel
def _are_equal(values: Reals, others: Reals) -> bool:
    never_inline()
    for z in range(values.size):  # noqa: SIM110  Numba has no generator expressions.
        if values[z] != others[z]:
            return False
    return True


@kernel
def multiply(vectors: Reals, count: int, matrix: Matrix, zones: int, panel: Floats, out: Reals) -> None:
    """``out = vectors @ matrix``, for the first `count` rows and `zones` columns of each. `panel` is workspace."""
    if _multiply_specially(vectors, count, matrix.values, matrix.compressed_columns, matrix.strips, panel, out):
        return
    if matrix.blas:
        gemm(matrix.blas, vectors[:count], matrix.values, zones, matrix.form == TRANSPOSED, out[:count])
        return
    for k in range(count):
        _multiply_one(vectors[k, :zones], matrix.form, matrix.values, out[k, :zones])


@inner_kernel
def _multiply_specially(
    vectors: Reals,
    count: int,
    values: Reals,
    columns: tuple[Integers, Integers] | None,
    strips: Reals | None,
    panel: Floats,
    out: Reals,
) -> bool:
    """Multiply by a matrix that is sparse or in strips, and return whether it was.

    Numba compiles nothing for a part that is None, but only if it is an argument. The C library compiles every form
    at once, and leaves a part empty instead.
    """
    if columns is not None:  # noqa: SIM102  Numba prunes only a test that stands alone.
        if columns[0].size:
            sparse_product(vectors[:count], values, columns[0], columns[1], panel, out)
            return True
    if strips is not None:  # noqa: SIM102
        if strips.size:
            strips_product(vectors, count, strips, out)
            return True
    return False


@inner_kernel
def _multiply_one(vector: Reals, form: int, values: Reals, out: Reals) -> None:
    zones = vector.size
    nothing = vector.dtype.type(0)
    fill(out, 0.0)
    if form == NOBODY_MOVES:
        return
    if form == POOL:
        # The sums before each zone and after it. The total less its own would lose a small zone beside a large one.
        before = after = nothing
        for z in range(zones):
            out[z] += before
            before += vector[z]
            out[zones - 1 - z] += after
            after += vector[zones - 1 - z]
        return
    for i in range(zones):
        row = values[i * zones : (i + 1) * zones]
        if form == TRANSPOSED:
            for j in range(zones):
                out[i] += row[j] * vector[j]
        else:
            for j in range(zones):
                out[j] += row[j] * vector[i]
