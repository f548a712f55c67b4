"""Errors hold their cause and their advice apart, and every keyword is held to its type."""

import importlib
import inspect
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import migcore
from migcore import InputError, MigcoreWarning, markov
from migcore._arrays.keywords import _kind_of
from migcore.cli import main
from migcore.markov import intervals
from migcore.study import demo_folder, run
from tests.cases import T

PACKAGES = (
    "accounts cohorts cohorts.measures flows flows.totals io markov markov.intervals report schedules study zones"
)
FUNCTIONS = [
    function
    for package in map(importlib.import_module, (f"migcore.{name}" for name in PACKAGES.split()))
    for function in (getattr(package, name) for name in package.__all__)
    if inspect.isfunction(function)
]
ROUNDED = [[0.33, 0.33, 0.33], [0.1, 0.8, 0.1], [0.17, 0.17, 0.67]]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_every_typed_argument_refuses_another_type(function):
    for name, parameter in inspect.signature(function).parameters.items():
        if _kind_of(parameter.annotation):
            with pytest.raises(InputError, match=f"^{name} is <object"):
                function(**{name: object()})


def test_text_is_no_truth_value_and_numpys_types_are_welcome():
    people = np.full(5, 9000)
    with pytest.raises(InputError, match=r"rescale is 'rows'. It must be True or False"):
        markov.kinematic(people, T, 2, rescale="rows")
    assert_allclose(
        markov.kinematic(people, T, np.int8(2), rescale=np.True_), markov.kinematic(people, T, 2, rescale=True)
    )


def test_an_error_keeps_its_parts_through_a_pickle():
    with pytest.raises(InputError) as caught:
        markov.transition_matrix(T, np.ones(5))
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.cause == "133 people leave zone 0, which has 1."
    assert error.advice.startswith("Check that origins are rows")
    assert str(error) == f"{error.cause} {error.advice}"


def test_a_full_stop_in_a_name_does_not_cut_a_message(tmp_path):
    study = migcore.study.write_synthetic(tmp_path / "study", zones=4, age_width=5)
    pairs = [(i, j) for i in range(1, 5) for j in range(1, 5) if i != j]
    (study / "costs.csv").write_text(
        "origin,destination,cost\n" + "".join(f"S{i},S{j},{(i + j > 3) * i * j}\n" for i, j in pairs)
    )
    for table in study.glob("*.csv"):
        table.write_text(table.read_text().replace("S1", "St. Albans"))
    with pytest.raises(InputError, match=r"'St\. Albans', destination 'S2', where power decay is undefined"):
        run(study, years=5, out=tmp_path / "out.h5")


def test_each_front_names_an_option_in_its_own_terms(tmp_path, monkeypatch, capsys):
    result = run(demo_folder(), years=5, out=tmp_path / "out.h5").path
    with pytest.raises(InputError, match=r"Run the study with draws\.$"):
        migcore.io.export(result, tmp_path / "out.csv", what="quantiles")
    monkeypatch.setattr(sys, "argv", f"migcore export {result} --what quantiles --out {tmp_path}/out.csv".split())
    with pytest.raises(SystemExit):
        main()
    assert "Run the study with --draws." in capsys.readouterr().err


def test_no_flag_is_written_into_what_python_can_reach():
    source = Path(migcore.__file__).parent
    only_commands = {source / name for name in ("study/_calibration.py", "study/_trends.py", "_launch.py")}
    only_commands |= set(source.glob("cli/*.py"))
    for path in set(source.rglob("*.py")) - only_commands:
        assert not re.search(r"""[ "'(]--[a-z]{3}""", re.sub(r'(?s)""".*?"""', "", path.read_text("utf-8"))), path


@pytest.mark.parametrize(
    "call",
    [
        lambda matrix, **options: markov.power(matrix, 3, **options),
        lambda matrix, **options: markov.project([1, 2, 3], matrix, 2, **options),
        markov.equilibrium,
        lambda matrix, **options: markov.root(matrix, 2, **options).matrix,
        lambda matrix, **options: markov.convergence(matrix, **options).rate,
        lambda matrix, **options: intervals.gap(matrix, matrix, **options).largest,
    ],
)
def test_a_chain_that_was_rounded_for_print(call):
    with pytest.raises(InputError, match=r"looks rounded. If so, pass rescale=True"):
        call(ROUNDED)
    assert_allclose(call(ROUNDED, rescale=True), call(ROUNDED / np.sum(ROUNDED, axis=1, keepdims=True)))


def test_rounding_is_not_taken_for_deaths_in_silence():
    with pytest.warns(MigcoreWarning, match="taken to be deaths.*rescale=True"):
        markov.power([*ROUNDED[:2], [0, 0, 1]], 2)


def test_a_diagonal_that_is_ignored_may_be_nan():
    people = np.full(5, 9000)
    assert_allclose(markov.transition_matrix(T + np.diag([np.nan] * 5), people), markov.transition_matrix(T, people))
