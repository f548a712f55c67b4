"""What a gravity model knows of each pair besides its cost: reading it, and the step that fits its coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from migcore._axes import PAIR, Axes
from migcore._checks import FINITE, POSITIVE, Range, check_range, floats, some
from migcore._threads import spread
from migcore.errors import InputError
from migcore.flows._gravity.form import Form
from migcore.kernels import calibration, gravity
from migcore.kernels.options import Floats

NONE = np.zeros((0, 0, 0))

_VALUE = Range(FINITE.lowest, FINITE.highest, "Give every pair a finite value, even one with no route.", np.nan)
_FLAT = 1e-10  # A direction with less curvature than this is one that the data leave open.
_LONGEST_STEP = 5.0  # In the logarithm of any one flow.


@dataclass(frozen=True)
class Covariates:
    """`values` are (..., covariate, origin, destination): those that were `given`, and then any further masses.

    A side's first mass has an exponent of its own in the kernels. The logarithm of each other is a covariate.
    `masses` has the names of the origins' and of the destinations', where they came in a mapping.
    """

    given: tuple[str, ...] = ()
    masses: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())
    values: Any = None

    @property
    def names(self) -> tuple[str, ...]:
        further = (f"{side}_mass[{name!r}]" for side, own in zip(PAIR, self.masses, strict=True) for name in own[1:])
        return *(f"covariates[{name!r}]" for name in self.given), *further

    def position(self, side: int) -> int:
        """Where a side's further masses start."""
        return len(self.given) + side * len(self.masses[0][1:])

    def first_masses(self, masses: tuple[Any, Any]) -> tuple[Any, Any]:
        origins, destinations = (
            (mass.get(names[0]) if names else None) if isinstance(mass, Mapping) else mass
            for mass, names in zip(masses, self.masses, strict=True)
        )
        return origins, destinations

    def with_values(
        self, given: Mapping[str, Any], masses: tuple[Any, Any], form: Form, left_out: tuple[Any, Any], axes: Axes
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
            own[...] = read[k] if k in read else self.values[..., k, :, :]
            own[(..., *left_out)] = 0.0
            check_range(name, floats(own), _VALUE, lambda index: axes.place(PAIR, index, (*batch, *values.shape[-2:])))
        return replace(self, values=values)


NO_COVARIATES = Covariates()


def name_covariates(given: Mapping[str, Any], masses: tuple[Any, Any], form: Form) -> Covariates:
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


def _refuse_strangers(argument: str, given: Mapping[str, Any], known: tuple[str, ...]) -> None:
    if strangers := [name for name in given if name not in known]:
        raise InputError(
            f"{argument} has {some(map(repr, strangers))}, which the model was not fitted with.",
            f"It has {some(map(repr, known)) or 'none'}.",
        )


class CovariateStep:
    """Newton's step in the coefficients, along which each β moves so as to keep its own fit.

    The unknowns are the coefficients times their `units`, with the sign of a β. `levels` are the observed means.
    """

    def __init__(self, model: gravity.Model, flows: Floats) -> None:
        self.model = model
        cells = model.covariates.reshape(len(model.covariates), -1)
        self.levels = cells @ flows.ravel() / flows.sum()
        self.ranges = np.maximum(cells.max(axis=1) - self.levels, self.levels - cells.min(axis=1))
        self.units = np.ones(len(cells))
        size = len(model.terms) + len(cells)
        self.means, self.covariances = np.zeros((len(flows), size)), np.zeros((len(flows), size, size))

    def measure(self, anchor: gravity.Anchor, blocks: list[tuple[int, int]], shares: Floats, spreads: bool) -> None:
        """The covariances are measured only if `spreads` is set, since old ones serve near the optimum."""
        moments = self.means, self.covariances
        spread(lambda rows: gravity.measure_covariates(self.model, anchor, *rows, shares, spreads, *moments), blocks)

    def set_units(self, shares: Floats) -> None:
        count = len(self.model.terms)
        about_level = np.diagonal(self.covariances, axis1=1, axis2=2)[:, count:]
        about_level = about_level + (self.means[:, count:] - self.levels) ** 2
        units = np.maximum(np.sqrt(shares @ about_level), 1e-7 * np.abs(self.levels))
        self.units = np.where(units > 0, units, 1.0)

    def propose(self, unknowns: calibration.Unknowns, rows: calibration.Side, groups: int, step: Floats) -> float:
        """Fill in `step`, and add to the step in each β. Return its largest part, before it was clipped."""
        count = len(self.model.terms)
        units = np.concatenate([unknowns.units, self.units])
        means = self.means.copy()
        means[:, :count] += unknowns.levels - self.model.centres
        means[:, count:] -= self.levels
        gaps = rows.modelled[:, None] * means
        gaps[:, :count] -= rows.observed[:, None] * unknowns.levels
        slopes = self.covariances if rows.constrained else self.covariances + means[:, :, None] * means[:, None]
        if groups == 1:
            gaps, slopes = gaps.sum(axis=0)[None], np.einsum("r,rkn->kn", rows.modelled, slopes)[None]
        else:
            slopes = slopes * rows.modelled[:, None, None]
        gaps, slopes = gaps / units, slopes / np.outer(units, units)
        if not np.isfinite(gaps.sum() + slopes.sum()):
            return np.inf

        own, cross = slopes[:, :count, :count], slopes[:, :count, count:]
        ridge = _FLAT * np.trace(slopes, axis1=1, axis2=2) + 1e-100
        follows = np.linalg.solve(own + ridge[:, None, None] * np.eye(count), cross)
        gap = gaps[:, count:].sum(axis=0) - np.einsum("gt,gtk->k", gaps[:, :count], follows)
        slope = slopes[:, count:, count:].sum(axis=0) - np.einsum("gtk,gtn->kn", cross, follows)
        curvatures, directions = np.linalg.eigh(slope)
        change = directions @ (gap @ directions / np.where(curvatures > _FLAT * 10, curvatures, np.inf))
        widest = (np.abs(change) * self.ranges / self.units).max()
        step[:] = change / max(1.0, np.sqrt(abs(gap @ change)), widest / _LONGEST_STEP)
        unknowns.step[-groups * count :] -= (follows @ step).ravel()
        return float(np.abs(change).max())
