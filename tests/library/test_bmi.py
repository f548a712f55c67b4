"""The example that wraps a study's stepper in the Basic Model Interface."""

import os
import re
import runpy
import subprocess
import sys

import numpy as np
from numpy.testing import assert_allclose

from migcore import study
from tests.library.calls import EXAMPLES

FOLDER = EXAMPLES / "bmi"


def test_it_passes_bmi_tester():
    command = [
        sys.executable,
        "-m",
        "bmi_tester",
        "migcore_bmi:Migcore",
        "--root-dir",
        ".",
        "--config-file",
        "migcore.toml",
    ]
    # The tester's own conftest.py is above the folders that it gives to pytest.
    options = "--confcutdir=/ -p no:cacheprovider -c /dev/null"
    environment = os.environ | {"PYTHONPATH": str(FOLDER), "PYTEST_ADDOPTS": options, "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(command, cwd=FOLDER, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert sum(map(int, re.findall(r"(\d+) passed", done.stdout))) > 50


def test_what_a_framework_sets_reaches_the_stepper():
    wrapper = runpy.run_path(str(FOLDER / "migcore_bmi.py"))
    model, stepper = wrapper["Migcore"](), study.stepper(study.demo_folder())
    model.initialize(FOLDER / "migcore.toml")
    model.set_value_at_indices(wrapper["ATTRACTIVENESS"], [2], [1.5])
    model.set_value_at_indices(wrapper["TARGET"], [0], [3.4e6])
    model.update_until(12)
    stepper.attractiveness[2] = 1.5
    stepper.step(targets={stepper.zones[0]: 3.4e6})
    stepper.step()
    assert model.get_current_time() == 10
    assert_allclose(model.get_value(wrapper["PEOPLE"], np.empty(10)), stepper.population.sum(axis=(0, 1)))
