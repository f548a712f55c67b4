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

# A child's peak starts from its parent's, so the parent must be small.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, time.perf_counter() - start)
"""

_BYTECODE = tempfile.TemporaryDirectory()
atexit.register(_BYTECODE.cleanup)


_AS_INSTALLED = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": _BYTECODE.name}


def start_python(code):
    """With bytecode cached, as it is for an installed package."""
    return subprocess.run([sys.executable, "-c", code], env=os.environ | _AS_INSTALLED, check=True).returncode


def time_python(*arguments, cold=False):
    """The seconds and the peak megabytes of a whole process. If `cold`, its cache of kernels is empty."""
    if sys.platform != "linux":
        pytest.skip("reads the peak as Linux gives it")
    with tempfile.TemporaryDirectory() as empty:
        settings = os.environ | _AS_INSTALLED | ({"NUMBA_CACHE_DIR": empty} if cold else {})
        command = [sys.executable, "-c", _WATCHER, sys.executable, *map(str, arguments)]
        kilobytes, seconds = subprocess.check_output(command, env=settings, text=True).split()
    return float(seconds), int(kilobytes) * 1024 / 1e6


def measure(prepare, work, folder, runs=2):
    """The seconds that `work` takes, and the process's peak in megabytes. The first run may have to compile."""
    if sys.platform != "linux":
        pytest.skip("reads the peak from /proc")
    for _ in range(runs):
        script = _SCRIPT.format(prepare=prepare, work=work)
        seconds, kilobytes = subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True).split()[-2:]
    return float(seconds), int(kilobytes) * 1024 / 1e6
