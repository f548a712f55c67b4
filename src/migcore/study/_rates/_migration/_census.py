"""Taking a census of the model, to compare its net migration with that of a table of transitions.

Shifting a band's migrants to other ages keeps the number of moves in a year. It need not keep what a census would count
some years later, because that depends on how soon they move again. So the model's people are followed through the
census interval, and their net gain in each band and zone is set against the table's.
"""

from dataclasses import dataclass

import numpy as np

from migcore.kernels.options import Floats
from migcore.study._rates._migration._moves import Moves, as_rows
from migcore.study._rates._migration._patterns import in_batches
from migcore.study._rates._steps._uniformisation import Hazards, Leg


@dataclass(frozen=True, repr=False, eq=False)
class Census:
    """A table of transitions over so many `steps`, and the population (sex, age, zone) at its `start`.

    In `observed`, on the table's own sexes and bands, `leaving` is a probability among the `survivors`, which are None
    if the census counted them itself. `bands` (band, age) is the part of each group that ends in each band.
    """

    observed: Moves
    survivors: Floats | None
    start: Floats
    bands: Floats
    steps: int

    def missing_net(self, moves: Moves, exits: Floats, width: int) -> Floats:
        """(sex, band, zone): the table's yearly net gain less that under `moves`. `exits` is each half's hazard.

        It is 0 for a band that is narrower than the interval, whose people made most of their moves in other bands.
        """
        survivors, at_end = self._follow(moves, exits, width)
        modelled = self._by_band(at_end - survivors)
        people = self._by_band(survivors) if self.survivors is None else self.survivors
        missing = self.observed.arrivals(people) - self.observed.leaving * people - modelled
        wide_enough = self.bands.sum(axis=1, keepdims=True) >= self.steps
        return np.asarray(missing * wide_enough / (self.steps * width))

    def _by_band(self, people: Floats) -> Floats:
        by_band = self.bands @ people
        return by_band if len(by_band) == len(self.observed.leaving) else np.asarray(by_band.sum(axis=0, keepdims=True))

    def _follow(self, moves: Moves, exits: Floats, width: int) -> tuple[Floats, Floats]:
        """Each age group's survivors, by their zone at the start and by their zone at the end."""
        sexes, ages, _ = self.start.shape
        leaving = as_rows(moves.leaving * (width / 2))
        pull = as_rows(moves.pull)
        exits = as_rows(exits)
        at_end = as_rows(self.start).copy()
        surviving = np.ones_like(at_end)
        for rows in in_batches(np.arange(sexes * ages), moves.pattern):
            sex, age = np.divmod(rows, ages)
            legs = []
            for elapsed in range(2 * self.steps):
                own = sex * 2 * ages + np.minimum(2 * age + 1 + elapsed, 2 * ages - 1)
                hazards = Hazards(leaving[own], exits[own], np.zeros_like(exits[own]))
                legs.append(Leg(moves.pattern.links(own), hazards, pull[own], exact=False))
                at_end[rows] = legs[-1].forward(at_end[rows])
            for leg in reversed(legs):
                surviving[rows] = leg.backward(surviving[rows])
        return self.start * surviving.reshape(self.start.shape), at_end.reshape(self.start.shape)
