import pytest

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
