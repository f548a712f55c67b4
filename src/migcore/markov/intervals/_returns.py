"""What a longer interval hides: return migrants, and the gap between a power and a census (Rees 1976, section 7)."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT, whole_number
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import find_diagonal, read_pairs
from migcore._arrays.types import Array, Figure
from migcore.errors import ConvergenceError, warn
from migcore.kernels.options import Floats
from migcore.markov._chain import chain_power, read_chain
from migcore.markov.intervals._convert import among_survivors, leaving, movers_only, with_stayers

_ROUNDS = 500


@dataclass(frozen=True, repr=False, eq=False)
class Gap(Exportable):
    """How far modelled transition probabilities are from observed ones.

    Attributes
    ----------
    difference : (..., origin, destination) ndarray
        Observed less modelled.
    largest : float or ndarray
        Its largest size.
    migrant_ratio : float or ndarray
        The modelled probabilities of being elsewhere over the observed, each summed over origins.
    """

    _FIGURES = "difference(origin,destination) largest migrant_ratio"

    difference: Array
    largest: Figure
    migrant_ratio: Figure

    def __repr__(self) -> str:
        return (
            f"Gap(up to {float(np.max(self.largest)):.3g}, migrant ratio up to {float(np.max(self.migrant_ratio)):.4g})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class MoverStayer(Exportable):
    """The result of `fit_mover_stayer`.

    Attributes
    ----------
    mobility : (..., zone) ndarray
        A mover's yearly probability of leaving, which `convert` takes.
    stayers : (..., zone) ndarray
        The share of people who never move.
    gap, plain_gap : Gap
        What is left among survivors, and what a plain power leaves. The first is of a fit to the very same pair, and
        says nothing of another period.
    """

    _FIGURES = "mobility(zone) stayers(zone)"

    mobility: Array
    stayers: Array
    gap: Gap
    plain_gap: Gap

    def __repr__(self) -> str:
        mobility = np.asarray(self.mobility)
        return (
            f"MoverStayer(mobility {mobility.min():.3g} to {mobility.max():.3g}: the largest gap falls from "
            f"{float(np.max(self.plain_gap.largest)):.3g} to {float(np.max(self.gap.largest)):.3g})"
        )


@checked
def return_migrants(matrix: ArrayLike, years: int = 5, *, rescale: bool = False) -> Array:
    """The probability of having left and come back: the diagonal of a power, less the diagonal's power.

    Parameters
    ----------
    matrix : (..., origin, destination) array_like
        Transition probabilities, with stayers on the diagonal.
    years : int, default 5
        The length of the longer interval.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    (..., zone) ndarray
        Return migrants for each person at the start.

    Raises
    ------
    InputError
        If an entry is negative or not finite, or a row sums to more than 1 and there is no `rescale`.

    Examples
    --------
    >>> from migcore.markov.intervals import return_migrants
    >>> matrix = [[0.9, 0.1], [0.2, 0.8]]
    >>> return_migrants(matrix, years=2).round(6)
    array([0.02, 0.02])
    """
    years = whole_number("years", years, least=1)
    axes = Axes(ONE_SET_OF_ZONES)
    chain, conserve = read_chain(axes, matrix, rescale)
    home = np.diagonal(chain_power(chain, conserve, years), axis1=-2, axis2=-1)
    stay = np.diagonal(chain, axis1=-2, axis2=-1)
    return axes.wrap(np.maximum(home - stay**years, 0), "zone")


def flow_ratios(long_flows: ArrayLike, flows: ArrayLike) -> Array:
    """Compare the migrants over a long interval with those over a short one.

    Parameters
    ----------
    long_flows, flows : (..., origin, destination) array_like
        Migrants over the long interval, and over the short.

    Returns
    -------
    (..., origin, destination) ndarray
        The first over the second, with 0 on the diagonal.

    Raises
    ------
    InputError
        If a flow is negative or not finite, or the arguments' zones do not match.

    Examples
    --------
    >>> from migcore.markov.intervals import flow_ratios
    >>> flow_ratios([[0, 90], [40, 0]], [[0, 30], [10, 0]])
    array([[0., 3.],
           [4., 0.]])
    """
    axes = Axes()
    top = read_pairs(axes, "long_flows", long_flows, AMOUNT, diagonal=False)
    bottom = read_pairs(axes, "flows", flows, AMOUNT, diagonal=False)
    rows, columns = find_diagonal(axes)
    bottom[..., rows, columns] = 1.0
    return axes.quotient("The ratio", top, bottom, *PAIR)


@checked
def gap(matrix: ArrayLike, observed: ArrayLike, years: int = 5, *, rescale: bool = False) -> Gap:
    """How far a power of the one-year `matrix` is from the one `observed` over `years`.

    Parameters
    ----------
    matrix : (..., origin, destination) array_like
        Transition probabilities, with stayers on the diagonal.
    observed : (..., origin, destination) array_like
        The transition probabilities that were observed over `years`.
    years : int, default 5
        The length of the longer interval.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    Gap
        The differences, and their summaries.

    Raises
    ------
    InputError
        If a row of either matrix sums to more than 1 and there is no `rescale`, or their zones do not match.

    Examples
    --------
    >>> from migcore.markov.intervals import gap
    >>> matrix = [[0.9, 0.1], [0.2, 0.8]]
    >>> round(gap(matrix, [[0.78, 0.22], [0.42, 0.58]], years=5).largest, 3)
    0.135
    """
    years = whole_number("years", years, least=1)
    axes = Axes(ONE_SET_OF_ZONES)
    modelled = chain_power(*read_chain(axes, matrix, rescale), years)
    return _gap(axes, modelled, read_chain(axes, observed, rescale, "observed")[0])


def _gap(axes: Axes, modelled: Floats, observed: Floats) -> Gap:
    difference = observed - modelled
    return Gap(
        axes.wrap(difference, *PAIR),
        axes.wrap(np.asarray(np.abs(difference).max(axis=(-2, -1)))),
        axes.quotient("migrant_ratio", leaving(modelled).sum(axis=-1), leaving(observed).sum(axis=-1)),
    )


@checked
def fit_mover_stayer(matrix: ArrayLike, observed: ArrayLike, years: int = 5, *, rescale: bool = False) -> MoverStayer:
    """Split each zone's people into movers and stayers, so that a one-year `matrix` gives the `observed` leavers.

    With the stayers' shares on the diagonal of S, and the movers' own matrix M, the model over k years is
    ``S + (I - S) M**k``. Both matrices are (..., origin, destination), and are taken among survivors. A zone with
    more leavers over `years` than a Markov chain gives has no stayers. A warning names it, or one with too few.
    With only two zones many splits fit equally well, and this gives one of them.

    Parameters
    ----------
    matrix : (..., origin, destination) array_like
        Transition probabilities, with stayers on the diagonal.
    observed : (..., origin, destination) array_like
        The transition probabilities that were observed over `years`.
    years : int, default 5
        The length of the longer interval.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    MoverStayer
        Each zone's stayers, and its movers' mobility.

    Raises
    ------
    InputError
        If `years` is under 2, a row of either matrix sums to more than 1 and there is no `rescale`, or their zones do
        not match.
    ConvergenceError
        If the shares of movers do not settle.

    Examples
    --------
    >>> from migcore.markov.intervals import fit_mover_stayer
    >>> one_year = [[0.9, 0.06, 0.04], [0.05, 0.9, 0.05], [0.04, 0.06, 0.9]]
    >>> five_years = [[0.72, 0.16, 0.12], [0.14, 0.72, 0.14], [0.12, 0.16, 0.72]]
    >>> fit_mover_stayer(one_year, five_years).stayers.round(1)
    array([0.5, 0.4, 0.5])
    """
    years = whole_number("years", years, least=2)
    axes = Axes(ONE_SET_OF_ZONES)
    short = among_survivors(read_chain(axes, matrix, rescale)[0])[0]
    long = among_survivors(read_chain(axes, observed, rescale, "observed")[0])[0]
    modelled = np.empty((*axes.batch_shape, *short.shape[-2:]))
    shares = np.empty(modelled.shape[:-1])
    for item in np.ndindex(axes.batch_shape):
        target = leaving(member(long, item, 2))
        shares[item], modelled[item] = _fit(member(short, item, 2), target, years)
        if (missed := np.flatnonzero(~np.isclose(leaving(modelled[item]), target, rtol=1e-6, atol=1e-12))).size:
            warn(
                f"No share of stayers gives the observed leavers of {axes.listing('zone', missed)}{axes.within(item)}, "
                "so the nearest is used. The level of migration may have changed between the two periods."
            )
    mobility = np.where(shares > 0, np.minimum(leaving(short) / np.where(shares > 0, shares, 1), 1), 1.0)
    plain = chain_power(short, np.ones(short.shape[:-2], bool), years)
    return MoverStayer(
        axes.wrap(mobility, "zone"), axes.wrap(1 - shares, "zone"), _gap(axes, modelled, long), _gap(axes, plain, long)
    )


def _fit(chain: Floats, target: Floats, years: int) -> tuple[Floats, Floats]:
    """Each origin's share of movers and the model over `years`, by least squares on its ratio of leavers."""
    from scipy.optimize import least_squares

    gone = leaving(chain)
    free = (gone > 0) & (gone < 1 - 1e-9)
    share = np.where(gone > 0, 1.0, 0.0)
    onward = movers_only(chain, gone) - np.eye(len(chain))  # How a row of the movers' matrix changes with mobility.

    def movers(mobility: Floats) -> Floats:
        share[free] = gone[free] / mobility
        return movers_only(chain, share)

    def residuals(mobility: Floats) -> Floats:
        away = leaving(chain_power(movers(mobility), True, years))
        return np.asarray(away[free] / mobility - target[free] / gone[free])

    def slopes(mobility: Floats) -> Floats:
        powers = list(accumulate([movers(mobility)] * years, np.matmul, initial=np.eye(len(chain))))
        home = sum(powers[k] * (onward @ powers[years - 1 - k]).T for k in range(years))
        own = np.diag(leaving(powers[-1])[free] / mobility**2)
        return np.asarray(-np.asarray(home)[np.ix_(free, free)] / mobility[:, None] - own)

    if free.any():
        start = gone[free] + (1 - gone[free]) / years
        bounds = (gone[free], 1.0)
        found = least_squares(residuals, start, slopes, bounds, ftol=1e-14, xtol=1e-14, gtol=1e-14, max_nfev=_ROUNDS)
        if found.status == 0:
            raise ConvergenceError(f"The shares of movers are still changing after {_ROUNDS} rounds.", 1 - share)
        share[free] = gone[free] / np.where(found.x < gone[free] * (1 + 1e-9), gone[free], found.x)
    return share, with_stayers(chain_power(movers_only(chain, share), True, years), share)
