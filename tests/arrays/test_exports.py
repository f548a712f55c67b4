import pickle
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import migcore
from migcore import accounts, cohorts, flows, markov, schedules, study
from migcore._arrays.exports import Exportable
from migcore.markov import intervals
from tests.systems import gravity_flows

ZONES = list("abcde")


def results(labelled):
    moves, cost = gravity_flows(np.random.default_rng(0), 5)
    people, deaths, ages = np.full(5, 9000.0), np.full((4, 5), 0.05), np.arange(80) + 0.5
    if labelled:
        moves, people, deaths = (
            pd.DataFrame(moves, ZONES, ZONES),
            pd.Series(people, ZONES),
            pd.DataFrame(deaths, columns=ZONES),
        )
    chain, fertility = markov.transition_matrix(moves, people), np.outer([0, 0.2, 0.2, 0], np.ones(5))
    table, books = (
        migcore.life_table(deaths, np.full((4, 5, 5), 0.01), age_width=5),
        accounts.build(people, moves, people / 50, people / 60),
    )
    rates = schedules.evaluate(ages, schedules.FUNDAMENTAL) * (1 + (ages == 65.5))
    return [
        migcore.balance(moves, people, people),
        migcore.ipf(moves, {(0,): people}),
        flows.log_linear(moves, [(0,), (1,)]),
        migcore.calibrate(moves, cost),
        migcore.calibrate(moves, cost, beta="origin", constraint="origin", destination_mass=np.arange(1, 6)),
        migcore.calibrate(moves, cost, decay="tanner"),
        flows.describe(moves),
        flows.describe(moves, people, cost),
        flows.totals.Line(1, 2),
        flows.totals.NetChain.fit(*np.random.default_rng(0).random((3, 5))),
        intervals.EventModel.from_rates(0.1, 0.1),
        flows.components(moves),
        flows.goodness_of_fit(moves, moves * 2),
        flows.totals.regress(np.arange(5) ** 2, {"jobs": np.arange(5)}),
        markov.root(chain, 2),
        markov.compare_models(people, moves, 3),
        markov.convergence(chain),
        intervals.to_rates(chain),
        intervals.gap(chain, chain),
        intervals.fit_mover_stayer(chain, markov.power(chain, 4)),
        intervals.from_residence([1, 2], [1, 5]),
        intervals.EventModel.from_rates(0.1, 0.1).after(3),
        books,
        books.change(),
        table,
        table.life_expectancy,
        table.stable(fertility),
        cohorts.measures.life_table(deaths, age_width=5),
        cohorts.fit_age_margins(moves, deaths, deaths),
        migcore.project(np.ones((1, 4, 5)), fertility=fertility, steps=2, **table.projection_rates()),
        schedules.fit(ages, rates),
        schedules.describe(ages, rates),
    ]


def figures_of(thing):
    """Every number, array and text that can be reached from a result by public names."""
    if isinstance(thing, Exportable):
        for name in (name for name in dir(thing) if name[0] != "_" and not callable(getattr(type(thing), name, None))):
            with suppress(migcore.InputError):
                yield from figures_of(getattr(thing, name))
    elif isinstance(thing, Mapping | tuple):
        for part in thing.values() if isinstance(thing, Mapping) else thing:
            yield from figures_of(part)
    elif thing is not None and np.size(thing):
        yield thing


def assert_nothing_is_lost(result):
    data = result.to_xarray()
    name_by_axes = {data[name].dims: name for name in data}
    frames = {axes: result.to_frame(name) for axes, name in name_by_axes.items()}
    kept = {str(value) for name in data for value in frames[data[name].dims][name].tolist()}
    kept |= {line for text in data.attrs.values() for line in text.splitlines()}
    for figure in figures_of(result):
        for value in np.asarray(figure).ravel().tolist():
            assert str(value) in kept or str(float(value)) in kept, (repr(result), figure)


def test_a_studys_results_lose_no_figure(tmp_path):
    folder = study.write_synthetic(tmp_path / "study", zones=6, age_width=10, history=21)
    options = {"years": 10, "draws": 3, "scenario": {"variants": {"low": {"fertility": {"factor": 0.5}}}}}
    assert_nothing_is_lost(study.run(folder, out=tmp_path / "out.h5", **options))
    assert_nothing_is_lost(study.forecast(folder, out=tmp_path / "out.h5", **options))
    assert_nothing_is_lost(study.backtest(folder, windows=[(2010, 2020)], draws=3))


@pytest.mark.parametrize("labelled", [False, True])
def test_every_result_goes_to_xarray_and_to_a_frame(labelled):
    for result in results(labelled):
        data, frame = result.to_xarray(), result.to_frame()
        first = next(iter(data))
        assert_array_equal(frame[first], data[first].values.ravel(), repr(result))
        assert_nothing_is_lost(result)
        for axis in set(data.dims) & {"zone", "birthplace"} if labelled and "population" not in data else ():
            assert list(data[axis].values) == ZONES


def test_no_kind_of_result_is_left_untested():
    untested = set(Exportable.__subclasses__()) - {type(result) for result in results(False)}
    assert {kind.__name__ for kind in untested} <= {"Run", "Backtest"}


def test_a_frame_holds_the_figures_that_share_their_axes():
    start = xr.DataArray(np.ones((1, 2, 2)), {"sex": ["F"], "age": [0, 1], "zone": ["x", "y"]})
    result = migcore.project(start, survival=0.5, fertility=0, steps=1, base_year=2020)
    assert list(result.to_frame()) == ["year", "sex", "age", "zone", "population"]
    assert result.to_frame("births").set_index("zone").deaths.to_dict() == {"x": 1, "y": 1}
    with pytest.raises(migcore.InputError, match="The figures are population, births"):
        result.to_frame("people")


@pytest.mark.filterwarnings("ignore::migcore.MigcoreWarning")
def test_results_that_the_first_release_pickled_open_whole():
    *stored, factored, by_step, control = pickle.loads(
        (Path(__file__).parents[1] / "stored/results-1.pickle").read_bytes()
    )
    assert len(stored) > 20
    for result in stored:
        assert_nothing_is_lost(result)
    assert stored[0].flows.sum() == pytest.approx(45_000)
    settings = {"survival": 1, "fertility": 0, "steps": 2}
    path = migcore.project(np.ones((1, 3, 5)), **settings, migration=factored, intensity=by_step, controls=control)
    assert path.population[-1].sum() == pytest.approx(5)
