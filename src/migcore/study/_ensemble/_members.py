"""The members of an ensemble, as a worker computes them."""

import io
import pickle
import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from migcore._arrays.checks import is_dataset
from migcore._system.streams import scratch_matrices
from migcore._system.threads import serial_blas
from migcore.cohorts._engine.engine import Engine, Ledger, Step
from migcore.cohorts._engine.rates import Multipliers
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.errors import InputError, collect_warnings
from migcore.kernels.options import Floats
from migcore.study._ensemble._shocks import Volatility, draw_factors
from migcore.study._scenario._anchors import Anchors
from migcore.study._scenario._plan import Plan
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
    anchors: Anchors | None = None
    lock: AbstractContextManager[bool] = field(default_factory=Lock)

    def __call__(self, members: Sequence[int]) -> Floats:
        """(year, member, band, zone)."""
        with serial_blas(), collect_warnings():
            if self.job.volatility is None:
                return np.stack([self._variant(member) for member in members], axis=1)
            with self.lock:
                self.anchors = self.anchors or anchors_for_draws(self.plans[0])
            return project_draws(self.plans[0], self.anchors, self.job, members)

    def __reduce__(self) -> tuple[object, ...]:
        return _arrive, (self.job, self.key, self._packed_plans)

    @cached_property
    def _packed_plans(self) -> bytes:
        packed = io.BytesIO()
        _Packer(packed).dump(self.plans)
        return packed.getvalue()

    def _variant(self, member: int) -> Floats:
        return in_bands(self.plans[member].in_memory().population, self.job.bands)


def anchors_for_draws(plan: Plan) -> Anchors:
    """In float32 and with approximate reaches, where that saves time. Controls and targets need float64 to converge."""
    anchors = plan.anchors()
    if plan.constraints.controls or plan.constraints.targets is not None or anchors.life_table:
        return anchors
    quick = []
    for rates in anchors.rates:
        migration = rates.migration
        approximated = migration.approximated(plan.base.population) if isinstance(migration, SharedMatrix) else None
        if approximated is None:
            return anchors
        quick.append(replace(rates, migration=approximated, dtype=np.float32))
    return replace(anchors, rates=quick)


def project_draws(plan: Plan, anchors: Anchors, job: Job, members: Sequence[int]) -> Floats:
    """(year, member, band, zone). With one anchor and no adjustments, a draw is a single call of the kernel."""
    assert job.volatility is not None
    base = plan.base
    dtype = anchors.rates[0].dtype
    engine = Engine(base.population.shape, dtype, threaded=False)
    sink = _InBands(base.population, job.bands, dtype, Ledger.ALL_AGES if plan.adjustments() else Ledger.NONE)
    people = np.empty((plan.steps + 1, len(members), len(job.bands), len(base.zones)))
    people[0] = in_bands(base.population, job.bands)
    for position, member in enumerate(members):
        drawn = draw_factors(job.volatility, job.seed, member, plan.steps, base.age_width, len(base.zones))
        shocks = Multipliers(**{name: factors[:, None, None] for name, factors in drawn.items()})
        # A zone's shock to immigration is on all the immigrants who end the step there, wherever they first came.
        shocks = replace(shocks, immigration=None, settlement=shocks.immigration)
        source = replace(anchors, multipliers=anchors.multipliers.times(shocks)).inputs_for
        sink.by_step = people[1:, position]
        try:
            engine.run(base.population, range(plan.steps), source, sink, plan.adjustments())
        except InputError as fault:
            raise fault._within(f"In member {member} of the ensemble") from None
    return people


class _InBands:
    """A sink that keeps only the people in each band, in `by_step`. Every block of every draw reuses one memory."""

    by_step: Floats

    def __init__(self, start: Floats, bands: Sequence[int], dtype: DTypeLike, ledger: Ledger) -> None:
        self.ledger = ledger
        self._bands = bands
        self._people = np.empty((0, *start.shape), dtype)

    def people(self, steps: range) -> Floats:
        if len(self._people) <= len(steps):
            self._people = np.empty((len(steps) + 1, *self._people.shape[1:]), self._people.dtype)
        return self._people[: len(steps) + 1]

    def keep(self, block: Step) -> None:
        self.by_step[block.steps.start : block.steps.stop] = in_bands(block.ends, self._bands)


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
