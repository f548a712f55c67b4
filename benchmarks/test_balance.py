import numpy as np
import ot
import pytest

import migcore
from benchmarks.matrices import flows_and_km

TOLERANCE = 1e-8
BETA = 1.6


@pytest.mark.parametrize(("system", "target"), [("districts", 3), ("counties", 5)])
def test_balance(compare, system, target):
    flows, km, name = flows_and_km(system)
    rows, columns = flows.sum(axis=1), flows.sum(axis=0)
    log_km = np.log(km + np.diag(np.full(len(km), np.inf)))
    seed = np.exp(-BETA * log_km)

    # POT divides by the totals, so it is spared the empty rows and columns, outside the timing.
    live = np.ix_(rows > 0, columns > 0)
    problem = rows[rows > 0], columns[columns > 0], np.ascontiguousarray(log_km[live]), 1 / BETA

    def sinkhorn(sweeps):
        return ot.sinkhorn(*problem, numItermax=sweeps, stopThr=0, warn=False)

    # It stops on an absolute norm, so it is told the fewest sweeps that reach our relative tolerance.
    low, enough = 0, 256
    while enough - low > 1:
        middle = (low + enough) // 2
        reached = np.abs(sinkhorn(middle).sum(axis=0) / problem[1] - 1).max() <= TOLERANCE
        low, enough = (low, middle) if reached else (middle, enough)

    def ours():
        return migcore.balance(seed, rows, columns, tol=TOLERANCE).flows

    np.testing.assert_allclose(ours()[live], sinkhorn(enough), rtol=1e-6)
    compare(f"Balance, {name}", ours, "POT `sinkhorn`", lambda: sinkhorn(enough), target)
