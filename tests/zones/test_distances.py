import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError
from migcore.zones import distances


def test_great_circles():
    km = distances(lat=[0, 90, 0], lon=[179.5, 0, -179.5], within="zero")
    assert_allclose(km[0], np.array([0, 90, 1]) * 111.19508, rtol=1e-7)


def test_within_a_zone_is_half_way_to_the_nearest():
    matrix = distances(x=pd.Series([0, 3, 3], list("abc")), y=pd.Series([5, 4, 0], list("cba")))
    assert_allclose(matrix.loc["a"], [2.5, 5, 34**0.5])
    assert matrix.loc["c", "c"] == 0.5


def test_given_its_area_it_is_the_mean_between_two_points_of_a_disc(rng):
    points = np.sqrt(rng.random((2, 200_000))) * np.exp(2j * np.pi * rng.random((2, 200_000)))
    assert distances(x=[0], y=[0], area=[np.pi]).item() == pytest.approx(abs(points[0] - points[1]).mean(), abs=0.003)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lat": [50], "x": [1]}, "either lat and lon"),
        ({"lat": [593402], "lon": [1]}, "A latitude is from"),
        ({"x": [1], "y": [1]}, "takes their area"),
        ({"x": [1, 2], "y": [1, np.nan]}, "y is NaN at zone 1"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        distances(**arguments)
