"""How time grows with the number of zones, on synthetic systems."""

import statistics

import numpy as np
import pytest

import migcore
from benchmarks import cases, peers
from benchmarks.test_peers import settle, timed
from tests.systems import gravity_flows


def balancing(zones):
    given = cases.balancing_problem(*gravity_flows(np.random.default_rng(0), zones, beta=1.6))
    case = cases.Case("", given, lambda: migcore.balance(given.seed, given.rows, given.columns).flows, None)
    return case, "POT", peers.pot, cases.close(rtol=1e-6)


def calibration(zones):
    flows, km = gravity_flows(np.random.default_rng(0), zones, beta=1.6)
    case = cases.Case("", cases.SimpleNamespace(flows=flows, km=km), lambda: migcore.calibrate(flows, km).beta, None)
    return case, "pyfixest", peers.pyfixest, lambda ours, theirs: cases.close(rtol=1e-6)(ours, theirs[0])


def projection(zones):
    given = cases.projection_problem(zones)
    case = cases.Case("", given, lambda: migcore.project(**vars(given)).population, None)
    return case, "einsum", peers.einsum, cases.close(rtol=1e-11)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("make", "largest"), [(balancing, 3000), (calibration, 1000), (projection, 1000)])
def test_growth(curves, make, largest):
    for zones in [size for size in (30, 100, 300, 1000, 3000) if size <= largest]:
        case, name, prepare, check = make(zones)
        sides = {"migcore": case.ours, name: prepare(case)}
        check(*(work() for work in sides.values()))
        for side, work in sides.items():
            settle(work)
            seconds = statistics.median(timed(work) for _ in range(3))
            curves.setdefault(make.__name__, {}).setdefault(side, {})[zones] = seconds
