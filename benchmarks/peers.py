"""The methods that migcore is timed beside. To add your own, copy one.

A peer is given a `Case`, and may prepare whatever it likes, untimed. It returns the function to time, which returns the
answer.
"""

import itertools
from functools import partial

import numpy as np
import pytest
from scipy import linalg, optimize

import migcore
from benchmarks.cases import TOLERANCE
from benchmarks.processes import start_python

PEERS = []
BALANCING = "balance districts", "balance counties"


def peer(name, *cases):
    def register(prepare):
        PEERS.extend((case, name, prepare) for case in cases)
        return prepare

    return register


def with_fewest_sweeps(given, run):
    """Peers stop by different rules, so each is told how many sweeps reach the same relative tolerance."""

    def reached(sweeps):
        flows = run(sweeps)
        gaps = flows.sum(axis=1) / given.rows - 1, flows.sum(axis=0) / given.columns - 1
        return np.abs(np.concatenate(gaps)).max() <= TOLERANCE

    factors, sweeps = np.ones(len(given.columns)), 0
    while True:  # The plain method's count, which each peer is within a sweep or two of.
        sums, sweeps = (given.rows / (given.seed @ factors)) @ given.seed, sweeps + 1
        if np.abs(factors * sums / given.columns - 1).max() <= TOLERANCE:
            break
        factors = given.columns / sums
    while not reached(sweeps):
        sweeps += 1
    while reached(sweeps - 1):
        sweeps -= 1
    return partial(run, sweeps)


@peer("POT `sinkhorn`", "balance districts", "balance counties")
def pot(case):
    ot, given = pytest.importorskip("ot"), case.inputs
    with np.errstate(divide="ignore"):
        problem = given.rows, given.columns, -np.log(given.seed), 1.0
    return with_fewest_sweeps(given, lambda sweeps: ot.sinkhorn(*problem, numItermax=sweeps, stopThr=0, warn=False))


@peer("AequilibraE `ipf_core`", *BALANCING)
def aequilibrae(case):
    module, given = pytest.importorskip("aequilibrae.distribution.cython.ipf_core"), case.inputs

    def run(sweeps):
        flows = given.seed.copy()
        module.ipf_core(flows, given.rows, given.columns, max_iterations=sweeps, tolerance=0.0, cores=0, warn=False)
        return flows

    return with_fewest_sweeps(given, run)


@peer("ipfn", "balance districts")
def ipfn(case):
    module, given = pytest.importorskip("ipfn.ipfn"), case.inputs
    options = {"convergence_rate": TOLERANCE, "rate_tolerance": 0, "max_iteration": 10_000}
    return lambda: module.ipfn(given.seed.copy(), [given.rows, given.columns], [[0], [1]], **options).iteration()


@peer("a NumPy loop on the factors", *BALANCING)
def numpy_loop(case):
    seed, rows, columns = case.inputs.seed, case.inputs.rows, case.inputs.columns

    def run():
        b = np.ones(len(columns))
        while True:
            a = rows / (seed @ b)
            sums = a @ seed
            if np.abs(b * sums / columns - 1).max() <= TOLERANCE:
                return a[:, None] * seed * b
            b = columns / sums

    return run


@peer("a NumPy loop on the table", "ipf")
def numpy_ipf(case):
    seed, margins = case.inputs.seed, case.inputs.margins

    def run():
        table, worst = seed.copy(), np.inf
        while worst > TOLERANCE:
            worst = 0.0
            for kept, targets in margins.items():
                others = tuple(set(range(seed.ndim)) - set(kept))
                sums = table.sum(axis=others)
                ratios = np.divide(targets, sums, out=np.zeros_like(targets), where=sums > 0)
                worst = max(worst, np.abs(ratios[targets > 0] - 1).max())
                table *= np.expand_dims(ratios, others)
        return table

    return run


def pairs_of(case):
    i, j = np.nonzero(~np.eye(len(case.inputs.km), dtype=bool))
    return i, j, case.inputs.flows[i, j], case.inputs.km[i, j]


@peer("pyfixest `fepois`", "calibrate")
def pyfixest(case):
    module, pandas, (i, j, flows, km) = pytest.importorskip("pyfixest"), pytest.importorskip("pandas"), pairs_of(case)
    pairs = pandas.DataFrame({"flow": flows, "log_km": np.log(km), "origin": i, "destination": j})
    options = {"vcov": "iid", "ssc": module.ssc(k_adj=False), "copy_data": False, "store_data": False}

    def run():
        fit = module.fepois("flow ~ log_km | origin + destination", pairs, **options)
        return -fit.coef().item(), fit.se().item()

    return run


@peer("pyfixest `fepois`", "covariates")
def pyfixest_with_covariates(case):
    module, pandas, (i, j, flows, km) = pytest.importorskip("pyfixest"), pytest.importorskip("pandas"), pairs_of(case)
    columns = {name: values[i, j].astype(float) for name, values in case.inputs.covariates.items()}
    pairs = pandas.DataFrame({"flow": flows, "log_km": np.log(km), "origin": i, "destination": j} | columns)
    formula = f"flow ~ log_km + {' + '.join(columns)} | origin + destination"
    return lambda: module.fepois(formula, pairs, vcov="hetero", copy_data=False, store_data=False).se().to_numpy()


@peer("spint `Doubly`", "calibrate")
def spint(case):
    module, (i, j, flows, km) = pytest.importorskip("spint.gravity"), pairs_of(case)

    def run():
        fit = module.Doubly(flows.astype(int), i, j, km, "pow")
        return -fit.params[-1], fit.std_err[-1]

    return run


@peer("NumPy `matrix_power`", "power districts", "power counties")
def matrix_power(case):
    return partial(np.linalg.matrix_power, case.inputs.matrix, case.inputs.k)


@peer("QuantEcon `MarkovChain`", "equilibrium")
def quantecon(case):
    module = pytest.importorskip("quantecon")
    return lambda: module.MarkovChain(case.inputs.matrix).stationary_distributions[0]


@peer("SciPy `solve`, unchecked", "equilibrium")
def linear_solve(case):
    def run():
        system = case.inputs.matrix.T - np.eye(len(case.inputs.matrix))
        system[0] = 1
        return linalg.solve(system, np.eye(1, len(system))[0], overwrite_a=True, check_finite=False)

    return run


@peer("SciPy `fractional_matrix_power`", "root districts", "root counties")
def fractional_power(case):
    return partial(linalg.fractional_matrix_power, case.inputs.matrix, 0.2)


def yearly_loop(given, move):
    """No input checks and no components of change, and the migration array is read once a year."""
    path = np.empty((given.steps + 1, *given.population.shape))
    path[0] = given.population
    for now, then in itertools.pairwise(path):
        cohorts = now[:, :-1].copy()
        cohorts[:, -1] += now[:, -1]
        move(cohorts * given.survival[:, 1:], given.migration[:, 1:], then[:, 1:])
        births = (given.fertility[1:] * (now[0, 1:] + then[0, 1:])).sum(axis=0) / 2
        infants = np.outer([1 / 2.05, 1.05 / 2.05], births)[:, None] * given.survival[:, :1]
        move(infants, given.migration[:, :1], then[:, :1])
    return path


@peer("one `einsum` a year", "project")
def einsum(case):
    return partial(yearly_loop, case.inputs, lambda x, m, out: np.einsum("sao,saod->sad", x, m, out=out))


@peer("one `matmul` a year", "project")
def matmul(case):
    return partial(yearly_loop, case.inputs, lambda x, m, out: np.matmul(x[:, :, None], m, out=out[:, :, None]))


@peer("SciPy `least_squares`", "schedules")
def least_squares(case):
    """With exact derivatives, a good start, and the same floor of 0."""
    ages, start = case.inputs.ages, list(migcore.schedules.FUNDAMENTAL.values())

    def parts(values):
        _, alpha1, _, alpha2, mu2, lambda2, _ = values
        rise = np.exp(-lambda2 * (ages - mu2))
        return np.exp(-alpha1 * ages), np.exp(-alpha2 * (ages - mu2) - rise), rise

    def residuals(values, rates):
        child, peak, _ = parts(values)
        return values[0] * child + values[2] * peak + values[6] - rates

    def slopes(values, _):
        (a1, _, a2, alpha2, mu2, lambda2, _), (child, peak, rise) = values, parts(values)
        by_shape = a2 * peak * np.array([mu2 - ages, alpha2 - lambda2 * rise, (ages - mu2) * rise])
        return np.column_stack([child, -a1 * ages * child, peak, *by_shape, np.ones(len(ages))])

    fit = partial(optimize.least_squares, residuals, start, slopes, (0, np.inf), x_scale="jac")
    return lambda: np.array([2 * fit(args=(row,)).cost for row in case.inputs.rates])


@peer("`import numba` alone", "start")
def import_numba(_):
    return partial(start_python, "import numba")


@peer("Numba loading one cached function", "start")
def one_kernel(_):
    return partial(start_python, "import benchmarks.one_kernel")
