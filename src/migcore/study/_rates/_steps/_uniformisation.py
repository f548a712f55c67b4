"""Following people through a period in which they may die, emigrate and move any number of times.

With G the generator, which has the hazards of moving off its diagonal and all hazards, negated, on it, people x become
``x @ expm(G)``. That is found by uniformisation: if no zone's total hazard is over h, then ``B = I + G / h`` has no
negative entry, and ``expm(G)`` is the mean of B to a Poisson(h) power. It needs only products of vectors with the
pattern of flows, and can give nobody a negative number.
"""

from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats
from migcore.study._rates._migration._moves import rate_matrices
from migcore.study._rates._migration._patterns import Links

MOST_HAZARD = 10.0
"""A zone's total hazard in a leg is scaled down to this, which leaves one in 22,000 of its people."""

_EXACT_TAIL = 1e-14  # The part of the Poisson distribution that the series may leave out.
_FITTED_TAIL = 1e-5
_MOST_TERMS = 50


@dataclass(frozen=True, repr=False, eq=False)
class Hazards:
    """Rates times the length of a period. Each is (row, 1, zone)."""

    leaving: Floats
    dying: Floats
    emigrating: Floats

    @property
    def total(self) -> Floats:
        return self.leaving + self.dying + self.emigrating


class Leg:
    """Half a step for a batch of cohorts, under one generator.

    B is held as a diagonal of those who stay, and the factors with which the rest are sent along the pattern. If the
    leg is `exact` it holds B whole, and whole matrices can be passed through it as stacks of vectors.
    """

    def __init__(self, links: Links, hazards: Hazards, pull: Floats, exact: bool) -> None:
        reach = links.backward(pull)
        hazards = Hazards(hazards.leaving * (reach > 1e-200), hazards.dying, hazards.emigrating)
        scale = MOST_HAZARD / np.maximum(hazards.total, MOST_HAZARD)
        self.hazards = Hazards(hazards.leaving * scale, hazards.dying * scale, hazards.emigrating * scale)
        self.links = links
        self.pull = pull

        total = self.hazards.total
        bound = np.maximum(total.max(axis=2, keepdims=True), 1e-9)
        self._stay = 1 - total / bound
        self._send = safe_divide(self.hazards.leaving, reach) / bound
        self._start_weights, self._source_weights = _poisson_weights(bound, _EXACT_TAIL if exact else _FITTED_TAIL)
        self._matrices = None
        if exact:
            self._matrices = rate_matrices(links, self.hazards.leaving / bound, pull)
            self._matrices += self._stay * np.eye(total.shape[-1])

    def forward(self, people: Floats, arriving: Floats | None = None) -> Floats:
        """Where `people` (row, vector, zone) are at the end, with those who are `arriving` evenly through the leg."""
        return self._series(people, arriving, backward=False)

    def backward(self, at_end: Floats, on_the_way: Floats | None = None) -> Floats:
        """For somebody who starts in each zone, the expected value of `at_end` in the zone where they end.

        To that is added the expected sum of the hazards `on_the_way`. With the hazard of dying, that is the probability
        of dying in the leg. This is Kolmogorov's backward equation.
        """
        return self._series(at_end, on_the_way, backward=True)

    def _series(self, start: Floats, source: Floats | None, backward: bool) -> Floats:
        """The Poisson mixture of the powers of B, by Horner's rule, which takes one product for each term."""
        total = np.empty(0)
        for start_weight, source_weight in zip(self._start_weights[::-1], self._source_weights[::-1], strict=True):
            term = start * start_weight
            if source is not None:
                term += source * source_weight
            if total.size:
                term += self._once(total, backward)
            total = term
        return total

    def _once(self, vectors: Floats, backward: bool) -> Floats:
        if self._matrices is not None:
            return vectors @ (self._matrices.transpose(0, 2, 1) if backward else self._matrices)
        if backward:
            moved = self.links.backward(vectors * self.pull)
            moved *= self._send
        else:
            moved = self.links.forward(vectors * self._send)
            moved *= self.pull
        moved += vectors * self._stay
        return moved


def staying(links: Links, legs: list[Leg]) -> Floats:
    """The probability of ending a step in the zone where one began, without the matrix exponential.

    It is that of never leaving, ``exp(-total)``, and that of one trip to another zone and back. Longer tours are of the
    third order in the hazards, and are left out.
    """
    total = np.sum([leg.hazards.total for leg in legs], axis=0)
    pull = np.mean([leg.pull for leg in legs], axis=0)
    send = safe_divide(np.sum([leg.hazards.leaving for leg in legs], axis=0), links.backward(pull))
    # A trip takes a third of the period on average, and two events in order have half the probability of two in any.
    trips = send * pull * links.there_and_back(send * pull * np.exp(-total / 3)) / 2
    return np.asarray(np.exp(-total) + trips * np.exp(-2 * total / 3))


def _poisson_weights(means: Floats, tail: float) -> tuple[Floats, Floats]:
    """The weight of each power of B, for those who are there at the start and for those who come at an even rate.

    The first are the Poisson probabilities P(N = n). The second are their integrals over the time of arrival, which are
    ``P(N > n) / mean``. The series is cut where the `tail` is left, and its last term takes that in.
    """
    counts = np.arange(1, _MOST_TERMS + 1).reshape(-1, 1, 1, 1)
    probabilities = np.exp(-means) * np.concatenate([np.ones((1, *means.shape)), np.cumprod(means / counts, axis=0)])
    beyond = np.cumsum(probabilities[::-1], axis=0)[::-1][1:]
    terms = max(int((beyond.max(axis=(1, 2, 3)) > tail).sum()) + 1, 3)
    start = probabilities[:terms].copy()
    source = beyond[:terms] / means
    for weights in (start, source):
        weights[-1] += 1 - weights.sum(axis=0)  # So that nobody is lost.
    return np.maximum(start, 0), np.maximum(source, 0)
