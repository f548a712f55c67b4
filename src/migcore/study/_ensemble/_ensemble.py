"""Many projections of one study, kept as quantiles."""

import hashlib
import uuid
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from migcore._checks import some, whole_number
from migcore._version import __version__
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._ensemble._batches import Checkpoint, check_executor, own_threads, run_batches
from migcore.study._ensemble._members import Job, Members, digests_of
from migcore.study._ensemble._shocks import choose_spreads
from migcore.study._scenario._plan import Plan, Report

QUANTILES = 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975
_BANDS = 0, 15, 25, 45, 65, 80
_BATCH_CELLS, _FEWEST_BATCHES = 20_000_000, 20  # A batch is about a second's work.
_DIMS = {
    "total_quantiles": (),
    "zone_quantiles": ("zone",),
    "band_quantiles": ("band",),
    "zone_band_quantiles": ("band", "zone"),
}


@dataclass(frozen=True)
class Ensemble:
    """What the caller asked for. `draws` is a number, or "variants"."""

    draws: Any
    seed: int
    bands: Sequence[int] | None
    executor: Any

    @classmethod
    def of(cls, draws: Any, seed: Any, bands: Any, executor: Any) -> "Ensemble | None":
        if draws is None:
            given = {"seed": seed, "bands": bands, "executor": executor}
            if idle := [name for name, value in given.items() if value is not None]:
                raise InputError(f"{idle[0]} is for an ensemble. Give draws too.")
            return None
        check_executor(executor)
        count = draws if isinstance(draws, str) and draws == "variants" else whole_number("draws", draws, least=2)
        return cls(count, whole_number("seed", 0 if seed is None else seed, least=0), bands, executor)

    def job(self, plans: Sequence[Plan]) -> Job:
        """`plans` are the principal and its variants. The principal's study is told what is assumed."""
        plan, study, spreads = plans[0], plans[0].inputs.study, None
        if self.draws != "variants":
            study.assume(f"The quantiles are of {self.draws:,} random draws, from the seed {self.seed}.")
            plans, spreads = plans[:1], choose_spreads(plan.inputs, plan.scenario["uncertainty"])
        elif len(plans) > 1:
            study.assume(f"The quantiles are of the principal projection and its {len(plans) - 1} variants.")
        else:
            raise InputError('draws is "variants", but the scenario has none.')
        scenario = replace(plan.scenario, folder=plan.scenario.folder.resolve())
        settings = study.base_year, plan.steps, study.memory, self._band_starts(study.ages), self.seed
        return Job(study.folder.resolve(), scenario, *settings, spreads, digests_of(plans))

    def _band_starts(self, ages: Any) -> tuple[int, ...]:
        wanted = list(_BANDS if self.bands is None else self.bands)
        if self.bands is not None and not (wanted[:1] == [0] and wanted == sorted(set(wanted) & set(ages.tolist()))):
            raise InputError(f"bands is {some(wanted)}. It must rise from 0, by the study's own ages: {some(ages)}.")
        return tuple(np.unique(np.searchsorted(ages, wanted).clip(0, len(ages) - 1)).tolist())

    def quantiles(self, job: Job, plans: Sequence[Plan], folder: Path, report: Report) -> Any:
        """An xarray Dataset. `folder` keeps the members, so only one year of them is ever in memory."""
        study = plans[0].inputs.study
        count = len(plans) if job.spreads is None else self.draws
        size = max(min(_BATCH_CELLS // (study.population.size * job.steps), count // _FEWEST_BATCHES), 1)
        kept = Checkpoint(folder, _key(job), [range(k, min(k + size, count)) for k in range(0, count, size)])
        missing = kept.missing()
        done = count - sum(map(len, missing))

        def keep(batch: range, values: Floats) -> None:
            nonlocal done
            kept.keep(batch, values)
            done += len(batch)
            report("Running the ensemble", done, count)

        report("Running the ensemble", done, count)
        with own_threads(study.population.size) if self.executor is None else nullcontext(self.executor) as executor:
            run_batches(Members(job, uuid.uuid4().hex, list(plans)), missing, executor, keep)
        yearly = []
        for index in range(job.steps + 1):
            people = kept.year(index)
            parts = people.sum(axis=(1, 2)), people.sum(axis=1), people.sum(axis=2), people
            yearly.append([np.quantile(part, QUANTILES, axis=0) for part in parts])
        arrays = {
            name: (("quantile", "year", *dims), np.stack(values, axis=1))
            for (name, dims), values in zip(_DIMS.items(), zip(*yearly, strict=True), strict=True)
        }
        labels = {"quantile": list(QUANTILES), "band": study.ages[list(job.bands)], "zone": study.zones.to_numpy()}
        return xr.Dataset(arrays, labels | {"year": study.base_year + np.arange(job.steps + 1) * study.width})


def _key(job: Job) -> str:
    """The same only for the same members."""
    return hashlib.sha256(repr((__version__, job)).encode()).hexdigest()[:16]
