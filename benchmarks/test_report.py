"""The size of the report, and the time that a zone takes to open in Chromium."""

import json
import shutil
import warnings

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import migcore
from migcore.report import write_report
from tests import sources

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
OPEN_A_ZONE = """async (outline) => {
    const start = performance.now();
    const shown = new Promise(done => addEventListener("hashchange", done, {once: true}));
    outline.dispatchEvent(new MouseEvent("click", {bubbles: true}));
    await shown;
    await new Promise(painted => requestAnimationFrame(() => setTimeout(painted)));
    return (performance.now() - start) / 1000;
}"""


def districts(folder):
    return sources.dataset("england-wales-districts"), sources.dataset("boundaries") / "england_wales_2020.topojson"


def counties(folder):
    """Made-up people, on a map of rings with 60 points each."""
    study = migcore.study.write_synthetic(folder / "study", zones=3143)
    codes = [line.split(",")[0] for line in (study / "zones.csv").read_text().splitlines()[1:]]
    angles = np.linspace(0, 2 * np.pi, 60)
    ring = 0.25 * np.column_stack([np.cos(angles), np.sin(angles)])
    features = [
        {
            "type": "Feature",
            "properties": {"code": code},
            "geometry": {"type": "Polygon", "coordinates": [(ring + np.array([k % 80, k // 80]) / 2).tolist()]},
        }
        for k, code in enumerate(codes)
    ]
    (folder / "map.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return study, folder / "map.json"


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
@pytest.mark.parametrize(("name", "prepare"), [("335 districts", districts), ("3,143 synthetic counties", counties)])
@pytest.mark.filterwarnings("ignore::migcore.MigcoreWarning")
def test_the_report(tmp_path, remark, name, prepare):
    study, boundaries = prepare(tmp_path)
    migcore.study.run(study, years=25, out=tmp_path / "out.h5", detail=True)
    with warnings.catch_warnings(action="ignore", category=migcore.MigcoreWarning):
        write_report(tmp_path / "out.h5", tmp_path / "out.html", boundaries=boundaries)
    (tmp_path / "out.h5").unlink()
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page(offline=True)
        page.goto((tmp_path / "out.html").as_uri())
        seconds, headings = [], set()
        for zone in range(0, 300, 30):
            seconds.append(page.locator(f'#map [data-zone="{zone}"]').evaluate(OPEN_A_ZONE))
            headings.add(page.locator("#zone h1").inner_text())
    assert len(headings) == len(seconds)
    megabytes = (tmp_path / "out.html").stat().st_size / 1e6
    remark(
        f"The report of {name} for 25 years, with detail and a map: {megabytes:.1f} MB. A zone opens in "
        f"{np.median(seconds):.2f} s, and the slowest of ten in {max(seconds):.2f} s"
    )
