"""Many projections of one study, kept as quantiles."""

import hashlib
import math
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from migcore._arrays.checks import whole_number
from migcore._system.memory import check_memory
from migcore._version import fingerprint
from migcore.cohorts._engine.classes import by_subgroup
from migcore.cohorts._single_years import AgeBands, broad_age_starts
from migcore.errors import InputError
from migcore.io._zone_groups import members_of
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._config import Report
from migcore.study._ensemble._batches import Checkpoint, check_executor, own_threads, run_batches
from migcore.study._tables._population import Base

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

QUANTILES = 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975
MOST_DRAWS = 100_000
_BATCH_CELLS = 20_000_000  # Under a second's work.
_FEWEST_BATCHES = 20
_DIMS = {
    "total_quantiles": (),
    "zone_quantiles": ("zone",),
    "band_quantiles": ("band",),
    "zone_band_quantiles": ("band", "zone"),
    "group_quantiles": ("group",),
    "group_band_quantiles": ("band", "group"),
    "subgroup_quantiles": ("subgroup",),
    "zone_subgroup_quantiles": ("subgroup", "zone"),
}


@dataclass(frozen=True, repr=False, eq=False)
class MemberSet:
    """Random draws. `work` gives some of them, as (year, member, row, zone), and can be sent to another process.

    The rows are as `member_rows` has them.

    `key` is the same only for the same draws, and `cells` is the size of the work in one step of one.
    """

    work: Callable[[Sequence[int]], Floats]
    key: str
    base: Base
    years: Integers
    cells: int


@dataclass(frozen=True)
class Ensemble:
    """What the caller asked for. `groups` has each zone's group, for those that are to have quantiles."""

    draws: int | Literal["variants"]
    seed: int
    bands: Sequence[int] | None
    executor: "Executor | Client | None"
    groups: Mapping[str, str] | None = None

    @classmethod
    def of(
        cls,
        draws: object,
        seed: object,
        bands: Sequence[int] | None,
        executor: "Executor | Client | None",
        groups: Mapping[str, str] | None = None,
    ) -> "Ensemble | None":
        if draws is None:
            given = {"seed": seed, "bands": bands, "groups": groups, "executor": executor}
            if idle := [name for name, value in given.items() if value is not None]:
                raise InputError(f"{idle[0]} is for an ensemble.", "Give draws too.")
            return None
        check_executor(executor)
        seed = whole_number("seed", 0 if seed is None else seed, least=0)
        if isinstance(draws, str) and draws == "variants":
            return cls("variants", seed, bands, executor, groups)
        return cls(whole_number("draws", draws, least=2, most=MOST_DRAWS), seed, bands, executor, groups)

    def declare(self, variants: int, assumptions: Assumptions) -> None:
        """Say what the members are, for a scenario with so many `variants`."""
        if self.draws != "variants":
            assumptions.add("draws", draws=self.draws, seed=self.seed)
        elif variants:
            assumptions.add("variant_quantiles", variants=variants)
        else:
            raise InputError('draws is "variants", but the scenario has none.')

    def age_bands(self, ages: Integers) -> AgeBands:
        """The usual bands keep to the study's own groups. Those that the caller gives may cut them."""
        return usual_bands(ages) if self.bands is None else AgeBands.of(self.bands, ages)

    def last_year(self, members: MemberSet) -> Floats:
        """(member, band, zone), in memory."""
        shape = int(self.draws), len(self.age_bands(members.base.ages).starts), len(members.base.zones)
        check_memory(f"A year of {shape[0]:,} draws", shape, "Take fewer draws.")
        people = np.empty(shape)

        def keep(batch: range, values: Floats) -> None:
            people[batch.start : batch.stop] = values[-1, :, : shape[1]]

        with own_threads(members.cells) as executor:
            run_batches(members.work, self._batches(members), executor, keep)
        return people

    def _batches(self, members: MemberSet) -> list[range]:
        count = int(self.draws)
        cells = max(members.cells, 1) * (len(members.years) - 1)
        size = max(min(_BATCH_CELLS // cells, count // _FEWEST_BATCHES), 1)
        return [range(k, min(k + size, count)) for k in range(0, count, size)]

    def quantiles(self, members: MemberSet, folder: Path, report: Report) -> xr.Dataset:
        """`folder` keeps the members, so only one year of them is ever in memory."""
        base = members.base
        count = int(self.draws)
        bands = self.age_bands(base.ages)
        steps = len(members.years) - 1
        _check_space((count, len(bands.starts) + len(base.subgroups), len(base.zones)), steps, folder)
        key = hashlib.sha256(repr((fingerprint(), members.key, bands, members.years.tolist())).encode()).hexdigest()[
            :16
        ]
        kept = Checkpoint(folder, key, self._batches(members))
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
        return self.summary(kept.year, members.years, base)

    def summary(self, members_in: Callable[[int], Floats], years: Integers, base: Base) -> xr.Dataset:
        """`members_in` gives (member, row, zone) for the year at a position among the `years`."""
        bands = list(self.age_bands(base.ages).starts)
        labels = {"quantile": list(QUANTILES), "band": bands, "zone": base.zones.to_numpy(), "year": years}
        if self.groups is not None:
            labels["group"], is_member = members_of(self.groups, base.zones, "group")
        yearly = []
        for rows in map(members_in, range(len(years))):
            people, subgroups = np.split(rows, [len(bands)], axis=1)
            parts = {
                "total_quantiles": people.sum(axis=(1, 2)),
                "zone_quantiles": people.sum(axis=1),
                "band_quantiles": people.sum(axis=2),
                "zone_band_quantiles": people,
            }
            if self.groups is not None:
                by_group = people @ is_member
                parts |= {"group_quantiles": by_group.sum(axis=1), "group_band_quantiles": by_group}
            if base.subgroups:
                parts |= {"subgroup_quantiles": subgroups.sum(axis=2), "zone_subgroup_quantiles": subgroups}
            yearly.append({name: _quantiles(part) for name, part in parts.items()})
        arrays = {
            name: (("quantile", "year", *_DIMS[name]), np.stack([each[name] for each in yearly], axis=1))
            for name in yearly[0]
        }
        return xr.Dataset(arrays, labels | ({"subgroup": list(base.subgroups)} if base.subgroups else {}))


def member_rows(people: Floats, bands: AgeBands, base: Base) -> Floats:
    """(..., row, zone) from (..., class, age, zone): everybody in each band of age, and then each subgroup."""
    if not base.subgroups:
        return bands.of_both_sexes(people)
    parts = by_subgroup(people, len(base.subgroups), axis=people.ndim - 3)
    return np.concatenate([bands.of_both_sexes(parts.sum(axis=-4)), parts.sum(axis=(-3, -2))], axis=-2)


def usual_bands(ages: Integers) -> AgeBands:
    return AgeBands.of(ages[broad_age_starts(ages)].tolist(), ages)


def _quantiles(members: Floats) -> Floats:
    """``np.quantile`` over the first axis. That selects each in turn, and one vectorised sort is five times as fast."""
    ordered = np.moveaxis(members, 0, -1).copy()
    ordered.sort()
    below, part = np.divmod(np.array(QUANTILES) * (len(members) - 1), 1)
    lower = ordered[..., below.astype(int)]
    upper = ordered[..., below.astype(int) + 1]
    return np.asarray(np.moveaxis(lower + (upper - lower) * part, -1, 0))


def _check_space(year_shape: tuple[int, int, int], steps: int, folder: Path) -> None:
    """All the members are kept on disk, and a year of them, (member, band, zone), is in memory twice over."""
    count = year_shape[0]
    check_memory(f"A year of {count:,} draws", year_shape, "Take fewer draws, or fewer bands.")
    needed = 8 * math.prod(year_shape) * (steps + 1)
    free_bytes = shutil.disk_usage(folder).free + sum(kept.stat().st_size for kept in folder.iterdir())
    if needed > free_bytes:
        raise InputError(
            f"{count:,} draws need {needed / 1e9:,.1f} GB of disk, and {folder.parent} has {free_bytes / 1e9:,.1f}.",
            "Take fewer draws, or write the result elsewhere.",
        )
