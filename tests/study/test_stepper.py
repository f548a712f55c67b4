"""A stepper from a study, and costs that change."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from migcore import Control, InfeasibleError, InputError, study
from migcore.errors import collect_warnings
from migcore.io import open_result
from migcore.kernels.cohorts.steps import SIGNS
from tests.combinations import BASE_YEAR, YEARS, draw_case
from tests.studies import write

PATHS = {name: {"factor": {2040: 0.6}} for name in ("fertility", "mortality", "immigration", "emigration")}


def totals(stepper):
    return stepper.population.sum(axis=(0, 1))


def stepped(stepper, **asked):
    twin = copy.copy(stepper)
    twin.step(**asked)
    return twin


def by_sex_and_zone(stepper):
    return stepper.population.reshape(-1, *stepper.population.shape[-3:]).sum(axis=(0, 2))


@pytest.mark.parametrize("seed", range(50))
def test_left_alone_it_gives_a_run_with_any_features(seed, tmp_path):
    case = draw_case(seed)
    variant = next(iter(case.scenario.get("variants", ())), None)
    with collect_warnings():
        stepper = study.stepper(write(tmp_path, case.tables), scenario=case.scenario, variant=variant)
        try:
            path = study.run(tmp_path, years=YEARS, out=tmp_path / "out.h5", scenario=case.scenario, detail=True).path
        except InfeasibleError:
            with pytest.raises(InfeasibleError):
                stepper.step()
            return
        expected = open_result(path, variant)
        whole = study.stepper(tmp_path, scenario=case.scenario, seed=seed)
        assert (stepper.year, stepper.zones.tolist()) == (BASE_YEAR, expected.zone.values.tolist())
        assert_array_equal(stepper.ages, expected.age)
        for step in range(expected.sizes["step"]):
            stepper.step()
            suffix = "_by_subgroup" if "subgroup" in expected.dims else ""
            assert_allclose(stepper.population, expected[f"population{suffix}"][step + 1], rtol=1e-8)
            for name, values in stepper.components.items():
                assert_allclose(values, expected[name][step], rtol=1e-7, atol=1e-4, err_msg=name)
        assert_allclose(stepper.flows, expected.flows_by_step[-1], rtol=1e-6)
        if "households" in expected:
            assert_allclose(stepper.households, expected.households[-1], rtol=1e-8)

        for _ in range(2):
            before = by_sex_and_zone(whole)
            whole.step()
            change = sum(SIGNS[name] * values for name, values in whole.components.items() if name in SIGNS)
            assert_array_equal(by_sex_and_zone(whole) - before, change)
            assert_array_equal(whole.population, np.abs(whole.population.round()))


@pytest.mark.parametrize("rates", [{}, {"method": "life-table", "open_age": "replaced"}])
def test_it_goes_on_beyond_its_first_plan(made_up, project_to, rates):
    scenario = {"mortality": {"life_expectancy": {2090: 88}}, "migration": {"intensity": {2070: 0.7}}, "rates": rates}
    with collect_warnings():
        expected = project_to(made_up, 2100, scenario)
    stepper = study.stepper(made_up, scenario=scenario)
    while stepper.year < 2100:
        stepper.step()
    assert_allclose(stepper.population, expected.population[-1], rtol=1e-12)


@pytest.fixture
def housed(made_up):
    pd.DataFrame({"age": [15, 25, 45, 65], "rate": [0.05, 0.45, 0.55, 0.65]}).to_csv(
        made_up / "headship.csv", index=False
    )
    pd.DataFrame({"zone": ["S2"], "age": "20-24", "population": 200}).to_csv(made_up / "barracks.csv", index=False)
    pd.DataFrame({"zone": "S2", "year": [2020, 2025], "dwellings": [1000, 1040]}).to_csv(
        made_up / "plan.csv", index=False
    )
    return made_up


def test_a_host_can_do_what_a_scenario_can(housed, project_to):
    own = {"special": {"file": "barracks.csv"}, "fertility": {"factor": 1.1}}
    stepper = study.stepper(housed, scenario=own)
    free = totals(stepped(stepper))
    pd.DataFrame({"year": [2025], "population": free.sum() * 1.01}).to_csv(housed / "nation.csv", index=False)
    scenario = {"targets": {"S1": {2025: free[0] * 1.05}}, "controls": {"file": "nation.csv"}}
    with collect_warnings():
        expected = project_to(housed, 2025, own | scenario | {"dwellings": {"file": "plan.csv"}})
    stepper.step(
        targets={"S1": free[0] * 1.05},
        controls=Control(free.sum() * 1.01),
        dwellings={"S2": 1040},
        households_per_dwelling=stepper.households[1] / 1000,
    )
    assert_allclose(stepper.population, expected.population[1], rtol=1e-8)


def test_what_a_host_asks_takes_the_place_of_the_scenarios_for_that_zone_and_step(housed):
    stepper = study.stepper(housed, scenario={"dwellings": {"file": "plan.csv"}, "special": {"file": "barracks.csv"}})
    at_start, free = stepper.households, totals(stepped(stepper))
    assert_allclose(stepped(stepper, dwellings={"S2": 1100}).households[1], at_start[1] * 1.1)
    assert_allclose(totals(stepped(stepper, targets={"S2": free[1] * 0.97}))[1], free[1] * 0.97)
    beside = stepped(stepper, targets={"S3": free[2] * 1.02}, dwellings={"S4": at_start[3]}, net_migration={"S1": 500})
    assert_allclose(beside.households[[1, 3]], at_start[[1, 3]] * [1.04, 1])
    assert_allclose(totals(beside)[2], free[2] * 1.02)
    assert_allclose(beside.components["net_migrants"].sum(axis=0), [500, 0, 0, 0, 0], atol=1e-9)


def test_raising_a_target_changes_the_total_only_by_the_births_of_those_who_move(made_up):
    stepper = study.stepper(made_up)
    free = stepped(stepper)
    led = stepped(stepper, targets={"S1": totals(free)[0] * 1.05})
    assert_allclose(led.population[:, 1:].sum(axis=2), free.population[:, 1:].sum(axis=2), rtol=1e-13)


def test_what_a_host_writes_is_used_as_it_stands_and_then_follows_the_scenario(made_up):
    stepper = study.stepper(made_up, scenario=PATHS)
    free = copy.copy(stepper)
    stepper.fertility *= 2
    stepper.immigration *= 3
    stepper.survival **= 2
    stepper.emigration = 0
    for _ in range(3):
        assert_allclose(stepper.fertility, 2 * free.fertility)
        assert_allclose(stepper.survival, free.survival**2)
        coming, mothers, fertility = (
            stepper.immigration.sum(axis=1),
            stepper.population[0].copy(),
            stepper.fertility * 1,
        )
        stepper.step()
        free.step()
        components = stepper.components
        assert_allclose([components["immigrants"], 3 * free.components["immigrants"]], [coming] * 2)
        assert_allclose(components["births"].sum(axis=0), 2.5 * (fertility * (mothers + stepper.population[0])).sum(0))
        assert not components["emigrants"].any()


def test_a_host_can_open_a_closed_study(made_up):
    (made_up / "international.csv").unlink()
    stepper = study.stepper(made_up)
    stepper.survival = 1
    stepper.fertility = 0
    stepper.immigration = 2
    stepper.emigration = 0.1
    stepper.migration = None
    for _ in range(2):
        before = totals(stepper)
        stepper.step()
        assert_allclose(totals(stepper), 0.9 * before + 2 * 2 * len(stepper.ages))


def test_whole_people_of_a_study_have_its_step_as_their_mean(made_up):
    rows = {"origin": ["S1", "Elsewhere"], "destination": ["Elsewhere", "S2"], "flow": [100, 300], "year": 2020}
    pd.DataFrame(rows).to_csv(made_up / "flows_outside.csv", index=False)
    whole, ordinary = (study.stepper(made_up, scenario=PATHS, seed=seed) for seed in (0, None))
    ordinary.population = whole.population
    ordinary.step()
    draws = []
    for seed in range(150):
        whole._seed = seed
        draw = stepped(whole)
        draws.append(
            np.concatenate([draw.population, draw.components["deaths"], draw.components["net_migrants"]], None)
        )
    expected = np.concatenate([ordinary.population, *map(ordinary.components.get, ("deaths", "net_migrants"))], None)
    errors = (np.mean(draws, axis=0) - expected) / np.sqrt((np.var(draws, axis=0) + 0.02) / len(draws))
    assert np.abs(errors).max() < 4.5
    assert np.mean(errors**2) < 1.3


def test_a_pickle_goes_on_as_the_stepper_does_unless_the_study_has_changed(made_up):
    stepper = study.stepper(made_up, scenario=PATHS)
    stepper.cost[0] *= 2
    stepper.fertility *= 1.2
    stepper.step()
    pickled = pickle.dumps(stepper)
    twins = pickle.loads(pickled), copy.deepcopy(stepper)
    for each in (stepper, *twins) * 2:
        each.step()
    for twin in twins:
        assert_array_equal(twin.population, stepper.population)
    assert "The base year is 2020" in " ".join(twins[0].assumptions)
    pd.read_csv(made_up / "births.csv").eval("births = births + 1").to_csv(made_up / "births.csv", index=False)
    with pytest.raises(InputError, match=r"births\.csv has changed"):
        pickle.loads(pickled)


# Costs


@pytest.fixture(scope="module", params=[6, 36])
def gravity_study(request, tmp_path_factory):
    """With few zones a step has a matrix for each age, and with more it has one."""
    return study.write_synthetic(tmp_path_factory.mktemp("costs"), zones=request.param, age_width=5, seed=36)


def test_a_cost_moves_shares_by_the_decay_and_not_how_many_leave(gravity_study, tmp_path):
    stepper = study.stepper(gravity_study)
    beta = open_result(study.run(gravity_study, years=5, out=tmp_path / "out.h5").path).beta
    stepper.fertility = stepper.immigration = 0
    stepper.population[:, np.arange(len(stepper.ages)) != 5] = stepper.population[1] = 0  # One cohort.
    before = stepped(stepper).flows
    factors = np.random.default_rng(0).uniform(0.5, 2, before.shape)
    factors[0, 1] = np.inf
    stepper.cost = np.where(np.eye(len(before)), np.nan, stepper.cost * factors)
    expected = before * factors**-beta
    assert_allclose(stepped(stepper).flows, expected * (before.sum(axis=1) / expected.sum(axis=1))[:, None], rtol=1e-9)


@pytest.mark.parametrize("memory", [10**9, 10**4])
def test_a_file_of_costs_does_what_assigning_them_does(gravity_study, tmp_path, project_to, memory):
    stepper = study.stepper(gravity_study, memory=memory)
    zones, own = stepper.zones, stepper.cost.copy()
    rows = [(0, 1, 2025, own[0, 1]), (0, 1, 2026, own[0, 1] / 2), (2, 3, 2031, np.inf), (3, 2, 2030, own[3, 2] * 3)]
    table = pd.DataFrame([(zones[o], zones[d], *rest) for o, d, *rest in rows])
    table.to_csv(tmp_path / "roads.csv", index=False, header=["origin", "destination", "year", "cost"])
    scenario = {"costs": {"file": str(tmp_path / "roads.csv")}}
    result = project_to(gravity_study, 2040, scenario, detail=True, memory=memory)
    assert "The costs of 4 pair(s) of zones follow roads.csv" in result.assumptions
    for step in range(4):
        stepper.cost[[0, 1], [1, 0]] = own[0, 1] / (2 if step else 1)
        stepper.cost[2, 3] = own[2, 3] if step < 2 else np.inf
        stepper.cost[3, 2] = own[3, 2] / np.mean(1 / np.interp(step * 5 + np.arange(1, 6), [0, 10], [1, 3]))
        stepper.step()
        assert_allclose(stepper.population, result.population[step + 1], rtol=1e-10)
    assert result.flows_by_step[1, 2, 3] > 0
    assert result.flows_by_step[2, 2, 3] == 0


def test_costs_that_cannot_be_used_are_refused(made_up, project_to):
    stepper = study.stepper(made_up)
    with pytest.raises(InputError, match="cost is 0 at origin 'S1', destination 'S2'"):
        stepper.cost = np.zeros((5, 5))
    stepper.cost[1, 2] = np.nan
    with pytest.raises(InputError, match="origin 'S2', destination 'S3'"):
        stepper.step()
    scenario = {"costs": {"file": "roads.csv"}}
    (made_up / "roads.csv").write_text("origin,destination,year,cost\nS1,S9,2025,5\n")
    with pytest.raises(InputError, match="S9"):
        project_to(made_up, 2030, scenario)
    (made_up / "roads.csv").write_text("origin,destination,year,cost\nS1,S2,2025,5\n")
    with pytest.raises(InputError, match="cannot be used in a forecast"):
        project_to(made_up, 2030, scenario, study.forecast)
    (made_up / "zones.csv").unlink()
    with pytest.raises(InputError, match="needs a calibrated distance decay"):
        project_to(made_up, 2030, scenario)
    with pytest.raises(InputError, match="needs a calibrated distance decay"):
        study.stepper(made_up).cost = np.ones((5, 5))
