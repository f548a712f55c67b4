"""Roots of transition matrices that are themselves transition matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import Index, first_true, whole_number
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array, Figure
from migcore.errors import warn
from migcore.kernels.markov.chains import project_rows, renormalise_rows
from migcore.kernels.options import Floats
from migcore.markov._chain import chain_power, read_chain
from migcore.markov._functions import odd_root, principal_power

ROUNDING = 1e-12
LARGE_ERROR = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Converted(Exportable):
    """A transition matrix over another interval. `error` and `repaired` have the batch's shape.

    Attributes
    ----------
    matrix : (..., origin, destination) ndarray
        Always valid probabilities.
    error : float or ndarray
        The largest gap between the input and this matrix taken back to the input's interval.
    repaired : bool or ndarray
        Whether the exact answer was negative or complex somewhere, so that this is the nearest valid one.
    """

    _FIGURES = "matrix(origin,destination) error repaired"

    matrix: Array
    error: Figure
    repaired: Figure

    def __repr__(self) -> str:
        repairs = int(np.sum(self.repaired))
        if np.ndim(self.repaired):
            note = f"{repairs} repaired"
        else:
            note = "repaired" if repairs else "exact"
        return f"Converted({np.shape(self.matrix)}: {note}, error {float(np.max(self.error)):.2g})"


class Attempt(NamedTuple):
    """`Converted` for one matrix. `real` is whether it began from a real answer."""

    matrix: Floats
    error: float
    repaired: bool
    real: bool = True


@checked
def root(matrix: ArrayLike, n: int, *, rescale: bool = False) -> Converted:
    """The transition matrix over one `n`-th of the period of `matrix` (..., origin, destination).

    An exact root often has small negative entries, and may be complex. Each row is then moved to the nearest valid
    probabilities, and `error` is the largest gap between the result's n-th power and `matrix`. There is a warning
    if no real root exists, or if the error is above 0.01. Rows that sum to less than 1 keep their loss.

    **A root of census transitions understates yearly migration**, because more migrants return or move on than a
    Markov chain allows. `migcore.markov.intervals.convert` can correct for that.

    Parameters
    ----------
    matrix : (..., origin, destination) array_like
        Transition probabilities, with stayers on the diagonal.
    n : int
        How many parts to cut the period into.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    Converted
        The matrix, and how exact it is.

    Raises
    ------
    InputError
        If an entry is negative or not finite, or a row sums to more than 1 and there is no `rescale`.

    Examples
    --------
    >>> from migcore.markov import root
    >>> root([[0.83, 0.17], [0.34, 0.66]], 2).matrix.round(6)
    array([[0.9, 0.1],
           [0.2, 0.8]])
    """
    exponent = Fraction(1, whole_number("n", n, least=1))
    axes = Axes(ONE_SET_OF_ZONES)
    chain, conserve = read_chain(axes, matrix, rescale)
    return gather(axes, lambda item: fractional(member(chain, item, 2), bool(member(conserve, item, 0)), exponent))


def gather(axes: Axes, attempt: Callable[[Index], Attempt]) -> Converted:
    """Make the attempt for each member of the batch, and warn of the first that is far from exact."""
    shape = axes.batch_shape
    zones = axes["zone"].size
    matrices = np.empty((*shape, zones, zones))
    errors = np.empty(shape)
    repaired, real = np.empty(shape, bool), np.empty(shape, bool)
    for item in np.ndindex(shape):
        matrices[item], errors[item], repaired[item], real[item] = attempt(item)
    if (worst := first_true(np.asarray(~real | (errors > LARGE_ERROR)))) is not None:
        warn(
            f"matrix has no {'valid' if real[worst] else 'real'} root{axes.within(worst)}: no shorter period, "
            f"repeated, gives it. The result is the nearest transition matrix, with an error of {errors[worst]:.3g}."
        )
    return Converted(axes.wrap(matrices, *PAIR), axes.wrap(errors), axes.wrap(repaired))


def fractional(chain: Floats, conserve: bool, exponent: Fraction) -> Attempt:
    """Any positive power of one matrix. Whole periods are exact, and only the fraction left over can need repair."""
    whole, part = divmod(exponent, 1)
    if not part:
        return Attempt(chain_power(chain, conserve, whole), 0.0, False)
    exact = principal_power(chain, float(part))
    attempts = [] if exact is None else [_repair(exact, chain, conserve, part)]
    if not attempts or not attempts[0].real or attempts[0].error > LARGE_ERROR:
        is_odd_root = part.numerator == 1 and part.denominator % 2 == 1
        odd = odd_root(chain, part.denominator) if is_odd_root else None
        if odd is not None:
            attempts.append(_repair(odd, chain, conserve, part))
        itself = _repair(chain.copy(), chain, conserve, part)
        attempts.append(itself._replace(repaired=True, real=any(attempt.real for attempt in attempts)))
    best = min(attempts, key=lambda attempt: round(attempt.error, 9))
    if whole:
        product = chain_power(chain, conserve, whole) @ best.matrix
        renormalise_rows(product, conserve)
        return best._replace(matrix=product)
    return best


def _repair(exact: Floats, chain: Floats, conserve: bool, part: Fraction) -> Attempt:
    real = np.isrealobj(exact)
    matrix = np.ascontiguousarray(exact.real)
    sums = matrix.sum(axis=1)
    totals = np.ones(len(matrix)) if conserve else np.clip(sums, 0, 1)
    repaired = bool(not real or matrix.min() < -ROUNDING or np.abs(sums - totals).max() > 1e3 * ROUNDING)
    project_rows(matrix, totals)
    if conserve:  # A singular matrix can leave a row with nothing to scale.
        matrix.flat[:: len(matrix) + 1] += ~matrix.any(axis=1)
    renormalise_rows(matrix, conserve)

    whole, rest = divmod(1 / part, 1)
    back = chain_power(matrix, conserve, whole)
    if rest:
        remainder = principal_power(matrix, float(rest))
        back = back @ (matrix if remainder is None else remainder.real)
    error = float(np.abs(back - chain).max())
    return Attempt(matrix, error, repaired or error > 1e-9, real)
