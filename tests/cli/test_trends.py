import numpy as np
import pytest

from migcore import markov
from tests.studies import flow_study, write


@pytest.fixture
def tables(rng):
    tables = flow_study(rng)
    tables["zones"]["region"] = list("aabbccdd")
    return tables


def row(output, label):
    return next(line for line in output.splitlines() if line.startswith(label)).split()


def system(tables, year, population_year):
    flows = tables["flows"].query(f"year == {year}").pivot(index="origin", columns="destination", values="flow")
    return tables["population"].query(f"year == {population_year}").population.to_numpy(), flows.fillna(0).to_numpy()


def test_transitions_are_projected_in_steps_of_their_interval(command, tables, tmp_path):
    write(tmp_path / "s", tables)
    status, output, _ = command("trends s --kind transitions --interval 5 --years 20 --models markov,feedback")
    people, flows = system(tables, 2005, 2000)
    expected = markov.compare_models(people, flows, 4, models=["markov", "feedback"])
    assert status == 0
    assert row(output, "03")[2:4] == [f"{path[4, 3] / people[3] - 1:+.1%}" for path in expected.paths.values()]
    assert row(output, "20 years")[-2] == f"{expected.regression(4).slope:.3f}"
    assert f"half-life of {5 * markov.convergence(markov.transition_matrix(flows, people)).half_life:,.1f}" in output


def test_moves_become_migrants_and_every_comparison_is_printed(command, tables, tmp_path):
    write(tmp_path / "s", tables)
    status, output, _ = command("trends s --other-year 2000 --group-by Region --policy 02=3 --policy-from 2015")
    people, flows = system(tables, 2005, 2005)
    after = people @ markov.intervals.from_rates(flows / people[:, None], 10)
    assert status == 0
    assert row(output, "03")[3] == f"{after[3] / people[3] - 1:+.1%}"
    assert "Rates of 2005 or 2000" in output
    assert "Zones or each Region" in output
    effects = [row(output.partition("without the policy")[2], f"0{zone}")[-1] for zone in range(8)]
    assert np.argmax([float(effect[:-1]) for effect in effects]) == 2


def test_zones_that_nobody_leaves_are_left_out_for_the_kinematic_model(command, tables, tmp_path):
    write(tmp_path / "s", tables | {"flows": tables["flows"].query("origin != '07'")})
    assert "nobody leaves are left out, with their flows: 07" in command("trends s")[1]
    assert "left out" not in command("trends s --models markov,inertia")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--years ten", "--years is 'ten'"),
        ("--kind transitions --interval 4", "whole steps of 4"),
        ("--models markov", "two or more"),
        ("--models markov,gravity", "'gravity'. Choose from"),
        ("--policy 99=2", "no such zone"),
        ("--policy 02", "--policy is '02'"),
        ("--policy 02=2 --policy-from 1990", "is -15"),
        ("--policy-from 2010", "needs a --policy"),
        ("--group-by county", "lacks the column county"),
        ("--other-year 1950", "no year 1950"),
    ],
)
def test_refusals(command, tables, tmp_path, options, message):
    write(tmp_path / "s", tables)
    status, output, errors = command(f"trends s {options}")
    assert (status, output) == (2, "")
    assert message in errors
