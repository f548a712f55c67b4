"""Fitting a table of any number of axes to any of its margins."""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.checks import AMOUNT, at, first_true, number, positive_number, whole_number
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array, Figure
from migcore.errors import ConvergenceError, InfeasibleError, InputError
from migcore.flows._furness import solve
from migcore.flows._margins import LabelledTable, Margin, check_agreement, read_any_table, read_margin
from migcore.flows._matrix import SeedMatrix
from migcore.kernels.arithmetic.anderson import new_history
from migcore.kernels.flows import margins as kernels
from migcore.kernels.flows.furness import CONVERGED, ERROR, RUNNING, SWEEPS
from migcore.kernels.options import Floats

_JUDGED_EVERY = 25  # Cycles. A fit that fails gives the best table that was judged.


@dataclass(frozen=True, repr=False, eq=False)
class FittedTable(Exportable):
    """The result of `ipf`.

    Attributes
    ----------
    table : ndarray
        The seed, scaled to meet the margins.
    iterations : int
        Cycles through the margins.
    error : float
        The largest relative gap in any positive cell of any margin.
    moved : dict
        With `rounded_to`, what was added to each margin so that they agree, under that margin's key.
    """

    _FIGURES = "table"

    table: Array
    iterations: int
    error: float
    moved: Mapping[Hashable, Figure] | None = None

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.table.shape))
        most = max((np.abs(np.asarray(each)).max() for each in (self.moved or {}).values()), default=0.0)
        moved = f", with margins moved by up to {most:.3g}" if most else ""
        return f"FittedTable({shape}: error {self.error:.2g} after {self.iterations} cycles{moved})"


@checked
def ipf(
    seed: ArrayLike,
    margins: Mapping[Hashable, ArrayLike],
    *,
    rounded_to: float | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
) -> FittedTable:
    """Scale a table until it meets every margin, by iterative proportional fitting (IPF, or raking).

    Parameters
    ----------
    seed : array_like
        A table with any number of axes. Its zeros stay zero.
    margins : dict
        Targets, keyed by the seed's axes in the order in which each margin has them: ``{(0, 1):
        by_origin_and_destination, (2,): by_age}``. A key may name xarray's dimensions, or a long table's columns. NaN
        is a suppressed cell, which is left to the seed and the other margins.
    rounded_to : float, optional
        The unit to which the margins were rounded, such as 5. Where they disagree by no more than that can explain,
        each is scaled to agree with those before it, so put the most trusted first.
    tol : float, default 1e-8
        The largest relative gap to leave in any cell of any margin.
    max_iter : int, default 10000
        The most cycles to take.

    Returns
    -------
    FittedTable
        The table, and how the iteration ended.

    Raises
    ------
    InputError
        Two margins disagree on the axes that they share, or on the grand total.
    InfeasibleError
        A positive target has only zeros beneath it.
    ConvergenceError
        The margins were not met. With three axes or more, they may have no solution.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.flows import ipf
    >>> ipf(np.ones((2, 3)), {0: [30, 70], 1: [20, 30, 50]}).table
    array([[ 6.,  9., 15.],
           [14., 21., 35.]])
    """
    tol = positive_number("tol", tol)
    max_iter = whole_number("max_iter", max_iter, least=1)
    if not isinstance(margins, Mapping) or not margins:
        raise InputError("margins must be a dict from axes to targets, such as {(0,): rows, (1,): columns}.")
    table = read_any_table("seed", seed, AMOUNT)
    parsed = [read_margin(key, targets, table) for key, targets in margins.items()]
    moved = None
    if rounded_to is not None:
        for one, other in itertools.combinations(parsed, 2):
            check_agreement(one, other, table, tol, positive_number("rounded_to", rounded_to))
        published = parsed
        parsed = _reconciled(parsed, tol)
        moved = {key: _change(published[k], parsed[k], table) for k, key in enumerate(margins)}
    for one, other in itertools.combinations(parsed, 2):
        check_agreement(one, other, table, tol)

    is_complete = not any(np.isnan(margin.targets).any() for margin in parsed)
    are_rows_and_columns = len(table.roles) == 2 and sorted(sorted(margin.axes) for margin in parsed) == [[0], [1]]
    fit = _fit_matrix if is_complete and are_rows_and_columns else _fit
    return replace(fit(table, parsed, tol, max_iter), moved=moved)


def _reconciled(margins: list[Margin], tol: float) -> list[Margin]:
    """Each margin is fitted to the sums that it shares with earlier ones. A sum of 0 in any holds for all."""
    everything = set(range(margins[0].targets.ndim))
    tables = [np.array(margin.targets) for margin in margins]
    for _ in margins:
        for (one, source), (other, table) in itertools.permutations(zip(margins, tables, strict=True), 2):
            rest = tuple(everything - (one.axes & other.axes))
            table[np.broadcast_to(source.sum(axis=rest, keepdims=True) == 0, table.shape)] = 0.0

    for k, (margin, table) in enumerate(zip(margins, tables, strict=True)):
        known = np.nan_to_num(table)
        sums: dict[Hashable, Floats] = {}
        for earlier, settled in zip(margins[:k], tables, strict=False):
            common = tuple(sorted(earlier.axes & margin.axes))
            rest = tuple(everything - set(common))
            wanted = settled.sum(axis=rest)
            is_open = np.isnan(table.sum(axis=rest)) & (known.sum(axis=rest) <= wanted)
            wanted = np.where(is_open, np.nan, wanted)
            sums[common] = np.where(np.isnan(sums[common]), wanted, sums[common]) if common in sums else wanted
        if sums:
            table[...] = np.where(np.isnan(table), np.nan, ipf(known, sums, tol=max(tol / 100, 1e-14)).table)
    return [replace(margin, targets=table) for margin, table in zip(margins, tables, strict=True)]


def _change(published: Margin, reconciled: Margin, seed: LabelledTable) -> Figure:
    """On the margin's own axes, in the order that it had them."""
    change = np.nan_to_num(reconciled.targets - published.targets)
    summed_over = set(range(len(seed.roles))) - published.axes
    change = change.squeeze(tuple(summed_over))
    ranks = np.argsort(np.argsort(published.order))
    return seed.axes.wrap(change.transpose(ranks), *(seed.roles[k] for k in published.order))


def _fit_matrix(seed: LabelledTable, margins: list[Margin], tol: float, max_iter: int) -> FittedTable:
    """Rows and columns are `balance`'s case, which it solves faster and diagnoses in full."""
    rows, columns = sorted(margins, key=lambda margin: min(margin.axes))
    solution = solve(SeedMatrix(seed.values), rows.targets.ravel(), columns.targets.ravel(), tol=tol, max_iter=max_iter)
    if solution.bottleneck:
        raise InfeasibleError(solution.bottleneck.describe(seed.axes, seed.roles, ""))
    result = FittedTable(seed.labelled(solution.flows()), solution.sweeps, float(solution.error))
    if solution.status != CONVERGED:
        raise ConvergenceError(solution.shortfall(tol, ""), result)
    return result


def _lay_out(seed: Floats, margins: list[Margin], targets: Floats) -> kernels.Fitting:
    ends = np.cumsum([0, *(margin.targets.size for margin in margins)], dtype=np.int64)
    strides = np.zeros((len(margins), seed.ndim), np.int64)
    for m, margin in enumerate(margins):
        for axis in margin.axes:
            strides[m, axis] = math.prod(margin.targets.shape[axis + 1 :])
    unknowns = np.flatnonzero(targets > 0)
    by_cell = np.zeros((4, len(targets)))
    by_cell[kernels.FACTOR] = by_cell[kernels.BEST] = targets != 0
    by_cell[kernels.WANTED] = targets
    by_unknown = np.zeros((5, len(unknowns)))
    by_unknown[kernels.TARGET] = targets[unknowns]
    by_unknown[kernels.WEIGHT] = np.sqrt(targets[unknowns] / targets[unknowns].sum())
    return kernels.Fitting(
        seed=seed.reshape(-1, seed.shape[-1]),
        shape=np.array(seed.shape, np.int64),
        strides=strides,
        ends=ends,
        by_cell=by_cell,
        unknowns=unknowns,
        unknown_ends=np.searchsorted(unknowns, ends),
        by_unknown=by_unknown,
        counters=np.zeros(seed.ndim + len(margins), np.int64),
        runs=np.ones((2, seed.shape[-1])),
        progress=np.array([0.0, np.inf]),
        shares_a_pass=len(margins) > 2 and margins[-2].axes == set(range(seed.ndim - 1)),
    )


def _fit(seed: LabelledTable, margins: list[Margin], tol: float, max_iter: int) -> FittedTable:
    # A margin over the last axis alone goes last but one, where it can share a pass.
    by_run = [margin for margin in margins if margin.axes == set(range(seed.values.ndim - 1))]
    if by_run and len(margins) > 2:
        margins = [margin for margin in margins if margin is not by_run[0]]
        margins.insert(-1, by_run[0])
    targets = np.concatenate([margin.targets.ravel() for margin in margins])
    fitting = _lay_out(seed.values, margins, targets)
    cells, ends, progress = fitting.by_cell, fitting.ends, fitting.progress

    def locate(flat: int) -> str:
        m = int(np.searchsorted(ends, flat, side="right")) - 1
        cell = tuple(int(i) for i in np.unravel_index(flat - ends[m], margins[m].targets.shape))
        where = seed.place(cell, margins[m].axes)
        return f"{margins[m].name} asks for {number(targets[flat])}{at(where)}"

    kernels.sum_margins(fitting, cells[kernels.FACTOR], 0, 0, len(margins), np.empty((0, 0)))
    if unreachable := first_true((targets > 0) & (cells[kernels.SUMS] == 0)):
        raise InfeasibleError(
            f"{locate(*unreachable)}, where the seed, or another margin, is zero throughout.",
            "Change the margins, or give a small value to seed cells that need not stay zero.",
        )

    history = new_history(len(fitting.unknowns))
    status = RUNNING
    while status == RUNNING and progress[SWEEPS] < max_iter:
        judge = progress[SWEEPS] % _JUDGED_EVERY == 0 or progress[SWEEPS] + 1 == max_iter
        status = kernels.cycle(fitting, history, tol, bool(judge))
    table = np.zeros(fitting.seed.shape)
    kernels.sum_margins(fitting, cells[kernels.BEST], 0, 0, len(margins), table)
    result = FittedTable(seed.labelled(table.reshape(seed.values.shape)), int(progress[SWEEPS]), float(progress[ERROR]))
    if status != CONVERGED:
        worst = int(np.nanargmax(np.abs(cells[kernels.SUMS] - targets) / np.where(targets > 0, targets, 1)))
        raise ConvergenceError(
            f"After {result.iterations:,} cycles, {locate(worst)} and has {number(cells[kernels.SUMS, worst])}.",
            result,
            advice="If raising max_iter does not help, no table with the seed's zeros has all these margins.",
        )
    return result
