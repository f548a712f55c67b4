"""Forecasting each zone's total migration in and out (Stillwell 1980, section 4).

Rates may be in any unit, such as per person or per thousand, and forecasts come back in the same one.
"""

from migcore.flows.totals._net import NetChain, residual_net_rates
from migcore.flows.totals._rates import employment_shift, historical, mobility_growth, scale_to
from migcore.flows.totals._regression import Line, Regression, regress
from migcore.flows.totals._trends import trend, trend_with_indicator

__all__ = [
    "Line",
    "NetChain",
    "Regression",
    "employment_shift",
    "historical",
    "mobility_growth",
    "regress",
    "residual_net_rates",
    "scale_to",
    "trend",
    "trend_with_indicator",
]
