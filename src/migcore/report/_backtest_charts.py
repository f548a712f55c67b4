"""Charts of back-tests."""

from itertools import cycle, product
from typing import TYPE_CHECKING

from migcore._arrays.keywords import checked
from migcore.errors import InputError
from migcore.report._style import COLOURS, mark_years, plain, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from migcore.study._backtest._league import Backtests


@checked
def plot_horizons(backtests: "Backtests", ax: "Axes | None" = None, *, score: str | None = None) -> "Axes":
    """Each method's error against the years ahead: the mean within each study, and then across those with that horizon.

    Parameters
    ----------
    backtests : Backtest or sequence or dict
        As for `migcore.study.league`. A method is drawn only if it has the score in every window.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    score : str, optional
        As for `migcore.study.league`.

    Returns
    -------
    matplotlib.axes.Axes
        The chart.

    Raises
    ------
    InputError
        If no method has the score in every window.

    Examples
    --------
    >>> from migcore.report import plot_horizons
    >>> from migcore.study import backtest, write_synthetic
    >>> study = write_synthetic("study", zones=4, history=8)
    >>> result = backtest(study, horizons=[1, 2, 3], methods=["No change", "Linear trend"])
    >>> plot_horizons(result).get_xlabel()
    'Years ahead'
    """
    from migcore.study._backtest._league import errors_by_window

    errors = errors_by_window(backtests, score)
    if errors.values.empty:
        raise InputError(f"No method has {errors.score} in every window.")
    windows = errors.values.index.to_frame()
    by_study = errors.values.groupby([windows.target_year - windows.base_year, windows.study]).mean()
    means = by_study.groupby(level=0).mean()

    ax = prepare(ax)
    styles = dict(zip(means.mean().sort_values().index, cycle(product(("o-", "s--", "^:"), COLOURS)), strict=False))
    for name in means.iloc[-1].sort_values(ascending=False).index:  # The key is in the order of the lines' ends.
        line, colour = styles[name]
        ax.plot(means.index, means[name], line, color=colour, markersize=4, label=f" {plain(name)}")
    ax.set(
        xlabel="Years ahead", ylabel=f"{errors.score.replace('_', ' ').capitalize()}, %", xlim=(0, None), ylim=(0, None)
    )
    mark_years(ax)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return ax
