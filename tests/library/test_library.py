"""The C library against naive twins and the Python functions, and its hosts in C and Fortran."""

import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from migcore import Factored, InputError, Stepper, calibrate, study
from migcore._library.build import build_library
from migcore.cli import main
from migcore.errors import collect_warnings
from migcore.io import open_result
from tests import naive, sources
from tests.cohorts.cohort_component import test_subgroups as subgroups
from tests.combinations import draw_case
from tests.library.calls import CONSTANTS, EXAMPLES, HEADER, Rates, compile_host, output_of
from tests.studies import write
from tests.systems import chain, cohort_rates, gravity_flows

COMPONENTS = [name.lower() for name in list(CONSTANTS)[-10:-1]]


def take_step(library, rates, people):
    out, components = np.full_like(people, -1), np.full((9, len(people), people.shape[2]), -1.0)
    return library.step(rates, people, out, components, None, 0), out, dict(zip(COMPONENTS, components, strict=True))


def check_steps(library, stepper, path, steps, rtol=1e-11):
    stepper.write_arrays(path, steps)
    file, people = np.fromfile(path, np.uint8), stepper.population.reshape(-1, *stepper.population.shape[-2:]).copy()
    for step in range(steps):
        status, people, components = take_step(library, library.rates_in(file, step), people)
        stepper.step()
        assert status == "DONE"
        assert_allclose(people.ravel(), stepper.population.ravel(), rtol=rtol, atol=1e-9)
        for name in components.keys() & stepper.components.keys():
            expected = stepper.components_by_subgroup[name].ravel()
            assert_allclose(components[name].ravel(), expected, rtol=rtol, atol=1e-8, err_msg=name)


def test_balancing_meets_the_totals_or_says_why_not(library, rng):
    seed, rows, columns = rng.random((13, 22)), np.full(13, 22.0), np.full(22, 13.0)
    a, b = np.full(13, np.nan), np.full(22, np.nan)
    assert library.balance(13, 22, seed, rows * 2, columns, a, b, 1e-12, 500) == "BAD_VALUE"
    assert library.balance(13, 22, -seed, rows, columns, a, b, 1e-12, 500) == "BAD_VALUE"
    assert library.balance(13, 0, seed, rows, columns, a, b, 1e-12, 500) == "BAD_SHAPE"
    assert library.balance(2**40, 2**40, seed, rows, columns, a, b, 1e-12, 500) == "BAD_SHAPE"
    assert library.balance(13, 22, None, rows, columns, a, b, 1e-12, 500) == "BAD_SHAPE"
    assert np.isnan([*a, *b]).all()
    assert library.balance(13, 22, seed, rows, columns, a, b, 1e-12, 500) == "DONE"
    assert_allclose(a * (seed @ b), rows, rtol=1e-11)
    assert_allclose(b * (a @ seed), columns, rtol=1e-11)
    seed[0, 1:] = 0
    assert library.balance(13, 22, seed, rows, columns, a, b, 1e-12, 500) == "NOT_CONVERGED"


@pytest.mark.parametrize("decay", ["power", "exponential"])
def test_calibration_gives_the_beta_that_python_does(library, rng, decay):
    flows, cost = map(np.ascontiguousarray, gravity_flows(rng, 23))
    flows[4] = flows[:, 9] = flows[1, 2] = 0
    cost[1, 2] = np.inf
    beta, fitted = np.zeros(1), np.empty_like(flows)
    arguments = CONSTANTS[decay.upper()], 1e-10
    assert library.calibrate(23, flows, cost, *arguments, 2, beta, None) == "NOT_CONVERGED"
    assert library.calibrate(23, flows, cost, *arguments, 2000, beta, fitted) == "DONE"
    expected = calibrate(flows, cost, decay=decay)
    assert_allclose(beta, expected.beta, rtol=1e-8)
    assert_allclose(fitted, expected.flows, rtol=1e-7)


def test_calibration_refuses_flows_that_have_no_beta(library, rng):
    flows, cost = map(np.ascontiguousarray, gravity_flows(rng, 6))
    line = np.abs(np.arange(6.0) - np.arange(6)[:, None])
    neighbours_only = np.kron(np.eye(3), 1 - np.eye(2))
    for each, costs in ((flows, np.ones((6, 6))), (neighbours_only, line), (0 * flows, cost), (flows, -cost)):
        assert library.calibrate(6, each, costs, 0, 1e-9, 2000, np.zeros(1), None) == "BAD_VALUE"


@pytest.mark.parametrize(("zones", "exponent"), [(1, 3), (7, 0), (7, 1), (8, 2), (67, 45), (5, 2**62 + 5)])
@pytest.mark.parametrize("kept", [1, 0.99])
def test_powers_are_numpys(library, rng, zones, exponent, kept):
    matrix = chain(rng, zones) * kept
    expected = np.linalg.matrix_power(matrix, min(exponent, 4096))
    people, out = rng.random(zones), np.empty(zones)
    assert library.markov_step(zones, people, matrix, out) == "DONE"
    assert_allclose(out, people @ matrix)
    assert library.markov_power(zones, matrix * 1.1, exponent, matrix) == "BAD_VALUE"
    assert library.markov_power(zones, matrix, exponent, matrix) == "DONE"
    assert_allclose(matrix, expected, rtol=1e-11, atol=1e-16)


def hosts_own_rates(rng, shape, form):
    """As a host would fill them in, and the same for the naive projection."""
    sexes, ages, zones = shape
    given = cohort_rates(rng, *shape)
    leaving, pull = rng.random(shape), rng.random(shape)
    matrix = (1 - np.eye(zones)) * (1 if form == "POOL" else rng.random((zones, zones)))
    fields = {"leaving": leaving, "pull": pull, "matrix": matrix}
    if form == "SPARSE":
        matrix *= rng.random(matrix.shape) < 0.5
        matrix[0] = 0  # Those who have nowhere to go stay.
        rows = sparse.csr_array(matrix)
        fields |= {"matrix": rows.data, "row_starts": rows.indptr.astype(int), "columns": rows.indices.astype(int)}
    drawn = matrix * pull[:, :, None] * (form != "NO_MOVES")
    moves = drawn * (leaving / np.maximum(drawn.sum(axis=3), 1e-300))[..., None]
    given["migration"] = moves + np.eye(zones) * (1 - moves.sum(axis=3))[..., None]
    if form in ("BY_AGE", "ONE_MATRIX"):
        if form == "ONE_MATRIX":
            given["migration"][:] = given["migration"][0, 0].copy()
        fields = {"matrix": given["migration"]}
    rates = Rates.of(
        classes=sexes,
        ages=ages,
        zones=zones,
        form=CONSTANTS[form],
        step_years=1,
        child_classes=np.array([[1, 1.05], [0, 0]]) / 2.05,
        fertility=np.array([given["fertility"]] * sexes),
        dying=1 - given["survival"],
        emigrating=given["emigration"],
        immigrants=given["immigration"],
        **fields,
    )
    return rates, given


@pytest.mark.parametrize("form", ["NO_MOVES", "POOL", "DENSE", "SPARSE", "BY_AGE", "ONE_MATRIX"])
@pytest.mark.parametrize("zones", [3, 21])
def test_a_step_in_each_form_is_the_naive_one(library, rng, form, zones):
    people = rng.uniform(0, 100, (2, 7, zones))
    rates, given = hosts_own_rates(rng, people.shape, form)
    expected = naive.project(people, lambda _: given, 1)
    status, out, components = take_step(library, rates, people)
    assert status == "DONE"
    assert_allclose(out, expected["population"][1], rtol=1e-12)
    for name in COMPONENTS[:6]:
        assert_allclose(components[name], expected[name][0], rtol=1e-12, atol=1e-12)

    # The workspace may hold anything, and be aligned anyhow.
    size = np.zeros(1, np.int64)
    assert library.step_bytes(rates, size) == "DONE"
    workspace = np.full(size[0] + 3, 255, np.uint8)[3:]
    assert library.step(rates, people, people, None, workspace, int(size[0]) - 1) == "NO_MEMORY"
    assert library.step(rates, people, people, None, workspace, int(size[0])) == "DONE"
    assert_array_equal(people, out)


@pytest.mark.parametrize("form", ["DENSE", "SPARSE", "BY_AGE"])
def test_a_spoilt_array_gets_a_status_and_changes_nothing(library, rng, form):
    people = np.ones((2, 4, 5))
    rates, _ = hosts_own_rates(rng, people.shape, form)
    arrays = {name: each for name, each in rates.arrays.items() if isinstance(each, np.ndarray)}
    for name, values in (arrays | {"people": people}).items():
        kept = values.flat[1]
        for spoilt in (-1, 10**9) if values.dtype.kind == "i" else (-1, np.nan, np.inf):
            values.flat[1] = spoilt
            status, out, components = take_step(library, rates, people)
            assert status == "BAD_VALUE", name
            assert out.max() == components["births"].max() == -1
        values.flat[1] = kept
    for name, value in (("matrix", None), ("dying", None), ("ages", 1), ("form", 9), ("fates", 3), ("streams", 2)):
        assert take_step(library, Rates.of(**rates.arrays | {name: value}), people)[0] == "BAD_SHAPE"


def test_threads_may_call_at_once(library, rng):
    people = rng.uniform(0, 100, (2, 40, 60))
    every = [hosts_own_rates(rng, people.shape, form)[0] for form in ("DENSE", "SPARSE", "BY_AGE", "POOL")]
    alone = [take_step(library, rates, people)[1] for rates in every]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda rates: take_step(library, rates, people)[1], every * 50))
    assert_array_equal(together, alone * 50)


@pytest.mark.parametrize("form", ["by age", "matrix", "sparse", "pool", "none"])
@pytest.mark.parametrize("open_age", ["pooled", "replaced"])
def test_a_steppers_file_gives_its_steps(library, rng, tmp_path, form, open_age):
    shape = 2, 6, 9
    forms = {"matrix": chain(rng, 9), "pool": Factored(rng.random(shape), None, rng.random(shape)), "none": None}
    forms |= {"by age": chain(rng, *shape), "sparse": sparse.csr_array(forms["matrix"])}
    rates = cohort_rates(rng, *shape) | {"migration": forms[form], "open_age": open_age, "age_width": 5}
    rates["survival"][:, -1] *= 1.5 if open_age == "replaced" else 1
    stepper = Stepper(rng.uniform(0, 100, shape), **rates, intensity={1: 2}, attractiveness={2: 3, 4: 0})
    check_steps(library, stepper, tmp_path / "arrays.bin", 2)


@pytest.mark.parametrize("seed", range(40))
def test_a_study_with_any_features_gives_its_steps_or_is_refused(library, tmp_path, seed):
    case = draw_case(seed)
    scenario = {name: section for name, section in case.scenario.items() if name != "variants"}
    with collect_warnings():
        whole = study.stepper(write(tmp_path, case.tables), scenario=scenario)
        if scenario.keys() & {"targets", "controls", "dwellings", "special"}:
            with pytest.raises(InputError, match="the C library takes only"):
                whole.write_arrays(tmp_path / "arrays.bin", 10 // case.age_width)
            assert not (tmp_path / "arrays.bin").exists()
        for name in ("targets", "controls", "dwellings", "special"):
            scenario.pop(name, None)
        if "file" in scenario.pop("net_migration", ()):
            scenario["net_migration"] = {"file": "net.csv"}
            if "subgroups" in case.features:  # The library needs to know whose the net migrants are.
                write(tmp_path, {"net": case.tables["net"].assign(subgroup="old")})
        scenario.get("subgroups", {}).get("new", {}).pop("targets", None)
        check_steps(library, study.stepper(tmp_path, scenario=scenario), tmp_path / "arrays.bin", 2, rtol=1e-9)


def test_a_damaged_file_gets_a_status(library, rng, tmp_path):
    moves = sparse.csr_array(chain(rng, 3))
    Stepper(np.ones((1, 2, 3)), survival=1, fertility=0, migration=moves).write_arrays(tmp_path / "arrays.bin", 2)
    file = np.fromfile(tmp_path / "arrays.bin", np.uint8)
    assert {library.read_step(file, size, 1, Rates(), None, None) for size in range(8, file.size)} == {"BAD_SHAPE"}
    assert library.read_step(file, file.size, 2, Rates(), None, None) == "BAD_SHAPE"
    assert library.read_step(file[8:], file.size - 8, 0, Rates(), None, None) == "BAD_VALUE"
    for position in (1, 2, 3, 12, 13):  # The sizes of the population, the entries and the streams.
        damaged = file.copy()
        damaged.view(np.int64)[position] = 2**61
        assert library.read_step(damaged, file.size, 0, Rates(), None, None) == "BAD_SHAPE"


# Hosts


@pytest.fixture(scope="module")
def c_host(built, tmp_path_factory):
    return compile_host(["cc", "-std=c99", EXAMPLES / "host.c"], built, tmp_path_factory.mktemp("c"))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The file of three steps, and the people, births and moves in each."""
    path = tmp_path_factory.mktemp("demo") / "study.bin"
    stepper = study.stepper(study.demo_folder())
    stepper.write_arrays(path, 3)
    totals = []
    for _ in range(3):
        stepper.step()
        totals += [stepper.population.sum(), *(stepper.components[name].sum() for name in ("births", "internal_out"))]
    return path, totals


def figures_in(text):
    return [float(each) for each in re.findall(r"\d+\.\d+", text)]


def test_the_c_host_needs_no_python_and_valgrind_is_clean(c_host, demo):
    assert_allclose(figures_in(output_of(c_host, demo[0])), demo[1], rtol=0, atol=0.006)
    needed = {line.split()[0].rpartition("/")[2].split(".so")[0] for line in output_of("ldd", c_host).splitlines()}
    assert {name for name in needed if not name.startswith(("ld-", "linux-"))} <= {"libmigcore", "libm", "libc"}
    if not shutil.which("valgrind"):
        pytest.skip("needs Valgrind")
    output_of("valgrind", "--error-exitcode=1", "--leak-check=full", "--errors-for-leak-kinds=all", c_host, demo[0])


@pytest.mark.skipif(not shutil.which("valgrind"), reason="needs Valgrind")
def test_valgrind_is_clean_for_every_function_and_form(built, tmp_path):
    host = compile_host(["cc", "-std=c99", EXAMPLES.parent / "tests/library/every_call.c"], built, tmp_path)
    output_of("valgrind", "--error-exitcode=1", "--leak-check=full", "--errors-for-leak-kinds=all", host)


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_header_serves_cplusplus(built, demo, tmp_path):
    host = compile_host(["c++", "-x", "c++", EXAMPLES / "host.c"], built, tmp_path)
    assert_allclose(figures_in(output_of(host, demo[0])), demo[1], rtol=0, atol=0.006)


def test_the_guides_c_compiles(built, tmp_path):
    guide = (EXAMPLES.parent / "docs/guides/embedding.md").read_text("utf-8")
    (tmp_path / "steps.c").write_text(re.search(r"(?s)```c steps.c\n(.*?)```", guide)[1])
    assert compile_host(["cc", "-shared", "-fPIC", "steps.c"], built, tmp_path).exists()


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_the_fortran_host(built, demo, tmp_path):
    host = compile_host(["gfortran", "-std=f2018", built / "migcore.f90", EXAMPLES / "host.f90"], built, tmp_path)
    figures = figures_in(output_of(host, demo[0]))
    flows = np.arange(1.0, 7).reshape(2, 3)
    for _ in range(100):
        flows *= [20, 30, 40] / flows.sum(axis=0)
        flows *= [[30], [60]] / flows.sum(axis=1, keepdims=True)
    assert_allclose(figures[:3], flows[0], atol=1e-6)
    assert_allclose(figures[3:], demo[1], rtol=0, atol=0.006)


def test_the_fortran_module_has_all_that_the_header_has(built):
    module = (built / "migcore.f90").read_text("utf-8").replace("&\n", "")
    assert {name: int(value) for name, value in re.findall(r"MIGCORE_(\w+) = (\d+)", module)} == CONSTANTS
    fields = re.findall(r"(\w+) = ", re.search(r"(?s)type, bind.*?end type", module)[0])
    assert fields == [name for name, _ in Rates._fields_]
    for name, parameters in re.findall(r"int (migcore_\w+)\(([^)]*)\)", HEADER):
        own = re.search(rf"function {name}\(([^)]*)\)", module)[1]
        assert re.findall(r"\w+", own) == re.findall(r"(\w+)\s*(?:,|$)", parameters)


def test_ten_steps_of_england_and_wales_are_a_runs_from_python_and_from_c(c_host, tmp_path):
    folder, scenario = sources.dataset("england-wales-districts"), {"mortality": {"life_expectancy": {2020: 85}}}
    with collect_warnings():
        expected = open_result(study.run(folder, years=10, out=tmp_path / "out.h5", scenario=scenario).path)
        stepper = study.stepper(folder, scenario=scenario)
    stepper.write_arrays(tmp_path / "study.bin", 10)
    output_of(c_host, tmp_path / "study.bin", tmp_path / "people.bin")
    for _ in range(10):
        stepper.step()
    assert_allclose(stepper.population, expected.population[-1], rtol=1e-12)
    assert_allclose(np.fromfile(tmp_path / "people.bin"), expected.population[-1].values.ravel(), rtol=1e-11)


# The command


@pytest.mark.parametrize(
    ("environment", "arguments", "message"),
    [
        ({"PATH": "", "CC": ""}, [], "needs a C compiler.*apt install gcc"),
        ({"CC": "no-such-cc"}, [], "CC is no-such-cc"),
        ({"CC": sys.executable}, ["--processor", "abacus"], "abacus is no processor"),
    ],
)
def test_the_command_says_what_it_lacks(monkeypatch, capsys, tmp_path, environment, arguments, message):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys, "argv", ["migcore", "library", str(tmp_path / "lib"), *arguments])
    with pytest.raises(SystemExit, match=r"^2$"):
        main()
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "lib").exists()


def test_a_compiler_that_fails_leaves_no_file(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "false")
    with pytest.raises(OSError, match="The C compiler could not"):
        build_library(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("form", ["by age", "one matrix", "a matrix each", "sparse", "factored", "none"])
def test_subgroups_take_the_steppers_steps(library, rng, stored, tmp_path, form):
    rates = {"survival": rng.uniform(0.7, 1, subgroups.SHAPE), "immigration": rng.uniform(0, 9, subgroups.SHAPE)}
    stepper = Stepper(
        rng.uniform(50, 500, subgroups.SHAPE),
        **rates,
        fertility=[[0], [0], [0.5], [0.4], [0], [0]],
        migration=subgroups.forms_of_migration(rng, stored)[form][0],
        transitions=subgroups.shares(rng, 6, 3, 3),
        child_subgroup=subgroups.shares(rng, 3, 3),
    )
    check_steps(library, stepper, tmp_path / "arrays.bin", 3)
