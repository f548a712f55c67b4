import shutil
import time

import pytest

from migcore._library.build import build_library
from migcore._system.files import locked
from tests.library.calls import Library


@pytest.fixture(scope="session")
def built(tmp_path_factory, worker_id):
    """The folder of the library. It takes a minute to build, so the workers share one."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "library"
    while True:
        with locked(folder.with_suffix(".lock")) as has_lock:
            if has_lock:
                if not (folder / "libmigcore.so").exists():
                    build_library(folder)
                return folder
        time.sleep(1)


@pytest.fixture(scope="session")
def library(built):
    return Library(built)
