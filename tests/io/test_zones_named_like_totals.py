"""ALL and SUM can be codes of places. Only the figures can tell."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from migcore import MigcoreWarning, io
from migcore.study import run, write_synthetic


@pytest.mark.parametrize(("code", "people"), [("ALL", 70), ("SUM", 70), ("Sum", 70), ("ALL", 480)])
def test_one_that_is_no_sum_is_kept(tmp_path, code, people):
    (tmp_path / "p.csv").write_text(f"zone,population\nADA,310\n{code},{people}\nBED,125\nCAM,217\n")
    assert io.read_population(tmp_path / "p.csv").sum() == 652 + people


@pytest.mark.parametrize(("code", "people"), [("ALL", 652), ("SUM", 660), ("All", 5000)])
def test_one_that_is_a_total_is_dropped(tmp_path, code, people):
    (tmp_path / "p.csv").write_text(f"zone,population\nADA,310\n{code},{people}\nBED,125\nCAM,217\n")
    both_sums = pytest.warns(MigcoreWarning, match=f"is {people:,}, but what is kept adds up to 652")
    with nullcontext() if people == 652 else both_sums:
        assert io.read_population(tmp_path / "p.csv").sum() == 652


@pytest.mark.parametrize("is_total", [False, True])
def test_in_a_square_table(tmp_path, rng, is_total):
    flows = rng.integers(20, 90, (4, 4)) * (1 - np.eye(4, dtype=int))
    codes = ["ADA", "BED", "CAM", "DEL" if is_total else "ALL"]
    table = pd.DataFrame(flows, pd.Index(codes, name="origin"), codes)
    if is_total:
        table["ALL"] = table.sum(axis=1)
        table.loc["ALL"] = table.sum()
    table.to_csv(tmp_path / "f.csv")
    np.testing.assert_array_equal(io.read_flows(tmp_path / "f.csv").sel(origin=codes, destination=codes), flows)


@pytest.mark.parametrize("zone", ["S1", "S2", "S3", "S4", "S5"])
def test_in_a_study(tmp_path, zone):
    study = write_synthetic(tmp_path / "study", zones=5, age_width=5, history=11, seed=3)
    expected = run(study, years=5, out=tmp_path / "out.h5").totals.population
    for path in study.glob("*.csv"):
        path.write_text(path.read_text().replace(zone, "ALL"))
    outcome = run(study, years=5, out=tmp_path / "out.h5")
    np.testing.assert_allclose(outcome.totals.population, expected)
    io.export(outcome.path, tmp_path / "out.csv", groups=study / "zones.csv", group_by="name")
