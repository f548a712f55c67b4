"""Fitting model schedules to observed rates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, check_choice, check_range, first_true, floats
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array, Figure
from migcore.errors import InputError, warn
from migcore.kernels.options import Flags, Floats, Integers
from migcore.schedules._ages import Ages
from migcore.schedules._curve import BASIC, COMPONENTS, RATIOS, curve
from migcore.schedules._restrictions import Restrictions, Ties, kind_of
from migcore.schedules._search import Form, Found, ScheduleSearch, names_in, usual_parameters

_FORMS = {7: (), 9: ("old age",), 11: ("retirement",), 13: ("retirement", "old age")}


@dataclass(frozen=True, repr=False, eq=False)
class Schedule(Exportable):
    """The result of `fit`. Each figure has the batch's shape.

    Attributes
    ----------
    parameters : dict
        By the names that `evaluate` takes. Where a form without some component was chosen, its level is 0.
    fitted : (..., age) ndarray
        The fitted curve.
    form : int or ndarray
        The form that was fitted or chosen, and whether it has a student peak.
    student : bool or ndarray
        The form that was fitted or chosen, and whether it has a student peak.
    loss : float or ndarray
        The sum of squares, or with `exposure` the Poisson deviance.
    score : float or ndarray
        The information criterion.
    converged : bool or ndarray
        Of the best of the starts.
    iterations : int or ndarray
        Of the best of the starts.
    """

    _FIGURES = "parameters fitted(age)"
    _UNPREFIXED = "parameters"

    parameters: Mapping[str, Figure]
    fitted: Array
    form: Figure
    student: Figure
    loss: Figure
    score: Figure
    converged: Figure
    iterations: Figure
    _axes: Axes = field(kw_only=True)
    _ages: Ages = field(kw_only=True)
    _rates: Floats = field(kw_only=True)

    @property
    def gross_rate(self) -> Figure:
        """The gross migraproduction rate: the moves in a life through these ages, by the fitted curve."""
        return self._axes.wrap(np.asarray(np.asarray(self.fitted) @ self._ages.widths))

    @property
    def mean_age(self) -> Figure:
        """The mean age of the fitted curve."""
        moves = np.asarray(self.fitted) * self._ages.widths
        return self._axes.quotient("mean_age", moves @ self._ages.middles, moves.sum(axis=-1))

    @property
    def e_statistic(self) -> Figure:
        """The mean absolute error, as a percentage of the mean observed rate."""
        errors = np.nansum(np.abs(np.asarray(self.fitted) - self._rates), axis=-1)
        return self._axes.quotient("e_statistic", 100 * errors, np.nansum(self._rates, axis=-1))

    @property
    def ratios(self) -> dict[str, Figure]:
        """As `migcore.schedules.ratios` gives them."""
        values = {name: np.asarray(value) for name, value in self.parameters.items()}
        return {name: self._axes.quotient(name, values[top], values[bottom]) for name, (top, bottom) in RATIOS.items()}

    def __repr__(self) -> str:
        if np.ndim(self.form):
            return (
                f"Schedule({np.shape(self.form)}: {int(np.sum(self.converged)):,} of {np.size(self.form):,} converged)"
            )
        values = ", ".join(f"{name} {value:.4g}" for name, value in self.parameters.items())
        return f"Schedule({values}{'' if self.converged else ', not converged'})"


@checked
def fit(
    ages: ArrayLike,
    rates: ArrayLike,
    *,
    parameters: int | Sequence[int] | Literal["auto"] = 7,
    exposure: ArrayLike | None = None,
    student: bool | Literal["auto"] = False,
    widths: ArrayLike | None = None,
    criterion: Literal["bic", "aic"] = "bic",
    fixed: Mapping[str, ArrayLike] | None = None,
    tied: Ties | None = None,
) -> Schedule:
    """Fit a Rogers-Castro curve (see `evaluate`) to each schedule of `rates` (..., age). No starting values are needed.

    Levels cannot be negative, and each peak is kept to its own part of life: labour 10-50, students 16-22 and
    retirement 50-80. A warning names any schedule that is all zeros, or whose fit did not converge.

    Parameters
    ----------
    ages : (age) array_like
        Exact ages, to which nothing is added; or, with `widths`, the first age of each group.
    rates : (..., age) array_like
        Age-specific migration rates.
    parameters : int or sequence of int or {"auto"}, default 7
        7, 9, 11 or 13. Given several, or "auto" for all, each schedule takes the best by `criterion`.
    exposure : (..., age) array_like, optional
        The person-years behind each rate. The fit is then by Poisson likelihood, and not least squares. Where it is 0
        the rate is ignored, and may be NaN.
    student : bool or {"auto"}, default False
        Whether to add a student peak, which has four more parameters; or "auto".
    widths : array_like, optional
        A number or (age): the years in each group.
    criterion : {"bic", "aic"}, default "bic"
        The information criterion by which to choose between forms.
    fixed : dict, optional
        Parameters to hold, by name, each at a number or at a value for each schedule.
    tied : sequence of tuple, optional
        Pairs of parameters that must be equal. ``[("alpha1", "alpha2")]`` is the simplified schedule that Rees (1979)
        discusses, in which children's rates fall as their parents' do.

    Returns
    -------
    Schedule
        The parameters, the fitted curves and the measures of fit.

    Raises
    ------
    InputError
        If a rate is negative or not finite, the ages do not rise, or a schedule has fewer observed ages than the curve
        has free parameters. If a fixed or tied name is not the curve's, or a tie joins a level, an age or a rate of
        change to one of another kind.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.schedules import FUNDAMENTAL, evaluate, fit
    >>> ages = np.arange(90) + 0.5
    >>> round(fit(ages, evaluate(ages, FUNDAMENTAL)).parameters["mu2"], 3)
    20.0
    """
    check_choice("criterion", criterion, ("bic", "aic"))
    forms = _forms(parameters, student)
    axes = Axes()
    observed = floats(axes.match("rates", rates, ["age"], batch=True))
    groups = Ages.read(axes, ages, widths)
    groups.check_order()
    people = np.ones(1) if exposure is None else axes.read("exposure", exposure, ["age"], AMOUNT, batch=True)
    restrictions = Restrictions.read(
        axes, fixed, tied, list(dict.fromkeys(name for form in forms for name in names_in(form)))
    )
    shape = (*axes.batch_shape, len(groups.middles))
    people = np.broadcast_to(people, shape)
    known = floats(np.where(people > 0, observed, 0.0))
    check_range("rates", known, AMOUNT, lambda index: axes.place(["age"], index))
    counts = (people > 0).sum(axis=-1)
    sizes = np.array([restrictions.count_free(names_in(form)) for form in forms])
    if (item := first_true(np.asarray(counts < sizes.min()))) is not None:
        raise InputError(f"rates has {counts[item]} observed ages{axes.within(item)}, for {sizes.min()} parameters.")

    flat = known.reshape(-1, shape[-1])
    peaks = flat.max(axis=1)
    scales = np.where(peaks > 0, peaks, 1)[:, None]
    weights = people.reshape(flat.shape) * (1 if exposure is None else scales)
    search = ScheduleSearch(groups, flat / scales, weights, exposure is not None)
    held = {name: np.broadcast_to(value, shape[:-1]).ravel() for name, value in restrictions.fixed.items()}
    found = [search.best_under(replace(restrictions, fixed=held), form, scales[:, 0]) for form in forms]
    losses = np.maximum([each.losses for each in found], 0)
    scores = _scores(losses, sizes, counts.ravel(), exposure is not None, criterion)
    best = scores.argmin(axis=0)
    chosen = best, np.arange(len(flat))
    values = _parameters(found, best, peaks, held)
    steps = np.array([each.steps for each in found])[chosen]
    _report(axes, peaks == 0, "is 0 throughout", "Its levels are 0, and its other parameters mean nothing.")
    _report(axes, steps < 0, "has a fit that did not converge", "Try fewer parameters, or pool more data.")

    def wrap(figures: ArrayLike, *roles: str) -> Array:
        return axes.wrap(np.reshape(figures, shape if roles else shape[:-1]), *roles)

    loss = losses[chosen]
    score = scores[chosen]
    if exposure is None:  # Sums of squares go back to the rates' own scale.
        loss = loss * peaks**2
        score = score + 2 * counts.ravel() * np.log(scales[:, 0])
    has_students = np.array(["student" in form for form in forms])
    sizes_less_students = np.array([len(names_in(form)) for form in forms]) - has_students * len(COMPONENTS["student"])
    return Schedule(
        parameters={name: wrap(value) for name, value in values.items()},
        fitted=wrap(groups.mean(curve(groups.points, values)), "age"),
        form=wrap(sizes_less_students[best]),
        student=wrap(has_students[best]),
        loss=wrap(loss),
        score=wrap(score),
        converged=wrap(steps > 0),
        iterations=wrap(np.abs(steps)),
        _axes=axes,
        _ages=groups,
        _rates=np.where(people > 0, known, np.nan),
    )


def _parameters(found: list[Found], best: Integers, peaks: Floats, fixed: Mapping[str, Floats]) -> dict[str, Floats]:
    """Those of each schedule's `best` form. A component that only other forms have gets a level of 0."""
    by_form = [usual_parameters(each, peaks) for each in found]
    by_form = [own | {name: fixed[name] for name in fixed.keys() & own} for own in by_form]
    values = {}
    for name in names_in(tuple(COMPONENTS)):
        if fitted := [own[name] for own in by_form if name in own]:
            absent = fitted[0] * (kind_of(name) != "level")
            values[name] = np.array([own.get(name, absent) for own in by_form])[best, np.arange(len(best))]
    return values


def _forms(parameters: Any, student: Any) -> list[Form]:
    counts = list(_FORMS) if isinstance(parameters, str) and parameters == "auto" else np.ravel(parameters).tolist()
    if not counts or not all(count in _FORMS for count in counts):
        raise InputError(f"parameters is {parameters!r}.", "It must be 7, 9, 11 or 13, a list of them, or 'auto'.")
    if not (isinstance(student, bool | np.bool_) or student == "auto"):
        raise InputError(f"student is {student!r}.", "It must be True, False or 'auto'.")
    without_students = [BASIC + _FORMS[count] for count in sorted(counts)]
    with_students = [(*form, "student") for form in without_students]
    if student == "auto":
        return without_students + with_students
    return with_students if student else without_students


def _scores(losses: Floats, sizes: Integers, counts: Integers, poisson: bool, criterion: str) -> Floats:
    """(form, schedule). A form with more parameters than a schedule has ages is never chosen."""
    misfit = losses if poisson else counts * np.log(np.maximum(losses / counts, 1e-20))
    penalty = sizes[:, None] * (np.log(counts) if criterion == "bic" else 2)
    return np.asarray(np.where(sizes[:, None] > counts, np.inf, misfit + penalty))


def _report(axes: Axes, faulty: Flags, fault: str, advice: str) -> None:
    if (item := first_true(faulty.reshape(axes.batch_shape))) is not None:
        more = f" That is so of {faulty.sum():,} schedules." if faulty.sum() > 1 else ""
        warn(f"rates{axes.within(item)} {fault}.{more} {advice}")
