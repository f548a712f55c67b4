"""Five zones' flows and distances, whose doubly constrained power decay has β = 1.959455."""

import numpy as np

from migcore.zones import distances

T = np.array(
    [[0, 90, 30, 8, 5], [80, 0, 60, 15, 9], [25, 70, 0, 40, 12], [5, 20, 145, 0, 33], [4, 11, 14, 36, 0]], float
)
KM = distances(x=[0, 40, 90, 160, 200], y=[0, 30, 10, 50, 0])
