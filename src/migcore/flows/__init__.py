"""Flow matrices: balancing them to totals, and calibrating distance decay on them."""

from migcore.flows._balance import Balanced, balance
from migcore.flows._calibrate import Calibrated, calibrate
from migcore.flows._ipf import FittedTable, ipf

__all__ = ["Balanced", "Calibrated", "FittedTable", "balance", "calibrate", "ipf"]
