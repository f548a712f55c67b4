"""Fitting a table of any number of axes to any of its margins."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from migcore._axes import Axes
from migcore._checks import AMOUNT, first_true, is_a, number, positive_number, whole_number
from migcore._exports import Exportable
from migcore._frames import count_axes, is_long, keyed
from migcore._keywords import checked
from migcore.errors import ConvergenceError, InfeasibleError, InputError
from migcore.flows._furness import solve
from migcore.flows._matrix import SeedMatrix
from migcore.kernels import margins as kernels
from migcore.kernels.anderson import new_history
from migcore.kernels.furness import CONVERGED, ERROR, RUNNING, SWEEPS
from migcore.kernels.options import Floats


@dataclass(frozen=True, repr=False, eq=False)
class FittedTable(Exportable):
    """The result of `ipf`.

    Attributes:
        table: The seed, scaled to meet the margins.
        iterations: Cycles through the margins.
        error: The largest relative gap in any positive cell of any margin.
    """

    _FIGURES = "table"

    table: Any
    iterations: int
    error: float

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.table.shape))
        return f"FittedTable({shape}: error {self.error:.2g} after {self.iterations} cycles)"


@dataclass(frozen=True)
class _Margin:
    """Targets that have all the seed's axes, of length 1 where they are summed over."""

    name: str
    axes: frozenset[int]
    targets: Floats


@checked
def ipf(seed: Any, margins: Mapping[Any, Any], *, tol: float = 1e-8, max_iter: int = 10_000) -> FittedTable:
    """Scale `seed` until it meets every margin (iterative proportional fitting).

    Args:
        seed: A table with any number of axes. Its zeros stay zero.
        margins: Targets, keyed by the seed's axes in the order in which each margin has them:
            ``{(0, 1): by_origin_and_destination, (2,): by_age}``. A key may name xarray's dimensions, or a
            long table's columns.
        tol: The largest relative gap to leave in any cell of any margin.
        max_iter: The most cycles to take.

    Raises:
        InputError: Two margins disagree on the axes that they share, or on the grand total.
        InfeasibleError: A positive target has only zeros beneath it.
        ConvergenceError: The margins were not met. With three axes or more, they may have no solution.
    """
    tol, max_iter = positive_number("tol", tol), whole_number("max_iter", max_iter, least=1)
    seed = keyed("seed", seed)
    if is_a(seed, "xarray", "DataArray"):
        roles = [str(dim) for dim in seed.dims]
    elif is_long(seed) and None not in seed.index.names:
        roles = [str(name) for name in seed.index.names]
    elif is_a(seed, "pandas", "DataFrame"):
        roles = ["axis 0", "axis 1"]
    else:
        roles = [f"axis {k}" for k in range(seed.index.nlevels if is_long(seed) else count_axes("seed", seed))]
    if not roles:
        raise InputError("seed is a single number, and must be a table.")
    if not isinstance(margins, Mapping) or not margins:
        raise InputError("margins must be a dict from axes to targets, such as {(0,): rows, (1,): columns}.")
    words = ["row", "column"] if len(roles) == 2 else [f"{role} position" for role in roles]
    axes = Axes(nouns={role: word for role, word in zip(roles, words, strict=True) if role.startswith("axis ")})
    values = axes.read("seed", seed, roles, AMOUNT)
    parsed = [_read_margin(key, targets, axes, roles) for key, targets in margins.items()]
    for one, other in itertools.combinations(parsed, 2):
        _check_agreement(one, other, axes, roles, tol)

    if len(roles) == 2 and sorted(sorted(margin.axes) for margin in parsed) == [[0], [1]]:
        totals = (margin.targets.ravel() for margin in sorted(parsed, key=lambda margin: min(margin.axes)))
        return _fit_matrix(values, *totals, axes=axes, roles=roles, tol=tol, max_iter=max_iter)
    return _fit(values, parsed, axes, roles, tol, max_iter)


def _read_margin(key: Any, targets: Any, axes: Axes, roles: list[str]) -> _Margin:
    name = f"margin {key!r}"
    positions = []
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, int | np.integer) and -len(roles) <= part < len(roles):
            positions.append(int(part) % len(roles))
        elif part in roles:
            positions.append(roles.index(part))
        else:
            raise InputError(f"{name} names the axis {part!r}, but seed has the axes 0 to {len(roles) - 1}.")
    if len(set(positions)) < len(positions):
        raise InputError(f"{name} names an axis twice.")
    values = axes.read(name, targets, [roles[k] for k in positions], AMOUNT)
    shape = [axes[role].size if k in positions else 1 for k, role in enumerate(roles)]
    return _Margin(name, frozenset(positions), values.transpose(np.argsort(positions)).reshape(shape))


def _place(cell: tuple[int, ...], among: frozenset[int], axes: Axes, roles: list[str]) -> str:
    return axes.place([roles[k] for k in sorted(among)], tuple(cell[k] for k in sorted(among)))


def _check_agreement(one: _Margin, other: _Margin, axes: Axes, roles: list[str], tol: float) -> None:
    common = one.axes & other.axes
    rest = tuple(k for k in range(len(roles)) if k not in common)
    first, second = (margin.targets.sum(axis=rest, keepdims=True) for margin in (one, other))
    if (cell := first_true(np.abs(first - second) > tol * np.minimum(first, second))) is not None:
        subject = " and ".join(roles[k] for k in sorted(common)) or "the grand total"
        where = f" at {_place(cell, common, axes, roles)}" if common else ""
        raise InputError(
            f"{one.name} and {other.name} disagree on {subject}: they sum to {number(first[cell])} and "
            f"{number(second[cell])}{where}.",
            "Scale one of them to the other.",
        )


def _fit_matrix(seed: Floats, *totals: Floats, axes: Axes, roles: list[str], tol: float, max_iter: int) -> FittedTable:
    """Rows and columns are `balance`'s case, which it solves faster and diagnoses in full."""
    solution = solve(SeedMatrix(seed), *totals, tol=tol, max_iter=max_iter)
    if solution.bottleneck:
        raise InfeasibleError(solution.bottleneck.describe(axes, roles, ""))
    result = FittedTable(axes.wrap(solution.flows(), *roles), solution.sweeps, float(solution.error))
    if solution.status != CONVERGED:
        raise ConvergenceError(solution.shortfall(tol, ""), result)
    return result


def _fit(seed: Floats, margins: list[_Margin], axes: Axes, roles: list[str], tol: float, max_iter: int) -> FittedTable:
    ends = np.cumsum([0, *(margin.targets.size for margin in margins)], dtype=np.int64)
    strides = np.array(
        [[math.prod(m.targets.shape[k + 1 :]) * (k in m.axes) for k in range(seed.ndim)] for m in margins], np.int64
    )
    cells = np.zeros((7, ends[-1]))
    targets = cells[kernels.TARGET] = np.concatenate([margin.targets.ravel() for margin in margins])
    cells[kernels.FACTOR] = targets > 0
    cells[kernels.WEIGHT] = np.sqrt(targets / (targets.sum() or 1.0))
    runs, progress = seed.reshape(-1, seed.shape[-1]), np.array([0.0, np.inf])
    fitting = kernels.Fitting(runs, np.array(seed.shape, np.int64), strides, ends, cells, progress)
    table = np.empty(runs.shape)

    def locate(flat: int) -> str:
        m = int(np.searchsorted(ends, flat, side="right")) - 1
        cell = tuple(int(i) for i in np.unravel_index(flat - ends[m], margins[m].targets.shape))
        where = _place(cell, margins[m].axes, axes, roles)
        return f"{margins[m].name} asks for {number(targets[flat])}{where and ' at '}{where}"

    kernels.sum_margins(fitting, cells[kernels.FACTOR], 0, len(margins), table[:1])
    if unreachable := first_true((targets > 0) & (cells[kernels.SUMS] == 0)):
        raise InfeasibleError(
            f"{locate(*unreachable)}, where the seed, or another margin, is zero throughout.",
            "Change the margins, or give a small value to seed cells that need not stay zero.",
        )

    history, status = new_history(len(targets)), RUNNING
    while status == RUNNING and progress[SWEEPS] < max_iter:
        status = kernels.cycle(fitting, history, tol, table[:1])
    kernels.sum_margins(fitting, cells[kernels.BEST], 0, len(margins), table)
    result = FittedTable(axes.wrap(table.reshape(seed.shape), *roles), int(progress[SWEEPS]), float(progress[ERROR]))
    if status != CONVERGED:
        worst = int(np.argmax(np.abs(cells[kernels.SUMS] - targets) / np.where(targets > 0, targets, 1)))
        raise ConvergenceError(
            f"After {result.iterations:,} cycles, {locate(worst)} and has {number(cells[kernels.SUMS, worst])}.",
            result,
            advice="If raising max_iter does not help, no table with the seed's zeros has all these margins.",
        )
    return result
