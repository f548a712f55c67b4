"""Made-up studies of any size, with the regularities of real ones."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from migcore._arrays.checks import whole_number
from migcore._arrays.keywords import checked
from migcore._system.memory import check_memory
from migcore.errors import InputError
from migcore.io._writing._csv import write_csv
from migcore.kernels.options import Floats, Integers
from migcore.study._rates._ages import migration_schedule
from migcore.zones import distances

_LAST_YEAR = 2020
_OPEN_AGE = 90
_BETA = 1.6
_MOVING = 0.05  # Moves for each person in a year.
_MOST_ZONES = 10_000
_README = """# A synthetic study

Every figure here is made up, and describes no real place. It comes from `migcore.study.write_synthetic`, with {}.
"""


@checked
def write_synthetic(
    folder: str | os.PathLike[str],
    *,
    zones: int = 30,
    seed: int = 0,
    age_width: int = 1,
    history: int = 1,
    flows_by_age: bool = False,
) -> Path:
    """Write a study into a new or empty folder. The same arguments give the same tables.

    Zones cluster round cities and have lognormal sizes. Mortality is Gompertz's, the ages of migrants are Rogers and
    Castro's, and flows decay with distance to the power 1.6. Counts are Poisson draws.

    Parameters
    ----------
    folder : path
        A new or empty folder.
    zones : int, default 30
        How many zones.
    seed : int, default 0
        Of the random numbers.
    age_width : int, default 1
        The years in an age group, up to 10. The last group is from 90.
    history : int, default 1
        How many years each table has, ending in 2020.
    flows_by_age : bool, default False
        Whether flows have sexes and ages.

    Returns
    -------
    Path
        The folder.

    Raises
    ------
    InputError
        If the folder is not empty, or a setting is out of range.

    Examples
    --------
    >>> from migcore.study import write_synthetic
    >>> study = write_synthetic("study", zones=5, age_width=5)
    >>> sorted(path.stem for path in study.glob("*.csv"))
    ['births', 'deaths', 'flows', 'international', 'population', 'zones']
    """
    settings = {
        "zones": whole_number("zones", zones, least=2, most=_MOST_ZONES),
        "seed": whole_number("seed", seed, least=0),
        "age_width": whole_number("age_width", age_width, least=1, most=10),
        "history": whole_number("history", history, least=1, most=100),
    }
    if _OPEN_AGE % age_width:
        raise InputError(f"age_width is {age_width}.", f"It must divide {_OPEN_AGE}, as 1 and 5 do.")
    ages = _OPEN_AGE // age_width + 1
    rows = history * zones * (5 * ages + min(zones * (2 * ages if flows_by_age else 1), 3000))
    check_memory(f"A study of {zones:,} zones and {history} year(s)", [4 * zones**2 + 8 * rows], "Make a smaller one.")
    folder = Path(folder)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use.", "A synthetic study goes in a new or empty folder, to replace nothing.")
    world = _World(settings["zones"], settings["age_width"], np.random.default_rng(settings["seed"]))
    span = range(_LAST_YEAR - settings["history"] + 1, _LAST_YEAR + 1)
    yearly = [world.live(year, flows_by_age) for year in span]
    folder.mkdir(parents=True, exist_ok=True)
    described = ", ".join(f"{name}={value}" for name, value in (settings | {"flows_by_age": flows_by_age}).items())
    (folder / "README.md").write_text(_README.format(described), "utf-8")
    write_csv(folder / "zones.csv", [world.zones])
    for name in yearly[0]:
        write_csv(folder / f"{name}.csv", (tables[name] for tables in yearly))
    return folder


class _World:
    def __init__(self, zones: int, width: int, rng: np.random.Generator) -> None:
        self.rng = rng
        self.ages = np.arange(0, _OPEN_AGE + 1, width)
        side = 25 * np.sqrt(zones)
        cities = zones // 15 + 1
        urban = rng.random(zones) < 0.5
        centres = rng.uniform(0, side, (2, cities))[:, rng.integers(cities, size=zones)]
        x, y = np.where(urban, centres + rng.normal(0, 15, (2, zones)), rng.uniform(0, side, (2, zones))).round(3)
        numbers = [f"{k:0{len(str(zones))}}" for k in range(1, zones + 1)]
        self.zones = pd.DataFrame(
            {"zone": [f"S{k}" for k in numbers], "name": [f"Synthetic {k}" for k in numbers], "x": x, "y": y}
        )
        sizes = rng.lognormal(10.6 + 0.9 * urban, 0.8)
        age = self.ages[:, None] + width / 2

        self.mortality = np.array([1.0, 1.45])[:, None, None] * (2e-4 + 1.6e-5 * np.exp(0.1 * age))
        self.mortality[:, 0] += 0.003 / width
        self.mortality[:, -1] *= 1.4
        self.mortality = self.mortality * rng.lognormal(0, 0.08, zones)
        alive = np.exp(
            -(self.mortality.cumsum(axis=1) - self.mortality / 2) * width + 0.002 * np.minimum(age, 100 - age)
        )
        alive[:, -1] /= self.mortality[:, -1] * width
        alive *= np.exp((0.35 * urban - 0.15) * np.exp(-(((age - 29) / 11) ** 2)))
        self.people = alive * sizes / alive.sum(axis=(0, 1))
        births = np.exp(-(((age - 29.5 - 1.5 * urban) / 7.5) ** 2)) * ((age > 15) & (age < 50))
        self.fertility = births * rng.normal(1.75, 0.12, zones) / (births.sum(axis=0) * width)
        self.profile = migration_schedule(self.ages[:, None] + np.arange(width) + 0.5).mean(axis=1)[None, :, None]
        self.profile /= (self.profile * self.people).sum() / sizes.sum()

        drawn = (distances(x=x, y=y) + 2) ** -_BETA * sizes * rng.lognormal(0, 0.15, zones)
        drawn *= rng.gamma(6, 1 / 6, drawn.shape) * (1 - np.eye(zones))
        self.shares = drawn / drawn.sum(axis=1, keepdims=True)
        self.leaving = _MOVING * rng.lognormal(0, 0.15, zones)
        self.abroad = 0.003 + 0.006 * urban
        self.levels = np.zeros((5, zones))

    def live(self, year: int, flows_by_age: bool) -> dict[str, pd.DataFrame]:
        """One year's tables. Each rate wanders from year to year, nationally and in each zone."""
        rng = self.rng
        volatility = np.array([0.02, 0.02, 0.04, 0.1, 0.06])[:, None]
        self.levels = 0.9 * self.levels + volatility * (
            rng.normal(size=(5, 1)) + 0.5 * rng.normal(size=self.levels.shape)
        )
        fertile, dying, moving, coming, going = np.exp(self.levels)
        people = rng.poisson(self.people * 1.004 ** (year - _LAST_YEAR))
        codes = self.zones.zone.to_numpy()
        migrants = people * self.profile
        cohorts = {"sex": ["F", "M"], "age": self.ages, "zone": codes}
        births = _long(
            year, {"age": self.ages, "zone": codes}, births=rng.poisson(people[0] * self.fertility * fertile)
        )
        expected = migrants.sum(axis=(0, 1)) * self.abroad
        immigrants = rng.poisson(expected * coming)
        emigrants = rng.poisson(expected * (0.7 * going))
        return {
            "population": _long(year, cohorts, population=people),
            "deaths": _long(year, cohorts, deaths=rng.binomial(people, np.minimum(self.mortality * dying, 1))),
            "births": births[self.fertility.reshape(-1) > 0],
            "international": _long(year, {"zone": codes}, immigrants=immigrants, emigrants=emigrants),
            "flows": self._flows(year, migrants * self.leaving * moving, flows_by_age),
        }

    def _flows(self, year: int, leavers: Floats, by_age: bool) -> pd.DataFrame:
        codes = self.zones.zone.to_numpy()
        parts = []
        leavers = leavers if by_age else leavers.sum(axis=(0, 1), keepdims=True)
        for origin, shares in enumerate(self.shares):
            flows = self.rng.multinomial(self.rng.poisson(leavers[..., origin]), shares)
            sex, age, destination = np.nonzero(flows)
            parts.append([np.full(len(sex), origin), destination, sex, age, flows[sex, age, destination]])
        origins, destination, sex, age, flow = np.concatenate(parts, axis=1)
        detail = {"sex": np.array(["F", "M"])[sex], "age": self.ages[age]} if by_age else {}
        return pd.DataFrame(
            {"origin": codes[origins], "destination": codes[destination], "year": year, **detail, "flow": flow}
        )


def _long(year: int, labels: Mapping[str, ArrayLike], **counts: Integers) -> pd.DataFrame:
    rows = pd.MultiIndex.from_product(list(labels.values()), names=list(labels)).to_frame(index=False)
    rows = rows.assign(year=year, **{name: values.reshape(-1) for name, values in counts.items()})
    return rows[["zone", "year", *list(labels)[:-1], *counts]]
