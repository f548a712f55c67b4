"""Arithmetic on plain arrays, compiled by Numba.

A kernel is serial, releases the GIL and fills the arrays that it is given. It checks no shape: that is the
job of the model layer above it.
"""

__all__: list[str] = []
