"""`Factored` migration from three margins, where flows by age are not published."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, first_true, number, positive_number, safe_divide, whole_number
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import read_pairs
from migcore._arrays.types import Array
from migcore.errors import ConvergenceError, InfeasibleError
from migcore.flows import balance
from migcore.kernels.options import Floats

_DIVERGED = 1e20  # Where no table fits, some factors grow without end.


@dataclass(frozen=True, repr=False, eq=False)
class AgeMargins(Exportable):
    """The result of `fit_age_margins`. Leavers go to d in proportion to ``share[o, d] * pull[a, d]``.

    Attributes
    ----------
    leavers, arrivals : (age, zone) ndarray
        The margins as they were met.
    share, pull : ndarray
        For `Factored`, whose `leave` is the leavers over the people.
    out_scale, in_scale : (zone) ndarray
        The factors that took each zone's margins to its totals in the flows.
    age_gap : float
        The part of all moves by which the two margins' national age profiles then differed.
    """

    _FIGURES = (
        "leavers(age,zone) arrivals(age,zone) pull(age,zone) share(origin,destination) out_scale(zone) "
        "in_scale(zone) age_gap"
    )

    leavers: Array
    arrivals: Array
    share: Array
    pull: Array
    out_scale: Array
    in_scale: Array
    age_gap: float

    def __repr__(self) -> str:
        scales = np.concatenate([self.out_scale, self.in_scale])
        return f"AgeMargins({np.shape(self.leavers)}: scaled by {scales.min():.3g} to {scales.max():.3g})"


@checked
def fit_age_margins(
    flows: ArrayLike, out_by_age: ArrayLike, in_by_age: ArrayLike, *, tol: float = 1e-8, max_iter: int = 5000
) -> AgeMargins:
    """Fit age x origin x destination to its three margins by IPF, on the factors and not the table.

    The margins by age are first scaled to each zone's totals in `flows`, and to the mean of their two national age
    profiles.

    Parameters
    ----------
    flows : (origin, destination) array_like
        Migrants of all ages. The diagonal is ignored.
    out_by_age, in_by_age : (age, zone) array_like
        The migrants out of each zone, and into it.
    tol : float, default 1e-8
        The largest relative gap to leave in any total.
    max_iter : int, default 5000
        The most rounds to take.

    Returns
    -------
    AgeMargins
        The margins as they were met, and the parts of a `Factored`.

    Raises
    ------
    InputError
        If a count is negative or not finite, or the arguments' ages or zones do not match.
    InfeasibleError
        If a zone has flows, and no migrants at any age.
    ConvergenceError
        If the margins are not met. They may fit no table.

    Examples
    --------
    >>> from migcore.cohorts import fit_age_margins
    >>> flows = [[0, 30, 10], [20, 0, 20], [10, 30, 0]]
    >>> out_by_age = [[30, 25, 25], [10, 15, 15]]
    >>> in_by_age = [[15, 45, 20], [15, 15, 10]]
    >>> fit_age_margins(flows, out_by_age, in_by_age).pull.round(2)
    array([[0.71, 1.19, 0.91],
           [1.54, 0.65, 1.15]])
    """
    tol = positive_number("tol", tol)
    max_iter = whole_number("max_iter", max_iter, least=1)
    axes = Axes(ONE_SET_OF_ZONES)
    axes.match("flows", flows, PAIR)
    pairs = read_pairs(axes, "flows", flows, AMOUNT, diagonal=False)
    leavers = pairs.sum(axis=1)
    arrivals = pairs.sum(axis=0)
    out, out_scale = _to_zone_totals(axes, "out_by_age", out_by_age, leavers)
    into, in_scale = _to_zone_totals(axes, "in_by_age", in_by_age, arrivals)
    by_age = (out.sum(axis=1) + into.sum(axis=1)) / 2
    age_gap = float(np.abs(out.sum(axis=1) - by_age).sum() / max(by_age.sum(), 1e-300))
    out = np.asarray(balance(axes.wrap(out, "age", "zone"), by_age, leavers, tol=min(tol, 1e-12)).flows)
    into = np.asarray(balance(axes.wrap(into, "age", "zone"), by_age, arrivals, tol=min(tol, 1e-12)).flows)

    # The table is push[a, o] * share[o, d] * pull[a, d], and each factor in turn meets its margin.
    share = pairs
    pull = safe_divide(into, arrivals) / np.maximum(safe_divide(by_age, by_age.sum()), 1e-300)[:, None]
    rounds = 0
    while rounds < max_iter:
        rounds += 1
        push = safe_divide(out, pull @ share.T)
        drawn = push @ share
        pair_gap = np.abs(share * (push.T @ pull) - pairs)
        in_gap = np.abs(drawn * pull - into)
        error = max(safe_divide(pair_gap, pairs).max(), safe_divide(in_gap, into).max())
        if error <= tol or max(pull.max(), safe_divide(share, pairs).max()) > _DIVERGED:
            break
        pull = safe_divide(into, drawn)
        share = safe_divide(pairs, push.T @ pull)
    pull /= np.maximum(safe_divide(pull @ arrivals, arrivals.sum()), 1e-300)[:, None]
    result = AgeMargins(
        axes.wrap(out, "age", "zone"),
        axes.wrap(into, "age", "zone"),
        axes.wrap(share, *PAIR),
        axes.wrap(pull, "age", "zone"),
        axes.wrap(out_scale, "zone"),
        axes.wrap(in_scale, "zone"),
        age_gap,
    )
    if not error <= tol:
        raise ConvergenceError(
            f"The margins are still {error:.2g} apart after {rounds:,} rounds.",
            result,
            advice="They may fit no table, as when more of an age enter a zone than leave the zones that feed it. Use "
            "wider age groups.",
        )
    return result


def _to_zone_totals(axes: Axes, argument: str, given: ArrayLike, totals: Floats) -> tuple[Floats, Floats]:
    margin = axes.read(argument, given, ["age", "zone"], AMOUNT)
    sums = margin.sum(axis=0)
    if zone := first_true((sums == 0) & (totals > 0)):
        raise InfeasibleError(
            f"{argument} is 0 at every age at {axes.place(['zone'], zone)}, where flows has {number(totals[zone])}."
        )
    scale = np.where(sums > 0, safe_divide(totals, sums), 1.0)
    return margin * scale, scale
