"""Distances between zones, and within them."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import FINITE, POSITIVE, Range, check_choice
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore._system.memory import check_square
from migcore.errors import InputError
from migcore.kernels.options import Floats

_EARTH_RADIUS_KM = 6371.0088
_MEAN_IN_DISC = 128 / (45 * np.pi)  # Between two random points, in radii.
_LATITUDE = Range(-90.0, 90.0, "A latitude is from -90 to 90 degrees. For projected coordinates, pass x and y.")
_LONGITUDE = Range(-180.0, 360.0, "A longitude is from -180 to 360 degrees.")


@checked
def distances(
    *,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    area: ArrayLike | None = None,
    within: Literal["estimate", "zero"] = "estimate",
) -> Array:
    """Work out the distances between zones from their coordinates.

    Parameters
    ----------
    lat, lon : (zone) array_like, optional
        Degrees, which give great-circle km.
    x, y : (zone) array_like, optional
        Projected coordinates, which give straight lines in the same unit.
    area : (zone) array_like, optional
        Each zone's area, in the square of the distances' unit.
    within : {"estimate", "zero"}, default "estimate"
        What the diagonal holds. The "estimate" of a move inside a zone is the mean distance between two points of a
        disc of its `area`, or without that, half the distance to the nearest other place.

    Returns
    -------
    (origin, destination) ndarray
        The distances.

    Raises
    ------
    InputError
        Unless there is just one pair of coordinates, or if a value is out of range.

    Examples
    --------
    >>> from migcore.zones import distances
    >>> distances(x=[0, 30], y=[0, 40])
    array([[25., 50.],
           [50., 25.]])
    """
    check_choice("within", within, ("estimate", "zero"))
    axes = Axes(ONE_SET_OF_ZONES)
    given = [value is not None for value in (lat, lon, x, y)]
    if given == [True, True, False, False]:
        matrix = great_circle_km(
            axes.read("lat", lat, ["zone"], _LATITUDE), axes.read("lon", lon, ["zone"], _LONGITUDE)
        )
    elif given == [False, False, True, True]:
        matrix = straight_line(axes.read("x", x, ["zone"], FINITE), axes.read("y", y, ["zone"], FINITE))
    else:
        raise InputError("Give either lat and lon, or x and y.")
    if within == "estimate" and area is not None:
        np.fill_diagonal(matrix, _MEAN_IN_DISC * np.sqrt(axes.read("area", area, ["zone"], POSITIVE) / np.pi))
    elif within == "estimate":
        if not matrix.any():
            raise InputError("All the zones are at one point, so a distance within them takes their area.")
        np.fill_diagonal(matrix, matrix.min(axis=1, where=matrix > 0, initial=np.inf) / 2)
    return axes.wrap(matrix, *PAIR)


def straight_line(*coordinates: Floats) -> Floats:
    """Euclidean distances, in the units of the coordinates."""
    from scipy.spatial.distance import cdist

    points = np.column_stack(coordinates)
    check_square("The matrix of distances", (len(points), len(points)), 2, "Join zones, or take fewer.")
    return np.asarray(cdist(points, points))


def great_circle_km(lat: Floats, lon: Floats) -> Floats:
    """Distances on a sphere of the Earth's mean radius, from degrees. Going by the chord keeps short ones exact."""
    north, east = np.radians(lat), np.radians(lon)
    chord = straight_line(np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north))
    chord /= 2
    km = np.arcsin(np.minimum(chord, 1, out=chord), out=chord)
    km *= 2 * _EARTH_RADIUS_KM
    return np.asarray(km)
