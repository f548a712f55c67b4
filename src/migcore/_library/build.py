"""Building `libmigcore.so` from the kernels' machine code and `migcore.c`."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from llvmlite import binding

from migcore._system.files import whole_files
from migcore.errors import InputError, option

_SOURCES = Path(__file__).parent
_LIBRARY = "libmigcore.so"
_INTERFACES = "migcore.h", "migcore.f90"


def build_library(out: Path, processor: str | None = None) -> list[Path]:
    """Write the library, its header and its Fortran module into the folder `out`: all three, or none."""
    if sys.platform != "linux":
        raise InputError("The C library can be built only on Linux.", "On Windows, use its subsystem for Linux.")
    compiler = _find_compiler()
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file.", "Give a folder for the library and its header.")
    settings = _processor_settings(processor)
    out.mkdir(parents=True, exist_ok=True)
    files = [out / name for name in (_LIBRARY, *_INTERFACES)]

    with whole_files(files) as partials, TemporaryDirectory(prefix="migcore-") as folder:
        work = Path(folder)
        # The shim is compiled first, so that a compiler that does not work is found before the long wait.
        flags = ["-std=c11", "-O2", "-fPIC", "-fvisibility=hidden"]
        _call("The C compiler", [*compiler, *flags, "-c", _SOURCES / "migcore.c", "-o", work / "shim.o"])

        # Numba settles on a processor as it is imported, and cached kernels have no IR. So this takes a fresh process.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        environment |= {"NUMBA_CACHE_DIR": str(work / "cache"), **settings}
        _call("Numba", [sys.executable, "-m", "migcore._library.machine_code", work / "kernels.o"], environment)

        # With `-z defs`, a new need for Numba's runtime is an error here, and not when a host loads the library.
        flags = ["-shared", "-s", f"-Wl,-z,defs,-z,noexecstack,-soname,{_LIBRARY}"]
        _call("The linker", [*compiler, *flags, work / "shim.o", work / "kernels.o", "-lm", "-o", work / _LIBRARY])
        for source, partial in zip(
            [work / _LIBRARY, *(_SOURCES / name for name in _INTERFACES)], partials, strict=True
        ):
            shutil.copyfile(source, partial)
    return files


def _find_compiler() -> list[str]:
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    raise InputError(
        f"CC is {named[0]}, and there is no such C compiler."
        if named
        else "The library needs a C compiler to link it.",
        "Install gcc or clang: `apt install gcc` on Debian or Ubuntu, `dnf install gcc` on Fedora, or "
        "`conda install c-compiler`. CC may name another.",
    )


def _processor_settings(processor: str | None) -> dict[str, str]:
    """Numba's. x86-64-v3 has AVX2 and FMA, which the kernels gain most from, and runs on most x86 since 2015."""
    if processor == "native":
        return {}
    if processor is None:
        features = binding.get_host_cpu_features()
        processor = "x86-64-v3" if all(features.get(name) for name in ("avx2", "fma", "bmi2")) else "generic"
    probe = "import sys, llvmlite.binding as b; b.initialize_native_target(); "
    probe += "b.Target.from_triple(b.get_process_triple()).create_target_machine(cpu=sys.argv[1])"
    found = subprocess.run([sys.executable, "-c", probe, processor], capture_output=True, text=True, check=False)
    if "not a recognized processor" in found.stderr:  # LLVM only prints that, and goes on.
        raise InputError(f"{option('processor', processor)} is no processor that LLVM knows.", 'Try "native".')
    return {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}


def _call(who: str, command: Sequence[str | Path], environment: Mapping[str, str] | None = None) -> None:
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    if done.returncode:
        raise OSError(f"{who} could not build the library. It said:\n{done.stderr.strip()[-2000:]}")
