"""The ages of a schedule: exact points, or groups over which a curve is averaged."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import POSITIVE, Range, first_true, floats, number
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers

_AGE = Range(0.0, 150.0, "An age is in years, from 0 to 150.")
_WIDTH = Range(POSITIVE.lowest, 150.0, "A width is in years, above 0 and at most 150. Give an open group one too.")


class Ages(NamedTuple):
    """Each observation's middle and the years that it stands for, and the `points` that `edges` share among them."""

    middles: Floats
    widths: Floats
    points: Floats
    edges: Integers

    @classmethod
    def read(cls, axes: Axes, ages: ArrayLike, widths: ArrayLike | None) -> "Ages":
        lower = axes.read("ages", ages, ["age"], _AGE)
        if widths is None:
            order = np.argsort(lower)
            spans = np.ones(len(lower))
            spans[order] = np.gradient(lower[order]) if len(lower) > 1 else 1.0
            return cls(lower, spans, lower, np.arange(len(lower) + 1))
        spans = np.broadcast_to(axes.read("widths", widths, ["age"], _WIDTH, shared=["age"]), lower.shape)
        counts = np.ceil(spans).astype(np.int64)
        points = [start + (np.arange(n) + 0.5) * span / n for start, span, n in zip(lower, spans, counts, strict=True)]
        return cls(lower + spans / 2, spans, floats(np.concatenate(points)), np.append(0, counts.cumsum()))

    def check_order(self) -> None:
        if fall := first_true(np.diff(self.middles) <= 0):
            before, after = (number(age) for age in self.middles[fall[0] : fall[0] + 2])
            raise InputError(f"ages goes from {before} to {after}, and must rise.")

    def mean(self, values: Floats) -> Floats:
        """From (..., point) to (..., age)."""
        return np.asarray(np.add.reduceat(values, self.edges[:-1], axis=-1) / np.diff(self.edges))
