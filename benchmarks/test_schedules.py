import numpy as np
from scipy.optimize import least_squares

from migcore import schedules
from tests.systems import schedule_parameters

AGES = np.arange(91) + 0.5


def residuals(values, rates):
    a1, alpha1, a2, alpha2, mu2, lambda2, c = values
    return (
        a1 * np.exp(-alpha1 * AGES) + a2 * np.exp(-alpha2 * (AGES - mu2) - np.exp(-lambda2 * (AGES - mu2))) + c - rates
    )


def slopes(values, _):
    a1, alpha1, a2, alpha2, mu2, lambda2, _ = values
    child, past = np.exp(-alpha1 * AGES), AGES - mu2
    rise = np.exp(-lambda2 * past)
    peak = np.exp(-alpha2 * past - rise)
    by_shape = a2 * peak * np.array([-past, alpha2 - lambda2 * rise, past * rise])
    return np.column_stack([child, -a1 * AGES * child, peak, *by_shape, np.ones(len(AGES))])


def test_fit(compare):
    rng = np.random.default_rng(0)
    rates = rng.poisson(schedules.evaluate(AGES, schedule_parameters(rng, 670)) * 2000) / 2000
    start = list(schedules.FUNDAMENTAL.values())

    def scipy_loop():
        """With exact derivatives, a good start, and the same floor of 0."""
        fits = (least_squares(residuals, start, slopes, (0, np.inf), x_scale="jac", args=(row,)) for row in rates)
        return np.array([2 * fit.cost for fit in fits])

    assert (schedules.fit(AGES, rates).loss <= scipy_loop() * (1 + 1e-8)).all()
    compare("Fit 670 noisy schedules", lambda: schedules.fit(AGES, rates), "SciPy `least_squares`", scipy_loop, 20)
