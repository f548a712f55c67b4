"""Transition probabilities from one interval to another, as a Markov chain or as movers and stayers."""

from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import POSITIVE, Index, Range, positive_number
from migcore._arrays.keywords import checked
from migcore.kernels.markov.chains import renormalise_rows
from migcore.kernels.options import Floats
from migcore.markov._chain import read_chain
from migcore.markov._root import Attempt, Converted, fractional, gather

MOBILITY = Range(POSITIVE.lowest, 1.0, "It is a mover's yearly probability of leaving, above 0 and at most 1.")
_ROUNDS = 50


@checked
def convert(
    matrix: ArrayLike, years: float, to_years: float, *, mobility: ArrayLike | None = None, rescale: bool = False
) -> Converted:
    """Transition probabilities over `years`, as they would be over `to_years`. Leading axes may be sex and age.

    By default this is a power of the matrix, repaired as `migcore.markov.root` is. That takes everybody to be as
    likely to move, and so **overstates migration over a longer interval, and understates it over a shorter one**.

    Parameters
    ----------
    matrix : (..., origin, destination) array_like
        Rows that sum to less than 1 keep their loss.
    years, to_years : float
        The interval that `matrix` spans, and the one that is wanted.
    mobility : array_like, optional
        A number or (..., zone), such as `fit_mover_stayer` gives. Only some people are then movers, who leave with this
        probability each year. Each origin in each matrix has as many as its leavers call for.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    Converted
        The matrix over `to_years`, and how exact it is.

    Raises
    ------
    InputError
        If a row sums to more than 1 and there is no `rescale`, an interval is not above 0, or `mobility` is not a
        probability above 0.

    Examples
    --------
    >>> from migcore.markov.intervals import convert
    >>> matrix = [[0.9, 0.1], [0.2, 0.8]]
    >>> convert(matrix, years=1, to_years=5).matrix.round(3)
    array([[0.723, 0.277],
           [0.555, 0.445]])
    """
    years = positive_number("years", years)
    to_years = positive_number("to_years", to_years)
    axes = Axes(ONE_SET_OF_ZONES)
    chain, conserve = read_chain(axes, matrix, rescale)
    if mobility is not None:
        mobility = axes.read("mobility", mobility, ["zone"], MOBILITY, batch=True, shared=["zone"])

    def attempt(item: Index) -> Attempt:
        own = None if mobility is None else member(mobility, item, 1)
        return convert_one(member(chain, item, 2), bool(member(conserve, item, 0)), years, to_years, own)

    return gather(axes, attempt)


def convert_one(
    chain: Floats, conserve: bool, years: float, to_years: float, mobility: Floats | float | None = None
) -> Attempt:
    span = _ratio(years)
    exponent = _ratio(to_years) / span
    if mobility is None or exponent == 1:
        return fractional(chain, conserve, exponent)
    survivors, survival = among_survivors(chain)
    share = _share_of_movers(survivors, span, mobility)
    moved = fractional(movers_only(survivors, share), True, exponent)
    # Stayers never meet another zone's losses, so each origin's own survival is compounded.
    matrix = with_stayers(moved.matrix, share) * survival[:, None] ** float(exponent)
    return moved._replace(matrix=matrix, error=moved.error * float(share.max()))


def _ratio(years: float) -> Fraction:
    """So that a third of a year, three times over, is a year."""
    near = Fraction(years).limit_denominator(10**6)
    return near if abs(near - years) < 1e-12 * years else Fraction(years)


def among_survivors(chain: Floats) -> tuple[Floats, Floats]:
    """Rows that sum to 1, and what each summed to. A zone with no survivors has no migrants."""
    survival = chain.sum(axis=-1)
    rows = chain / np.where(survival > 0, survival, 1)[..., None]
    return rows + np.eye(chain.shape[-1]) * (survival == 0)[..., None], survival


def leaving(chain: Floats) -> Floats:
    """Each origin's probability of being elsewhere, with all its digits however small it is."""
    return np.asarray(np.sum(chain, axis=-1, where=~np.eye(chain.shape[-1], dtype=bool)))


def movers_only(chain: Floats, share: Floats) -> Floats:
    """The matrix of that `share` of each origin's people who make all its moves."""
    movers = chain / np.where(share > 0, share, 1)[:, None]
    np.fill_diagonal(movers, np.maximum(1 - leaving(movers), 0))
    renormalise_rows(movers, True)
    return np.asarray(movers)


def with_stayers(movers: Floats, share: Floats) -> Floats:
    return np.asarray(movers * share[:, None] + np.diag(1 - share))


def _share_of_movers(chain: Floats, span: Fraction, mobility: Floats | float) -> Floats:
    """The share that makes a mover's yearly probability `mobility`, or 1 where even that gives too few leavers."""
    gone = leaving(chain)
    yearly = chain
    share = np.zeros(len(chain))
    for _ in range(_ROUNDS):
        # How many movers are back home after the span depends a little on where they go in a year.
        movers = movers_only(yearly, leaving(yearly) / mobility)
        away = leaving(fractional(movers, True, span).matrix)
        previous = share
        share = np.minimum(gone / np.where(away > 0, away, 1), 1)
        if span == 1 or np.abs(share - previous).max() < 1e-9:
            break
        yearly = fractional(movers_only(chain, share), True, 1 / span).matrix
    return share
