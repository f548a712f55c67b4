"""Distances between points."""

import numpy as np

from migcore.kernels.options import Floats

_EARTH_RADIUS_KM = 6371.0088


def straight_line(*coordinates: Floats) -> Floats:
    """Euclidean distances, in the units of the coordinates."""
    from scipy.spatial.distance import cdist

    points = np.column_stack(coordinates)
    return np.asarray(cdist(points, points))


def great_circle_km(lat: Floats, lon: Floats) -> Floats:
    """Distances on a sphere of the Earth's mean radius, from degrees. Going by the chord keeps short ones exact."""
    north, east = np.radians(lat), np.radians(lon)
    chord = straight_line(np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north))
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))
