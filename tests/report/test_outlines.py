"""The map's outlines, from files that will do and files that will not."""

import json

import pytest

from migcore import InputError, MigcoreWarning
from migcore.report import write_report
from migcore.report._boundaries import read_outlines
from migcore.study import run, write_synthetic
from tests import sources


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
    run(study, years=10, out=folder / "out.h5")
    (folder / "map.json").write_text(squares(["S1", "S2", "S3", "S4", "Sea"]))
    with pytest.warns(MigcoreWarning, match=r"no outline for 1 zone\(s\): S5"):
        write_report(folder / "out.h5", folder / "out.html", boundaries=folder / "map.json")
    return folder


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
