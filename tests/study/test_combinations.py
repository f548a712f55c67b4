"""Whatever features a study has, its result file must add up. `tests/combinations.py` draws the studies."""

import os
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore import InfeasibleError, io
from migcore.cohorts._single_years import AgeBands
from tests.combinations import FEATURES, ZONE_COUNTS, draw_case

SEEDS = range(int(os.environ.get("MIGCORE_COMBINATIONS", "140")))
GAINS = "births", "internal_in", "immigrants", "net_migrants", "special_change", "adjustment"
LOSSES = "deaths", "internal_out", "emigrants"
SIGNED = "net_migrants", "special_change", "adjustment"
PERSON = 1e-6  # The part of a person that rounding may lose.


def change(result, ending=""):
    return sum(result[name + ending] for name in GAINS) - sum(result[name + ending] for name in LOSSES)


def check_values(result):
    for name, values in result.data_vars.items():
        if values.dtype.kind == "f":
            assert np.isfinite(values).all(), name
            assert name.startswith((*SIGNED, "x", "y")) or values.min() >= 0, name


def check_zones_close(result):
    assert_allclose(result.population.sum("age").diff("year"), change(result), atol=PERSON)


def check_subgroups(result):
    """They add up, each one's accounts close, and none gains or loses anybody by moves between zones."""
    for name in (name for name in result if "_by_subgroup" in name and "rates" not in name):
        assert_allclose(
            result[name].sum("subgroup"), result[name.replace("_by_subgroup", "")], atol=PERSON, err_msg=name
        )
    joined = result.transitions_in_by_subgroup - result.transitions_out_by_subgroup
    assert_allclose(
        result.population_by_subgroup.sum("age").diff("year"), change(result, "_by_subgroup") + joined, atol=PERSON
    )
    assert_allclose(joined.sum("subgroup"), 0, atol=PERSON)
    assert_allclose((result.internal_in_by_subgroup - result.internal_out_by_subgroup).sum("zone"), 0, atol=PERSON)


def check_moves(result):
    """Everybody who leaves a zone comes to another one."""
    for ending in ("", "_by_age") if "flows_by_step" in result else ("",):
        arrivals, leavers = result[f"internal_in{ending}"], result[f"internal_out{ending}"]
        assert_allclose(arrivals.sum("zone"), leavers.sum("zone"), atol=PERSON)
        assert (leavers <= arrivals.sum("zone") - arrivals + PERSON).all()


def check_detail(result):
    for name in (name for name in result if name.endswith("_by_age")):
        assert_allclose(result[name].sum("age"), result[name.removesuffix("_by_age")], atol=PERSON, err_msg=name)
    flows = result.flows_by_step
    assert not np.diagonal(flows, axis1=1, axis2=2).any()
    assert_allclose(flows.sum("destination"), result.internal_out.sum("sex"), rtol=1e-7, atol=PERSON)
    assert_allclose(flows.sum("origin"), result.internal_in.sum("sex"), rtol=1e-7, atol=PERSON)


def check_cohorts_close(result):
    """In a step each cohort moves up one age group. In a year of a longer step, about its part of each group does."""
    people = result.population.values
    width = int(result.age[1] / (result.year[1] - result.year[0]))
    if width > 1:
        unexplained = np.diff(people, axis=0) - change(result, "_by_age").values
        moving_up = -unexplained.cumsum(axis=2).sum(axis=3)
        assert_allclose(moving_up[:, :, -1], 0, atol=PERSON)
        assert_allclose(moving_up[:, :, :-3], people[:-1, :, :-3].sum(axis=3) / width, rtol=0.4)
        return
    aged = np.zeros_like(people[:-1])
    aged[:, :, 1:] = people[:-1, :, :-1]
    aged[:, :, -1] += people[:-1, :, -1]
    assert_allclose(people[1:] - aged, change(result, "_by_age"), atol=PERSON)


def check_range(result):
    """In every year, the principal projection is between the outermost quantiles."""
    by_zone = result.population.sum(["sex", "age"])
    by_band = AgeBands.of(result.band.values, result.age.values).of_both_sexes(result.population.values).sum(axis=2)
    pairs = (
        (by_zone.sum("zone"), result.total_quantiles),
        (by_zone, result.zone_quantiles),
        (by_band, result.band_quantiles),
    )
    if "subgroup" in result.dims:
        pairs += ((result.population_by_subgroup.sum(["sex", "age"]), result.zone_subgroup_quantiles),)
    for principal, quantiles in pairs:
        assert (quantiles.diff("quantile") >= 0).all()
        slack = 1e-8 * principal
        if result.settings["draws"] == "variants":  # The principal can be the least of three, and so below 2.5%.
            slack += 0.06 * (quantiles[-1] - quantiles[0])
        assert ((quantiles[0] - slack <= principal) & (principal <= quantiles[-1] + slack)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_result_adds_up_and_is_what_was_asked_for(seed, tmp_path):
    case = draw_case(seed)
    print(case)  # noqa: T201  pytest shows it if the test fails.
    if case.refusal:
        with pytest.raises(InfeasibleError, match=case.refusal):
            case.project(tmp_path)
        return
    path = case.project(tmp_path)
    principal = io.open_result(path)
    assert principal.variants == list(case.scenario.get("variants", ()))
    assert principal.sizes["year"] == 10 // (1 if "annual" in case.options else case.age_width) + 1
    assert set(principal.warnings.splitlines()) <= set(case.warnings)
    if "draws" in case.options:
        check_range(principal)
    for result in (principal, *(io.open_result(path, name) for name in principal.variants)):
        checks = [check_values, check_zones_close, check_moves, *case.checks] + [check_subgroups] * (
            "subgroups" in case.features
        )
        for check in checks + [check_detail, check_cohorts_close] * ("detail" in case.options):
            check(result)


def test_the_seeds_bring_every_two_features_together():
    """If a new feature fails this, raise its chance or the number of seeds."""
    cases = [case for case in map(draw_case, SEEDS) if not case.refusal]
    met = [{case.command.__name__, len(case.zones), *case.features} for case in cases]
    features = [function.__name__ for function in FEATURES]
    pairs = [*combinations(features, 2), *((name, kind) for name in features for kind in ("run", "forecast", 2))]
    pairs += [(command, zones) for command in ("run", "forecast") for zones in ZONE_COUNTS]
    never_meet = [("no_flows", "costs"), ("costs", "forecast"), ("costs", 2)]
    assert [pair for pair in pairs if not any(set(pair) <= each for each in met)] == never_meet
