"""Margins with suppressed cells, and margins that were rounded apart."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore import InputError
from migcore.flows import ipf

TRUTH = np.random.default_rng(0).gamma(1, 9, (4, 5, 6)) * np.array([1, 1, 1, 0.01])[:, None, None]
MARGINS = {(0, 1): TRUTH.sum(2), (2, 0): TRUTH.sum(1).T, (1, 2): TRUTH.sum(0)}


def test_a_suppressed_cell_is_left_free():
    by_pair, by_last = TRUTH.sum(2), TRUTH.sum((0, 1))
    by_pair[0, :2] = by_last[3] = np.nan
    expected = np.ones(TRUTH.shape)
    for _ in range(3000):
        expected *= np.nan_to_num(by_pair / expected.sum(2), nan=1)[..., None]
        expected *= np.nan_to_num(by_last / expected.sum((0, 1)), nan=1)
    assert_allclose(ipf(np.ones(TRUTH.shape), {(0, 1): by_pair, 2: by_last}).table, expected, rtol=1e-6)
    assert_allclose(ipf(np.ones((2, 2)), {0: [4, np.nan], 1: [5, 5]}).table, [[2, 2], [3, 3]], rtol=1e-7)
    with pytest.raises(InputError, match="disagree"):
        ipf(np.ones((2, 2)), {0: [11, np.nan], 1: [5, 5]})


def test_rounded_margins_are_reconciled_and_the_changes_reported():
    rounded = {key: (values / 5).round() * 5 for key, values in MARGINS.items()}
    with pytest.raises(InputError, match="rounded_to=5"):
        ipf(np.ones(TRUTH.shape), rounded)
    fit = ipf(np.ones(TRUTH.shape), rounded, rounded_to=5)
    for key, sums in zip(rounded, (fit.table.sum(2), fit.table.sum(1).T, fit.table.sum(0)), strict=True):
        assert_allclose(sums, rounded[key] + fit.moved[key], rtol=1e-7)
        assert np.abs(fit.moved[key]).max() <= 5
    assert "margins moved" in repr(fit)
    with pytest.raises(InputError, match="Rounding to 5 cannot explain"):
        ipf(np.ones(TRUTH.shape), rounded | {(1, 2): 2 * rounded[1, 2]}, rounded_to=5)
