"""The members of an ensemble, as a worker computes them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from migcore._threads import serial_blas
from migcore.cohorts import ByStep
from migcore.errors import InputError, collect_warnings
from migcore.kernels.options import Floats
from migcore.study._config import Scenario
from migcore.study._ensemble._shocks import Spreads, draw_factors
from migcore.study._rates._inputs import Inputs
from migcore.study._scenario._paths import Factors
from migcore.study._scenario._plan import Plan, open_study


@dataclass(frozen=True)
class Job:
    """All that a worker is sent. Without `spreads`, the members are the principal projection and its variants.

    `bands` has the index of each one's first age group.
    """

    folder: Path
    scenario: Scenario
    base_year: int
    steps: int
    memory: int
    bands: tuple[int, ...]
    seed: int
    spreads: Spreads | None
    digests: Mapping[str, str]


@dataclass(eq=False)
class Members:
    """`plans` are not pickled. Another process reads the study itself, once for all the tasks of a job."""

    job: Job
    key: str
    plans: list[Plan] = field(default_factory=list)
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
        job, made = self.job, dict[str, Inputs]()
        study = open_study(job.folder, job.base_year, job.scenario, job.memory)
        scenarios = [job.scenario, *(job.scenario.variants().values() if job.spreads is None else ())]
        plans = [Plan.make(study, each, job.steps, lambda *_: None, made) for each in scenarios]
        if digests_of(plans) != job.digests:
            raise InputError(f"A worker found other tables in {job.folder} than the run began with. Run it again.")
        return plans

    def _project(self, member: int) -> Floats:
        job, plan = self.job, self.plans[0]
        if job.spreads is None:
            plan = self.plans[member]
        else:
            study = plan.inputs.study
            plan = _disturb(plan, draw_factors(job.spreads, job.seed, member, job.steps, study.width, len(study.zones)))
        with suppress(InputError):  # Labels take time, and only a message needs them.
            return in_bands(plan.project(labelled=False).population, job.bands)
        try:
            return in_bands(np.asarray(plan.project().population), job.bands)
        except InputError as fault:
            raise type(fault)(f"In member {member} of the ensemble: {fault}") from None


def in_bands(people: Floats, bands: Sequence[int]) -> Floats:
    """From (..., sex, age, zone) to (..., band, zone)."""
    return np.stack([band.sum(axis=(-3, -2)) for band in np.split(people, bands[1:], axis=-2)], axis=-2)


def digests_of(plans: Sequence[Plan]) -> dict[str, str]:
    return {name: digest for plan in plans for name, digest in plan.inputs.study.digests().items()}


def _disturb(plan: Plan, factors: dict[str, Floats]) -> Plan:
    constraints = dict(plan.constraints)
    if (draws := factors.pop("attractiveness", None)) is not None:
        constraints["attractiveness"] = ByStep(draws * constraints.get("attractiveness", ByStep(1.0)).values)
    paths = vars(plan.factors)
    drawn = {
        name: each[:, None, None] * (1.0 if paths[name] is None else paths[name]) for name, each in factors.items()
    }
    return replace(plan, factors=Factors(**paths | drawn), constraints=constraints)


@lru_cache(1)
def _room(key: str) -> tuple[list[Members], Any]:
    return [], Lock()


def _arrive(job: Job, key: str) -> Members:
    kept, lock = _room(key)
    with lock:
        if not kept:
            kept.append(Members(job, key))
        return kept[0]
