"""Charts of the calibrated gravity model. Pairs are binned, so that millions stay readable."""

from typing import TYPE_CHECKING

import numpy as np

from migcore.report._style import BLUE, INK, ORANGE, legend, load, people, prepare

if TYPE_CHECKING:
    from os import PathLike

    import xarray as xr
    from matplotlib.axes import Axes

_DOTS = 3000


def plot_fit(result: "xr.Dataset | str | PathLike[str]", ax: "Axes | None" = None) -> "Axes":
    """Observed flows against fitted ones, for the pairs that have any.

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
        If the result has no fitted flows: it is a forecast, or its study had no flows or no costs.
    """
    data = load(result, "flows", "fitted_flows")
    ax = prepare(ax, "both")
    observed, fitted = data.flows.values.ravel(), data.fitted_flows.values.ravel()
    both = (observed > 0) & (fitted > 0)
    observed, fitted = observed[both], fitted[both]
    lowest = max(min(observed.min(), fitted.min()), observed.min() / 30)
    highest = max(observed.max(), fitted.max())
    ends = np.array([lowest / 1.5, highest * 1.5])
    if len(observed) <= _DOTS:
        ax.scatter(np.maximum(fitted, ends[0]), observed, 18, BLUE, alpha=0.6, linewidths=0)
    else:
        cells = ax.hexbin(
            np.maximum(fitted, ends[0]),
            observed,
            gridsize=36,
            xscale="log",
            yscale="log",
            bins="log",
            mincnt=1,
            cmap="viridis_r",
            extent=tuple(np.log10([*ends, *ends])),
            linewidths=0.1,
        )
        ax.figure.colorbar(cells, ax=ax, shrink=0.7, label="Pairs of zones", format=lambda value, _: people(value))
    ax.plot(ends, ends, color=INK, linewidth=0.8)
    ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends, xlabel="Fitted flow", ylabel="Observed flow")
    _label_logs(ax)
    return ax


def plot_decay(result: "xr.Dataset | str | PathLike[str]", ax: "Axes | None" = None) -> "Axes":
    """The fitted decay, and the observed flows in bands of cost, once their zones' totals are allowed for.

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
        If the result has no fitted flows: it is a forecast, or its study had no flows or no costs.
    """
    data = load(result, "flows", "fitted_flows", "cost")
    ax = prepare(ax, "both")
    beta = data.attrs["beta"]
    modelled = data.fitted_flows.values > 0
    cost = data.cost.values[modelled]
    observed = data.flows.values[modelled]
    fitted = data.fitted_flows.values[modelled]
    logs = np.log(cost)
    span = np.array([cost.min(), cost.max()])
    band = np.digitize(logs, np.linspace(logs.min(), logs.max(), min(24, len(cost) // 6 + 2))[1:-1])
    has_flows = np.bincount(band, observed) > 0
    seen = np.bincount(band, observed)[has_flows]
    expected = np.bincount(band, fitted)[has_flows]
    middles = np.exp(np.bincount(band, fitted * logs)[has_flows] / expected)
    ax.plot(span, (span / span[0]) ** -beta, color=ORANGE, linewidth=2, label=f"Fitted, β = {beta:.2f}")
    ax.plot(middles, seen / expected * (middles / span[0]) ** -beta, "o", color=BLUE, markersize=5, label="Observed")
    unit = str(data.attrs.get("settings", {}).get("cost", ""))
    ax.set(xscale="log", yscale="log", ylabel="Flow, relative to the nearest pair")
    if "km" in unit:
        ax.set_xlabel("Distance, km")
    else:
        ax.set_xlabel("Distance" if "distance" in unit else "Cost")
    _label_logs(ax)
    legend(ax)
    return ax


def _label_logs(ax: "Axes") -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        if high > 300 * low:
            axis.set_major_locator(LogLocator(subs=(1,)))
        else:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else "all"))
        axis.set_major_formatter(people)
        axis.set_minor_formatter(NullFormatter())
