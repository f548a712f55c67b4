"""While Numba compiles: saying so, and getting a second process to compile what will be needed next."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from numba.core import event

from migcore._system.threads import thread_count

_AHEAD = "import gc; gc.disable(); from migcore.study._warmup import compile_after_calibration as run; run()"


class _Listener(event.Listener):  # type: ignore[misc]
    """Calls `show` with the number of kernels done as each begins, and with None when none is being compiled."""

    def __init__(self, show: Callable[[int | None], None], at_first: Callable[[], None]) -> None:
        self.show = show
        self.at_first = at_first
        self.depth = 0
        self.done = 0

    def on_start(self, _: event.Event) -> None:
        if not (self.depth or self.done):
            self.at_first()
        self.depth += 1
        self.show(self.done)

    def on_end(self, _: event.Event) -> None:
        self.depth -= 1
        self.done += 1
        self.show(self.done if self.depth else None)


@contextmanager
def watching_the_compiler(show: Callable[[int | None], None], look_ahead: bool) -> Iterator[None]:
    """With `look_ahead`, the first compilation starts a process that compiles the later stages of a run."""
    with ExitStack() as stack:

        def start_helper() -> None:
            if not (look_ahead and thread_count() > 1):
                return
            with suppress(OSError):  # Without it, this process compiles everything itself.
                silence = subprocess.DEVNULL
                command = [sys.executable, "-P", "-c", _AHEAD]
                helper = stack.enter_context(subprocess.Popen(command, stdin=silence, stdout=silence, stderr=silence))
                stack.callback(helper.kill)

        stack.enter_context(event.install_listener("numba:compile", _Listener(show, start_helper)))
        yield
