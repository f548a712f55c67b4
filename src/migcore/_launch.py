"""Starting the command as a process of its own, which may tune the interpreter as a library must not."""

import gc
import sys

_OBJECTS_PER_COLLECTION = 200_000  # Imports and the compiler make millions, and little garbage.


def launch() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    if not any(argument.startswith("--scheduler") for argument in sys.argv):
        sys.modules["dask"] = None  # type: ignore[assignment]  # If it can, xarray imports it, which is slow.
    try:
        from migcore.cli import main

        main()
    finally:
        gc.freeze()  # There is no need to look for garbage on the way out.
