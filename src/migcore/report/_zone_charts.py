"""Charts of how zones change."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from migcore._arrays.keywords import checked
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.report._style import BLUE, ORANGE, ZoneTotals, load, percent, plain, prepare

if TYPE_CHECKING:
    from os import PathLike

    import xarray as xr
    from matplotlib.axes import Axes

_NAMED = 12  # More codes than this would overlap on a map.
_LABEL = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.8, "linewidth": 0}


@checked
def plot_extremes(result: "xr.Dataset | str | PathLike[str]", ax: "Axes | None" = None, *, count: int = 8) -> "Axes":
    """The `count` zones that grow most and those that grow least, or all if they are few.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result file, or what `migcore.io.open_result` gives for one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    count : int, default 8
        How many zones to show at each end.

    Returns
    -------
    matplotlib.axes.Axes
        The chart.

    Raises
    ------
    InputError
        If the result has no population.
    """
    zones = ZoneTotals.of(load(result, "population"))
    change = zones.growth
    ax = prepare(ax, "x")
    order = np.argsort(change, kind="stable")[: np.isfinite(change).sum()]
    shown = order
    heights = np.arange(len(order), dtype=np.float64)
    if len(order) > 2 * count:
        shown = np.concatenate([order[:count], order[-count:]])
        heights = heights[: len(shown)]
        heights[count:] += 0.7  # A gap stands for the rest.
    bars = ax.barh(heights, change[shown], 0.75, color=np.where(change[shown] < 0, ORANGE, BLUE))
    ax.bar_label(bars, [f"{value:+.1%}".replace("-", "\u2212") for value in change[shown]], padding=3, fontsize="small")
    ax.set_yticks(heights, [plain(name, 28) for name in zones.names[shown]])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.use_sticky_edges = False
    ax.margins(x=0.3, y=0.02)
    if len(shown) and change[shown].min() >= 0:
        ax.set_xlim(left=0)
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter(percent)
    return ax


class Coordinates(NamedTuple):
    """Each zone's place. `aspect` is how much longer a unit north is than a unit east."""

    east: Floats
    north: Floats
    aspect: float


def coordinates(data: "xr.Dataset") -> Coordinates | None:
    if "lat" in data and "lon" in data and np.isfinite(data.lat + data.lon).any():
        east = data.lon.values
        if np.nanstd(east % 360) < np.nanstd(east):  # Across the date line.
            east = east % 360
        return Coordinates(east, data.lat.values, 1 / max(np.cos(np.radians(np.nanmean(data.lat))), 0.1))
    if "x" in data and "y" in data and np.isfinite(data.x + data.y).any():
        return Coordinates(data.x.values, data.y.values, 1.0)
    return None


def plot_map(result: "xr.Dataset | str | PathLike[str]", ax: "Axes | None" = None) -> "Axes":
    """A dot for each zone, as large as its population and coloured by its change.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result file, or what `migcore.io.open_result` gives for one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The chart.

    Raises
    ------
    InputError
        If the result has no coordinates, which a study gives in its table of zones.
    """
    data = load(result, "population")
    if (places := coordinates(data)) is None:
        raise InputError("The result has no coordinates.", "A study gives them in zones, as lat and lon or x and y.")
    east, north, aspect = places
    zones = ZoneTotals.of(data)
    first = zones.start
    change = zones.growth
    ax = prepare(ax, None)
    order = np.argsort(-first)
    reach = max(np.nanquantile(np.abs(change), 0.97), 1e-6)
    sizes = np.clip(np.sqrt(first / first.mean()) * min(13_000 / len(first), 700), 1.5, 1400)
    dots = ax.scatter(
        east[order],
        north[order],
        sizes[order],
        change[order],
        cmap="RdBu",
        vmin=-reach,
        vmax=reach,
        edgecolors="#5b6570",
        linewidths=0.3 if len(first) < 1000 else 0.08,
        rasterized=len(first) > 1000,
    )
    ax.margins(0.12 if len(first) < 100 else 0.03)
    ax.set_aspect(aspect)
    ax.set_axis_off()
    if len(first) <= _NAMED:
        for name, x, y in zip(data.zone.values, east, north, strict=True):
            ax.annotate(plain(name, 9), (x, y), ha="center", va="center", size="x-small", bbox=_LABEL)
    ax.figure.colorbar(dots, ax=ax, shrink=0.6, aspect=25, extend="both", format=lambda value, _: percent(value))
    return ax
