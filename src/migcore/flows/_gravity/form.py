"""Which member of the family of gravity models is meant."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from migcore._arrays.checks import check_choice, finite_number
from migcore._system.streams import spilled
from migcore.errors import InputError, option
from migcore.flows._gravity.choices import Constraint, Criterion, Decay, Errors, Grouping
from migcore.kernels.options import Floats

Part = TypeVar("Part")

Masses: TypeAlias = tuple[Floats | None, Floats | None]
"""Of the origins and of the destinations, with None for a side that is constrained."""

GivenMass: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None
GivenMasses: TypeAlias = tuple[GivenMass, GivenMass]
"""The same as the user gave them, which may be several by name."""

Classes: TypeAlias = NDArray[np.int16] | None
"""(origin, destination): the class of each pair."""


@dataclass(frozen=True)
class Form:
    """The kernels know rows and columns. Rows are the side that has its own β, else one that is constrained."""

    decay: Decay
    constraint: Constraint
    beta: Grouping
    criterion: Criterion
    exponents: tuple[float | None, float | None] = (None, None)
    spill: bool = False  # Whether arrays the size of the matrix are kept in a temporary file.
    errors: Errors = "poisson"

    def __post_init__(self) -> None:
        for name, choices in ("decay", Decay), ("constraint", Constraint), ("beta", Grouping), ("criterion", Criterion):
            check_choice(name, getattr(self, name), get_args(choices))
        for side, exponent in zip(("origin", "destination"), self.exponents, strict=True):
            if exponent is not None:
                finite_number(f"{side}_exponent", exponent)
        if self.errors != "poisson" and len(self.terms) > self.betas:
            raise InputError("Robust and clustered errors are for a fit by likelihood, and not by mean cost.")
        if self.beta != "global" and self.errors in (self.beta, "both"):
            raise InputError(
                f"Errors cannot be clustered by {self.beta} when each has its own β, which rests on one cluster.",
                f"Use {option('errors', 'robust')}.",
            )

    @property
    def terms(self) -> tuple[str, ...]:
        """What is measured of each cost: "power" stands for log c, and "exponential" for c."""
        both = self.decay == "tanner" or (self.decay, self.criterion) == ("power", "mean_cost")
        return ("power", "exponential") if both else (self.decay,)

    @property
    def betas(self) -> int:
        """How many of the terms have a β."""
        return 2 if self.decay == "tanner" else 1

    @property
    def constrained(self) -> tuple[bool, bool]:
        """For origins, and for destinations."""
        return self.constraint in ("doubly", "origin"), self.constraint in ("doubly", "destination")

    @property
    def transposed(self) -> bool:
        return (self.constraint if self.beta == "global" else self.beta) == "destination"

    def order(self, pair: tuple[Part, Part]) -> tuple[Part, Part]:
        """From origins and destinations to rows and columns, or back."""
        return (pair[1], pair[0]) if self.transposed else pair

    def turn(self, matrices: NDArray[Any]) -> NDArray[Any]:
        """The same for the last two axes of an array. It is no copy if the array came from `empty`."""
        return np.ascontiguousarray(matrices.swapaxes(-1, -2) if self.transposed else matrices)

    def empty(self, *shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """An array (..., origin, destination) that lies in memory by rows and columns."""
        turned = self.allocate((*shape[:-2], *self.order((shape[-2], shape[-1]))), dtype)
        return turned.swapaxes(-1, -2) if self.transposed else turned

    def allocate(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
        return spilled(shape, dtype) if self.spill else np.empty(shape, dtype)

    def __str__(self) -> str:
        constraints = {
            "doubly": "Doubly constrained",
            "origin": "Origin-constrained",
            "destination": "Destination-constrained",
            "none": "Unconstrained",
        }
        curves = {
            "power": "power decay c^-β",
            "exponential": "exponential decay exp(-β c)",
            "tanner": "Tanner decay c^-β1 exp(-β2 c)",
        }
        grouping = "" if self.beta == "global" else f" for each {self.beta}"
        criterion = "Poisson likelihood" if self.criterion == "likelihood" else "mean cost"
        return f"{constraints[self.constraint]}, {curves[self.decay]}{grouping}, by {criterion}"
