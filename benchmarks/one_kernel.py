"""The least that any compiled library can do on starting: load one function from Numba's cache, and call it."""

import numba


@numba.njit(cache=True)
def double(value):
    return 2 * value


double(1.0)
