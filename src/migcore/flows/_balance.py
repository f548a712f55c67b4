"""Scaling a matrix to given row and column totals."""

import itertools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.batches import for_each, member, stack
from migcore._arrays.checks import (
    AMOUNT,
    Index,
    check_choice,
    check_range,
    compressed_rows,
    first_true,
    floats,
    is_sparse,
    number,
    positive_number,
    whole_number,
)
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array, Figure, MatrixLike, Numbers, Target
from migcore._system.streams import MEMORY, Panels, budget, check_out, is_over
from migcore._system.threads import THREADED_CELLS, thread_count
from migcore.errors import ConvergenceError, InfeasibleError, InputError
from migcore.flows._furness import Solution, solve, solve_at_once
from migcore.flows._matrix import SeedMatrix, StreamedMatrix
from migcore.kernels.flows.furness import CONVERGED
from migcore.kernels.options import Floats, Integers

Rescale = Literal["rows", "cols", "mean"] | None


@dataclass(frozen=True, repr=False, eq=False)
class Balanced(Exportable):
    """The result of `balance`. For a batch, every attribute leads with the batch axes.

    Attributes
    ----------
    flows : (..., origin, destination) ndarray
        ``row_factors[i] * seed[i, j] * col_factors[j]``, or None if it was not asked for.
    row_factors, col_factors : (..., zone) ndarray
        Fixed only up to a constant that multiplies one and divides the other.
    iterations : int or ndarray
        Sweeps over the matrix.
    error : float or ndarray
        The largest relative gap between a positive total and its row or column.
    converged : bool or ndarray
        Whether `error` is within the tolerance.
    emptied : ndarray
        The index of each cell, one to a row, that was taken out of the seed because the totals force it to zero.
        `flows` is 0 there, whatever the factors give. Nearly always there is none.
    """

    _FIGURES = "flows(origin,destination) row_factors(origin) col_factors(destination) emptied(emptied_cell,axis)"

    flows: Array
    row_factors: Array
    col_factors: Array
    iterations: Figure
    error: Figure
    converged: Figure
    emptied: Integers

    def __repr__(self) -> str:
        shape = (*np.shape(self.row_factors), np.shape(self.col_factors)[-1])
        state = "converged" if np.all(self.converged) else "NOT converged"
        return (
            f"Balanced({' x '.join(map(str, shape))}: {state} after {int(np.max(self.iterations))} sweeps, "
            f"error {float(np.max(self.error)):.2g})"
        )


@checked
def balance(
    seed: MatrixLike,
    row_totals: ArrayLike,
    col_totals: ArrayLike,
    *,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    rescale: Rescale = None,
    start: Balanced | None = None,
    strict: bool = True,
    flows: bool = True,
    out: Target | None = None,
    memory: int = MEMORY,
) -> Balanced:
    """Scale the rows and columns of a matrix until they sum to given totals.

    This is biproportional fitting, also called Furness's method, RAS, raking or two-way IPF, and the growth factor
    method of Stillwell (1980, section 3.2). It finds a and b in ``T[i, j] = a[i] * seed[i, j] * b[j]``, which keeps the
    seed's zeros and its cross-product ratios.

    Parameters
    ----------
    seed : (..., origin, destination) array_like, sparse matrix or h5py.Dataset
        The pattern to scale. A sparse one has no batch axes.
    row_totals : (..., origin) array_like
        The flows out of each zone. A total of zero gives a row of zeros.
    col_totals : (..., destination) array_like
        The flows into each zone.
    tol : float, default 1e-8
        The largest relative gap to leave in any total.
    max_iter : int, default 10000
        The most sweeps to take.
    rescale : {"rows", "cols", "mean"}, optional
        Which totals to scale if their sums differ. "mean" scales both.
    start : Balanced, optional
        An earlier result whose factors are a good first guess.
    strict : bool, default True
        If false, return an unconverged result instead of raising `ConvergenceError`.
    flows : bool, default True
        If false, find the factors only.
    out : ndarray or h5py.Dataset, optional
        A float64 array or floating-point `h5py.Dataset` to write the flows into.
    memory : int, optional
        The bytes of buffers for a dataset. A matrix that does not fit is read again in every sweep.

    Returns
    -------
    Balanced
        The flows and the factors, and how the iteration ended.

    Raises
    ------
    InfeasibleError
        The seed's zeros make the totals impossible, whatever `strict` says.
    InputError
        If a value is negative or not finite, or the totals' sums differ and there is no `rescale`.
    ConvergenceError
        If `max_iter` sweeps are not enough, and `strict` is set.

    Examples
    --------
    >>> from migcore.flows import balance
    >>> balance([[1, 2], [3, 4]], row_totals=[40, 60], col_totals=[50, 50]).flows.round(2)
    array([[17.58, 22.42],
           [32.42, 27.58]])
    """
    is_usual = flows and rescale is None and start is None and out is None
    if is_usual and _is_plain(seed, row_totals, col_totals):
        budget(memory)
        if found := _balance_at_once(seed, row_totals, col_totals, tol, max_iter):
            return found
    axes = Axes(nouns={"origin": "row", "destination": "column"})
    seed = axes.match("seed", seed, PAIR, batch=True)
    return balance_on(
        axes,
        seed,
        row_totals,
        col_totals,
        tol=tol,
        max_iter=max_iter,
        rescale=rescale,
        start=start,
        strict=strict,
        flows=flows,
        out=out,
        memory=memory,
    )


def _is_plain(seed: Any, rows: Any, columns: Any) -> bool:
    """Whether there is nothing to match or convert. For a few hundred zones, that would be a fifth of the time."""
    arrays = all(type(each) is np.ndarray and each.dtype.kind in "iuf" for each in (seed, rows, columns))
    matched = arrays and rows.ndim == columns.ndim == 1 and seed.shape == rows.shape + columns.shape
    return matched and 0 < seed.size < THREADED_CELLS


def _balance_at_once(seed: Any, rows: Any, columns: Any, tol: float, max_iter: int) -> Balanced | None:
    """None if anything is amiss, which the longer way round will name."""
    tol = positive_number("tol", tol)
    max_iter = whole_number("max_iter", max_iter, least=1)
    flows = np.empty(seed.shape)
    found = solve_at_once(seed, rows, columns, tol, max_iter, flows)
    if found is None:
        return None
    return Balanced(flows, found.row_factors, found.col_factors, found.sweeps, found.error, True, found.emptied)


def balance_on(
    axes: Axes,
    seed: Numbers,
    row_totals: ArrayLike,
    col_totals: ArrayLike,
    *,
    tol: float,
    max_iter: int,
    rescale: Rescale = None,
    start: Balanced | None = None,
    strict: bool = True,
    flows: bool = True,
    out: Target | None = None,
    memory: int = MEMORY,
) -> Balanced:
    """`balance`, for a seed that has been matched to `axes` already."""
    tol = positive_number("tol", tol)
    max_iter = whole_number("max_iter", max_iter, least=1)
    check_choice("rescale", rescale, (None, "rows", "cols", "mean"))
    memory = budget(memory)
    rows = axes.read("row_totals", row_totals, ["origin"], AMOUNT, batch=True)
    columns = axes.read("col_totals", col_totals, ["destination"], AMOUNT, batch=True)
    if not isinstance(start, Balanced | None):
        raise InputError(f"start is a {type(start).__name__}.", "It must be an earlier result of balance.")
    guess = None if start is None else floats(axes.match("start", start.col_factors, ["destination"], batch=True))
    batch = axes.batch_shape
    sparse = is_sparse(seed)
    if sparse and (batch or out is not None):
        raise InputError("A sparse seed takes one set of totals and no out.", "Call balance for each set in turn.")
    shape = (*batch, *seed.shape[-2:])
    if out is not None:
        check_out(out, shape, {"seed": seed})

    def balance_one(item: Index) -> Solution:
        matrix: SeedMatrix
        own_rows = member(rows, item, 1)
        own_columns = member(columns, item, 1)
        own_flows = target[item] if out is None and target is not None else None
        if tries_at_once:
            found = solve_at_once(member(seed, item, 2), own_rows, own_columns, tol, max_iter, own_flows)
            if found:
                return found
        if is_over(seed, memory):
            matrix = StreamedMatrix(Panels("seed", seed, item, memory), lambda cell: axes.place(PAIR, item + cell))
        else:
            matrix = SeedMatrix(compressed_rows(seed) if sparse else floats(member(seed, item, 2)))
            check_range("seed", matrix.values, AMOUNT, lambda index: axes.place(PAIR, item + index))
        totals = agree_totals(own_rows, own_columns, rescale, tol, axes.within(item))
        own_guess = None if guess is None else member(guess, item, 1)
        solution = solve(matrix, *totals, tol=tol, max_iter=max_iter, start=own_guess, explain=strict, spare=own_flows)
        if solution.bottleneck:
            raise InfeasibleError(solution.bottleneck.describe(axes, PAIR, axes.within(item)))
        if target is not None:
            _write(solution, target, item)
        return solution if sparse else solution.without_matrix()

    target = np.empty(shape) if flows and out is None and not sparse else out
    cells = shape[-2] * shape[-1]
    is_usual = rescale is None and guess is None and out is None
    tries_at_once = bool(batch) and is_usual and isinstance(seed, np.ndarray) and cells < THREADED_CELLS
    has_room = bool(batch) and not is_over(seed, memory // thread_count())
    solutions = for_each(balance_one, batch, shape[-2], cells, has_room)
    if sparse and flows:
        target = solutions[0].flows()
    elif out is None and flows:
        target = axes.wrap(target, *PAIR)
    result = _collect(solutions, target, axes)
    for k, solution in enumerate(solutions):
        if strict and solution.status != CONVERGED:
            item = tuple(map(int, np.unravel_index(k, batch)))
            raise ConvergenceError(solution.shortfall(tol, axes.within(item)), result)
    return result


def meet_totals(axes: Axes, seed: Numbers, rows: Floats | None, columns: Floats | None, rescale: Rescale) -> Array:
    """Scale a seed to whichever totals there are, all matched to `axes` already."""
    if rows is not None and columns is not None:
        return balance_on(axes, seed, rows, columns, tol=1e-10, max_iter=10_000, rescale=rescale).flows
    if rows is not None:
        seed = _meet_one_side(axes, seed, "row_totals", rows, "origin")
    if columns is not None:
        seed = _meet_one_side(axes, seed, "col_totals", columns, "destination")
    return axes.wrap(seed, *PAIR)


def _meet_one_side(axes: Axes, seed: Floats, argument: str, totals: Floats, side: str) -> Floats:
    axis = -1 if side == "origin" else -2
    totals, sums = np.broadcast_arrays(totals, seed.sum(axis=axis))
    if zone := first_true((totals > 0) & (sums == 0)):
        raise InfeasibleError(
            f"{argument} is {number(totals[zone])} at {axes.place([side], zone)}, which can have no flow: "
            "its seed is 0 throughout, for want of earlier flows, a finite cost or a positive mass."
        )
    shares = seed / np.expand_dims(np.where(sums > 0, sums, 1), axis)
    return np.asarray(shares * np.expand_dims(totals, axis))


def agree_totals(rows: Floats, columns: Floats, rescale: Rescale, tol: float, within: str) -> tuple[Floats, Floats]:
    """The totals, scaled as asked so that their sums agree."""
    with np.errstate(over="ignore"):
        by_row, by_column = rows.sum(), columns.sum()
    sums = f"row_totals sum to {number(by_row)} and col_totals to {number(by_column)}{within}."
    if max(by_row, by_column) > 1e300:
        raise InputError(f"{sums} That is too large for float64 arithmetic: use larger units.")
    if rescale is None or by_row == by_column:
        if abs(by_row - by_column) > tol * by_column:
            raise InputError(f"{sums} Correct them, or pass rescale='rows', 'cols' or 'mean' to say which to scale.")
        return rows, columns
    if not (by_row and by_column):
        raise InputError(f"{sums} Totals that are all zero cannot be rescaled, or rescaled to.")
    common = {"rows": by_column, "cols": by_row, "mean": (by_row + by_column) / 2}[rescale]
    return rows * (common / by_row), columns * (common / by_column)


def _write(solution: Solution, target: Target, item: Index) -> None:
    if isinstance(solution.matrix, StreamedMatrix):
        for first, rows in solution.matrix.scaled_panels(solution.row_factors, solution.col_factors):
            where: tuple[int | slice, ...] = (*item, slice(first, first + len(rows)))
            target[where] = rows
    elif isinstance(target, np.ndarray) and target.flags.c_contiguous:
        solution.flows(np.asarray(target)[item])
    else:
        target[item] = solution.flows()


def _collect(solutions: list[Solution], flows: Any, axes: Axes) -> Balanced:
    batch = axes.batch_shape
    members = zip(itertools.product(*map(range, batch)), solutions, strict=True)
    emptied = [(*item, *cell) for item, solution in members for cell in solution.emptied]
    return Balanced(
        flows=flows,
        row_factors=axes.wrap(stack([solution.row_factors for solution in solutions], batch), "origin"),
        col_factors=axes.wrap(stack([solution.col_factors for solution in solutions], batch), "destination"),
        iterations=axes.wrap(stack([solution.sweeps for solution in solutions], batch)),
        error=axes.wrap(stack([solution.error for solution in solutions], batch)),
        converged=axes.wrap(stack([solution.status == CONVERGED for solution in solutions], batch)),
        emptied=np.array(emptied, np.int64).reshape(-1, len(batch) + 2),
    )
