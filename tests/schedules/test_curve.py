import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore import InputError, MigcoreWarning, schedules
from migcore.schedules import FUNDAMENTAL
from tests import naive, rees, sources


def test_the_curve_is_taken_at_the_ages_given():
    assert_allclose(
        schedules.evaluate([0, 20, 33.3], FUNDAMENTAL), naive.rogers_castro(np.array([0, 20, 33.3]), **FUNDAMENTAL)
    )


def test_published_schedules_sum_to_one():
    table = sources.table("rogers-castro", "model_parameters")[list(FUNDAMENTAL)]
    assert table.iloc[0].to_dict() == FUNDAMENTAL
    assert_allclose(schedules.evaluate(np.arange(85) + 0.5, table).sum(axis=1), 1, atol=0.01)


def test_stillwell_and_bodens_table_4():
    printed = sources.published("stillwell_boden1986_table4_ratios").unstack()
    for key, row in sources.published("stillwell_boden1986_table4_parameters").unstack().iterrows():
        assert schedules.ratios(row.dropna()) == pytest.approx(printed.loc[key].to_dict(), abs=0.0011)
        assert 1.006 <= round(schedules.evaluate(np.arange(1, 75), row.dropna()).sum(), 3) <= 1.026


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"mu": 1}, "has 'mu'"),
        ({"a3": 1}, "lacks mu3, alpha3, lambda3"),
        ({"c": -1}, "c is -1"),
        ({"a4": 1, "lambda4": 99}, "overflows"),
    ],
)
def test_bad_parameters(changed, message):
    with pytest.raises(InputError, match=message):
        schedules.evaluate([0, 50], {**FUNDAMENTAL, **changed})


def test_descriptors_of_a_drawn_schedule():
    rates = [7, 5, 4, 6, 14, 10, 6, 5, 3, 2, 2, 2, 3, 2, 1]
    found = schedules.describe(range(0, 75, 5), rates, widths=5, crude_rate=2)
    assert (found.low_age, found.peak_age, found.retirement_age) == (12.5, 22.5, 62.5)
    assert (found.jump, found.constant, found.gross_rate) == (5, 0.5, 360)
    assert found.parental_shift == ((31.25 - 2.5) + (40 - 12.5)) / 2
    assert (found.childhood_descent, found.labour_ascent, found.labour_descent) == (0.15, 0.5, 0.275)


def test_a_missing_landmark_is_nan_with_a_warning():
    ages = np.arange(90)
    with pytest.warns(MigcoreWarning, match="retirement_age is NaN"):
        assert np.isnan(schedules.describe(ages, schedules.evaluate(ages, FUNDAMENTAL)).retirement_age)


def test_britains_schedules_are_as_rees_describes_them():
    out = rees.by_age()[3].sum("destination")
    found = schedules.describe(out.age, out, widths=5)
    assert set(found.low_age.values) == {12.5}
    assert set(found.peak_age.values) == {22.5}
    assert_allclose(
        found.gross_rate, rees.by_region(sources.published("rees1979_table35_migraproduction")).GMR, atol=0.0105
    )
