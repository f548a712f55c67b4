"""Calling the C library from Python, and compiling its hosts. The declarations are read from its own header."""

import ctypes
import re
import subprocess
from pathlib import Path

import numpy as np

import migcore

HEADER = re.sub(r"(?s)/\*.*?\*/", "", (Path(migcore.__file__).parent / "_library/migcore.h").read_text("utf-8"))
CONSTANTS = {name: int(value) for name, value in re.findall(r"MIGCORE_(\w+) = (\d+)", HEADER)}
EXAMPLES = Path(__file__).parents[2] / "examples"


def _type_of(declaration):
    return ctypes.c_void_p if "*" in declaration else ctypes.c_double if "double" in declaration else ctypes.c_int64


class Rates(ctypes.Structure):
    _fields_ = tuple(
        (name, _type_of(line))
        for line in re.search(r"(?s)struct migcore_rates \{(.*?)\}", HEADER)[1].split(";")
        for name in re.findall(r"(\w+)\s*(?:,|$)", line)
    )

    @classmethod
    def of(cls, **fields):
        rates = cls(**{name: _argument(value) for name, value in fields.items()})
        rates.arrays = fields  # So that they live as long as it does.
        return rates


def _argument(value):
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return value.ctypes.data
    return ctypes.addressof(value) if isinstance(value, Rates) else value


class Library:
    """`library.balance(...)` calls `migcore_balance`, with arrays for pointers, and returns the status's name."""

    def __init__(self, folder):
        loaded = ctypes.CDLL(str(folder / "libmigcore.so"))
        statuses = list(CONSTANTS)
        for name, parameters in re.findall(r"int migcore_(\w+)\(([^)]*)\)", HEADER):
            function = getattr(loaded, f"migcore_{name}")
            function.argtypes = [_type_of(each) for each in parameters.split(",")]
            setattr(self, name, lambda *values, function=function: statuses[function(*map(_argument, values))])

    def rates_in(self, file, step=0):
        rates = Rates()
        assert self.read_step(file, file.size, step, rates, None, None) == "DONE"
        return rates


def compile_host(command, library, folder):
    links = [f"-I{library}", f"-L{library}", "-lmigcore", f"-Wl,-rpath,{library}"]
    subprocess.run([*command, "-Wall", "-Wextra", "-pedantic", "-Werror", *links, "-o", "host"], cwd=folder, check=True)
    return folder / "host"


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout
