"""Migration in which each subgroup has a matrix, or matrices, of its own."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from migcore._arrays.products import OtherZones
from migcore._arrays.types import Numbers
from migcore.cohorts._engine.by_age import MatrixByAge
from migcore.cohorts._engine.classes import by_subgroup
from migcore.cohorts._engine.shared import Piece, SharedMatrix
from migcore.kernels.options import Floats, Integers, Reals


@dataclass(frozen=True, repr=False, eq=False)
class BySubgroup:
    """Each of the `parts` is one subgroup's, by so many `sexes`. The methods are as for a `SharedMatrix`.

    `whole` is the array that the parts are views of, if there is one.
    """

    parts: Sequence[SharedMatrix | MatrixByAge]
    sexes: int
    whole: Numbers | None = None

    def part_for(self, own_class: int) -> SharedMatrix | MatrixByAge:
        return self.parts[own_class // self.sexes]

    def threads_for(self, shape: tuple[int, ...]) -> AbstractContextManager[bool]:
        """It is never None, since one call of the kernel takes one form of migration."""
        return self.parts[0].threads_for((self.sexes, *shape[1:])) or nullcontext(False)

    def pieces(
        self, classes: range, generations: Integers, has_factors: bool, buffers: dict[int, Reals]
    ) -> Iterator[Piece]:
        return self.part_for(classes.start).pieces(classes, generations, has_factors, buffers)

    def flows(self, leavers: Floats, weights: Floats) -> Floats:
        count = len(self.parts)
        every = by_subgroup(leavers, count), by_subgroup(np.broadcast_to(weights, leavers[:, 0].shape), count)
        return np.asarray(sum(part.flows(*own) for part, *own in zip(self.parts, *every, strict=True)))

    def links(self, own_class: int, cohort: int) -> tuple[Numbers | OtherZones, Floats]:
        return self.part_for(own_class).links(own_class, cohort)

    def reweighted(self, factors: Floats) -> "BySubgroup":
        return BySubgroup([part.reweighted(factors) for part in self.parts], self.sexes)

    def approximated(self, people: Floats) -> "BySubgroup | None":
        parts = []
        for part, own in zip(self.parts, by_subgroup(people, len(self.parts)), strict=True):
            if (quick := part.approximated(own)) is None:
                return None
            parts.append(quick)
        return BySubgroup(parts, self.sexes)
