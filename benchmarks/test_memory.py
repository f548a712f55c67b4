"""Peak memory, in a process of its own that holds nothing but the inputs."""

import subprocess
import sys

import numpy as np
import pytest

from benchmarks.matrices import flows_and_km

SCRIPT = """
import sys, warnings, numpy, migcore
warnings.simplefilter("ignore")
migcore.calibrate(*numpy.load(sys.argv[1]), beta="origin")
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_beta_for_each_county_takes_under_a_gigabyte(tmp_path, remark):
    flows, km, name = flows_and_km("counties")
    np.save(tmp_path / "inputs.npy", [flows, km])
    for _ in range(2):  # The first may have to compile.
        kilobytes = subprocess.check_output([sys.executable, "-c", SCRIPT, tmp_path / "inputs.npy"], text=True)
    megabytes = int(kilobytes) * 1024 / 1e6
    remark(f"A β for each origin, {name}: {megabytes:,.0f} MB at most, with Python and the inputs")
    assert megabytes < 1000
