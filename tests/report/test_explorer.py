"""A zone's own page, in Chromium."""

import json
import shutil

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from migcore import InputError, MigcoreWarning, io
from migcore.report import write_report
from migcore.report._boundaries import read_outlines
from migcore.study import run, write_synthetic
from tests import sources

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
HOSTILE = '</script><img src=x onerror="document.title=1">'


def squares(codes):
    features = [
        {
            "type": "Feature",
            "properties": {"FID": k, "Code": code},
            "geometry": {"type": "Polygon", "coordinates": [[[k, 50], [k + 1, 50], [k + 1, 51], [k, 51], [k, 50]]]},
        }
        for k, code in enumerate(codes)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    study = write_synthetic(folder / "study", zones=5, age_width=5)
    zones = pd.read_csv(study / "zones.csv")
    zones.assign(name=[HOSTILE, *zones.name[1:]]).to_csv(study / "zones.csv", index=False)
    variants = {"variants": {"low": {"fertility": {"factor": 0.5}}}}
    run(study, years=10, out=folder / "out.h5", draws=5, detail=True, scenario=variants)
    (folder / "map.json").write_text(squares(["S1", "S2", "S3", "S4", "Sea"]))
    with pytest.warns(MigcoreWarning, match=r"no outline for 1 zone\(s\): S5"):
        write_report(folder / "out.h5", folder / "out.html", boundaries=folder / "map.json")
    return folder


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_a_reader_chooses_a_zone_and_reads_its_figures(folder):
    totals = io.open_result(folder / "out.h5").population[-1].sum(["sex", "age"]).to_series()
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page(offline=True)
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((folder / "out.html").as_uri())

        page.locator("#search").press_sequentially("thetic 3")
        page.keyboard.press("Enter")
        assert page.locator("#zone .headlines b").nth(1).inner_text() == f"{totals['S3']:,.0f}"
        for words in "Total fertility rate", "Main origins", "low", "80% and 95%":
            assert words in page.locator("#zone").inner_text()
        page.keyboard.press("Tab")
        page.keyboard.press("ArrowLeft")
        assert page.locator("#zone .slider label").inner_text() == "2025"

        page.locator('#map [data-zone="0"]').click()
        assert page.locator("#zone h2").inner_text() == f"{HOSTILE} (S1)"
        assert page.locator("#zone .headlines b").nth(1).inner_text() == f"{totals['S1']:,.0f}"
        assert (errors, page.title()) == ([], "Study")


@pytest.mark.parametrize(
    ("text", "message"),
    [(squares(["x"]), "No property.*such as 'S1'"), ("[1", "cannot be read"), ("{}", "cannot be read")],
)
def test_boundaries_that_will_not_do(folder, tmp_path, text, message):
    (tmp_path / "map.json").write_text(text)
    with pytest.raises(InputError, match=message):
        write_report(folder / "out.h5", tmp_path / "out.html", boundaries=tmp_path / "map.json")


@pytest.mark.parametrize(
    ("study", "file", "key", "matched"),
    [("england-wales-districts", "england_wales_2020", "AREACD", 335), ("us-counties", "us_counties", "id", 3140)],
)
def test_real_maps(study, file, key, matched):
    zones = sources.table(study, "zones")
    outlines = read_outlines(sources.dataset("boundaries") / f"{file}.topojson", list(zones.zone), list(zones.name))
    assert (outlines.key, sum(map(bool, outlines.paths))) == (key, matched)
