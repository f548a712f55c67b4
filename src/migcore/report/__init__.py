"""Charts of a result, and a web page of them. They need matplotlib, which is the `plot` extra.

Each chart takes a result, as a path or as `migcore.io.open_result` loads it, and a matplotlib axis to draw on. It
makes an axis if given none, and returns it.
"""

from migcore.report._backtest_charts import plot_horizons
from migcore.report._flow_charts import plot_decay, plot_fit
from migcore.report._page import write_report
from migcore.report._population_charts import plot_components, plot_fan, plot_pyramid, plot_totals, plot_variants
from migcore.report._zone_charts import plot_extremes, plot_map

__all__ = [
    "plot_components",
    "plot_decay",
    "plot_extremes",
    "plot_fan",
    "plot_fit",
    "plot_horizons",
    "plot_map",
    "plot_pyramid",
    "plot_totals",
    "plot_variants",
    "write_report",
]
