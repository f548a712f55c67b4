"""Labels mean what they say, on every axis."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import migcore
from migcore import ByStep, Control, InputError, MigcoreWarning, calibrate, markov, project
from migcore.cohorts import measures
from tests.cases import KM, T

AGES = np.arange(0, 90, 5)
DEATH_RATES = 2e-4 * np.exp(0.075 * AGES)
CODES = ["01001", "01003", "10001", "10003", "10005"]
PEOPLE = np.arange(1.0, 25).reshape(2, 3, 4) * 100
RATES = {"survival": 0.9, "fertility": [[0], [0.05], [0]], "age_width": 30, "steps": 2}


@pytest.mark.parametrize(
    "labels",
    [
        [*map(str, AGES[:-1]), "85+"],
        [*(f"{age}-{age + 4}" for age in AGES[:-1]), "85 and over"],
        ["Under 5", *(f"{age} to {age + 4} years" for age in AGES[1:-1]), "85 years or more"],
        ["Y_LT5", *(f"Y{age}-{age + 4}" for age in AGES[1:-1]), "Y_GE85"],
        pd.IntervalIndex.from_breaks([*AGES, 120], closed="left"),
        pd.IntervalIndex.from_breaks([*AGES - 1, 120]),
        pd.cut(AGES + 1, [*AGES, 120], include_lowest=True),
        AGES,
    ],
)
def test_ages_are_sorted_and_held_to_their_width(labels, rng):
    rates = pd.Series(DEATH_RATES, labels).iloc[rng.permutation(len(AGES))]
    table = measures.life_table(rates, age_width=5)
    assert_allclose(table.expectancy, measures.life_table(DEATH_RATES, age_width=5).expectancy)
    assert list(table.expectancy.index) == list(labels)
    for call in measures.life_table, measures.total_fertility, measures.to_cohorts:
        with pytest.raises(InputError, match="age_width"):
            call(rates, age_width=1)


def test_single_ages_as_groupby_leaves_them():
    rates = 2e-4 * np.exp(0.075 * np.arange(91))
    grouped = pd.Series(rates, [*map(str, range(90)), "90+"]).groupby(level=0).sum()
    assert_allclose(
        measures.life_table(grouped, age_width=1).expectancy, measures.life_table(rates, age_width=1).expectancy
    )
    with pytest.raises(InputError, match="age_width is 5"):
        measures.life_table(grouped, age_width=5)


def test_ages_match_across_arguments_however_they_are_written():
    people = xr.DataArray(PEOPLE, {"sex": ["F", "M"], "age": [0, 30, 60], "zone": list("abcd")})
    survival = xr.DataArray([0.4, 0.98, 0.95], {"age_group": ["60+", "0-29", "30-59"]})
    expected = project(PEOPLE, **RATES | {"survival": [[[0.98], [0.95], [0.4]]]}).population
    assert_allclose(project(people, **RATES | {"survival": survival}).population, expected)


def test_a_total_is_no_age_group_and_ages_are_no_zones():
    with pytest.raises(InputError, match="'Total' among its ages"):
        measures.total_fertility(pd.Series([0.1, 0.1, 0.2], ["20-24", "25-29", "Total"]), age_width=5)
    with pytest.raises(InputError, match=r"age groups where the zones belong. Transpose"):
        measures.life_table(pd.DataFrame(0.1, ["N", "S"], ["0-4", "5-9", "10+"]), age_width=5)


def by_sex(labels):
    return xr.DataArray(PEOPLE, {"sex": labels}, ("sex", "age", "zone"))


@pytest.mark.parametrize(
    "labels", [["m", "f"], ["Men", "Women"], ["Hombres", "Mujeres"], ["H", "M"], ["männlich", "weiblich"], ["M", "K"]]
)
def test_words_and_letters_say_who_gives_birth(labels):
    assert_allclose(project(by_sex(labels), **RATES).population[:, ::-1], project(PEOPLE[::-1], **RATES).population)
    assert_allclose(project(by_sex(labels[::-1]), **RATES).population, project(PEOPLE, **RATES).population)


def test_codes_for_sexes_are_in_doubt():
    with pytest.warns(MigcoreWarning, match="the first, 1, is taken to be female"):
        assert_allclose(project(by_sex([1, 2]), **RATES).population, project(PEOPLE, **RATES).population)
    with pytest.raises(InputError, match="Keep only women and men"):
        project(by_sex(["Total", "Female"]), **RATES)


def test_sexes_match_across_arguments():
    survival = xr.DataArray([0.5, 0.9], {"gender": ["Males", "Females"]})
    expected = project(PEOPLE, **RATES | {"survival": [[[0.9]], [[0.5]]]}).population
    assert_allclose(project(by_sex(["F", "M"]), **RATES | {"survival": survival}).population, expected)


YEARLY = {"fertility": 0, "steps": 2, "base_year": 2020}
SURVIVAL = pd.Series(np.linspace(0.3, 0.9, 7), range(2015, 2022))


@pytest.mark.parametrize(
    "path",
    [
        SURVIVAL,
        SURVIVAL[::-1],
        SURVIVAL.rename(str),
        SURVIVAL.set_axis(pd.date_range("2015", periods=7, freq="YS")),
        SURVIVAL.rename_axis("year").to_xarray().expand_dims(zone=4),
        SURVIVAL.rename_axis("year").reset_index(name="survival"),
        pd.concat(dict.fromkeys("abcd", SURVIVAL), names=["zone", "year"]).to_xarray(),
    ],
)
def test_a_path_is_picked_by_year(path):
    expected = project(PEOPLE, survival=ByStep([0.8, 0.9]), **YEARLY).population
    assert_allclose(project(PEOPLE, survival=ByStep(path), **YEARLY).population, expected)


def test_a_control_has_the_year_in_which_its_step_ends():
    totals = ByStep(pd.Series([1.0, 2.0, 3.0], [2020, 2021, 2022]))
    assert_allclose(
        project(PEOPLE, survival=1, controls=Control(totals), **YEARLY).population[1:].sum((1, 2, 3)), [2, 3]
    )


def test_a_path_that_lacks_a_year():
    with pytest.raises(InputError, match=r"lacks the year\(s\) 2021"):
        project(PEOPLE, survival=ByStep(SURVIVAL[:-1]), **YEARLY)
    with pytest.warns(MigcoreWarning, match="taken as the end of a step"):
        project(PEOPLE, survival=ByStep(pd.Series([0.8, 0.9], [2021, 2022])), **YEARLY)


@pytest.mark.parametrize("names", [("to", "from"), ("dest", "orig"), ("DestinationRegion", "origin_code"), ("d", "o")])
def test_dimensions_go_by_name(names):
    people = np.full(5, 1000)
    assert_allclose(
        markov.transition_matrix(xr.DataArray(T.T, dims=names), people), markov.transition_matrix(T, people)
    )
    with pytest.raises(InputError, match="Transpose"):
        markov.transition_matrix(pd.DataFrame(T.T).rename_axis(index=names[0], columns=names[1]), people)


def test_dimensions_go_by_their_labels_or_else_by_position_with_a_warning():
    labelled = xr.DataArray(PEOPLE, {"s": ["F", "M"], "a": ["0-29", "30-59", "60+"], "z": list("abcd")})
    expected = project(PEOPLE, **RATES).population
    assert_allclose(project(labelled.T, **RATES).population, expected)
    assert_allclose(project(xr.DataArray(PEOPLE), **RATES).population, expected)
    with pytest.warns(MigcoreWarning, match="'p' as sex, 'q' as age, 'r' as zone"):
        assert_allclose(project(xr.DataArray(PEOPLE, dims=("p", "q", "r")), **RATES).population, expected)


def test_years_are_the_batch_wherever_they_come():
    stack = xr.DataArray(np.dstack([T, T.T]), dims=("orig", "other", "year"))
    assert_allclose(migcore.flows.describe(stack).outflow, [T.sum(axis=1), T.sum(axis=0)])


def test_codes_that_a_reader_made_into_numbers_are_the_same_zones():
    def through_csv(values):
        return pd.read_csv(io.StringIO(pd.DataFrame(values, CODES, CODES).to_csv()), index_col=0)

    flows = through_csv(T + 5000 * np.eye(5))
    for cost in KM, through_csv(KM), pd.DataFrame(KM, CODES, CODES).iloc[::-1]:
        assert calibrate(flows, cost).beta == pytest.approx(1.959455, abs=1e-6)
    assert_allclose(migcore.flows.describe(flows).outflow, T.sum(axis=1))


@pytest.mark.parametrize("odd", ["a ", "A", " a"])
def test_labels_that_nearly_match_are_never_other_zones_in_silence(odd):
    flows = pd.DataFrame(T + 5000 * np.eye(5), list("abcde"), [odd, *"bcde"])
    with pytest.warns(MigcoreWarning, match="taken to be one zone"):
        assert calibrate(flows, KM).beta == pytest.approx(1.959455, abs=1e-6)
    with pytest.raises(InputError, match=f"{odd!r} is nearly 'a'"):
        markov.transition_matrix(flows, np.full(5, 9000))


def test_default_labels_name_nothing():
    flows, cost = (T + 7)[:3], (KM + 5)[:3]
    expected = calibrate(flows, cost).beta
    assert expected == pytest.approx(-0.95, abs=0.005)
    assert calibrate(pd.DataFrame(flows), pd.DataFrame(cost)).beta == pytest.approx(expected)
    assert calibrate(pd.DataFrame(T, CODES, CODES), pd.DataFrame(KM)).beta == pytest.approx(1.959455, abs=1e-6)
    assert list(calibrate(pd.DataFrame(T), pd.DataFrame(KM, CODES, CODES)).flows) == CODES


def test_default_labels_still_match_their_own_rearrangement():
    people = pd.Series([5000, 1000, 4000, 2000, 3000])
    assert_allclose(
        markov.transition_matrix(pd.DataFrame(T), people.sort_values()), markov.transition_matrix(T, people)
    )
