"""The members of an ensemble, as a worker computes them."""

import io
import pickle
import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from migcore._arrays.checks import is_dataset
from migcore._system.streams import scratch_matrices
from migcore._system.threads import serial_blas
from migcore.errors import InputError, collect_warnings
from migcore.kernels.options import Floats
from migcore.study._ensemble._shocks import Volatility, draw_factors
from migcore.study._scenario._paths import Factors
from migcore.study._scenario._plan import Plan
from migcore.study._scenario._projector import Projector
from migcore.study._stages import Prepared

if TYPE_CHECKING:
    import h5py


@dataclass(frozen=True)
class Job:
    """Without `volatility`, the members are the principal projection and its variants.

    `bands` has the index of each one's first age group.
    """

    bands: tuple[int, ...]
    seed: int
    volatility: Volatility | None


@dataclass(eq=False)
class Members:
    """Another process is sent the `plans`, and unpacks them once for all the tasks that have this `key`."""

    job: Job
    key: str
    plans: list[Plan]
    principal: Projector | None = None
    lock: AbstractContextManager[bool] = field(default_factory=Lock)

    def __call__(self, members: Sequence[int]) -> Floats:
        """(year, member, band, zone)."""
        with serial_blas(), collect_warnings():
            return np.stack([self._project(member) for member in members], axis=1)

    def __reduce__(self) -> tuple[object, ...]:
        return _arrive, (self.job, self.key, self._packed_plans)

    @cached_property
    def _packed_plans(self) -> bytes:
        packed = io.BytesIO()
        _Packer(packed).dump(self.plans)
        return packed.getvalue()

    def _project(self, member: int) -> Floats:
        job = self.job
        if job.volatility is None:
            projector = Projector(self.plans[member])
            draws = Factors()
        else:
            with self.lock:
                projector = self.principal = self.principal or Projector(self.plans[0])
            base = projector.plan.base
            drawn = draw_factors(
                job.volatility, job.seed, member, projector.plan.steps, base.age_width, len(base.zones)
            )
            draws = Factors(**{name: factors[:, None, None] for name, factors in drawn.items()})
        with suppress(InputError):  # Labels are slower, and are needed only to say where a fault is.
            return in_bands(projector.population(draws), job.bands)
        try:
            return in_bands(projector.population(draws, labelled=True), job.bands)
        except InputError as fault:
            raise fault._within(f"In member {member} of the ensemble") from None


def in_bands(people: Floats, bands: Sequence[int]) -> Floats:
    """From (..., sex, age, zone) to (..., band, zone)."""
    return np.stack([band.sum(axis=(-3, -2)) for band in np.split(people, bands[1:], axis=-2)], axis=-2)


def digests_of(prepared: Sequence[Prepared]) -> dict[str, str]:
    return {name: digest for each in prepared for name, digest in each.digests.items()}


@lru_cache(1)
def _room(key: str) -> tuple[list[Members], AbstractContextManager[bool]]:
    return [], Lock()


def _arrive(job: Job, key: str, packed_plans: bytes) -> Members:
    kept, lock = _room(key)
    with lock:
        if not kept:
            kept.append(Members(job, key, pickle.loads(packed_plans)))
        return kept[0]


class _Packer(pickle.Pickler):
    """Matrices in a temporary file are compressed one by one, and go to a temporary file of the worker's."""

    def reducer_override(self, value: object) -> Any:
        if not is_dataset(value):
            return NotImplemented
        matrices = [zlib.compress(value[index].tobytes(), 1) for index in np.ndindex(value.shape[:-2])]
        return _unpack_matrices, (value.shape, matrices)


def _unpack_matrices(shape: tuple[int, ...], matrices: list[bytes]) -> "h5py.Dataset":
    dataset = scratch_matrices(shape)
    for index, matrix in zip(np.ndindex(shape[:-2]), matrices, strict=True):
        dataset[index] = np.frombuffer(zlib.decompress(matrix), dataset.dtype).reshape(shape[-2:])
    return dataset
