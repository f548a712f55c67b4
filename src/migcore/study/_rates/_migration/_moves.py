"""Annual rates of moving between zones, held as factors and never as a whole array."""

from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats, Integers
from migcore.study._rates._migration._patterns import Links, Pattern, SharedPattern, in_batches

_FEW_ZONES = 32
_EXACT_ZONES_BY_AGE = 128
_FIT_ROUNDS = 30
_FIT_TOLERANCE = 1e-3  # Of the arrivals, summed over zones.


@dataclass(frozen=True, repr=False, eq=False)
class Moves:
    """People leave each zone at the rate `leaving`, and go to d in proportion to ``pattern[o, d] * pull[d]``.

    The arrays are (sex, class of age, zone). In a study's rates, the classes are the halves of the age groups.
    """

    leaving: Floats
    pull: Floats
    pattern: Pattern

    @property
    def are_few(self) -> bool:
        """Whether the zones are so few that whole matrix exponentials cost next to nothing."""
        return int(self.leaving.shape[-1]) <= _FEW_ZONES

    @property
    def are_exact(self) -> bool:
        """Whether a step is worked out in whole matrices. Flows by age need those anyway, so more zones can be."""
        by_age = not isinstance(self.pattern, SharedPattern)
        return self.are_few or (by_age and int(self.leaving.shape[-1]) <= _EXACT_ZONES_BY_AGE)

    def with_classes(self, classes: Integers) -> "Moves":
        """`classes` has the present class of each new one."""
        return Moves(self.leaving[:, classes], self.pull[:, classes], self.pattern.with_classes(classes))

    def arrivals(self, people: Floats) -> Floats:
        """A year's moves into each zone."""
        leavers = as_rows(self.leaving * people)
        pull = as_rows(self.pull)
        arrivals = np.empty_like(leavers)
        for rows in in_batches(np.arange(len(leavers)), self.pattern):
            arrivals[rows] = arrivals_of(self.pattern.links(rows), leavers[rows], pull[rows])
        return arrivals.reshape(self.leaving.shape)

    def drawn_to(self, arrivals: Floats, people: Floats) -> "Moves":
        """With `pull` fitted so that `people` give these `arrivals`."""
        leavers = as_rows(self.leaving * people)
        wanted = as_rows(arrivals)
        pull = as_rows(self.pull).copy()
        for rows in in_batches(np.arange(len(leavers)), self.pattern):
            pull[rows] = fit_pull(self.pattern.links(rows), leavers[rows], wanted[rows], pull[rows])
        return replace(self, pull=pull.reshape(self.pull.shape))

    def matrices(self) -> Floats:
        """(sex, class, origin, destination)."""
        leaving, pull = as_rows(self.leaving), as_rows(self.pull)
        matrices = rate_matrices(self.pattern.links(np.arange(len(leaving))), leaving, pull)
        return matrices.reshape(*self.leaving.shape, -1)


def as_rows(values: Floats) -> Floats:
    """(row, 1, zone) from (sex, class, zone)."""
    return values.reshape(-1, 1, values.shape[-1])


def rate_matrices(links: Links, leaving: Floats, pull: Floats) -> Floats:
    """(row, origin, destination), whose rows sum to `leaving` if they have anywhere to go."""
    drawn = links.dense() * pull
    return drawn * safe_divide(leaving[:, 0], drawn.sum(axis=2))[..., None]


def departures_with_net(net: Floats, product: Floats) -> Floats:
    """The departures D for which the arrivals are ``D + net``, and the two have this `product`.

    D is the positive root of ``D * (D + net) = product``. Of its two forms, the one that does not cancel is used.
    """
    root = np.sqrt(net**2 + 4 * product)
    return np.where(net > 0, safe_divide(2 * product, root + net), (root - net) / 2)


def arrivals_of(links: Links, leavers: Floats, pull: Floats) -> Floats:
    """Each zone's arrivals, when the `leavers` of o go to d in proportion to ``pattern[o, d] * pull[d]``.

    This is an origin-constrained gravity model. `backward` gives each origin's sum over its destinations, by which its
    leavers are divided, and `forward` then adds up what reaches each destination.
    """
    return links.forward(safe_divide(leavers, links.backward(pull))) * pull


def fit_pull(links: Links, leavers: Floats, arrivals: Floats, pull: Floats) -> Floats:
    """The pull on each zone that gives it these `arrivals`, by iterative proportional fitting.

    A sparse pattern may allow no exact fit. So no factor changes by more than five times in a round, and the fitting
    stops once a round gains under 5%.
    """
    arrivals = arrivals * safe_divide(leavers.sum(axis=2, keepdims=True), arrivals.sum(axis=2, keepdims=True))
    allowed_gap = _FIT_TOLERANCE * arrivals.sum(axis=2)
    last_gap = np.inf
    for _ in range(_FIT_ROUNDS):
        fitted = arrivals_of(links, leavers, pull)
        gaps = np.abs(fitted - arrivals).sum(axis=2)
        can_change = (fitted > 0) & (arrivals > 0)
        pull = pull * np.divide(arrivals, fitted, out=np.ones_like(fitted), where=can_change).clip(0.2, 5)
        if (gaps <= allowed_gap).all() or gaps.sum() > 0.95 * last_gap:
            break
        last_gap = gaps.sum()
    return pull
