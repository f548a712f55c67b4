"""The report as a planner uses it, in Chromium: on a wide screen, and on a phone's."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from migcore import io
from migcore.errors import collect_warnings
from migcore.report import write_report
from migcore.study import run, write_synthetic
from tests.report.test_outlines import squares

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
HOSTILE = '=</script><img src=x onerror="document.title=1">'
NAMES = [HOSTILE, "München", "Pfaffenhofen", "Hof", "Hof, Landkreis", "St. Mary's-on-Sea", "Bath and Wells"]
SCREENS = {
    "wide": {"viewport": {"width": 1280, "height": 800}},
    "phone": {"viewport": {"width": 360, "height": 700}, "has_touch": True, "is_mobile": True},
}
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    study = write_synthetic(folder / "study", zones=len(NAMES), age_width=5)
    zones = pd.read_csv(study / "zones.csv").assign(name=NAMES)
    zones.to_csv(study / "zones.csv", index=False)
    (study / "headship.csv").write_text("age,rate\n0,0\n20,0.5\n")
    outside = "".join(f"{zone},far,300\nfar,{zone},450\n" for zone in zones.zone)
    (study / "flows_outside.csv").write_text(f"origin,destination,flow\n{outside}")
    scenario = {"fertility": {"total": {2030: 1.4}}, "variants": {"low": {"fertility": {"factor": 0.8}}}}
    (folder / "map.json").write_text(squares(zones.zone))
    with collect_warnings():
        run(study, years=10, out=folder / "out.h5", draws=5, detail=True, scenario=scenario)
    write_report(folder / "out.h5", folder / "out.html", boundaries=folder / "map.json")
    return folder


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture(params=SCREENS)
def page(request, browser, folder):
    page = browser.new_page(offline=True, **SCREENS[request.param])
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto((folder / "out.html").as_uri())
    yield page
    page.close()
    assert errors == []


def is_at(page, heading):
    """The heading is the page's, and is at the top of the screen."""
    expect(page.locator("h1:visible")).to_have_text(heading)
    assert page.title().startswith(heading)
    return 0 < page.locator("h1:visible").bounding_box()["y"] < 120


def go_to(page, code):
    page.evaluate("code => location.hash = '#zone=' + code", code)
    expect(page.locator("#zone h1")).to_contain_text(code)


def figures_in(page, title):
    rows = page.locator("#zone figure", has=page.get_by_role("heading", name=title, exact=True)).locator("tbody tr")
    cells = rows.evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.textContent))")
    return {row[0]: [float(each.replace("\u2212", "-").replace(",", "") or "nan") for each in row[1:]] for row in cells}


def test_a_link_opens_at_the_zone_and_an_unknown_code_says_so(page, folder):
    page.goto("about:blank")
    page.goto((folder / "out.html").as_uri() + "#zone=S1")
    assert is_at(page, f"{HOSTILE} (S1)")
    expect(page.locator("#zone .headlines")).to_be_in_viewport()
    go_to(page, "nowhere")
    assert is_at(page, "No zone has the code nowhere")


def test_back_and_forward(page):
    link = page.locator("#overview").get_by_role("link", name="München")
    link.scroll_into_view_if_needed()
    link.click()
    assert is_at(page, "München (S2)")
    other = page.locator("#zone td a").last
    code = other.get_attribute("href").partition("=")[2]
    other.click()
    assert is_at(page, f"{NAMES[int(code[1:]) - 1]} ({code})")
    page.go_back()
    assert is_at(page, "München (S2)")
    page.go_back()
    expect(link).to_be_in_viewport()
    assert page.title() == "Study"
    page.go_forward()
    assert is_at(page, "München (S2)")


def test_search_as_people_type(page):
    typed = {"munchen": 2, "muenchen": 2, "st marys on sea": 6, "bath & wells": 7, "s3": 3, "hof landkreis": 5}
    for words, zone in typed.items():
        page.fill("#search", words)
        page.keyboard.press("Enter")
        assert is_at(page, f"{NAMES[zone - 1]} (S{zone})")
    page.fill("#search", "Hof")
    page.keyboard.press("Enter")
    expect(page.locator("#matches a")).to_have_text(["Hof (S4)", "Hof, Landkreis (S5)", "Pfaffenhofen (S3)"])
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    assert is_at(page, "Hof (S4)")
    page.fill("#search", "Atlantis")
    expect(page.locator("#found")).to_have_text("No zone has that name or code.")


def test_every_zones_figures_are_the_results_and_add_up(page, folder):
    result = io.open_result(folder / "out.h5")
    low = io.open_result(folder / "out.h5", "low")
    for code in result.zone.values:
        go_to(page, code)
        own = result.sel(zone=code)
        totals = own.population.sum(["sex", "age"]).values.round()
        components = figures_in(page, "Components of change")
        change = components.pop("Change")
        assert np.sum(list(components.values()), axis=0).tolist() == change
        assert change[2] == totals[-1] - totals[0]
        assert components["From the rest of the country"][2] == pytest.approx(own.outside_in.sum(), abs=1)
        assert "Other migrants, net" not in components
        everybody, *bands = figures_in(page, "People by age")["2030"]
        assert everybody == sum(bands) == totals[-1]
        assert bands[-1] == pytest.approx(own.population[-1].sel(age=slice(80, None)).sum(), abs=1)
        ends = own.zone_quantiles.sel(quantile=[0.1, 0.9, 0.025, 0.975], year=2030).values.round()
        assert figures_in(page, "Ranges")["2030"] == [totals[-1], *ends]
        people = low.population.sel(zone=code)[-1].sum().round()
        assert figures_in(page, "Variants")["low"] == [
            people,
            people - totals[-1],
            low.households.loc[2030, code].round(),
        ]


def test_a_table_is_saved_as_csv(page, tmp_path):
    go_to(page, "S2")
    with page.expect_download() as download:
        page.locator("#components .save").click()
    download.value.save_as(tmp_path / "saved.csv")
    saved = pd.read_csv(tmp_path / "saved.csv", index_col=0)
    assert saved.T.to_dict("list") == figures_in(page, "Components of change")
    assert page.evaluate("csvCell", HOSTILE).startswith("\"'=")


def test_the_map_zooms_and_opens_a_zone(page):
    def width():
        return page.locator('#map [data-zone="3"]').bounding_box()["width"]

    page.locator("#map").scroll_into_view_if_needed()
    whole = width()
    page.click("#zoom-in")
    assert width() == pytest.approx(2 * whole, rel=0.02)
    page.click("#zoom-reset")
    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator("#map").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    if page.viewport_size["width"] < 500:
        fingers = page.context.new_cdp_session(page)
        for kind, apart in ("touchStart", 20), ("touchMove", 40), ("touchMove", 60), ("touchEnd", 0):
            points = [{"x": x + side * apart, "y": y, "id": side + 1} for side in (-1, 1) if apart]
            if kind == "touchEnd":  # Fingers that lift while moving start a fling, and Chromium takes a tap to stop it.
                page.wait_for_timeout(200)
            fingers.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        page.wait_for_function("() => document.getElementById('map').viewBox.baseVal.width < 700")
        assert width() == pytest.approx(3 * whole, rel=0.02)
        page.touchscreen.tap(x, y)
    else:
        page.click("#zoom-in")
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x - 2 * whole, y, steps=4)
        page.mouse.up()
        expect(page.locator("#overview")).to_be_visible()  # A drag chooses nothing.
        page.mouse.click(x - 2 * whole, y)
    assert is_at(page, "Hof (S4)")


def test_the_map_by_keyboard(page):
    page.locator("#map").focus()
    for key in ["+", *["ArrowLeft"] * 7]:
        page.keyboard.press(key)
    expect(page.locator("#at-cross")).to_contain_text("Pfaffenhofen")
    page.keyboard.press("Enter")
    assert is_at(page, "Pfaffenhofen (S3)")


def test_no_number_breaks_and_nothing_is_wider_than_the_screen(page):
    broken = """() => {
        const found = [];
        const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
        while (texts.nextNode()) {
            if (texts.currentNode.parentNode.closest("script, svg")) continue;
            for (const number of texts.currentNode.data.matchAll(/\\d[\\d,.]+\\d/g)) {
                const range = new Range();
                range.setStart(texts.currentNode, number.index);
                range.setEnd(texts.currentNode, number.index + number[0].length);
                if (range.getClientRects().length > 1) found.push(number[0]);
            }
        }
        return found;
    }"""
    page.add_style_tag(content="body { font-family: monospace; letter-spacing: .15em; }")
    assert page.evaluate(broken) == []
    go_to(page, "S2")
    assert page.evaluate(broken) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def test_a_zone_prints_alone_on_two_sheets_at_most(page):
    go_to(page, "S2")
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 2


def test_the_scenarios_figures_come_first_and_the_rest_is_folded(page):
    first = page.locator("h2:text-is('Assumptions') + ul li").first
    expect(first).to_have_text(re.compile(r"Total fertility falls from [\d.]+ in 2020 to 1\.4 by 2030"))
    expect(page.get_by_text("boys are born per girl")).to_be_hidden()
