"""The stable population, from the renewal of births by zone and not from the whole growth matrix."""

from dataclasses import dataclass

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.batches import member
from migcore._arrays.exports import Exportable
from migcore._arrays.types import Array, Figure
from migcore.errors import InfeasibleError, InputError
from migcore.kernels.options import Floats

_DENSE_ZONES = 60


@dataclass(frozen=True, repr=False, eq=False)
class Stable(Exportable):
    """The result of `LifeTable.stable`.

    Attributes
    ----------
    growth_rate : float or ndarray
        The intrinsic rate for a year. Every cell grows by ``exp(growth_rate * age_width)`` in a step.
    population : (..., age, zone) ndarray
        Shares that sum to 1.
    births : (..., zone) ndarray
        Each zone's share of them.
    """

    _FIGURES = "population(age,zone) births(zone) growth_rate"

    growth_rate: Figure
    population: Array
    births: Array

    def __repr__(self) -> str:
        return f"Stable({np.shape(self.population)}: growing by {np.mean(np.asarray(self.growth_rate)):.3%} a year)"


def stable_population(axes: Axes, lived: Floats, oldest: Floats, fertility: Floats, width: float) -> Stable:
    """`lived` is L(x), and `oldest` takes the last two groups to the last."""
    if fertility[..., [0, -1], :].any():
        raise InputError("fertility must be 0 in the first age group and in the open one.")
    shape = axes.batch_shape
    rates = np.empty(shape)
    people = np.empty((*shape, *lived.shape[-3:-1]))
    births = np.empty((*shape, lived.shape[-1]))
    for item in np.ndindex(shape):
        years = member(lived, item, 3)
        step = member(oldest, item, 2)
        log_growth, births[item] = _renewal(years, member(fertility, item, 2), axes.within(item))
        if np.exp(log_growth) <= _dominant(step)[0]:
            raise InfeasibleError(
                f"fertility is so low{axes.within(item)} that births fall faster than the open age group dies, and it "
                "would come to be the whole population.",
                "It must be births per woman in a year.",
            )
        ages = np.arange(len(years))
        largest_cohort = ages[-1] if log_growth < 0 else 0  # Sizes relative to it cannot overflow.
        cohorts = births[item] @ years * np.exp(-log_growth * (ages - largest_cohort))[:, None]
        cohorts[-1] = np.linalg.solve((np.exp(log_growth) * np.eye(len(step)) - step).T, cohorts[-2] @ step)
        rates[item] = log_growth / width
        people[item] = np.maximum(cohorts, 0) / cohorts.sum()
    return Stable(axes.wrap(rates), axes.wrap(people, "age", "zone"), axes.wrap(births, "zone"))


def _renewal(lived: Floats, fertility: Floats, within: str) -> tuple[float, Floats]:
    """Solve ``b = b sum_x λ^-(x+1) (1 + λ)/2 L(x) F(x)`` for log λ and the births b, as `project` has them."""
    from scipy.optimize import brentq

    ages = np.flatnonzero(fertility.any(axis=1))
    children = lived[ages] * fertility[ages, None, :]

    def renew(log_growth: float) -> tuple[float, Floats]:
        logs = np.logaddexp(0, -log_growth) - np.log(2) - log_growth * ages
        root, births = _dominant(np.tensordot(np.exp(logs - logs.max()), children, 1))
        return float(np.log(max(root, 1e-300)) + logs.max()), births

    if not children.any():
        raise InfeasibleError(f"Nobody is born{within}, so there is no stable population.")
    reach = abs(renew(0.0)[0]) / ages[0] + 1e-9  # No parent is younger than this, so the root is no farther.
    log_growth = brentq(lambda guess: renew(guess)[0], -reach, reach, xtol=1e-15)
    return log_growth, renew(log_growth)[1]


def _dominant(matrix: Floats) -> tuple[float, Floats]:
    """The Perron root of a matrix with no negative entry, and its left vector as shares."""
    from scipy.sparse.linalg import ArpackError, eigs

    found = None
    if len(matrix) > _DENSE_ZONES:
        try:
            found = eigs(matrix.T, k=1, which="LR", v0=np.ones(len(matrix)), maxiter=300)
        except ArpackError:
            found = None
    values, vectors = found or np.linalg.eig(matrix.T)
    vector = np.abs(vectors[:, values.real.argmax()])
    return float(values.real.max()), vector / vector.sum()
