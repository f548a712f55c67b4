"""The Rogers-Castro curve, by its usual parameters."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, FINITE, first_true, some
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array, Figure
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.schedules._ages import Ages

FUNDAMENTAL: Mapping[str, float] = MappingProxyType(
    {"a1": 0.02, "alpha1": 0.1, "a2": 0.06, "alpha2": 0.1, "mu2": 20.0, "lambda2": 0.4, "c": 0.003}
)
"""The schedule of Rogers and Castro (1981), whose rates sum to about 1."""

COMPONENTS = {
    "childhood": ("a1", "alpha1"),
    "labour": ("a2", "mu2", "alpha2", "lambda2"),
    "constant": ("c",),
    "retirement": ("a3", "mu3", "alpha3", "lambda3"),
    "old age": ("a4", "lambda4"),
    "student": ("a5", "mu5", "alpha5", "lambda5"),
}
BASIC = ("childhood", "labour", "constant")
RATIOS = {"delta12": ("a1", "a2"), "beta12": ("alpha1", "alpha2"), "sigma2": ("lambda2", "alpha2")}


@checked
def evaluate(ages: ArrayLike, parameters: Mapping[str, ArrayLike], *, widths: ArrayLike | None = None) -> Array:
    """The model rates (..., age), for `parameters` that are each a number or have the batch's shape::

        a1 exp(-alpha1 x) + c                                   childhood, and a constant
        + a2 exp(-alpha2 (x - mu2) - exp(-lambda2 (x - mu2)))   labour, which completes the 7 parameters
        + the same in a3, alpha3, mu3 and lambda3               retirement, in the forms with 11 and 13
        + a4 exp(lambda4 x)                                     old age, in those with 9 and 13
        + the same as labour in a5, alpha5, mu5 and lambda5     students

    Parameters
    ----------
    ages : (age) array_like
        Exact ages, to which nothing is added; or, with `widths`, the first age of each group.
    parameters : dict
        By the names above.
    widths : array_like, optional
        A number or (age). Each rate is then the mean over the middles of its group's years.

    Returns
    -------
    (..., age) ndarray
        The rates of the Rogers-Castro model schedule.

    Raises
    ------
    InputError
        If a parameter is unknown, a component lacks one, or any but a `mu` is negative. If an age is not from 0 to 150,
        or the curve overflows.

    Examples
    --------
    >>> from migcore.schedules import FUNDAMENTAL, evaluate
    >>> evaluate([5, 22, 60], FUNDAMENTAL).round(4)
    array([0.0151, 0.0366, 0.0041])
    """
    axes = Axes()
    groups = Ages.read(axes, ages, widths)
    with np.errstate(over="ignore", invalid="ignore"):
        rates = groups.mean(curve(groups.points, _read(axes, parameters)))
    if cell := first_true(~np.isfinite(rates)):
        raise InputError(f"The curve overflows at {axes.place(['age'], cell)}.", "Its rates of change are per year.")
    return axes.wrap(rates, "age")


def curve(ages: Floats, parameters: Mapping[str, ArrayLike]) -> Floats:
    """(..., *ages.shape), with no checks."""
    p = {name: np.reshape(value, np.shape(value) + (1,) * ages.ndim) for name, value in parameters.items()}
    rates = p["a1"] * np.exp(-p["alpha1"] * ages) + p["c"]
    for k in (2, 3, 5):  # The peaks.
        if f"a{k}" in p:
            past = ages - p[f"mu{k}"]
            rise = np.exp(np.minimum(-p[f"lambda{k}"] * past, 700))
            rates = rates + p[f"a{k}"] * np.exp(-p[f"alpha{k}"] * past - rise)
    if "a4" in p:
        rates = rates + p["a4"] * np.exp(p["lambda4"] * ages)
    return np.asarray(rates)


@checked
def ratios(parameters: Mapping[str, ArrayLike]) -> dict[str, Figure]:
    """The ratios of Stillwell and Boden's Table 4.

    They are child dependency, ``delta12 = a1 / a2``; parental shift regularity, ``beta12 = alpha1 / alpha2``; and
    labour asymmetry, ``sigma2 = lambda2 / alpha2``.

    Parameters
    ----------
    parameters : dict
        By the names that `evaluate` takes.

    Returns
    -------
    dict
        The three ratios, by name.

    Raises
    ------
    InputError
        If a parameter is unknown, a component lacks one, or any but a `mu` is negative.

    Examples
    --------
    >>> from migcore.schedules import FUNDAMENTAL, ratios
    >>> round(ratios(FUNDAMENTAL)["sigma2"], 6)
    4.0
    """
    axes = Axes()
    values = _read(axes, parameters)
    return {name: axes.quotient(name, values[top], values[bottom]) for name, (top, bottom) in RATIOS.items()}


def _read(axes: Axes, parameters: Mapping[str, ArrayLike]) -> dict[str, Floats]:
    if not hasattr(parameters, "keys"):
        raise InputError("parameters must map each name to its value, as FUNDAMENTAL does.")
    given = list(parameters.keys())
    known = [name for names in COMPONENTS.values() for name in names]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"parameters has {some(map(repr, unknown))}.", f"The names are {some(known, 17)}.")
    for component, names in COMPONENTS.items():
        missing = [name for name in names if name not in given]
        if missing and (component in BASIC or len(missing) < len(names)):
            raise InputError(f"parameters lacks {some(missing)}, of the {component} component.")
    return {
        name: axes.read(name, parameters[name], [], FINITE if name.startswith("mu") else AMOUNT, batch=True)
        for name in given
    }
