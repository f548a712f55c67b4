"""What the charts share."""

import os
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from migcore.errors import InputError, MigcoreError
from migcore.io import open_result
from migcore.kernels.options import Floats

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a7a7a"
BLUE, ORANGE, GREEN = COLOURS[:3]
INK = "#22272e"
FAINT = "#e3e6ea"


def need_matplotlib() -> None:
    if not find_spec("matplotlib"):
        raise MigcoreError("Charts need matplotlib.", "Install it, or migcore[plot].")


def load(result: Any, *arrays: str) -> "xr.Dataset":
    """A path is opened, and a `Projection` converted."""
    if isinstance(result, str | os.PathLike):
        result = open_result(result)
    data: xr.Dataset = result.to_xarray() if hasattr(result, "to_xarray") else result
    if missing := [name for name in arrays if name not in getattr(data, "variables", ())]:
        raise InputError(f"The result has no {missing[0]}, which this chart needs.")
    return data


def prepare(ax: "Axes | None", grid: Literal["x", "y", "both"] | None = "y") -> "Axes":
    if ax is None:
        need_matplotlib()
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color("#9aa1a9")
    ax.tick_params(color="#9aa1a9")
    ax.set_axisbelow(True)
    if grid:
        ax.grid(axis=grid, color=FAINT)
    return ax


def plain(text: object, longest: int = 32) -> str:
    """A user's text, cut to length, and kept from being read as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    return (shown if len(shown) <= longest else f"{shown[: longest - 1]}…").replace("$", r"\$")


def people(value: float, _: object = None) -> str:
    for size, unit in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.5g}{unit}".replace("-", "\u2212")
    return f"{value:z.5g}".replace("-", "\u2212")


def percent(value: float, _: object = None) -> str:
    return "0" if abs(value) < 1e-9 else f"{100 * value:+.4g}%".replace("-", "\u2212")


def mark_years(ax: "Axes") -> None:
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_formatter("{x:.0f}")


def legend(ax: "Axes", columns: int = 4) -> None:
    ax.legend(
        frameon=False,
        ncols=columns,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
        columnspacing=1.2,
        handlelength=1.4,
    )


@dataclass(frozen=True, repr=False, eq=False)
class ZoneTotals:
    """Each zone's name, and its people at the `start` and at the `end`."""

    names: NDArray[Any]
    start: Floats
    end: Floats

    @classmethod
    def of(cls, data: "xr.Dataset") -> "ZoneTotals":
        start, end = data.population.isel(year=[0, -1]).sum(["sex", "age"]).values
        return cls(data.get("zone_name", data.zone).values, start, end)

    @property
    def growth(self) -> Floats:
        return np.asarray(growth(self.start, self.end))


def growth(first: Any, last: Any) -> Any:
    """NaN for a zone that began empty."""
    return last / np.where(first > 0, first, np.nan) - 1
