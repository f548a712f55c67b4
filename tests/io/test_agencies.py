"""The layouts of the ONS and the IRS, in small files of our own and in the agencies' own."""

import math
from contextlib import nullcontext

import pytest
from numpy.testing import assert_array_equal

from migcore import InputError, MigcoreWarning, io
from tests import sources

IRS_ROWS = [
    (1, 0, 96, 0, 90, 190),
    (1, 3, 1, 3, 500, 900),
    (1, 3, 6, 37, 12, 25),
    (1, 3, 1, 5, -1, -1),
    (1, 3, 58, 0, 9, 20),
]


def published(name, reader=io.read_flows, **options):
    return reader(sources.dataset("as-published") / name, **options)


def fixed_width():
    return "".join(
        f"{a:02} {b:03} {c:02} {d:03} AL {'A County':32}{r:11}{p:11}{-413:12}{9:9}\r\n" for a, b, c, d, r, p in IRS_ROWS
    )


def spreadsheet(way):
    head = f"County-to-County Migration {way} for 2010-2011\nFirst,,Second,,,,Number of returns,Number of exemptions\n"
    return head + "".join(f"{a},{b},{c},{d},AL,A County,{r},{p}\n" for a, b, c, d, r, p in IRS_ROWS).replace("-1", "d")


@pytest.mark.parametrize(
    ("content", "name", "inward"),
    [
        (fixed_width(), "countyout0506.dat", False),
        (fixed_width(), "countyin0506.dat", True),
        (spreadsheet("Outflow"), "a.csv", False),
        (spreadsheet("Inflow"), "a.csv", True),
        (
            "y2_statefips,y2_countyfips,y1_statefips,y1_countyfips,n1,n2\n"
            + "\n".join(",".join(map(str, row)) for row in IRS_ROWS),
            "a.csv",
            True,
        ),
    ],
)
def test_irs_layouts_keep_counties_and_set_the_rest_aside(read, content, name, inward):
    with nullcontext() if content.startswith("y2") else pytest.warns(MigcoreWarning, match="Only .* says which way"):
        flows = read(content, name=name)
    flows = flows.rename(origin="destination", destination="origin") if inward else flows
    assert sorted(flows.origin.values) == ["01003", "01005", "06037"]
    assert flows.sel(origin="01003", destination="06037") == flows.sum() == 25
    assert math.isnan(flows.sel(origin="01003", destination="01005"))
    origins = "columns" if inward and not content.startswith("y2") else "rows"
    assert read(content, name=name, columns={"flow": "returns"}, origins=origins).sum() == 12


def test_a_fixed_width_file_must_say_its_direction(read):
    with pytest.raises(InputError, match="option origins"):
        read(fixed_width(), name="moving.dat")
    assert read(fixed_width(), name="moving.dat", origins="columns").loc["06037", "01003"] == 25


def test_the_ons_workbook():
    flows = published("ons_2018_square_matrices.xlsx", sheet="IM2018-T7a")
    assert (flows.shape, flows.values.sum(), flows.loc["E06000001", "E06000002"]) == ((341, 341), 3_375_856, 182)
    assert flows.origin_name[0] == "Hartlepool"
    assert published("ons_2018_square_matrices.xlsx", sheet="IM2018-T7b").values.sum() == 3_391_134


def test_the_other_ons_files():
    assert published("ons_2015_region_matrix.csv").loc["E12000002", "E12000001"] == 6870
    assert published("ons_2017_detailed_age18_excerpt.csv").loc["M", "E06000001", "E06000002"] == 5.134


@pytest.mark.parametrize("year", [2009, 2011])
def test_irs_spreadsheets_agree_with_the_national_table(year):
    rows = sources.table("us-counties", "flows")
    rows = rows[(rows.year == year) & rows.origin.str.startswith("10")].set_index(["origin", "destination"]).flow
    flows = published(f"irs_{year}_delaware_outflow.xls")
    assert (flows.year, flows.sum()) == (year, rows.sum())
    assert_array_equal(flows.to_series()[rows.index], rows)


def test_the_other_irs_files():
    out, into = (published("irs_2018_delaware.xls", sheet=f"County {way}") for way in ("Outflow", "Inflow"))
    assert out.loc["10001", "10003"] == into.loc["10001", "10003"] == 1369
    assert published("irs_2006_countyout_excerpt.dat", origins="rows").loc["01001", "01101"] == 773


@pytest.mark.filterwarnings("ignore::migcore.MigcoreWarning")
@pytest.mark.parametrize(
    ("name", "reader", "obstacle", "options", "cell", "value"),
    [
        (
            "nomis_2011_region_flows.xlsx",
            io.read_flows,
            "several tables.*1-23",
            {"lines": (1, 24)},
            ("North West", "North East"),
            6276,
        ),
        (
            "nomis_2018_births.csv",
            io.read_births,
            "overlap",
            {"drop": "Mother aged under 18", "lines": (1, 347)},
            (0, "E06000005"),
            53,
        ),
        (
            "iceland_flows_wide.csv",
            io.read_flows,
            "Norrheast",
            {"rename": {"Norrheast": "Northeast"}},
            (1998, "M", 0, "capital area", "Southwest"),
            7,
        ),
        (
            "statsnz_transitions_excerpt.csv",
            io.read_flows,
            "lacks the columns origin, destination",
            {"columns": {"origin": "ur5_rc13", "destination": "rc13"}, "rename": {"": "unknown"}},
            ("F", 20, "01", "02"),
            978,
        ),
    ],
)
def test_other_files_name_their_obstacle_and_read_with_options(name, reader, obstacle, options, cell, value):
    with pytest.raises(InputError, match=obstacle):
        published(name, reader)
    assert published(name, reader, **options).loc[cell] == value


def test_the_dutch_zones_and_the_skims():
    with pytest.raises(InputError, match="two columns called 'code'"):
        published("cbs_2015_municipalities.csv", io.read_zones)
    assert published("cbs_2015_municipalities.csv", io.read_zones, columns={"zone": "2"}).sizes["zone"] == 393
    costs = published("visum_skims.omx", io.read_costs, sheet="IVT", marks={"999999": math.inf})
    assert (costs.shape, costs.origin[0], costs.max()) == ((485, 485), "4071", math.inf)


def test_the_louisiana_workbook_stops_at_its_own_conflict():
    with pytest.raises(InputError, match=r"'LOUISIANA OUTFLOW'.*'Destination into Louisiana'.*origins='rows'$"):
        published("irs_2018_louisiana.xls", sheet="County Outflow")
    assert published("irs_2018_louisiana.xls", sheet="County Outflow", origins="rows").loc["22071", "48201"] == 813
    with pytest.raises(InputError, match="'State Outflow', 'State Inflow', 'County Outflow', 'County Inflow'"):
        published("irs_2018_louisiana.xls")


def test_the_ons_population_workbook():
    people = published("ons_2019_population.xls", io.read_population, sheet="MYE2 - Females")
    assert (people.sizes["zone"], people.sum()) == (379, 33_818_578)
    regions = published("ons_2019_population.xls", io.read_population, sheet="MYE2 - Females", level=2)
    assert (regions.sizes["zone"], regions.sum()) == (12, 33_818_578)


def test_the_acs_state_flows():
    outside = pytest.warns(MigcoreWarning, match="'United States' is 9,308,529 .* 9,345,755. It does not have 'Puerto")
    with outside, pytest.warns(MigcoreWarning, match="'Foreign Country' is on one side"):
        flows = published("acs_2019_state_flows.xls")
    states = flows.origin.values[:51]
    assert (flows.loc["Alaska", "Alabama"], flows.loc[states, states].sum()) == (1105, 7_398_337)


def test_statistics_canada():
    with pytest.warns(MigcoreWarning, match="are not numbers"):
        flows = published("statcan_interprovincial.csv")
    assert flows.loc[2014, "Newfoundland and Labrador", "Prince Edward Island"] == 84


def test_eurostat():
    with pytest.warns(MigcoreWarning):
        people = published("eurostat_population_excerpt.tsv.gz", io.read_population)
    assert people.loc[2014, 20, "AL011"] == 5533
    assert {len(zone) for zone in people.zone.values} == {5}


def test_the_dutch_regions():
    flows = published("cbs_corop_flows.csv")
    assert (flows.sum(), flows.sum() - flows.values.trace(axis1=1, axis2=2).sum()) == (7_043_099, 4_240_182)


@pytest.mark.parametrize(
    ("name", "options", "year", "zones", "total"),
    [
        ("destatis_states_by_age.csv", {}, 2015, 16, 82_175_684),
        ("nzstat_population.csv", {}, 2015, 16, 4_595_230),
        ("ine_example.px", {}, None, 183, 95_258),
        ("ons_2019_components.csv", {}, 2019, 379, 66_796_807),
        ("galicia_jsonstat.json", {"where": {"place of birth": "total"}}, 2001, 4, 2_695_880),
        (
            "census_2024_counties.csv",
            {"columns": {"zone": "STATE+COUNTY"}, "encoding": "latin-1"},
            2024,
            3144,
            340_110_988,
        ),
        (
            "census_2024_states_by_age.csv",
            {"columns": {"zone": "STATE"}, "rename": {"sex:1": "M", "sex:2": "F"}},
            2024,
            51,
            339_058_370,
        ),
    ],
)
def test_populations(name, options, year, zones, total):
    people = published(name, io.read_population, **options)
    assert (people.sizes["zone"], (people.sel(year=year) if year else people).sum()) == (zones, total)
