"""The Rogers-Castro curve."""

import numpy as np

from migcore.kernels.options import Floats

FUNDAMENTAL = {"a1": 0.02, "alpha1": 0.1, "a2": 0.06, "alpha2": 0.1, "mu2": 20.0, "lambda2": 0.4, "c": 0.003}


def rogers_castro(
    ages: Floats, *, a1: float, alpha1: float, a2: float, alpha2: float, mu2: float, lambda2: float, c: float
) -> Floats:
    """The rate at exact `ages`: a decline through childhood, a peak on entering work, and a constant."""
    past_peak = ages - mu2
    return a1 * np.exp(-alpha1 * ages) + a2 * np.exp(-alpha2 * past_peak - np.exp(-lambda2 * past_peak)) + c
