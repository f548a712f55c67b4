"""The draws of a run: the engine, with random multipliers on a scenario's rates."""

import io
import pickle
import uuid
import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from migcore._arrays.checks import is_dataset
from migcore._system.streams import scratch_matrices
from migcore._system.threads import serial_blas
from migcore.cohorts._engine.engine import Engine, Ledger
from migcore.cohorts._engine.rates import Multipliers
from migcore.cohorts._engine.sinks import InMemory
from migcore.cohorts._single_years import AgeBands
from migcore.errors import InputError, collect_warnings
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._ensemble._ensemble import Ensemble, MemberSet, member_rows
from migcore.study._ensemble._history import histories
from migcore.study._ensemble._shocks import Volatility, choose_volatility, draw_factors
from migcore.study._scenario._plan import Plan
from migcore.study._scenario._rebasing import Anchors
from migcore.study._scenario._subgroups import SubgroupAnchors
from migcore.study._stages import Prepared
from migcore.study._tables._history import yearly_totals
from migcore.study._tables._study import OpenStudy

if TYPE_CHECKING:
    import h5py


def draws_of_run(opened: OpenStudy, prepared: Prepared, ensemble: Ensemble, assumptions: Assumptions) -> MemberSet:
    plan = prepared.plan
    base = plan.base
    scenario = replace(prepared.scenario, variants={}).with_absolute_paths()
    past = histories(yearly_totals(opened), prepared.rates)
    volatility = choose_volatility(past, base.population.sum(axis=(0, 1)), scenario.uncertainty, assumptions)
    job = Job(ensemble.age_bands(base.ages), ensemble.seed, volatility)
    key = repr((job, scenario, base.year, plan.steps, plan.rates.memory, prepared.digests))
    if base.subgroups:
        assumptions.add("subgroup_draws")
    return MemberSet(Members(job, uuid.uuid4().hex, plan), key, base, plan.years, base.by_class.size)


@dataclass(frozen=True)
class Job:
    bands: AgeBands
    seed: int
    volatility: Volatility


@dataclass(eq=False)
class Members:
    """Another process is sent the `plan`, and unpacks it once for all the tasks that have this `key`."""

    job: Job
    key: str
    plan: Plan
    anchors: Anchors | SubgroupAnchors | None = None
    lock: AbstractContextManager[bool] = field(default_factory=Lock)

    def __call__(self, members: Sequence[int]) -> Floats:
        with serial_blas(), collect_warnings():
            with self.lock:
                self.anchors = self.anchors or anchors_for_draws(self.plan)
            return project_draws(self.plan, self.anchors, self.job, members)

    def __reduce__(self) -> tuple[object, ...]:
        return _arrive, (self.job, self.key, self._packed_plan)

    @cached_property
    def _packed_plan(self) -> bytes:
        packed = io.BytesIO()
        _Packer(packed).dump(self.plan)
        return packed.getvalue()


def anchors_for_draws(plan: Plan) -> Anchors | SubgroupAnchors:
    """In float32 and with approximate reaches, where that saves time. Controls and targets need float64 to converge."""
    anchors = plan.anchors(keep_all=True)
    if plan.constraints.fixes_totals or plan.constraints.stated:
        return anchors
    return anchors.approximated(plan.base.by_class) or anchors


def project_draws(plan: Plan, anchors: Anchors | SubgroupAnchors, job: Job, members: Sequence[int]) -> Floats:
    """(year, member, row, zone). With one anchor and no adjustments, a draw is a single call of the kernel."""
    base = plan.base
    engine = Engine(base.by_class.shape, anchors.dtype, threaded=False)
    population = np.empty((len(plan.years), *base.by_class.shape), anchors.dtype)
    at_start = member_rows(base.by_class, job.bands, base)
    people = np.empty((len(plan.years), len(members), *at_start.shape))
    people[0] = at_start
    for position, member in enumerate(members):
        drawn = draw_factors(job.volatility, job.seed, member, plan.steps, base.age_width, len(base.zones))
        shocks = Multipliers(**{name: factors[:, None, None] for name, factors in drawn.items()})
        # A zone's shock to immigration is on all the immigrants who end the step there, wherever they first came.
        shocks = replace(shocks, immigration=None, settlement=shocks.immigration)
        source = anchors.times(shocks).inputs_for
        adjustments = plan.adjustments()
        sink = plan.by_step(InMemory(population, Ledger.ALL_AGES if adjustments else Ledger.NONE))
        try:
            engine.run(base.by_class, range(plan.steps), source, sink, adjustments)
        except InputError as fault:
            raise fault._within(f"In member {member} of the ensemble") from None
        people[1:, position] = member_rows(population[1:], job.bands, base)
    return people


@lru_cache(1)
def _unpacked(key: str) -> tuple[list[Members], AbstractContextManager[bool]]:
    return [], Lock()


def _arrive(job: Job, key: str, packed_plan: bytes) -> Members:
    kept, lock = _unpacked(key)
    with lock:
        if not kept:
            kept.append(Members(job, key, pickle.loads(packed_plan)))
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
