import re
import runpy
from pathlib import Path

import pytest

from migcore.study import demo_folder, run
from tests.studies import flow_study, write

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def test_the_readmes_python_runs(capsys):
    exec(python_in(PAGES[0]), {})
    printed = capsys.readouterr().out
    assert "β = " in printed
    assert "Projection(10 steps" in printed


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if python_in(page)], ids=lambda page: page.name)
def test_the_manuals_python_runs_and_prints(page, capsys, monkeypatch, tmp_path, rng):
    write(tmp_path / "my-study", flow_study(rng, years=(2015, 2018)))
    monkeypatch.chdir(tmp_path)
    exec(python_in(page), {})
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("three_stages", "Accounts(10 zones"),
        ("one_year_and_five", "| Movers and stayers | 0.0018 | 1.00 |"),
        ("housing", "Dearest in 2020: "),
    ],
)
def test_examples_run(name, printed, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out


def test_the_manuals_scenario_runs_on_the_demo(tmp_path):
    (tmp_path / "s.toml").write_text(
        re.search(r"```toml\n(.*?)```", (ROOT / "docs/scenarios.md").read_text("utf-8"), re.DOTALL)[1]
    )
    outcome = run(demo_folder(), years=50, out=tmp_path / "out.h5", scenario=tmp_path / "s.toml")
    for each in (outcome, outcome.variants["settled"]):
        assert each.totals.population.sel(year=1990, zone="EA") == pytest.approx(2_400_000, rel=1e-8)
