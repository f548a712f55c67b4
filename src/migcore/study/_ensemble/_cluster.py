"""Sending an ensemble's work to a Dask cluster, which need share no file system with the caller."""

import pickle
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING

from migcore._version import __version__, fingerprint
from migcore.errors import MigcoreError
from migcore.kernels.options import Floats

if TYPE_CHECKING:
    from distributed import Client

GO_ON = "The finished draws are kept: run the same again to go on from there."


class Cluster:
    """The work is sent once. The scheduler keeps it, so that a worker that replaces a lost one gets it too."""

    def __init__(self, client: "Client", work: Callable[[range], Floats]) -> None:
        import dask

        self._executor = client.get_executor(pure=False)
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            self._parcel = client.submit(bytes, pickle.dumps(work), pure=False)

    def submit(self, batch: range) -> "Future[Floats | str]":
        # Dask sends a local function as its code, which a worker can run with no migcore, or with another.
        def on_worker(parcel: bytes, version: str, code: str, members: range) -> object:
            try:
                import migcore
            except ImportError as cause:
                return f"cannot import migcore ({cause})"
            if migcore.__version__ != version:
                return f"has migcore {migcore.__version__}"
            from migcore._version import fingerprint

            if fingerprint() != code:
                return f"has migcore {version}, but with other code ({fingerprint()}, and not {code})"
            return pickle.loads(parcel)(members)

        return self._executor.submit(on_worker, self._parcel, __version__, fingerprint(), batch)  # type: ignore[no-any-return]


def checked_batch(outcome: Floats | str) -> Floats:
    """A worker that is unfit for the work says why."""
    if isinstance(outcome, str):
        raise MigcoreError(f"A Dask worker {outcome}.", f"Install migcore {__version__} on every worker. {GO_ON}")
    return outcome
