"""Many projections of one study, kept as quantiles."""

import hashlib
import math
import shutil
import uuid
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from migcore._arrays.checks import some, whole_number
from migcore._system.memory import check_memory
from migcore._version import __version__
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers
from migcore.study._config import Report
from migcore.study._ensemble._batches import Checkpoint, check_executor, own_threads, run_batches
from migcore.study._ensemble._history import histories
from migcore.study._ensemble._members import Job, Members, digests_of
from migcore.study._ensemble._shocks import choose_volatility
from migcore.study._stages import Prepared
from migcore.study._tables._history import yearly_totals
from migcore.study._tables._population import Base
from migcore.study._tables._study import OpenStudy

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

QUANTILES = 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975
MOST_DRAWS = 100_000
_BANDS = 0, 15, 25, 45, 65, 80
_BATCH_CELLS = 20_000_000  # Under a second's work.
_FEWEST_BATCHES = 20
_DIMS = {
    "total_quantiles": (),
    "zone_quantiles": ("zone",),
    "band_quantiles": ("band",),
    "zone_band_quantiles": ("band", "zone"),
}


@dataclass(frozen=True, repr=False, eq=False)
class MemberSet:
    """So many members. `work` gives some of them, as (year, member, band, zone), and can be sent to another process.

    `key` is the same only for the same members, and `cells` is the size of the work in one step of one.
    """

    work: Callable[[Sequence[int]], Floats]
    key: str
    count: int
    base: Base
    steps: int
    bands: tuple[int, ...]
    cells: int


@dataclass(frozen=True)
class Ensemble:
    """What the caller asked for."""

    draws: int | Literal["variants"]
    seed: int
    bands: Sequence[int] | None
    executor: "Executor | Client | None"

    @classmethod
    def of(
        cls, draws: object, seed: object, bands: Sequence[int] | None, executor: "Executor | Client | None"
    ) -> "Ensemble | None":
        if draws is None:
            given = {"seed": seed, "bands": bands, "executor": executor}
            if idle := [name for name, value in given.items() if value is not None]:
                raise InputError(f"{idle[0]} is for an ensemble.", "Give draws too.")
            return None
        check_executor(executor)
        seed = whole_number("seed", 0 if seed is None else seed, least=0)
        if isinstance(draws, str) and draws == "variants":
            return cls("variants", seed, bands, executor)
        return cls(whole_number("draws", draws, least=2, most=MOST_DRAWS), seed, bands, executor)

    def count(self, variants: int, assumptions: list[str]) -> int:
        """Of the members, for a scenario with so many `variants`."""
        if self.draws != "variants":
            assumptions.append(f"The quantiles are of {self.draws:,} random draws, from the seed {self.seed}.")
            return self.draws
        if not variants:
            raise InputError('draws is "variants", but the scenario has none.')
        assumptions.append(f"The quantiles are of the principal projection and its {variants} variants.")
        return variants + 1

    def projections(self, opened: OpenStudy, prepared: Sequence[Prepared], assumptions: list[str]) -> MemberSet:
        """The members of a run. `prepared` are the principal scenario and its variants."""
        scenario = prepared[0].scenario
        plan = prepared[0].plan
        rates = prepared[0].rates
        base = plan.base
        count = self.count(len(scenario.variants), assumptions)
        volatility = None
        if self.draws != "variants":
            past = histories(yearly_totals(opened), rates)
            volatility = choose_volatility(past, base.population.sum(axis=(0, 1)), scenario.uncertainty, assumptions)
            scenario = replace(scenario, variants={})
            prepared = prepared[:1]
        job = Job(self.band_starts(base.ages), self.seed, volatility)
        members = Members(job, uuid.uuid4().hex, [each.plan for each in prepared])
        key = repr((job, scenario.with_absolute_paths(), base.year, plan.steps, rates.memory, digests_of(prepared)))
        return MemberSet(members, key, count, base, plan.steps, job.bands, base.population.size)

    def band_starts(self, ages: Integers) -> tuple[int, ...]:
        """The index of each band's first age group."""
        wanted = list(_BANDS if self.bands is None else self.bands)
        rise_by_own_ages = wanted == sorted(set(wanted) & set(ages.tolist()))
        if self.bands is not None and not (wanted[:1] == [0] and rise_by_own_ages):
            raise InputError(
                f"bands is {some(wanted)}.", f"It must rise from 0, by the study's own ages: {some(ages)}."
            )
        return tuple(np.unique(np.searchsorted(ages, wanted).clip(0, len(ages) - 1)).tolist())

    def quantiles(self, members: MemberSet, folder: Path, report: Report) -> xr.Dataset:
        """`folder` keeps the members, so only one year of them is ever in memory."""
        base = members.base
        count = members.count
        _check_room(members, folder)
        size = max(min(_BATCH_CELLS // (max(members.cells, 1) * members.steps), count // _FEWEST_BATCHES), 1)
        kept = Checkpoint(folder, _key(members), [range(k, min(k + size, count)) for k in range(0, count, size)])
        missing = kept.missing()
        done = count - sum(map(len, missing))

        def keep(batch: range, values: Floats) -> None:
            nonlocal done
            kept.keep(batch, values)
            done += len(batch)
            report("Running the ensemble", done, count)

        report("Running the ensemble", done, count)
        with own_threads(members.cells) if self.executor is None else nullcontext(self.executor) as executor:
            run_batches(members.work, missing, executor, keep)
        yearly = []
        for index in range(members.steps + 1):
            people = kept.year(index)
            parts = people.sum(axis=(1, 2)), people.sum(axis=1), people.sum(axis=2), people
            yearly.append([_quantiles(part) for part in parts])
        arrays = {
            name: (("quantile", "year", *dims), np.stack(values, axis=1))
            for (name, dims), values in zip(_DIMS.items(), zip(*yearly, strict=True), strict=True)
        }
        labels = {"quantile": list(QUANTILES), "band": base.ages[list(members.bands)], "zone": base.zones.to_numpy()}
        return xr.Dataset(arrays, labels | {"year": base.year + np.arange(members.steps + 1) * base.age_width})


def _quantiles(members: Floats) -> Floats:
    """``np.quantile`` over the first axis. That selects each in turn, and one vectorised sort is five times as fast."""
    ordered = np.moveaxis(members, 0, -1).copy()
    ordered.sort()
    below, part = np.divmod(np.array(QUANTILES) * (len(members) - 1), 1)
    lower = ordered[..., below.astype(int)]
    upper = ordered[..., below.astype(int) + 1]
    return np.asarray(np.moveaxis(lower + (upper - lower) * part, -1, 0))


def _check_room(members: MemberSet, folder: Path) -> None:
    """All the members are kept on disk, and a year of them is in memory twice over."""
    shape = members.count, len(members.bands), len(members.base.zones)
    check_memory(f"A year of {members.count:,} draws", shape, "Take fewer draws, or fewer bands.")
    needed = 8 * math.prod(shape) * (members.steps + 1)
    room = shutil.disk_usage(folder).free + sum(kept.stat().st_size for kept in folder.iterdir())
    if needed > room:
        raise InputError(
            f"{members.count:,} draws need {needed / 1e9:,.1f} GB of disk, and {folder.parent} has {room / 1e9:,.1f}.",
            "Take fewer draws, or write the result elsewhere.",
        )


def _key(members: MemberSet) -> str:
    """The same only for the same members."""
    return hashlib.sha256(repr((__version__, members.key, members.bands)).encode()).hexdigest()[:16]
