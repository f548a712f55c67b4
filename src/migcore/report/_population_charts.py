"""Charts of the whole population."""

from collections.abc import Hashable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from migcore._arrays.checks import some
from migcore._arrays.keywords import checked
from migcore.errors import InputError
from migcore.kernels.cohorts.steps import SIGNS
from migcore.report._style import BLUE, COLOURS, GREEN, INK, ORANGE, legend, load, mark_years, people, plain, prepare

if TYPE_CHECKING:
    from os import PathLike

    import xarray as xr
    from matplotlib.axes import Axes

_LINES = {
    "births": ("Births", BLUE, "-"),
    "deaths": ("Deaths", ORANGE, "-"),
    "immigrants": ("Immigrants", GREEN, "-"),
    "emigrants": ("Emigrants", COLOURS[3], "-"),
    "net_migration": ("Net migration", COLOURS[4], "--"),
    "special_change": ("Special populations", COLOURS[5], "--"),
    "adjustment": ("Controls", COLOURS[6], "--"),
}
_MIGRANTS = "immigrants", "emigrants", "net_migrants", "internal_in", "internal_out"
_FANS = {0.95: "#d6e8f3", 0.8: "#a3cce3", 0.5: "#66aad1"}
_INTERNAL = {"internal_in": ("Moves in", COLOURS[5], ":"), "internal_out": ("Moves out", COLOURS[6], ":")}


def _select(data: "xr.Dataset", zone: Hashable | None) -> "xr.Dataset":
    if zone is not None and zone not in data.zone:
        raise InputError(f"The result has no zone {zone!r}.")
    return data if zone is None else data.sel(zone=[zone])


def plot_totals(
    result: "xr.Dataset | str | PathLike[str]", ax: "Axes | None" = None, *, zone: Hashable | None = None
) -> "Axes":
    """The population over time, of every zone or of one.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result file, or what `migcore.io.open_result` gives for one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    zone : str, optional
        The code of one zone. By default the chart is of them all together.

    Returns
    -------
    matplotlib.axes.Axes
        The chart.

    Raises
    ------
    InputError
        If the result has no such zone.
    """
    data = _select(load(result, "population"), zone)
    ax = prepare(ax)
    ax.plot(data.year, data.population.sum(["sex", "age", "zone"]), color=BLUE, linewidth=2.2, label="Projection")
    ax.yaxis.set_major_formatter(people)
    mark_years(ax)
    return ax


@checked
def plot_fan(
    result: "xr.Dataset | str | PathLike[str]",
    ax: "Axes | None" = None,
    *,
    zone: Hashable | None = None,
    band: int | None = None,
) -> "Axes":
    """An ensemble's range over time: of everybody, of one zone, of the age band that starts at `band`, or of both.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result file, or what `migcore.io.open_result` gives for one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    zone : str, optional
        The code of one zone. By default the chart is of them all together.
    band : int, optional
        The first age of one of the ensemble's bands.

    Returns
    -------
    matplotlib.axes.Axes
        The chart.

    Raises
    ------
    InputError
        If the result is from a run with no draws, or has no such zone or band.
    """
    data = _select(load(result, "total_quantiles"), zone)
    ax = prepare(ax)
    people_by_age = data.population.sum(["sex", "zone"])
    axes = [name for name, chosen in (("zone", zone), ("band", band)) if chosen is not None]
    fan = data["_".join(axes or ["total"]) + "_quantiles"]
    if band is not None:
        if band not in data.band:
            raise InputError(
                f"The result has no band from the age {band!r}.", f"They start at {some(data.band.values)}."
            )
        end = data.band.values[data.band.values > band].min(initial=data.age.values[-1] + 1)
        fan = fan.sel(band=band)
        people_by_age = people_by_age.sel(age=slice(band, end - 1))
    for share, colour in _FANS.items():
        ends = fan.sel(quantile=[0.5 - share / 2, 0.5 + share / 2], method="nearest").values.reshape(2, -1)
        ax.fill_between(data.year, *ends, color=colour, linewidth=0, label=f"{share:.0%}")
    ax.plot(data.year, people_by_age.sum("age"), color=INK, linewidth=1.6, label="Principal")
    ax.yaxis.set_major_formatter(people)
    mark_years(ax)
    legend(ax)
    return ax


@checked
def plot_variants(results: "Mapping[str, xr.Dataset | str | PathLike[str]]", ax: "Axes | None" = None) -> "Axes":
    """The populations of several results, by name.

    Parameters
    ----------
    results : dict
        Datasets from `migcore.io.open_result`, by the name to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The chart.

    Raises
    ------
    InputError
        If one of them cannot be opened, or has no population.
    """
    ax = prepare(ax)
    for k, ((name, result), colour) in enumerate(zip(results.items(), cycle(COLOURS), strict=False)):
        data = load(result, "population")
        totals = data.population.sum(["sex", "age", "zone"])
        style = ("-", "--", ":")[k // len(COLOURS) % 3]
        ax.plot(data.year, totals, style, color=colour, linewidth=2, label=f" {plain(name, 24)}")
    ax.yaxis.set_major_formatter(people)
    mark_years(ax)
    legend(ax, 3)
    return ax


def plot_components(
    result: "xr.Dataset | str | PathLike[str]", ax: "Axes | None" = None, *, zone: Hashable | None = None
) -> "Axes":
    """Births, deaths and migrants in a year. For one zone, internal migrants too.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result file, or what `migcore.io.open_result` gives for one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    zone : str, optional
        The code of one zone. By default the chart is of them all together.

    Returns
    -------
    matplotlib.axes.Axes
        The chart.

    Raises
    ------
    InputError
        If the result has no such zone.
    """
    data = _select(load(result, "births"), zone)
    ax = prepare(ax)
    years = data.year.values
    # The component net_migrants has only those who are in no other, so it is shown as part of the balance.
    signs = {name: sign for name, sign in SIGNS.items() if name in _MIGRANTS and name in data}
    net = sum(sign * data[name] for name, sign in signs.items() if zone is not None or name not in _INTERNAL)
    data = data.assign(net_migration=net) if signs else data
    for name, (label, colour, style) in (_LINES if zone is None else _LINES | _INTERNAL).items():
        if name in data and data[name].any():
            yearly = data[name].sum(["sex", "zone"]).values / np.diff(years)
            marker = "o" if len(yearly) < 4 else None
            ax.plot((years[1:] + years[:-1]) / 2, yearly, style, color=colour, linewidth=2, marker=marker, label=label)
    ax.update_datalim([(years[0], 0), (years[-1], 0)])
    ax.autoscale_view()
    ax.yaxis.set_major_formatter(people)
    mark_years(ax)
    if ax.lines:
        legend(ax)
    return ax


def plot_pyramid(
    result: "xr.Dataset | str | PathLike[str]", ax: "Axes | None" = None, *, zone: Hashable | None = None
) -> "Axes":
    """People by age and sex: the last year in colour, and the first as an outline.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result file, or what `migcore.io.open_result` gives for one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    zone : str, optional
        The code of one zone. By default the chart is of them all together.

    Returns
    -------
    matplotlib.axes.Axes
        The chart.

    Raises
    ------
    InputError
        If the result has no such zone.

    Examples
    --------
    >>> from migcore.report import plot_pyramid
    >>> from migcore.io import open_result
    >>> from migcore.study import demo_folder, run
    >>> from matplotlib.figure import Figure
    >>> _ = run(demo_folder(), years=10, out="result.h5")
    >>> plot_pyramid(open_result("result.h5"), Figure().subplots()).figure.savefig("pyramid.png")
    """
    data = _select(load(result, "population"), zone)
    ax = prepare(ax, "x")
    ages = data.age.values
    years = data.year.values[[0, -1]]
    ages = ages if ages.dtype.kind in "iuf" else np.arange(len(ages))
    edges = np.append(ages, 2 * ages[-1] - ages[-2])
    first, last = data.population.isel(year=[0, -1]).sum("zone").values
    on_the_right = [True]  # Women, or everybody.
    if len(first) == 2:
        on_the_right = [str(sex).lower() not in ("m", "male", "males", "men") for sex in data.sex.values]
        if all(on_the_right):
            on_the_right = [True, False]
    for k, right in sorted(enumerate(on_the_right), key=lambda each: each[1]):
        sign = 1 if right else -1
        sex = "Women" if right else "Men"
        label = f"{sex}, {years[1]}" if len(first) == 2 else str(years[1])
        colour = BLUE if right else GREEN
        ax.stairs(sign * last[k], edges, orientation="horizontal", fill=True, color=colour, alpha=0.55, label=label)
        outline = str(years[0]) if right else None
        ax.stairs(sign * first[k], edges, orientation="horizontal", color=INK, linewidth=1.1, label=outline)
    if len(first) == 2:
        ax.set_xlim(np.array([-1.05, 1.05]) * max(first.max(), last.max(), 1e-9))
    ax.xaxis.set_major_formatter(lambda value, _: people(abs(value)))
    width = edges[1] - edges[0]
    group = "year of age" if width == 1 else f"{width:g}-year group"
    ax.set(ylim=(edges[0], edges[-1] * 1.02), ylabel="Age", xlabel=f"People in each {group}")
    legend(ax)
    return ax
