"""Studies and scenarios drawn at random, so that every feature meets every other.

To add a feature, write a function that changes a `Case`, and mark it with `@feature`. It may leave a check of its own
with `case.expect`, which is given the stored result.
"""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from migcore.errors import collect_warnings
from migcore.io._indicators import indicators
from migcore.study import forecast, run, write_synthetic
from tests.studies import divided, write

BASE_YEAR, YEARS = 2020, 10
END = BASE_YEAR + YEARS
ZONE_COUNTS = 1, 2, 3, 6, 36  # From 33 zones, a step's migration is factored and not a matrix for each age.
FEATURES = {}


@dataclass
class Case:
    """`free_zones` are those whose totals nothing has fixed yet. `refusal` is part of the error that is due, if any.

    `dates` are those that a control, a target or a plan may have. The result has each of them.
    """

    rng: np.random.Generator
    command: object
    age_width: int
    tables: dict
    free_zones: list
    features: list = field(default_factory=list)
    scenario: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    checks: list = field(default_factory=list)
    refusal: str = ""
    dates: list = field(default_factory=lambda: [END])

    @property
    def zones(self):
        return self.tables["zones"].zone.tolist()

    def people(self, *keys):
        """In the base year."""
        rows = self.tables["population"].query(f"year == {BASE_YEAR}")
        return rows.groupby(list(keys)).population.sum() if keys else rows.population.sum()

    def growth_for(self, zone, year):
        """A factor on a zone's people that the free zones, if there are any, can well afford."""
        people = self.people("zone")
        most = 0.2 * people[self.free_zones].sum() / people[zone] if self.free_zones else np.inf
        return 1 + min(self.rng.uniform(0.02, 0.08), most) * (year - BASE_YEAR) / YEARS

    def date(self):
        return int(self.rng.choice(self.dates))

    def expect(self, check):
        self.checks.append(check)

    def project(self, folder):
        write(folder, self.tables)
        with collect_warnings() as self.warnings:
            options = {"to": END, "out": folder / "result.h5", "scenario": self.scenario}
            return self.command(folder, **options, **self.options).path

    def __str__(self):
        return f"{self.command.__name__} of {len(self.zones)} zone(s), by {self.age_width}: {', '.join(self.features)}"


def feature(chance):
    """Features are applied in the order in which they are written. One that does not suit a case returns False."""

    def register(function):
        FEATURES[function] = chance
        return function

    return register


def draw_case(seed):
    rng = np.random.default_rng(seed)
    zones, age_width = rng.choice(ZONE_COUNTS), int(rng.choice([1, 5, 5, 5]))
    tables = {name: rows.copy() for name, rows in made_up(max(zones, 2), age_width).items()}
    if zones == 1:
        tables = {name: rows[rows.zone == "S1"] for name, rows in tables.items() if name != "flows"}
    case = Case(rng, [run, forecast][rng.integers(2)], age_width, tables, tables["zones"].zone.tolist())
    for function, chance in FEATURES.items():
        if rng.random() < chance and function(case) is not False:
            case.features.append(function.__name__)
    return case


@cache
def made_up(zones, age_width):
    with TemporaryDirectory() as folder:
        study = write_synthetic(Path(folder), zones=int(zones), age_width=age_width, history=6, seed=int(zones))
        return {path.stem: pd.read_csv(path) for path in study.glob("*.csv")}


def totals(result, year):
    return result.population.sel(year=year).sum(["sex", "age"])


@feature(0.5)
def annual(case):
    case.options["annual"] = True
    case.dates = list(range(BASE_YEAR + 2, END + 1))


@feature(0.3)
def no_sexes(case):
    for name in ("population", "deaths"):
        case.tables[name] = case.tables[name].groupby(["zone", "year", "age"])[name].sum().reset_index()


@feature(0.25)
def no_flows(case):
    case.tables.pop("flows", None)
    case.expect(lambda result: assert_allclose(result.internal_out, 0))


@feature(0.25)
def no_international(case):
    del case.tables["international"]
    case.expect(lambda result: assert_allclose(result.immigrants + result.emigrants, 0))


@feature(0.45)
def subgroups(case):
    """The newer subgroup is younger, and absent from some cells. Each table of events may have subgroups too."""
    people = case.tables["population"]
    share = (case.rng.uniform(-0.05, 0.5, len(people)) * np.exp(-people.age / 80)).clip(0)
    case.tables["population"] = divided(people, old=1 - share, new=share)
    for name, part in (("births", 0.25), ("deaths", 0.08), ("international", 0.6), ("flows", 0.3)):
        if name in case.tables and case.rng.random() < 0.6:
            case.tables[name] = divided(case.tables[name], old=1 - part, new=part)


@feature(0.6)
def transitions(case):
    if "subgroups" not in case.features:
        return False
    case.tables["transitions"] = pd.DataFrame({"from": ["new"], "to": "old", "transitions": 0.004 * case.people()})
    if "subgroup" in (births := case.tables["births"]):
        own = births.assign(births=births.births * 0.8, child_subgroup=births.subgroup)
        case.tables["births"] = pd.concat(
            [
                own.query("subgroup == 'old'"),
                own.query("subgroup == 'new'"),
                births.query("subgroup == 'new'").eval("births = 0.2 * births").assign(child_subgroup="old"),
            ]
        )

    def check(result):
        changed = result.transitions_in_by_subgroup.sum(["step", "sex", "zone"])
        assert changed.sel(subgroup="new") == 0 < changed.sel(subgroup="old")

    return case.expect(check)


@feature(0.45)
def outside_flows(case):
    leaving, coming = case.zones[0], case.zones[-1]
    rows = {"origin": [leaving, "Elsewhere"], "destination": ["Elsewhere", coming], "flow": [100, 300]}
    case.tables["flows_outside"] = pd.DataFrame(rows).assign(year=BASE_YEAR)

    def check(result):
        rtol = 0.4 if case.command is forecast else 1e-7  # A forecast's follows the trend in all net migration.
        assert_allclose([result.outside_in.sum(), result.outside_in.sel(zone=coming).sum()], 300 * YEARS, rtol=rtol)
        assert_allclose(result.outside_out.sum(), 100 * YEARS, rtol=0.4)

    case.expect(check)


@feature(0.4)
def paths(case):
    sections = "fertility", "mortality", "immigration", "emigration"
    factors = dict(zip(sections, case.rng.uniform(0.7, 1.3, 4).tolist(), strict=True))
    case.scenario |= {section: {"factor": {case.date(): factor}} for section, factor in factors.items()}
    case.scenario |= {"migration": {"intensity": {case.date(): 1.2}}, "attractiveness": {case.zones[0]: {END: 1.2}}}


@feature(0.25)
def rate_files(case):
    """They take the place of the tables of births and deaths."""
    ages = np.arange(111)
    case.tables["life"] = pd.DataFrame({"age": ages, "rate": 3e-4 + 2e-5 * np.exp(0.1 * ages)})
    per_person = 1 if "sex" in case.tables["population"] else 0.5
    case.tables["asfr"] = pd.DataFrame(
        {"age": range(15, 50, 5), "rate": per_person * np.array([1, 5, 10, 11, 6, 2, 1]) / 100}
    )
    for section, file, table in (("fertility", "asfr.csv", "births"), ("mortality", "life.csv", "deaths")):
        case.scenario.setdefault(section, {})["file"] = file
        del case.tables[table]


@feature(0.25)
def paths_by_zone(case):
    zone, year = case.zones[0], case.date()
    case.tables["tfr"] = pd.DataFrame({"zone": [zone], "year": year, "total_fertility": 1.7})
    case.tables["e0"] = pd.DataFrame({"zone": [zone], "year": year, "life_expectancy": 83})
    for section, key, file in (("fertility", "total", "tfr.csv"), ("mortality", "life_expectancy", "e0.csv")):
        case.scenario.setdefault(section, {})[key] = file
        case.scenario[section].pop("factor", None)

    def check(result):
        if "fertility_rates" in result and result.sizes["step"] == YEARS and "variants" not in case.scenario:
            found = indicators(result).sel(year=year).isel(zone=0)
            assert_allclose(found.total_fertility, 1.7)
            assert_allclose(np.mean([found[name] for name in found if "life" in name]), 83, atol=0.5)

    case.expect(check)


@feature(0.3)
def migration_files(case):
    ages = np.arange(0, 90, 5)
    case.tables["coming"] = pd.DataFrame({"year": [BASE_YEAR, END], "rate": [900, 1100]})
    case.tables["going"] = pd.DataFrame({"age": ages, "rate": 0.004})
    case.tables["moving"] = pd.DataFrame({"age": np.tile(ages, 2), "year": np.repeat([BASE_YEAR, END], 18)})
    case.tables["moving"]["rate"] = np.r_[np.full(18, 0.03), np.where(ages < 40, 0.05, 0.02)]
    files = {"immigration": "coming.csv", "emigration": "going.csv"} if "international" in case.tables else {}
    for section, file in (files | ({"migration": "moving.csv"} if "flows" in case.tables else {})).items():
        case.scenario[section] = {"file": file}

    def check(result):
        if "file" in case.scenario.get("immigration", ()):
            assert_allclose(result.immigrants.sum(), 10_100)

    case.expect(check)


@feature(0.3)
def forecast_settings(case):
    case.scenario["forecast"] = {"damping": 0.123, "turnover": 3}

    def check(result):
        if case.command is run:
            assert "section on forecast has no effect" in result.warnings
        else:
            assert result.settings["forecast"]["damping"] == 0.123

    case.expect(check)


@feature(0.25)
def no_immigration(case):
    case.scenario["immigration"] = {"factor": 0}
    case.expect(lambda result: assert_allclose(result.immigrants, 0))


@feature(0.4)
def net_migrants(case):
    case.tables["net"] = pd.DataFrame({"zone": case.zones[0], "year": [BASE_YEAR, END], "net_migrants": [40, -20]})
    case.scenario["net_migration"] = {"file": "net.csv"}


def net_migration(result):
    """(step, zone)."""
    moves = result.internal_in - result.internal_out + result.immigrants - result.emigrants
    return (moves + result.net_migrants).sum("sex")


@feature(0.6)
def replaced_net_migrants(case):
    if "net_migration" not in case.scenario or len(case.zones) < 2:
        return False
    case.scenario["net_migration"]["replace"] = True
    case.free_zones.remove(case.zones[0])
    return case.expect(lambda result: assert_allclose(net_migration(result).isel(zone=0).sum(), 70, atol=1e-4))


@feature(0.25)
def total_net_migration(case):
    if not case.free_zones:
        return False
    case.free_zones.remove(case.people("zone")[case.free_zones].idxmax())  # It is left to take up the difference.
    case.scenario.setdefault("net_migration", {})["total"] = -150
    return case.expect(lambda result: assert_allclose(net_migration(result).sum(), -150 * YEARS, atol=1e-3))


@feature(0.4)
def special_people(case):
    rows = {"zone": case.zones[-1], "year": [BASE_YEAR, END], "age": "20-24", "population": [200, 260]}
    case.tables["barracks"] = pd.DataFrame(rows)
    case.scenario["special"] = {"file": "barracks.csv"}
    case.expect(lambda result: assert_allclose(result.special_change.sum(), 60))


@feature(0.4)
def controls(case):
    """National totals, by any of sex and two bands of age."""
    rows = case.tables["population"].query(f"year == {BASE_YEAR}").eval("age = (age >= 45) * 45")
    keys = [key for key in ("sex", "age") if key in rows and case.rng.random() < 0.5]
    years = sorted({case.date(), case.date()})
    wanted = pd.concat(rows.groupby(["year", *keys]).population.sum().reset_index().assign(year=year) for year in years)
    wanted["population"] *= 1 + case.rng.uniform(-0.002, 0.006, len(wanted)) * (wanted.year - BASE_YEAR)
    case.tables["nation"] = wanted
    case.scenario["controls"] = [{"file": "nation.csv"}]
    if case.free_zones:
        case.free_zones.remove(case.people("zone")[case.free_zones].idxmax())  # It is left to take up the difference.

    def check(result):
        rows = result.population.sel(year=years).to_dataframe().reset_index().eval("age = (age >= 45) * 45")
        assert_allclose(rows.groupby(["year", *keys]).population.sum(), wanted.population, rtol=1e-9)
        if "total_quantiles" in result:
            assert_allclose(
                result.total_quantiles.sel(year=years), [wanted.groupby("year").population.sum()] * 9, rtol=1e-9
            )

    case.expect(check)


@feature(0.6)
def smooth_controls(case):
    if "controls" not in case.scenario:
        return False
    case.scenario["controls"][0]["smooth"] = True
    return None


@feature(0.4)
def housing(case):
    if not case.free_zones:
        return False
    zone = case.free_zones.pop(0)
    year = case.date()
    growth = case.growth_for(zone, year)
    case.tables["headship"] = pd.DataFrame({"age": [15, 25, 45, 65], "rate": [0.05, 0.45, 0.55, 0.65]})
    case.tables["plan"] = pd.DataFrame({"zone": zone, "year": [BASE_YEAR, year], "dwellings": [1000, 1000 * growth]})
    case.scenario["dwellings"] = {"file": "plan.csv"}

    def check(result):
        households = result.households.sel(zone=zone)
        assert_allclose(households.sel(year=year) / households.sel(year=BASE_YEAR), growth, rtol=1e-9)

    return case.expect(check)


@feature(0.45)
def targets(case):
    """A target is met by moves between zones. Beside a housing plan, net migrants can meet it too."""
    if not case.free_zones:
        return False
    zone = case.free_zones.pop(0)
    year = case.date()
    wanted = float(case.people("zone")[zone] * case.growth_for(zone, year))
    case.scenario["targets"] = {zone: {year: wanted}}
    people_move = len(case.zones) > 1 and (case.command is forecast or "flows" in case.tables)
    if not (people_move or "dwellings" in case.scenario):
        case.refusal = "migration can bring it only to"
    return case.expect(lambda result: assert_allclose(totals(result, year).sel(zone=zone), wanted, rtol=1e-9))


@feature(0.7)
def for_one_subgroup(case):
    """It has its own migration and headship, and any net migrants and special people. It has a control or a target."""
    if "subgroups" not in case.features:
        return False
    own = {"migration": {"intensity": {case.date(): 1.3}}}
    case.scenario["subgroups"] = {"new": own}
    for name in {"net", "barracks"} & case.tables.keys():
        case.tables[name]["subgroup"] = "old"
    if "headship" in case.tables:
        rows = case.tables["headship"]
        case.tables["headship"] = pd.concat(
            [rows.assign(subgroup="old"), rows.eval("rate = 0.8 * rate").assign(subgroup="new")]
        )
    year = case.date()
    people = case.people("subgroup", "zone")["new"]
    people_move = len(case.zones) > 1 and (case.command is forecast or "flows" in case.tables)
    if people_move and len(case.free_zones) > 1 and case.rng.random() < 0.5:
        zones = [case.free_zones.pop(0)]
        own["targets"] = {zones[0]: {year: float(people[zones[0]] * 1.05)}}
    elif case.free_zones and "net_migration" not in case.scenario:
        zones = case.zones
        case.tables["own"] = pd.DataFrame({"year": [year], "subgroup": "new", "population": people.sum() * 1.05})
        case.scenario.setdefault("controls", []).append({"file": "own.csv"})
    else:
        return None

    def check(result):
        found = result.population_by_subgroup.sel(year=year, subgroup="new", zone=zones).sum()
        assert_allclose(found, people[zones].sum() * 1.05, rtol=1e-9)

    return case.expect(check)


@feature(0.8)
def costs(case):
    """A route closes. A forecast refuses costs, and three zones are too few to calibrate a decay."""
    if len(case.zones) < 4 or "flows" not in case.tables or case.command is forecast:
        return False
    origin, destination = case.zones[1:3]
    rows = {"origin": origin, "destination": destination, "year": [BASE_YEAR + 3, END - 4], "cost": [5, np.inf]}
    case.tables["roads"] = pd.DataFrame(rows)
    case.scenario["costs"] = {"file": "roads.csv"}

    def check(result):
        assert "follow roads.csv" in result.assumptions
        if "flows_by_step" in result:
            assert result.flows_by_step[0, 1, 2] > result.flows_by_step[-1, 1, 2] == 0

    return case.expect(check)


@feature(0.4)
def variants(case):
    """Each keeps the rest of the scenario, so every check holds for them too."""
    case.scenario["variants"] = {"fertile": {"fertility": {"factor": 1.1}}, "frail": {"mortality": {"factor": 1.1}}}


@feature(0.6)
def detail(case):
    case.options["detail"] = True


@feature(0.4)
def draws(case):
    case.options["draws"] = "variants" if "variants" in case.scenario and case.rng.random() < 0.5 else 24


@feature(0.5)
def cut_bands(case):
    if "draws" not in case.options:
        return False
    case.options["bands"] = [0, 5, 18, 25, 95]
    return None
