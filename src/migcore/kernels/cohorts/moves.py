"""Moving between zones along one matrix that every cohort shares. `steps.SharedMoves` has the model."""

from typing import Any

import numpy as np

from migcore.kernels.arithmetic.blas import gemm
from migcore.kernels.arithmetic.elementary import probability_of
from migcore.kernels.cohorts.products import sparse_product
from migcore.kernels.cohorts.steps import (
    ATTRACTIVENESS,
    INFLOW,
    INTENSITY,
    NOBODY_MOVES,
    POOL,
    SPARSE,
    TRANSPOSED,
    Matrix,
    Portion,
    SharedMoves,
    Workspace,
)
from migcore.kernels.cohorts.vectors import copy, fill, scale_to
from migcore.kernels.options import Floats, Reals, inline_kernel, inner_kernel, kernel

_ON_HAZARD, _ON_SENT = range(2)
_NO_REACH = 1e-30  # An origin whose reach falls to this part of what it was has nowhere to send people.


@inline_kernel
def _cohort(shape: Any, own_class: int, age: int) -> tuple[int, int]:
    return min(own_class, shape[0] - 1), min(age, shape[1] - 1)


@inner_kernel
def send(
    moves: SharedMoves,
    factors: Reals,
    reach_factors: Reals,
    own_class: int,
    age: int,
    residents: Reals,
    leavers: Reals,
    sent: Reals,
) -> None:
    """Find a cohort's `leavers`, and what is `sent` through the matrix: each origin's leavers over its reach."""
    leaving = moves.leaving[_cohort(moves.leaving.shape, own_class, age)]
    per_reach = moves.per_reach[_cohort(moves.per_reach.shape, own_class, age)]
    if not factors.size:
        for z in range(leavers.size):
            leavers[z] = residents[z] * leaving[z]
            sent[z] = leavers[z] * per_reach[z]
        return
    band = moves.bands[min(age, len(moves.bands) - 1)]
    intensity = factors[INTENSITY]
    on_hazard = reach_factors[own_class, _ON_HAZARD, band]
    on_sent = reach_factors[own_class, _ON_SENT, band]
    for z in range(leavers.size):
        leavers[z] = residents[z] * probability_of(leaving[z] * intensity[z] * on_hazard[z])
    for z in range(leavers.size):
        sent[z] = leavers[z] * per_reach[z] * on_sent[z]


@inner_kernel
def receive(moves: SharedMoves, factors: Reals, own_class: int, age: int, leavers: Any, received: Reals) -> None:
    """Turn what is `received` through the matrix into a cohort's arrivals, who number as many as its `leavers`.

    They do so already, unless its reach was taken from a band of several cohorts.
    """
    pull = moves.pull[_cohort(moves.pull.shape, own_class, age)]
    if not factors.size:
        for z in range(received.size):
            received[z] *= pull[z]
        return
    attractiveness = factors[ATTRACTIVENESS]
    inflow = factors[INFLOW]
    for z in range(received.size):
        received[z] *= pull[z] * attractiveness[z] * inflow[z]
    scale_to(received, leavers)


@inner_kernel
def update_reach(moves: SharedMoves, factors: Reals, portion: Portion, first_row: int, workspace: Workspace) -> None:
    """Work out what a step's `factors` do to each origin, unless that is known from an earlier step.

    Let attractiveness multiply an origin's reach by r, and the inflow factor take that on to r'. Then the hazard of
    leaving rises by r' / r, and each leaver's weight in the matrix by 1 / r'.
    """
    found_for = workspace.reach_found_for[portion.first_class]
    zones = factors.shape[1]
    is_known = True
    changes_reach = has_inflow = False
    for z in range(zones):
        is_known &= factors[ATTRACTIVENESS, z] == found_for[ATTRACTIVENESS, z]
        is_known &= factors[INFLOW, z] == found_for[INFLOW, z]
        changes_reach |= factors[ATTRACTIVENESS, z] != 1
        has_inflow |= factors[INFLOW, z] != 1
    if is_known:
        return
    copy(factors[ATTRACTIVENESS], found_for[ATTRACTIVENESS])
    copy(factors[INFLOW], found_for[INFLOW])

    # For now the two factors hold r and r'.
    real = factors.dtype.type
    bands = moves.band_pull.shape[1]
    weights = workspace.scratch[portion.first_class, 0]
    copy(factors[ATTRACTIVENESS], weights)
    if changes_reach:
        _fill_reach_ratios(moves, weights, portion, first_row, workspace, np.int64(_ON_HAZARD))
    if has_inflow:
        for z in range(zones):
            weights[z] *= factors[INFLOW, z]
        _fill_reach_ratios(moves, weights, portion, first_row, workspace, np.int64(_ON_SENT))
    for own_class in range(portion.first_class, portion.stop_class):
        for band in range(bands):
            on_hazard = workspace.reach_factors[own_class, _ON_HAZARD, band]
            on_sent = workspace.reach_factors[own_class, _ON_SENT, band]
            for z in range(zones):
                attracted = on_hazard[z] if changes_reach else real(1)
                with_inflow = on_sent[z] if has_inflow else attracted
                can_leave = with_inflow > real(_NO_REACH)
                on_hazard[z] = with_inflow / attracted if can_leave else real(0)
                on_sent[z] = real(1) / with_inflow if can_leave else real(0)


@inner_kernel
def _fill_reach_ratios(
    moves: SharedMoves, weights: Reals, portion: Portion, first_row: int, workspace: Workspace, slot: int
) -> None:
    """Put in a `slot` of the reach factors each band's reach with these `weights` on its pull, over that without."""
    bands = moves.band_pull.shape[1]
    stop_row = first_row + (portion.stop_class - portion.first_class) * bands
    pulls = workspace.sent[first_row:stop_row]
    reaches = workspace.received[first_row:stop_row]
    for row in range(len(pulls)):
        pull = moves.band_pull[_cohort(moves.band_pull.shape, portion.first_class + row // bands, row % bands)]
        for z in range(pull.size):
            pulls[row, z] = pull[z] * weights[z]
    multiply(pulls, moves.backward, weights.size, workspace.panel[portion.first_class], reaches)
    for row in range(len(pulls)):
        own_class = portion.first_class + row // bands
        per_reach = moves.band_per_reach[_cohort(moves.band_per_reach.shape, own_class, row % bands)]
        ratios = workspace.reach_factors[own_class, slot, row % bands]
        for z in range(ratios.size):
            ratios[z] = reaches[row, z] * per_reach[z]


@kernel
def multiply(vectors: Reals, matrix: Matrix, zones: int, panel: Floats, out: Reals) -> None:
    """``out = vectors @ matrix``, in the first `zones` columns of each. `panel` is workspace."""
    if matrix.form == SPARSE:
        sparse_product(vectors, matrix.values, matrix.starts, matrix.rows, panel, out)
    elif matrix.blas:
        gemm(matrix.blas, vectors, matrix.values, zones, matrix.form == TRANSPOSED, out)
    else:
        for k in range(len(vectors)):
            _multiply_one(vectors[k, :zones], matrix, out[k, :zones])


@inner_kernel
def _multiply_one(vector: Reals, matrix: Matrix, out: Reals) -> None:
    zones = vector.size
    nothing = vector.dtype.type(0)
    fill(out, nothing)
    if matrix.form == NOBODY_MOVES:
        return
    if matrix.form == POOL:
        # The sums before each zone and after it. The total less its own would lose a small zone beside a large one.
        before = after = nothing
        for z in range(zones):
            out[z] += before
            before += vector[z]
            out[zones - 1 - z] += after
            after += vector[zones - 1 - z]
        return
    for i in range(zones):
        row = matrix.values[i * zones : (i + 1) * zones]
        if matrix.form == TRANSPOSED:
            for j in range(zones):
                out[i] += row[j] * vector[j]
        else:
            for j in range(zones):
                out[j] += row[j] * vector[i]
