"""The result of a calibration."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.axes import PAIR
from migcore._arrays.batches import stack
from migcore._arrays.checks import Index
from migcore._arrays.exports import Exportable, Figures
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array, Figure
from migcore._system.console import printable
from migcore.flows._balance import Rescale
from migcore.flows._gravity.fit import Fit
from migcore.flows._gravity.forecast import Forecaster
from migcore.kernels.options import Floats

_PARTS_SHOWN = 12
_OVERDISPERSED = 1.5
_ERRORS = {
    "robust": "Errors are robust (sandwich) ones.",
    "origin": "Errors are clustered by origin.",
    "destination": "Errors are clustered by destination.",
    "both": "Errors are clustered by origin and by destination.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Calibrated(Exportable):
    """The result of `calibrate`. For a batch, the arrays lead with the batch axes.

    Attributes
    ----------
    beta : float or ndarray
        The decay parameter, of which a positive one deters. Its axes are (class, zone, term), each only if there are
        classes, a β for each zone, or Tanner's two terms: power, then exponential.
    std_error : float or ndarray
        Its standard error, of the kind that `errors` named, with the balancing factors profiled out.
    scaled_std_error : float or ndarray
        The Poisson one times the root of `dispersion`.
    flows : (..., origin, destination) ndarray
        The fitted flows: 0 in cells that are left out, and predicted where unobserved.
    origin_exponent, destination_exponent : float, ndarray or dict
        The masses' exponents, by class; None for a constrained side. They are in a dict if the masses were.
    origin_exponent_error, destination_exponent_error : float, ndarray or dict
        Their standard errors, or 0 if they were fixed.
    deviance : float or ndarray
        The Poisson deviance. It is None if there were no flows to compare with, as are the next two.
    degrees_of_freedom : int or ndarray
        The cells that took part, less the parameters and balancing factors.
    dispersion : float or ndarray
        Pearson's chi-squared for each degree of freedom, or None if there are none.
    iterations : int or ndarray
        Sweeps over the matrix.
    unobserved : int or ndarray
        How many pairs were left out because their flow is NaN.
    decay, constraint, criterion : str
        As they were given.
    coefficients, coefficient_errors : dict
        Those of the covariates, in a dict by name. Each is by class.
    """

    _FIGURES = "beta flows(origin,destination)"

    beta: Figure
    std_error: Figure
    scaled_std_error: Figure
    flows: Array
    origin_exponent: Figure | dict[str, Figure] | None
    destination_exponent: Figure | dict[str, Figure] | None
    origin_exponent_error: Figure | dict[str, Figure] | None
    destination_exponent_error: Figure | dict[str, Figure] | None
    deviance: Figure
    degrees_of_freedom: Figure
    dispersion: Figure
    iterations: Figure
    unobserved: Figure
    decay: str
    constraint: str
    criterion: str
    coefficients: dict[str, Figure] = field(default_factory=dict, kw_only=True)
    coefficient_errors: dict[str, Figure] = field(default_factory=dict, kw_only=True)
    _forecaster: Forecaster = field(kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle need not have coefficients, or a count of unobserved pairs."""
        vars(self).update({"coefficients": {}, "coefficient_errors": {}, "unobserved": None} | state)

    @checked
    def predict(
        self,
        row_totals: ArrayLike | None = None,
        col_totals: ArrayLike | None = None,
        cost: ArrayLike | None = None,
        *,
        origin_mass: ArrayLike | Mapping[str, ArrayLike] | None = None,
        destination_mass: ArrayLike | Mapping[str, ArrayLike] | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        by_class: bool = False,
        rescale: Rescale = None,
    ) -> Array:
        """The flows that this decay gives for new totals, and for new costs and masses if they are given.

        The flows meet every total that is given. Pass None for a side that is not constrained, to leave it to
        its masses. On the fitted totals it gives the fitted flows. So a zone with no β keeps the pattern of its
        observed flows, unless the totals call for others: then it takes the global β. A warning says which.

        Parameters
        ----------
        row_totals : (..., origin) array_like, optional
            The flows out of each zone.
        col_totals : (..., destination) array_like, optional
            The flows into each zone.
        cost : (..., origin, destination) array_like, optional
            New costs. By default they are those of the fit.
        origin_mass, destination_mass : (..., zone) array_like or dict, optional
            New masses. By default they are those of the fit.
        covariates : dict, optional
            New values for any of them, by name. The others stay as they were.
        by_class : bool, default False
            Whether the totals have a class axis before the zones. If not, each zone's are split between classes as in
            the base period, as nearly as the sums and the pairs of each class allow.
        rescale : {"rows", "cols", "mean"}, optional
            Which totals to scale if their sums differ, as in `balance`.

        Returns
        -------
        (..., origin, destination) ndarray
            The predicted flows.

        Raises
        ------
        InputError
            If a constrained side has no totals, or the totals' sums differ and there is no `rescale`. If a covariate or
            a mass is not one that was fitted, or the zones are not those of the fit.
        InfeasibleError
            If no flows of this model can meet the totals.

        Examples
        --------
        >>> from migcore.flows import calibrate
        >>> flows = [[0, 90, 30, 8], [80, 0, 60, 15], [25, 70, 0, 40], [5, 20, 45, 0]]
        >>> km = [[0, 50, 90, 170], [50, 0, 55, 120], [90, 55, 0, 80], [170, 120, 80, 0]]
        >>> calibrate(flows, km).predict([100, 100, 100, 100], [50, 100, 100, 150]).round()[0]
        array([ 0., 54., 14., 32.])
        """
        masses = origin_mass, destination_mass
        forecaster = self._forecaster.updated(covariates or {}, masses)
        return forecaster.predict((row_totals, col_totals), cost, masses, by_class, rescale)

    def summary(self) -> str:
        """A few lines on the model, its estimates and its fit.

        Returns
        -------
        str
            Text to print.
        """
        kept = self._forecaster
        axes = kept.axes
        lines = [f"{kept.form}: {axes['origin'].size:,} x {axes['destination'].size:,} zones"]
        for item, (_, fits) in list(kept.members.items())[:_PARTS_SHOWN]:
            dispersion = np.nan if self.dispersion is None else np.asarray(self.dispersion)[item]
            for k, fit in enumerate(fits):
                lines += self._describe(fit, dispersion, part_name(kept, item, k))
            if self.deviance is not None:
                deviance = np.asarray(self.deviance)[item]
                freedom = np.asarray(self.degrees_of_freedom)[item]
                ending = f", dispersion {dispersion:,.2f}" if freedom > 0 else ""
                lines.append(f"Deviance {deviance:,.1f} on {freedom:,} degrees of freedom{ending}{axes.within(item)}")
            if count := kept.unobserved[item]:
                lines.append(f"{count:,} unobserved pair(s), whose flow is NaN, were left out{axes.within(item)}")
        if len(kept.members) > _PARTS_SHOWN:
            lines.append(f"and {len(kept.members) - _PARTS_SHOWN:,} more")
        if kept.form.errors != "poisson":
            lines.append(_ERRORS[kept.form.errors])
        elif self.dispersion is not None and (np.asarray(self.dispersion) > _OVERDISPERSED).any():
            lines.append("Flows vary more than Poisson counts do, so ask for robust errors.")
        return printable("\n".join(lines))

    def _describe(self, fit: Fit, dispersion: float, within: str) -> list[str]:
        form, axes = self._forecaster.form, self._forecaster.axes
        if fit.failure:
            return [str(fit.failure)]

        def errors(error: float) -> str:
            text = f"standard error {error:.5g}"
            if form.errors == "poisson" and not np.isnan(dispersion):
                text += f", or {error * dispersion**0.5:.3g} allowing for dispersion"
            return text + within

        def beta_at(betas: Floats, zone: np.intp) -> str:
            return f"{betas[zone]:.4g} at {axes.label(form.beta, int(zone))}"

        lines = []
        names = ["β1", "β2"] if form.betas == 2 else ["β"]
        for name, betas, error in zip(names, fit.beta.T, fit.std_error.T, strict=True):
            if form.beta == "global":
                lines.append(f"{name} = {betas[0]:.7g}, {errors(error[0])}")
            else:
                low = beta_at(betas, np.nanargmin(betas))
                high = beta_at(betas, np.nanargmax(betas))
                median = f"Median {np.nanmedian(betas):.4g}, {errors(np.nanmedian(error))}"
                lines.append(f"{name} runs from {low} to {high}. {median}")
        if (loose := np.flatnonzero(np.isnan(fit.beta[:, 0]))).size:
            lines.append(f"No finite β at {axes.listing(form.beta, loose)}{within}")
        covariates = self._forecaster.covariates
        for name, coefficient, error in zip(covariates.given, fit.coefficients, fit.coefficient_errors, strict=False):
            lines.append(f"Coefficient of {name} {coefficient:.7g}, {errors(error)}")
        for k, side in enumerate(PAIR):
            if form.constrained[k]:
                continue
            names = [f"{side} {name}" for name in covariates.masses[k] or ["mass"]]
            exponents = [fit.exponents[k], *fit.coefficients[covariates.position(k) :]]
            std_errors = [fit.exponent_errors[k], *fit.coefficient_errors[covariates.position(k) :]]
            for name, exponent, error in zip(names, exponents, std_errors, strict=False):
                precision = errors(error) if error else f"fixed{within}"
                lines.append(f"Exponent of {name} {exponent:.7g}, {precision}")
        return lines

    def _figures(self) -> Figures:
        form = self._forecaster.form
        zones = () if form.beta == "global" else (form.beta,)
        terms = ("term",) if self.decay == "tanner" else ()
        classes = () if self._forecaster.classes is None else ("class",)
        axes = (*classes, *zones, *terms)
        betas = {name: (axes, getattr(self, name)) for name in ("beta", "std_error", "scaled_std_error")}
        others = {name: (classes, each) for name, each in vars(self).items() if "exponent" in name or "coeff" in name}
        return super()._figures() | betas | others

    def __repr__(self) -> str:
        return self.summary()


def part_name(kept: Forecaster, item: Index, k: int) -> str:
    return kept.axes.within(item) if kept.classes is None else f" ({kept.axes.place(['class'], (*item, k))})"


def gather(kept: Forecaster, flows: Array, compared: bool) -> Calibrated:
    """Put the parts' estimates into labelled arrays. `compared` says whether there were observed flows."""
    form = kept.form
    axes = kept.axes
    batch = kept.axes.batch_shape

    def collect(name: str) -> NDArray[Any]:
        """(..., class, ...)."""
        return stack([[getattr(fit, name) for fit in fits] for _, fits in kept.members.values()], batch)

    def label(values: NDArray[Any], *roles: str | None) -> Figure:
        """Drop the axes that this form of the model lacks."""
        roles = (None if kept.classes is None else "class", *roles)
        kept_axes = tuple(slice(None) if role else 0 for role in roles)
        return axes.wrap(values[(..., *kept_axes)], *filter(None, roles))

    roles = None if form.beta == "global" else form.beta, "term" if form.betas == 2 else None
    deviance, chi_squared, freedom = np.moveaxis(collect("misfit").sum(axis=-2), -1, 0)
    dispersion = np.asarray(chi_squared / np.where(freedom > 0, freedom, np.nan))
    dispersed = compared and (freedom > 0).any()
    errors = collect("poisson_error")

    def by_name(figure: str, names: tuple[str, ...], first: int) -> dict[str, Figure]:
        return {name: label(collect(figure)[..., k]) for k, name in enumerate(names, first)}

    def by_mass(side: int, of_first: str, of_others: str) -> Figure | dict[str, Figure] | None:
        """A fit has the first mass's exponent in one figure, and the others' among the coefficients."""
        if form.constrained[side]:
            return None
        first = label(collect(of_first)[..., side])
        names = kept.covariates.masses[side]
        if not names:
            return first
        return {names[0]: first} | by_name(of_others, names[1:], kept.covariates.position(side))

    return Calibrated(
        beta=label(collect("beta"), *roles),
        std_error=label(collect("std_error"), *roles),
        scaled_std_error=label(errors * np.sqrt(dispersion)[..., None, None, None], *roles) if dispersed else None,
        flows=flows,
        origin_exponent=by_mass(0, "exponents", "coefficients"),
        destination_exponent=by_mass(1, "exponents", "coefficients"),
        origin_exponent_error=by_mass(0, "exponent_errors", "coefficient_errors"),
        destination_exponent_error=by_mass(1, "exponent_errors", "coefficient_errors"),
        deviance=axes.wrap(deviance) if compared else None,
        degrees_of_freedom=axes.wrap(freedom.astype(np.int64)) if compared else None,
        dispersion=axes.wrap(dispersion) if dispersed else None,
        iterations=axes.wrap(collect("sweeps").sum(axis=-1)),
        unobserved=axes.wrap(kept.unobserved),
        decay=form.decay,
        constraint=form.constraint,
        criterion=form.criterion,
        coefficients=by_name("coefficients", kept.covariates.given, 0),
        coefficient_errors=by_name("coefficient_errors", kept.covariates.given, 0),
        _forecaster=kept,
    )
