import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power

from benchmarks.matrices import flows_and_km, people
from migcore import markov

LIMIT_SECONDS = 0.05


@pytest.mark.parametrize("model", ["markov", "kinematic", "feedback", "inertia", "inertia with β calibrated"])
def test_fifty_years_of_each_model(benchmark, remark, model):
    (flows, km, name), population = flows_and_km("districts"), people("districts")
    run = {
        "markov": lambda: markov.project(population, markov.transition_matrix(flows, population), 50),
        "kinematic": lambda: markov.kinematic(population, flows, 50),
        "feedback": lambda: markov.feedback(population, flows, 50),
        "inertia": lambda: markov.inertia(population, flows, 50),
    }.get(model, lambda: markov.inertia(population, flows, 50, cost=km))
    assert run()[-1].sum() == pytest.approx(population.sum(), rel=0.05 if model == "kinematic" else 1e-10)
    benchmark(run)
    if benchmark.stats:
        seconds = benchmark.stats["median"]
        remark(f"50 years, {model}, {name}: {seconds * 1e3:.1f} ms{'' if seconds < LIMIT_SECONDS else ' (MISSED)'}")


@pytest.mark.parametrize(("system", "zones"), [("districts", 335), ("counties", 1000)])
def test_fifth_root(compare, system, zones):
    (flows, _, name), population = flows_and_km(system), people(system)
    largest = np.argsort(-population)[:zones]
    yearly = markov.transition_matrix(flows[np.ix_(largest, largest)], population[largest])
    matrix = markov.power(yearly, 5)
    np.testing.assert_allclose(markov.root(matrix, 5).matrix, yearly, atol=1e-12)
    np.testing.assert_allclose(fractional_matrix_power(matrix, 0.2), yearly, atol=1e-12)
    compare(
        f"Fifth root, {name if zones == len(flows) else f'the largest {zones:,} of {name}'}",
        lambda: markov.root(matrix, 5),
        "SciPy `fractional_matrix_power`",
        lambda: fractional_matrix_power(matrix, 0.2),
        5,
    )
