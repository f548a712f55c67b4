"""The manual is true: its code runs, its links lead somewhere, and its reference is that of the code."""

import doctest
import importlib
import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from migcore.cli import main
from migcore.study import demo_folder, run, write_synthetic

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """Each one's language, the file that it is to be saved as, if any, and its text."""
    return re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page.read_text("utf-8"))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_synthetic(tmp_path_factory.mktemp("study"), zones=8, history=6)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_pages_code_runs_in_order(page, study, capsys, monkeypatch, tmp_path):
    shutil.copytree(study, tmp_path / "my-study")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, file, text in blocks(page):
        if file:
            Path(file).write_text(text, "utf-8")
        elif language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
            assert printed
            assert "nan" not in printed
        elif language == "toml":
            Path("scenario.toml").write_text(text, "utf-8")
            assert run(demo_folder(), years=50, out="out.h5", scenario="scenario.toml").variants
        else:
            assert language == "sh"
            for program, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
                if program == "make":
                    assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text("utf-8")
                elif "MIGCORE_DATASETS" in os.environ or "$" not in text:
                    monkeypatch.setattr(sys, "argv", [program, *map(os.path.expandvars, arguments)])
                    with pytest.raises(SystemExit, match=r"^0$"):
                        main()
            capsys.readouterr()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", page.read_text("utf-8"))
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_examples_in_public_docstrings(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for name in runpy.run_path(str(ROOT / "docs/reference.py"))["PACKAGES"]:
        package = importlib.import_module(f"migcore.{name}")
        public = {each: getattr(package, each) for each in package.__all__}
        for each, thing in public.items():
            if callable(thing) and ">>>" in (thing.__doc__ or ""):
                runner.run(doctest.DocTestParser().get_doctest(thing.__doc__, dict(public), each, None, 0))
    assert runner.tries
    assert not runner.failures


def test_the_reference_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs/reference.py"))
    assert script["PAGE"].read_text("utf-8") == script["text"](), "Run python docs/reference.py"


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("three_stages", "Accounts(10 zones"),
        ("one_year_and_five", "| Movers and stayers | 0.0018 | 1.00 |"),
        ("housing", "Dearest in 2020: Port"),
    ],
)
def test_examples_run(name, printed, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out
