"""The manual is true: its code gives the output and the plots that it shows, and its links lead somewhere."""

import doctest
import importlib
import inspect
import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import migcore
from migcore.cli import main
from migcore.cli._commands import app
from migcore.study import demo_folder, run, write_synthetic

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/[a-z]*/*.md")),
]
PACKAGES = re.findall(
    r"automodule:: (\S+)", "".join(page.read_text("utf-8") for page in sorted(ROOT.glob("docs/*/api/*.md")))
)
BLOCK = re.compile(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```$")
NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d,]*(?:\.\d*)?(?:e[-+]\d+)?")


def public(kind):
    packages = map(importlib.import_module, PACKAGES)
    return {
        f"{each.__name__}.{name}": getattr(each, name)
        for each in packages
        for name in each.__all__
        if kind(getattr(each, name))
    }


FUNCTIONS = public(lambda thing: callable(thing) and not inspect.isclass(thing))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_synthetic(tmp_path_factory.mktemp("study"), zones=8, history=6)


def run_commands(text, monkeypatch):
    for program, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
        if program == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text("utf-8")
        elif "MIGCORE_DATASETS" in os.environ or "$" not in text:
            monkeypatch.setattr(sys, "argv", [program, *map(os.path.expandvars, arguments)])
            with pytest.raises(SystemExit, match=r"^0$"):
                main()


def as_shown(printed, shown):
    """Output that the manual cuts short ends with a line of dots."""
    lines = [line.rstrip() for line in printed.strip("\n").splitlines()]
    if shown.endswith("\n...\n"):
        lines = [*lines[: shown.count("\n") - 1], "..."]
    return "\n".join(lines) + "\n"


def assert_same_output(actual, shown):
    """The words are the same, and the numbers are but for one in their last digit."""
    assert NUMBER.sub("#", actual).split() == NUMBER.sub("#", shown).split()
    for found, stated in zip(NUMBER.findall(actual), NUMBER.findall(shown), strict=True):
        decimals = len(stated.partition(".")[2])
        assert float(found.replace(",", "")) == pytest.approx(float(stated.replace(",", "")), abs=1.01 * 10**-decimals)


def assert_same_plot(made, shown):
    assert plots_are_alike(made, shown)


def plots_are_alike(made, shown):
    """Fonts differ between machines, so the plots are blurred, and the difference is set against the ink in them."""
    one, other = (
        255 - np.asarray(Image.open(path).convert("RGB").resize((48, 36), Image.BOX), float) for path in (made, shown)
    )
    return np.abs(one - other).sum() < 0.2 * other.sum()


@pytest.mark.parametrize("shown", sorted(ROOT.glob("docs/images/*.png")), ids=lambda path: path.name)
def test_the_comparison_of_plots_can_fail(shown, tmp_path):
    plot = Image.open(shown).convert("RGB")
    for changed in Image.new("RGB", plot.size, "white"), plot.transpose(Image.FLIP_TOP_BOTTOM):
        changed.save(tmp_path / "changed.png")
        assert not plots_are_alike(tmp_path / "changed.png", shown)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_a_pages_code_gives_what_it_shows(page, study, capsys, monkeypatch, tmp_path, pytestconfig):
    shutil.copytree(study, tmp_path / "my-study")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    update = pytestconfig.getoption("--update-docs")
    names, printed = {}, []

    def follow(block):
        language, file, text = block.groups()
        if file:
            Path(file).write_text(text, "utf-8")
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            run_commands(text, monkeypatch)
        elif language == "toml":
            Path("scenario.toml").write_text(text, "utf-8")
            assert run(demo_folder(), years=50, out="out.h5", scenario="scenario.toml").variants
        elif update:
            return f"```text\n{as_shown(printed[-1], text)}```"
        else:
            assert language == "text"
            assert_same_output(as_shown(printed[-1], text), text)
        printed.append(capsys.readouterr().out)
        return block[0]

    followed = BLOCK.sub(follow, page.read_text("utf-8"))
    pyplot.close("all")
    for plot in tmp_path.glob("*.png"):
        (shutil.copyfile if update else assert_same_plot)(plot, ROOT / "docs/images" / plot.name)
    if update:
        page.write_text(followed, "utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_every_command_is_listed_and_the_citation_is_of_this_version():
    listed = re.findall(r"(?m)^\| `migcore (\w+)`", (ROOT / "docs/reference/commands.md").read_text("utf-8"))
    assert sorted(listed) == sorted(command.callback.__name__ for command in app.registered_commands)
    assert f"\nversion: {migcore.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_has_every_parameter_and_what_is_returned(name):
    function = getattr(FUNCTIONS[name], "py_func", FUNCTIONS[name])
    text, signature = inspect.getdoc(function), inspect.signature(function)
    section = re.search(r"(?s)Parameters\n-+\n(.*?)(\n\n\w+\n-|$)", text)
    described = re.findall(r"(?m)^\**([a-z][\w, ]*?)(?: :.*)?$", section[1]) if section else []
    assert sorted(each for line in described for each in line.split(", ")) == sorted(signature.parameters)
    assert signature.return_annotation is None or re.search(r"(Returns|Yields)\n-", text)


@pytest.mark.parametrize("name", [name for name, thing in public(callable).items() if ">>>" in thing.__doc__])
def test_a_docstrings_example(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    package, _, own = name.rpartition(".")
    thing = getattr(importlib.import_module(package), own)
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {own: thing}, name, None, 0)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("three_stages", "Accounts(10 zones"),
        ("one_year_and_five", "| Movers and stayers | 0.0018 | 1.00 |"),
        ("birthplace", "| YH | 71.6 | 51% | 58% |"),
        ("housing", "Dearest in 2020: Port"),
    ],
)
def test_examples_run(name, printed, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out
