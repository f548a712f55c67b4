"""What a gravity model knows of each pair besides its cost."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.checks import FINITE, POSITIVE, Range, check_range, floats, some
from migcore._arrays.pairs import Cells
from migcore.errors import InputError
from migcore.flows._gravity.form import Form, GivenMasses
from migcore.kernels.options import Floats

NONE = np.zeros((0, 0, 0))

_VALUE = Range(FINITE.lowest, FINITE.highest, "Give every pair a finite value, even one with no route.", np.nan)


@dataclass(frozen=True)
class Covariates:
    """`values` are (..., covariate, origin, destination): those that were `given`, and then any further masses.

    A side's first mass has an exponent of its own in the kernels. The logarithm of each other is a covariate.
    `masses` has the names of the origins' and of the destinations', where they came in a mapping.
    """

    given: tuple[str, ...] = ()
    masses: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())
    values: Floats | None = None

    @property
    def names(self) -> tuple[str, ...]:
        further = (f"{side}_mass[{name!r}]" for side, own in zip(PAIR, self.masses, strict=True) for name in own[1:])
        return *(f"covariates[{name!r}]" for name in self.given), *further

    def position(self, side: int) -> int:
        """Where a side's further masses start."""
        return len(self.given) + side * len(self.masses[0][1:])

    def first_masses(self, masses: GivenMasses) -> GivenMasses:
        """Of any that came by name, the one that had the first name when the model was fitted."""
        firsts = []
        for mass, names in zip(masses, self.masses, strict=True):
            if isinstance(mass, Mapping):
                mass = mass.get(names[0]) if names else None
            firsts.append(mass)
        return firsts[0], firsts[1]

    def with_values(
        self, given: Mapping[str, ArrayLike], masses: GivenMasses, form: Form, left_out: Cells, axes: Axes
    ) -> "Covariates":
        """A checked copy of these. Any that are not mentioned stay as they are."""
        _refuse_strangers("covariates", given, self.given)
        read = {}
        for name, matrix in given.items():
            k = self.given.index(name)
            read[k] = floats(axes.match(self.names[k], matrix, PAIR, batch=True, unlisted=np.nan))
        for side, (mass, names) in enumerate(zip(masses, self.masses, strict=True)):
            if mass is None or form.constrained[side] or not (names or isinstance(mass, Mapping)):
                continue
            if not isinstance(mass, Mapping):
                raise InputError(f"The model's {PAIR[side]}s have the masses {some(names)}.", "Give them by name.")
            _refuse_strangers(f"{PAIR[side]}_mass", mass, names)
            for k, name in enumerate(names[1:], self.position(side)):
                if name in mass:
                    sizes = axes.read(self.names[k], mass[name], [PAIR[side]], POSITIVE, batch=True)
                    read[k] = np.expand_dims(np.log(sizes), -1 - side)
        if not read:
            return self

        shapes = [each.shape[:-2] for each in read.values()]
        batch = np.broadcast_shapes(*shapes, () if self.values is None else self.values.shape[:-3])
        values = form.empty(*batch, len(self.names), axes["origin"].size, axes["destination"].size)
        for k, name in enumerate(self.names):
            own = values[..., k, :, :]
            if k in read:
                own[...] = read[k]
            else:
                assert self.values is not None
                own[...] = self.values[..., k, :, :]
            own[(..., *left_out)] = 0.0
            check_range(name, floats(own), _VALUE, lambda index: axes.place(PAIR, index, (*batch, *values.shape[-2:])))
        return replace(self, values=values)


NO_COVARIATES = Covariates()


def name_covariates(given: Mapping[str, ArrayLike], masses: GivenMasses, form: Form) -> Covariates:
    """The names alone. The masses of a constrained side cancel, so it has none."""
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError("covariates must be a dict from names to matrices, such as {'same_region': matrix}.")
    names = []
    for side, mass, constrained, exponent in zip(PAIR, masses, form.constrained, form.exponents, strict=True):
        names.append(tuple(mass) if isinstance(mass, Mapping) and not constrained else ())
        if len(names[-1]) > 1 and exponent is not None:
            raise InputError(f"{side}_exponent is one number, but there are several masses.", "Leave it out.")
    covariates = Covariates(tuple(given), (names[0], names[1]))
    if covariates.names and len(form.terms) > form.betas:
        raise InputError("Covariates and several masses are fitted by likelihood.", "Leave out criterion='mean_cost'.")
    return covariates


def _refuse_strangers(argument: str, given: Mapping[str, object], known: tuple[str, ...]) -> None:
    if strangers := [name for name in given if name not in known]:
        raise InputError(
            f"{argument} has {some(map(repr, strangers))}, which the model was not fitted with.",
            f"It has {some(map(repr, known)) or 'none'}.",
        )
