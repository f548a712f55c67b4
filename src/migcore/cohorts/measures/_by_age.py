"""Reading arrays that are (..., age, zone), or (age) alone."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, POSITIVE, Range, first_true, is_a, number
from migcore._arrays.frames import count_axes
from migcore._arrays.types import Array
from migcore.cohorts._cohort_component.rules import check_widths
from migcore.errors import InputError
from migcore.kernels.options import Floats


class ByAge:
    """The first argument settles whether there are zones. Inside, there is always an axis for them."""

    def __init__(self, argument: str, first: ArrayLike, allowed: Range = AMOUNT) -> None:
        self.axes = Axes()
        self.zones = ("zone",) if count_axes(argument, first) > 1 else ()
        self.first = self.read(argument, first, allowed, may_share=False)

    def read(self, argument: str, value: Any, allowed: Range = AMOUNT, may_share: bool = True) -> Floats:
        """A later argument may be one schedule (age) for every zone."""
        alone = count_axes(argument, value) == 1
        if alone and is_a(value, "xarray", "DataArray") and value.dims == ("zone",):
            raise InputError(f"{argument} is by zone, and must be by age.")
        if alone or not self.zones:
            return self.axes.read(argument, value, ["age"], allowed)[:, None]
        shared = ["zone"] if may_share else []
        return self.axes.read(argument, value, ["age", "zone"], allowed, batch=True, shared=shared)

    def groups(self, age_width: ArrayLike) -> tuple[Floats, Floats]:
        """The first age of each group, and its width, each (age, 1)."""
        widths = self.axes.read("age_width", age_width, ["age"], POSITIVE, shared=["age"])
        widths = np.broadcast_to(widths, self.axes["age"].size)
        starts = widths.cumsum() - widths
        axis = self.axes["age"]
        ages = axis.ages
        if ages is not None and list(ages) == list(range(len(ages))):
            check_widths(axis.source, axis, float(np.median(widths)))
        elif ages is not None:
            starts = starts + ages[0]
            if odd := first_true(~np.isclose(starts, ages)):
                raise InputError(
                    f"{axis.source} has the age {axis.labels[odd[0]]} where age_width calls for {number(starts[odd])}.",
                    "Its groups must be in order, and as wide as that says.",
                )
        return starts[:, None], widths[:, None]

    def overlap(self, age_width: ArrayLike, bounds: ArrayLike) -> Floats:
        """(band, age): the part of each group between successive `bounds`. The open group is not divided."""
        starts, widths = self.groups(age_width)
        below = np.clip((np.asarray(bounds) - starts) / widths, 0, 1)
        below[-1] = np.isinf(bounds)
        if ((np.asarray(bounds) > starts[-1]) & np.isfinite(bounds)).any():
            raise InputError(f"The open age group starts at {number(starts[-1, 0])}, and cannot be cut at a later age.")
        return np.asarray(np.diff(below).T)

    def by_zone(self, values: Floats) -> Array:
        return self.axes.wrap(np.asarray(values if self.zones else values[..., 0]), *self.zones)

    def by_age(self, values: Floats, role: str = "age") -> Array:
        return self.axes.wrap(np.asarray(values if self.zones else values[..., 0]), role, *self.zones)

    def quotient(self, what: str, top: Floats, bottom: Floats, *roles: str) -> Array:
        parts = (top, bottom) if self.zones else (top[..., 0], bottom[..., 0])
        return self.axes.quotient(what, *parts, *roles, *self.zones)
