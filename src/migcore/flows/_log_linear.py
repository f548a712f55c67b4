"""Hierarchical log-linear models of a table of counts, fitted by Poisson likelihood.

The fitted table of such a model is the one that has the observed margin for each of its terms and no other interaction,
so iterative proportional fitting from a level table finds it.
"""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import AMOUNT, safe_divide
from migcore._arrays.exports import Exportable, Figures
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array, Figure
from migcore.errors import ConvergenceError, InputError, warn
from migcore.flows._ipf import ipf
from migcore.flows._margins import LabelledTable, axes_named, read_any_table
from migcore.kernels.options import Flags, Floats

Term = tuple[int, ...]
"""Some axes, in the table's order."""

_MOST_FOR_EXACT_RANK = 2500  # Parameters, beyond those of the largest term. Their rank takes a second or two.
_MOST_ROUNDS = 10_000


@dataclass(frozen=True, repr=False, eq=False)
class LogLinear(Exportable):
    """The result of `log_linear`.

    Attributes
    ----------
    fitted : ndarray
        The expected counts. A cell that was left out has 0.
    deviance : float
        The likelihood-ratio statistic G², against the table itself.
    degrees_of_freedom : int
        The cells that are fitted above 0, less the parameters that can be estimated from them.
    p_value : float
        The chance of so large a deviance, if the model is true and the counts are Poisson and not small.
    dissimilarity : float
        The percentage of the count that the model puts in the wrong cell. With millions of moves any model is rejected,
        and this says whether it matters.
    effects : dict
        By each term and each part of a term, as tuples of axes, with () for the constant. They add up to the logarithm
        of the fit, and each sums to 0 along each of its axes. It is -inf, and left out of that sum, where nothing is
        fitted.
    """

    _FIGURES = "fitted"

    fitted: Array
    deviance: float
    degrees_of_freedom: int
    p_value: float
    dissimilarity: float
    effects: Mapping[tuple[Hashable, ...], Figure]

    def _figures(self) -> Figures:
        named = {"_".join(map(str, term)) or "constant": effect for term, effect in self.effects.items()}
        return super()._figures() | {"effects": ((), named)}

    def __repr__(self) -> str:
        return (
            f"LogLinear(deviance {self.deviance:,.1f} on {self.degrees_of_freedom:,} degrees of freedom, "
            f"{self.dissimilarity:.2f}% misplaced)"
        )


@checked
def log_linear(
    table: ArrayLike, terms: Iterable[Hashable | Sequence[Hashable]], *, tol: float = 1e-10, max_iter: int = 10_000
) -> LogLinear:
    """Fit the hierarchical log-linear model that has these `terms`, and every part of each.

    For flows by year, the term (year) is the level of migration, (origin, year) lets its generation change, and
    (origin, destination) is a distribution that does not. Compare two models by the difference in their deviances.

    Parameters
    ----------
    table : array_like
        Counts, with any number of axes. A cell that is NaN is left out, as moves within a zone usually should be.
    terms : sequence of tuple
        The axes in each term, by position or by name, as in ``[("origin", "destination"), ("year",)]``.
    tol : float, default 1e-10
        The largest relative gap to leave in the margin of any term.
    max_iter : int, default 10000
        The most cycles of iterative proportional fitting.

    Returns
    -------
    LogLinear
        The fitted table, its deviance and its effects.

    Raises
    ------
    InputError
        If a count is negative, the table is empty, or a term names an axis that the table lacks.
    ConvergenceError
        If the table's zeros leave the model with no finite estimates.

    Warns
    -----
    MigcoreWarning
        If the axes origin and destination have a diagonal of zeros, and the model fits moves to it.

    Examples
    --------
    >>> from migcore.flows import log_linear
    >>> fit = log_linear([[30, 10], [20, 40]], [(0,), (1,)])
    >>> fit
    LogLinear(deviance 17.3 on 1 degrees of freedom, 20.00% misplaced)
    >>> fit.effects[(0,)].round(3)
    array([-0.203,  0.203])
    """
    from scipy.special import chdtrc, xlogy

    given = read_any_table("table", table, AMOUNT, may_be_unknown=True)
    is_known = ~np.isnan(given.values)
    counts = np.where(is_known, given.values, 0.0)
    if not counts.any():
        raise InputError("table has no count above 0.")
    names = _read_terms(terms, given)
    highest = [term for term in names if not any(set(term) < set(other) for other in names)]

    if highest == [()]:
        fitted = is_known * counts.sum() / is_known.sum()
    else:
        margins: dict[Hashable, ArrayLike] = {term: counts.sum(axis=_others(term, counts)) for term in highest}
        try:
            fitted = np.asarray(ipf(is_known.astype(np.float64), margins, tol=tol, max_iter=max_iter).table)
        except ConvergenceError as fault:
            advice = "The table's zeros may leave the model no finite estimates. Drop a term, pool cells, or raise tol."
            raise ConvergenceError(fault.cause, fault.result, advice) from None
    _question_diagonal(given, fitted)

    deviance = max(2 * float((xlogy(counts, safe_divide(counts, fitted)) - counts + fitted).sum()), 0.0)
    degrees_of_freedom = max(int((fitted > 0).sum()) - _rank(fitted > 0, highest, list(names)), 0)
    effects = {}
    for term, effect in _effects(fitted, highest, list(names)).items():
        order = axes_named(names[term], given, "term")
        own = effect.squeeze(_others(term, effect)).transpose([term.index(axis) for axis in order])
        effects[names[term]] = given.axes.wrap(own, *(given.roles[axis] for axis in order))
    return LogLinear(
        fitted=given.labelled(fitted),
        deviance=deviance,
        degrees_of_freedom=degrees_of_freedom,
        p_value=float(chdtrc(degrees_of_freedom, deviance)) if degrees_of_freedom else 1.0,
        dissimilarity=50 * float(np.abs(counts - fitted).sum() / counts.sum()),
        effects=effects,
    )


def _read_terms(terms: object, table: LabelledTable) -> dict[Term, tuple[Hashable, ...]]:
    """Every part of every term, smallest first, each with its axes as the caller first wrote them."""
    if isinstance(terms, str) or not isinstance(terms, Iterable):
        raise InputError(f"terms is {terms!r}.", "It must be a list of tuples of axes, such as [(0, 1), (2,)].")
    names: dict[Term, tuple[Hashable, ...]] = {(): ()}
    for each in terms:
        written = tuple(each) if isinstance(each, tuple | list) else (each,)
        axes = axes_named(written, table, f"The term {each!r}")
        for size in range(1, len(axes) + 1):
            for part in itertools.combinations(range(len(axes)), size):
                names.setdefault(tuple(sorted(axes[k] for k in part)), tuple(written[k] for k in part))
    return dict(sorted(names.items(), key=lambda item: len(item[0])))


def _others(term: Term, values: np.ndarray) -> Term:
    return tuple(axis for axis in range(values.ndim) if axis not in term)


def _question_diagonal(table: LabelledTable, fitted: Floats) -> None:
    if not set(PAIR) <= set(table.roles):
        return
    origins, destinations = (
        np.array([table.axes.label(role, k) for k in range(table.axes[role].size)]) for role in PAIR
    )
    axes = [table.roles.index(role) for role in PAIR]
    is_within = origins[:, None] == destinations
    observed, expected = (np.moveaxis(each, axes, [0, 1])[is_within] for each in (table.values, fitted))
    if expected.any() and not np.nansum(observed):
        warn(
            "table has no moves within a zone, and the model fits some. To leave those cells out, make them NaN, as "
            "with table.where(table.origin != table.destination)."
        )


def _rank(is_fitted: Flags, highest: Sequence[Term], parts: Sequence[Term]) -> int:
    """The parameters that can be estimated from these cells: the rank of the indicators of the terms' margins."""
    cells = {term: int(is_fitted.any(axis=_others(term, is_fitted)).sum()) for term in parts}
    largest, *rest = sorted(highest, key=lambda term: -cells[term])
    if is_fitted.all() or not rest or sum(cells[term] for term in rest) > _MOST_FOR_EXACT_RANK:
        # A term has a parameter for each cell of its margin that is not empty, less those of its parts. That is exact
        # unless the empty cells split the table into pieces that nothing joins.
        own: dict[Term, int] = {}
        for term in parts:
            own[term] = cells[term] - sum(count for part, count in own.items() if set(part) < set(term))
        return sum(own.values())

    from scipy import sparse

    index = np.nonzero(is_fitted)

    def indicators(term: Term) -> "sparse.csr_array":
        flat = np.ravel_multi_index([index[axis] for axis in term], [is_fitted.shape[axis] for axis in term])
        column = np.unique(flat, return_inverse=True)[1]
        return sparse.csr_array((np.ones(len(flat)), (np.arange(len(flat)), column)))

    # The largest term's indicators are orthogonal, so they can be projected out of the others' at little cost.
    first = indicators(largest)
    others = sparse.hstack([indicators(term) for term in rest], format="csr")
    shared = first.T @ others
    gram = (others.T @ others - shared.T @ sparse.diags_array(1 / first.sum(axis=0)) @ shared).toarray()
    scale = np.sqrt(others.sum(axis=0))
    return cells[largest] + int((np.linalg.eigvalsh(gram / np.outer(scale, scale)) > 1e-9).sum())


def _effects(fitted: Floats, highest: Sequence[Term], parts: Sequence[Term]) -> dict[Term, Floats]:
    """Each has all the table's axes, of length 1 where the term lacks them.

    The logarithm of the fit is first shared among the highest terms, by taking out each one's means in turn until
    nothing is left. Each term's own means along its axes are then handed down to its parts in the same way.
    """
    is_fitted = fitted > 0
    is_defined = {term: np.asarray(is_fitted.any(axis=_others(term, fitted), keepdims=True)) for term in parts}
    effects = {term: np.zeros(defined.shape) for term, defined in is_defined.items()}

    def hand_down(values: Floats, defined: Flags, takers: Sequence[Term]) -> None:
        sizes = {term: defined.sum(axis=_others(term, values), keepdims=True) for term in takers}
        for _ in range(_MOST_ROUNDS):
            largest = 0.0
            for term in takers:
                means = safe_divide(values.sum(axis=_others(term, values), keepdims=True), sizes[term])
                effects[term] += means
                values -= means * defined
                largest = max(largest, np.abs(means).max())
            if largest < 1e-11:
                return

    hand_down(np.log(fitted, out=np.zeros_like(fitted), where=is_fitted), is_fitted, highest)
    for term in reversed(parts[1:]):
        hand_down(effects[term], is_defined[term], list(itertools.combinations(term, len(term) - 1)))
    return {term: np.where(is_defined[term], effect, -np.inf) for term, effect in effects.items()}
