import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from migcore import InputError, MigcoreWarning, io, project, report
from migcore.study import run
from tests.studies import small_study, write

HOSTILE = '<script>alert("x")</script> $x^$ 東'


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder, tables = tmp_path_factory.mktemp("report"), small_study()
    tables["zones"].loc[0, "name"] = HOSTILE
    scenario = {"variants": {"_high": {"fertility": {"factor": 1.5}}}}
    with pytest.warns(MigcoreWarning, match="Life expectancy"):
        return run(write(folder / "study", tables), years=20, out=folder / "r.h5", scenario=scenario).path


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_page_stands_alone_and_escapes_users_text(path, tmp_path):
    report.write_report(path, tmp_path / "r.html", title=HOSTILE)
    page, tags, parser = (tmp_path / "r.html").read_text("utf-8"), set(), HTMLParser()
    parser.handle_starttag = lambda name, _: tags.add(name)
    parser.feed(page)
    assert not tags & {"link", "a"}
    assert page.count("<script") == 2  # The zones' figures, and the code that shows them.
    assert "<h1>&lt;script&gt;" in page
    assert "_high differs in these" in page
    assert "<td>Deaths (deaths, 2020)</td><td>1,440</td>" in page
    images = [base64.b64decode(each) for each in re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', page)]
    assert len(images) == page.count("src=") == 8
    texts = [text for image in images for text in ElementTree.fromstring(image).itertext()]
    assert any(text.startswith('<script>alert("x")') for text in texts)
    assert any(text.strip() == "_high" for text in texts)


def test_a_bare_projection_gets_the_charts_that_it_can(path, tmp_path):
    project(np.ones((1, 3, 1)), survival=0.9, fertility=0, steps=1, out=tmp_path / "bare.h5")
    report.write_report([tmp_path / "bare.h5", path], tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert page.count("<img") == 5
    assert "<td>r, _high</td>" in page
    with pytest.raises(InputError, match="no coordinates"):
        report.plot_map(tmp_path / "bare.h5")
    with pytest.raises(InputError, match=r"ends in \.html"):
        report.write_report(path, path)


def test_totals_and_components_are_the_results_own(path, ax):
    data = io.open_result(path).sel(zone="C")
    assert report.plot_totals(path, ax, zone="C") is ax
    report.plot_components(path, ax, zone="C")
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(lines["Projection"], data.population.sum(["sex", "age"]))
    assert_allclose(lines["Moves in"], data.internal_in.sum("sex") / 5)
    assert "Immigrants" not in lines


def test_the_pyramid_has_women_on_the_right(path, ax):
    steps = {patch.get_label(): patch.get_data().values for patch in report.plot_pyramid(path, ax).patches}
    last = io.open_result(path).population[-1].sum("zone")
    assert_allclose([steps["Women, 2040"], -steps["Men, 2040"]], last)


def test_zones_are_ranked_and_mapped_by_their_change(path, ax):
    totals = io.open_result(path).population.sum(["sex", "age"])
    change = (totals[-1] / totals[0] - 1).values
    assert_allclose(
        [bar.get_width() for bar in report.plot_extremes(path, ax, count=1).patches], [change.min(), change.max()]
    )
    assert_allclose(np.sort(report.plot_map(path, ax).collections[0].get_array()), np.sort(change))


def test_flows_that_follow_the_model_lie_on_its_curve(path, ax):
    data = io.open_result(path)
    data["flows"] = data.fitted_flows
    curve, points = report.plot_decay(data, ax).lines
    assert_allclose(points.get_ydata(), (points.get_xdata() / curve.get_xdata()[0]) ** -data.beta)
    assert_allclose(*report.plot_fit(data, ax).collections[0].get_offsets().T)
