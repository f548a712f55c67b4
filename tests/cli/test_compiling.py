"""The command says when it is compiling, and only then."""

import io

import numba
import pytest
from rich.console import Console

from migcore.cli import _compiling, _screen

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")


def compile_functions(count):
    for _ in range(count):
        numba.njit(lambda x: x + 1)(1)


def test_a_terminal_shows_a_count_of_what_has_been_compiled(monkeypatch):
    shown = io.StringIO()
    monkeypatch.setattr(_screen, "Console", lambda **_: Console(file=shown, force_terminal=True, width=100))
    with _screen.progress_bar() as progress:
        progress("Reading", 0, 1)
        assert "Compiling" not in shown.getvalue()
        numba.njit(lambda x: x + 1)(1)
        with numba.core.event.trigger_event("numba:compile"):
            progress("Reading", 0, 1)
    assert "Compiling, this once. Functions done: 1" in shown.getvalue()


def test_a_log_gets_one_line(monkeypatch, capsys):
    monkeypatch.setattr(_screen.sys, "__stderr__", _screen.sys.stderr)
    monkeypatch.setattr(_screen, "_FUNCTIONS_FELT", 2)
    with _screen.progress_bar():
        compile_functions(1)
        assert capsys.readouterr().err == ""
        compile_functions(3)
    assert capsys.readouterr().err == "Compiling for this machine. Later runs will not have to.\n"


@pytest.mark.parametrize(("threads", "compiled", "started"), [("2", 2, 1), ("2", 0, 0), ("1", 2, 0)])
def test_a_helper_starts_only_if_it_can_help_and_ends_with_the_command(monkeypatch, threads, compiled, started):
    helpers, start = [], _compiling.subprocess.Popen
    monkeypatch.setenv("MIGCORE_NUM_THREADS", threads)
    monkeypatch.setattr(_compiling, "_AHEAD", "import time; time.sleep(600)")
    monkeypatch.setattr(_compiling.subprocess, "Popen", lambda *a, **k: helpers.append(start(*a, **k)) or helpers[-1])
    with _compiling.watching_the_compiler(lambda done: None, look_ahead=True):
        compile_functions(compiled)
    assert len(helpers) == started
    assert all(helper.poll() is not None for helper in helpers)
