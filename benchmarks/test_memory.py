"""Time and peak memory, in a process of its own that holds nothing but the inputs."""

import numpy as np
import pytest

from benchmarks.matrices import flows_and_km, people
from benchmarks.processes import measure


def test_a_beta_for_each_county(tmp_path, remark):
    flows, km, name = flows_and_km("counties")
    np.save(tmp_path / "inputs.npy", [flows, km])
    _, megabytes = measure(
        "flows, km = numpy.load('inputs.npy')", "migcore.calibrate(flows, km, beta='origin')", tmp_path
    )
    remark(f"A β for each origin, {name}: {megabytes:,.0f} MB at most, with Python and the inputs")
    assert megabytes < 1000


@pytest.mark.parametrize("method", ["linear", "exponential"])
def test_the_life_table_of_the_districts(tmp_path, remark, method):
    flows, _, name = flows_and_km("districts")
    np.save(tmp_path / "rates.npy", flows / people("districts")[:, None])
    prepare = """
ages = numpy.arange(91) + 0.5
moves = numpy.load('rates.npy') * migcore.schedules.evaluate(ages, migcore.schedules.FUNDAMENTAL)[:, None, None] * 80
deaths = 4e-5 * numpy.exp(0.095 * ages)[:, None] * numpy.linspace(0.8, 1.2, 335)
"""
    work = f"migcore.life_table(deaths, moves, age_width=1, method={method!r}).expectancy_by_birthplace"
    seconds, megabytes = measure(prepare, work, tmp_path)
    remark(f"The {method} life table of {name} x 91 ages: {seconds:.2f} s, {megabytes:,.0f} MB")
    assert megabytes < 1000
