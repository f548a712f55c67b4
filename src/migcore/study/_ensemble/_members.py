"""The members of an ensemble, as a worker computes them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from migcore._threads import serial_blas
from migcore.errors import InputError, collect_warnings
from migcore.kernels.options import Floats
from migcore.study._config import Scenario, report_nothing
from migcore.study._ensemble._shocks import Volatility, draw_factors
from migcore.study._scenario._paths import Factors
from migcore.study._scenario._plan import Plan
from migcore.study._scenario._projector import Projector
from migcore.study._stages import Prepared, prepare_with_variants
from migcore.study._tables._study import open_study


@dataclass(frozen=True)
class Job:
    """All that a worker is sent. Without `volatility`, the members are the principal projection and its variants.

    `bands` has the index of each one's first age group.
    """

    folder: Path
    scenario: Scenario
    base_year: int
    steps: int
    memory: int
    bands: tuple[int, ...]
    seed: int
    volatility: Volatility | None
    digests: Mapping[str, str]


@dataclass(eq=False)
class Members:
    """`plans` are not pickled. Another process reads the study itself, once for all the tasks of a job."""

    job: Job
    key: str
    plans: list[Plan] = field(default_factory=list)
    principal: Projector | None = None
    lock: Any = field(default_factory=Lock)

    def __call__(self, members: Sequence[int]) -> Floats:
        """(year, member, band, zone)."""
        with serial_blas(), collect_warnings():
            with self.lock:
                self.plans = self.plans or self._make_plans()
            return np.stack([self._project(member) for member in members], axis=1)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self.job, self.key)

    def _make_plans(self) -> list[Plan]:
        job = self.job
        opened = open_study(job.folder, job.base_year, job.scenario)
        prepared = prepare_with_variants(opened, job.scenario, job.steps, job.memory, report_nothing)
        if digests_of(prepared) != job.digests:
            raise InputError(f"A worker found other tables in {job.folder} than the run began with. Run it again.")
        return [each.plan for each in prepared]

    def _project(self, member: int) -> Floats:
        job = self.job
        if job.volatility is None:
            projector, draws = Projector(self.plans[member]), Factors()
        else:
            with self.lock:
                projector = self.principal = self.principal or Projector(self.plans[0])
            base = projector.plan.base
            drawn = draw_factors(job.volatility, job.seed, member, job.steps, base.age_width, len(base.zones))
            draws = Factors(**{name: factors[:, None, None] for name, factors in drawn.items()})
        with suppress(InputError):
            return in_bands(projector.population(draws), job.bands)
        try:
            return in_bands(projector.population(draws, labelled=True), job.bands)
        except InputError as fault:
            raise type(fault)(f"In member {member} of the ensemble: {fault}") from None


def in_bands(people: Floats, bands: Sequence[int]) -> Floats:
    """From (..., sex, age, zone) to (..., band, zone)."""
    return np.stack([band.sum(axis=(-3, -2)) for band in np.split(people, bands[1:], axis=-2)], axis=-2)


def digests_of(prepared: Sequence[Prepared]) -> dict[str, str]:
    return {name: digest for each in prepared for name, digest in each.digests.items()}


@lru_cache(1)
def _room(key: str) -> tuple[list[Members], Any]:
    return [], Lock()


def _arrive(job: Job, key: str) -> Members:
    kept, lock = _room(key)
    with lock:
        if not kept:
            kept.append(Members(job, key))
        return kept[0]
