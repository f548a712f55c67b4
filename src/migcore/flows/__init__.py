"""Flow matrices: balancing them to totals, and calibrating distance decay on them."""

from migcore.flows._balance import Balanced, balance
from migcore.flows._calibrate import calibrate, calibrate_from_totals
from migcore.flows._gravity.result import Calibrated
from migcore.flows._ipf import FittedTable, ipf

__all__ = ["Balanced", "Calibrated", "FittedTable", "balance", "calibrate", "calibrate_from_totals", "ipf"]
