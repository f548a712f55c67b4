"""Running a piece of work in a fresh process, to see its peak memory."""

import atexit
import os
import subprocess
import sys
import tempfile

import pytest

_SCRIPT = """
import time, warnings, numpy, migcore
warnings.simplefilter("ignore")
{prepare}
start = time.perf_counter()
{work}
seconds = time.perf_counter() - start
print(seconds, next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


_BYTECODE = tempfile.TemporaryDirectory()
atexit.register(_BYTECODE.cleanup)


def start_python(code):
    """With bytecode cached, as it is for an installed package."""
    settings = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": _BYTECODE.name}
    return subprocess.run([sys.executable, "-c", code], env=os.environ | settings, check=True).returncode


def measure(prepare, work, folder, runs=2):
    """The seconds that `work` takes, and the process's peak in megabytes. The first run may have to compile."""
    if sys.platform != "linux":
        pytest.skip("reads the peak from /proc")
    for _ in range(runs):
        script = _SCRIPT.format(prepare=prepare, work=work)
        seconds, kilobytes = subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True).split()[-2:]
    return float(seconds), int(kilobytes) * 1024 / 1e6
