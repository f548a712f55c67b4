"""Datasets that are larger than the budget give what their arrays do, within it."""

import threading
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from migcore import InfeasibleError, InputError, MigcoreWarning, balance, calibrate, project
from migcore._system.streams import read_ahead
from migcore.errors import collect_warnings
from migcore.io import create_matrices, read_flows
from tests import naive
from tests.systems import chain, cohort_rates, gravity_flows

LAYOUTS = [{}, {"chunks": (1, 1, 7, 40)}, {"chunks": (2, 3, 11, 13), "compression": "gzip"}, {"chunks": (1, 8, 40, 40)}]


def peak_of(work):
    work()  # Compiling allocates too.
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("memory", [12_000, 60_000, 200_000])
@pytest.mark.parametrize("dtype", ["f4", ">f8"])
def test_a_projection_is_the_same_for_any_budget_and_layout(rng, stored, layout, memory, dtype):
    people, rates = rng.uniform(0, 100, (2, 8, 40)), cohort_rates(rng, 2, 8, 40, first_fertile=3)
    rates["migration"] = rates["migration"].astype(dtype)
    with collect_warnings():
        streamed = project(
            people, **rates | {"migration": stored(rates["migration"], **layout)}, steps=7, memory=memory
        )
    for name, values in naive.project(people, lambda _: rates, 7).items():
        assert_allclose(getattr(streamed, name), values, rtol=1e-10 if dtype == ">f8" else 1e-6, err_msg=name)


@pytest.mark.parametrize("leading", [(2, 4), (1, 1), ()])
def test_a_projection_keeps_to_its_budget(rng, stored, leading):
    matrices, people = chain(rng, *leading, 600), np.ones((2, 4, 600))
    rates = {"survival": 0.9, "fertility": 0, "steps": 3, "intensity": 1.2, "memory": 400_000}
    dataset = stored(matrices)
    assert peak_of(lambda: project(people, migration=dataset, **rates)) < 1_600_000  # One matrix is 2,880,000.
    assert_allclose(*(project(people, migration=each, **rates).population for each in (dataset, matrices)), rtol=1e-12)


def test_a_faulty_row_in_a_later_panel_is_named(rng, stored):
    matrices = chain(rng, 2, 3, 40)
    matrices[1, 2, 33, 5] = np.nan
    with pytest.raises(InputError, match="NaN at sex 1, age 2, origin 33, destination 5"):
        project(np.ones((2, 3, 40)), survival=1, fertility=0, migration=stored(matrices), steps=2, memory=12_000)


def test_warns_of_chunks_that_cut_across_matrices(rng, stored):
    dataset = stored(chain(rng, 2, 8, 40), chunks=(2, 8, 40, 1), compression="gzip")
    with pytest.warns(MigcoreWarning, match="slow to stream.*create_matrices"):
        project(np.ones((2, 8, 40)), survival=1, fertility=0, migration=dataset, steps=1, memory=60_000)


def test_the_next_block_is_read_while_this_one_is_used():
    begun = [threading.Event() for _ in range(3)]
    slots = []
    for task, slot in read_ahead(range(3), lambda task, slot: begun[task].set() or slot):
        assert begun[min(task + 1, 2)].wait(20)
        slots.append(slot)
    assert slots == [0, 1, 0]


def test_a_budget_in_megabytes_is_refused():
    with pytest.raises(InputError, match="in bytes"):
        balance([[1]], [1], [1], memory=256)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_balancing_from_one_dataset_to_another_keeps_to_its_budget(rng, stored, batch):
    seed, totals = rng.random((*batch, 500, 500)), rng.uniform(1, 2, 500)
    given, out = stored(seed), stored(np.zeros_like(seed))
    assert peak_of(lambda: balance(given, totals, totals, out=out, memory=300_000)) < 900_000
    assert_allclose(out[...], balance(seed, totals, totals).flows, rtol=1e-7)


def test_a_streamed_seed_is_checked_and_diagnosed(rng, stored):
    seed, totals = rng.random((60, 60)), np.ones(60)
    seed[50:52, 1:] = 0
    with pytest.raises(InfeasibleError, match="50, 51"):
        balance(stored(seed), totals, totals, memory=12_000)
    seed[44, 3] = -1
    with pytest.raises(InputError, match="-1 at row 44, column 3"):
        balance(stored(seed), totals, totals, memory=12_000)


def test_a_streamed_seed_loses_the_cells_that_its_totals_force_to_zero(stored):
    result = balance(stored(np.triu(np.ones((30, 30)))), np.ones(30), np.ones(30), memory=10_000)
    assert_allclose(result.flows, np.eye(30), atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"beta": "origin"}, {"decay": "tanner"}])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_calibrating_over_the_budget_gives_the_same_fit(rng, stored, options, batch):
    flows, cost = gravity_flows(rng, 60)
    flows = rng.poisson(flows, (*batch, 60, 60)).astype(float)
    out, expected = stored(np.zeros_like(flows)), calibrate(flows, cost, **options)
    fit = calibrate(stored(flows), stored(cost), **options, out=out, memory=20_000)
    assert_allclose(fit.beta, expected.beta, rtol=1e-9)
    assert_allclose(fit.std_error, expected.std_error, rtol=1e-9)
    assert_allclose(out[...], expected.flows, rtol=1e-9)


def test_calibrating_over_the_budget_holds_no_matrix_of_floats(rng, stored):
    flows, cost = map(stored, gravity_flows(rng, 700))
    out = stored(np.zeros((700, 700)))
    assert peak_of(lambda: calibrate(flows, cost, out=out, memory=300_000)) < 700 * 700 * 8


@pytest.mark.parametrize("compress", [False, True])
def test_created_matrices_stream_and_keep_their_labels(rng, tmp_path, compress):
    zones, matrices, path = ["01", "NA", "x"], chain(rng, 2, 4, 3), tmp_path / "rates.h5"
    with create_matrices(path, zones, {"sex": ["F", "M"], "age": 4}, dtype="float64", compress=compress) as dataset:
        dataset[...] = matrices
        assert not path.exists()
    assert read_flows(path).loc["M", 2, "NA", "x"] == matrices[1, 2, 1, 2]
    people = xr.DataArray(rng.random((2, 4, 3)), {"sex": ["F", "M"], "age": range(4), "zone": zones})
    rates = {"survival": 1, "fertility": 0, "steps": 2}
    with h5py.File(path) as file:
        streamed = project(people, migration=file["migration"], **rates)
        with pytest.raises(InputError, match="'01' where population has 'x'"):
            project(people[..., ::-1], migration=file["migration"], **rates)
    assert_array_equal(streamed.population, project(people, migration=matrices, **rates).population)


@pytest.mark.parametrize(
    ("arguments", "message"), [((0,), "length of origin"), ((["a", "a"],), "repeated"), ((3, {"origin": 2}), "differ")]
)
def test_matrices_need_sound_axes(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message), create_matrices(tmp_path / "x.h5", *arguments):
        pass
