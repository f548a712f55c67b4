"""The hot loops are vectorised. A small edit can stop that, and change no result."""

import platform
import re

import numba
import numpy as np
import pytest

from migcore.kernels.arithmetic import elementary, scans
from migcore.kernels.flows import moments

VECTOR, MATRIX = np.ones(9), np.ones((9, 9))
CALLS = {
    "exponentiate": (elementary.exponentiate, VECTOR.copy()),
    "take_logs": (elementary.take_logs, VECTOR.copy()),
    "first_outside": (scans.first_outside, VECTOR, 0.0, 1.0),
    "fill_margins": (moments.fill_margins, MATRIX, MATRIX, VECTOR, np.ones((3, 9)), np.ones((2, 9))),
}


@pytest.mark.skipif(numba.config.DISABLE_JIT or platform.machine() != "x86_64", reason="reads x86 assembly")
@pytest.mark.parametrize("name", CALLS)
def test_a_loop_has_packed_arithmetic(name):
    kernel, *arguments = CALLS[name]
    options = {key: kernel.targetoptions[key] for key in ("fastmath", "error_model")}
    fresh = numba.njit(**options)(kernel.py_func)  # Cached code cannot be inspected.
    fresh(*arguments)
    assert re.search(r"(mul|cmp\w*|fmadd\d+)pd\b", fresh.inspect_asm(fresh.signatures[0]))
