"""Arithmetic on plain arrays, compiled by Numba.

A kernel is serial, releases the GIL and fills the arrays that it is given. The names here are for hosts to call from
their own `@njit` code, with C-contiguous float64 arrays. The modules are private, and check no shape.
"""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from migcore.kernels.hosts import (
        BAD_SHAPE,
        BAD_VALUE,
        DONE,
        NOT_CONVERGED,
        balance_factors,
        step_chain,
        step_cohorts,
    )

__all__ = ["BAD_SHAPE", "BAD_VALUE", "DONE", "NOT_CONVERGED", "balance_factors", "step_chain", "step_cohorts"]

__getattr__, __dir__, _ = lazy_loader.attach(__name__, submod_attrs={"hosts": __all__})
