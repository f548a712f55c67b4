"""Each assumption that the source can make has a sentence, with a place for each of its facts."""

import ast
from pathlib import Path
from string import Formatter

import migcore.study
from migcore.study import forecast, run, write_synthetic
from migcore.study._assumptions import Assumption, templates


def calls():
    """The code of each, and the names of its facts if they are written out in the call."""
    for path in Path(migcore.study.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if name.endswith(("assumptions.add", "doubts.add")):
                yield node.args[0].value, {keyword.arg for keyword in node.keywords}
            elif name == "Assumption" and isinstance(node.args[0], ast.Constant):
                facts = node.args[1]
                yield node.args[0].value, {key.value for key in facts.keys} if isinstance(facts, ast.Dict) else None


def fields(template):
    parts = [(name, spec) for _, name, spec, _ in Formatter().parse(template) if name]
    return {name for name, _ in parts}.union(*(fields(spec) for _, spec in parts))


def test_the_codes_and_facts_are_those_of_the_sentences():
    found = list(calls())
    assert {code for code, _ in found} == templates().keys()
    assert [(code, facts) for code, facts in found if facts not in (None, fields(templates()[code]))] == []


def test_a_sentence_says_what_it_is_about():
    made = Assumption("usual_sex_ratio", {"sex_ratio": 1.05})
    assert str(made.about("births.csv").about("high")) == "high: births.csv: 1.05 boys are born per girl."


def test_new_wording_changes_no_choice(tmp_path, monkeypatch):
    """A forecast leaves out what is true only of a run, however that is worded."""
    study = write_synthetic(tmp_path / "study", zones=3, age_width=5, history=6)
    (study / "international.csv").unlink()
    monkeypatch.setitem(templates(), "no_international", "Nobody comes from abroad.")
    said = [command(study, years=5, out=tmp_path / "out.h5").assumptions for command in (run, forecast)]
    assert ["Nobody comes from abroad." in each for each in said] == [True, False]
