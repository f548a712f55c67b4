"""Flow matrices: describing them, balancing them to totals, calibrating distance decay, and forecasting."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from migcore.flows import totals
    from migcore.flows._balance import Balanced, balance
    from migcore.flows._calibrate import calibrate, calibrate_from_totals
    from migcore.flows._describe import Components, Description, components, describe
    from migcore.flows._distribute import distribute, forecast_by_rates, pair_rates
    from migcore.flows._forecast import forecast
    from migcore.flows._gravity.result import Calibrated
    from migcore.flows._ipf import FittedTable, ipf
    from migcore.flows._log_linear import LogLinear, log_linear
    from migcore.flows._measures import GoodnessOfFit, goodness_of_fit
    from migcore.flows._models import gravity, radiation
    from migcore.flows._round import round_table

__all__ = [
    "Balanced",
    "Calibrated",
    "Components",
    "Description",
    "FittedTable",
    "GoodnessOfFit",
    "LogLinear",
    "balance",
    "calibrate",
    "calibrate_from_totals",
    "components",
    "describe",
    "distribute",
    "forecast",
    "forecast_by_rates",
    "goodness_of_fit",
    "gravity",
    "ipf",
    "log_linear",
    "pair_rates",
    "radiation",
    "round_table",
    "totals",
]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submodules=["totals"],
    submod_attrs={
        "_balance": ["Balanced", "balance"],
        "_calibrate": ["calibrate", "calibrate_from_totals"],
        "_describe": ["Components", "Description", "components", "describe"],
        "_distribute": ["distribute", "forecast_by_rates", "pair_rates"],
        "_forecast": ["forecast"],
        "_gravity.result": ["Calibrated"],
        "_ipf": ["FittedTable", "ipf"],
        "_log_linear": ["LogLinear", "log_linear"],
        "_measures": ["GoodnessOfFit", "goodness_of_fit"],
        "_models": ["gravity", "radiation"],
        "_round": ["round_table"],
    },
)
