"""Annual rates of moves, and the transition probabilities that they give."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, number, positive_number
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import read_pairs
from migcore._arrays.types import Array, Figure
from migcore.errors import InfeasibleError, warn
from migcore.kernels.markov.chains import project_rows, renormalise_rows
from migcore.kernels.options import Floats
from migcore.markov._chain import read_chain
from migcore.markov._functions import principal_log
from migcore.markov._root import LARGE_ERROR, ROUNDING


@dataclass(frozen=True, repr=False, eq=False)
class Rates(Exportable):
    """The result of `to_rates`.

    Attributes
    ----------
    rates : (..., origin, destination) ndarray
        Moves per person-year, with an empty diagonal.
    loss : (..., zone) ndarray
        Deaths and emigrations per person-year, which are 0 if the rows summed to 1.
    error : float or ndarray
        As for `migcore.markov.root`.
    repaired : bool or ndarray
        As for `migcore.markov.root`.
    """

    _FIGURES = "rates(origin,destination) loss(zone) error repaired"

    rates: Array
    loss: Array
    error: Figure
    repaired: Figure

    def __repr__(self) -> str:
        highest = np.asarray(self.rates).sum(axis=-1).max()
        return f"Rates({np.shape(self.rates)}: up to {highest:.3g} moves a year, error {float(np.max(self.error)):.2g})"


@checked
def from_rates(rates: ArrayLike, years: float = 1, *, loss: ArrayLike = 0.0) -> Array:
    """Where people are after `years` of moving at constant rates, any number of times: the matrix exponential.

    Parameters
    ----------
    rates : (..., origin, destination) array_like
        Moves per person-year. The diagonal is ignored.
    years : float, default 1
        The length of the interval.
    loss : array_like, default 0.0
        A number or (..., zone): the rate of dying or emigrating, which leaves rows that sum to less than 1.

    Returns
    -------
    (..., origin, destination) ndarray
        Transition probabilities.

    Raises
    ------
    InputError
        If a rate is negative or not finite, or `years` is not above 0.
    InfeasibleError
        If the rates are so high that their exponential overflows.

    Examples
    --------
    >>> from migcore.markov.intervals import from_rates
    >>> from_rates([[0, 0.1], [0.2, 0]], years=5).round(3)
    array([[0.741, 0.259],
           [0.518, 0.482]])
    """
    years = positive_number("years", years)
    axes = Axes(ONE_SET_OF_ZONES)
    moves = read_pairs(axes, "rates", rates, AMOUNT, diagonal=False)
    losses = axes.read("loss", loss, ["zone"], AMOUNT, batch=True, shared=["zone"])
    matrices = np.empty((*axes.batch_shape, *moves.shape[-2:]))
    moves = np.broadcast_to(moves, matrices.shape)
    losses = np.broadcast_to(losses, matrices.shape[:-1])
    for item in np.ndindex(axes.batch_shape):
        matrices[item] = exponential(moves[item] * years, losses[item] * years)
        if not np.isfinite(matrices[item]).all():
            raise InfeasibleError(
                f"rates reach {number(moves[item].max())}{axes.within(item)}.", "Are they per person?"
            )
    return axes.wrap(matrices, *PAIR)


def exponential(moves: Floats, losses: Floats) -> Floats:
    from scipy.linalg import expm

    with np.errstate(all="ignore"):
        matrix = np.ascontiguousarray(expm(moves - np.diag(moves.sum(axis=1) + losses)))
    if np.isfinite(matrix).all():
        renormalise_rows(matrix, not losses.any())
    return matrix


@checked
def to_rates(matrix: ArrayLike, years: float = 1, *, rescale: bool = False) -> Rates:
    """The constant annual rates of moves that give `matrix` (..., origin, destination) over `years`.

    It is the matrix logarithm. Where that is negative, each origin gets the nearest valid rates that keep its
    overall rate of leaving. Like a root, it understates the moves behind a census's transitions.

    Parameters
    ----------
    matrix : (..., origin, destination) array_like
        Transition probabilities, with stayers on the diagonal.
    years : float, default 1
        The interval that `matrix` spans.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    Rates
        The rates, and how exact they are.

    Raises
    ------
    InputError
        If an entry is negative or not finite, or a row sums to more than 1 and there is no `rescale`.
    InfeasibleError
        If no finite rates come near, as when everybody leaves some zone.

    Examples
    --------
    >>> from migcore.markov.intervals import to_rates
    >>> matrix = [[0.9, 0.1], [0.2, 0.8]]
    >>> to_rates(matrix).rates.round(4)
    array([[0.    , 0.1189],
           [0.2378, 0.    ]])
    """
    years = positive_number("years", years)
    axes = Axes(ONE_SET_OF_ZONES)
    chain, conserve = read_chain(axes, matrix, rescale)
    rates = np.empty_like(chain)
    loss = np.zeros(chain.shape[:-1])
    errors = np.empty(conserve.shape)
    repaired = np.empty(conserve.shape, bool)
    for item in np.ndindex(conserve.shape):
        exact = principal_log(chain[item])
        if exact is None:
            zone = int(chain[item].diagonal().argmin())
            raise InfeasibleError(
                f"No rates of moves give matrix{axes.within(item)}, which has no real logarithm.",
                f"Too few people stay: {number(chain[item][zone, zone])} of those in {axes.listing('zone', [zone])}. "
                "Merge such zones.",
            )
        out = np.maximum(-exact.diagonal(), 0)
        sums = exact.sum(axis=1)
        if not conserve[item]:
            loss[item] = np.clip(-sums, 0, out)
        rates[item] = exact - np.diag(exact.diagonal())
        repaired[item] = rates[item].min() < -ROUNDING or sums.max() > 1e3 * ROUNDING
        project_rows(rates[item], out - loss[item])
        errors[item] = np.abs(exponential(rates[item], loss[item]) - chain[item]).max()
    if errors.max() > LARGE_ERROR:
        where = axes.within(tuple(int(k) for k in np.unravel_index(errors.argmax(), errors.shape)))
        warn(f"No valid rates give matrix{where}. The result is the nearest, with an error of {errors.max():.3g}.")
    return Rates(
        axes.wrap(rates / years, *PAIR), axes.wrap(loss / years, "zone"), axes.wrap(errors), axes.wrap(repaired)
    )
