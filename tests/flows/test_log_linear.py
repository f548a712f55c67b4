"""Log-linear models, beside a Poisson regression on their design matrices."""

import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from migcore import InputError, MigcoreWarning, io
from migcore.flows import _log_linear, log_linear
from tests import sources

MODELS = [[], [(0,)], [(0,), (1,), (2,)], [(0, 1), (2,)], [(0, 1), (1, 2)], [(0, 1), (1, 2), (2, 0)], [(0, 1, 2)]]


def regression(counts, terms, cells):
    """The fitted counts of those cells by iteratively reweighted least squares, and the residual degrees of freedom."""
    index = np.argwhere(cells)
    columns = [np.ones((len(index), 1))]
    for term in terms:
        columns.append((index[:, None, term] == np.unique(index[:, term], axis=0)).all(axis=2))
    design, y = np.hstack(columns), counts[cells]
    mean = y + 0.5
    for _ in range(30):
        root = np.sqrt(mean)
        slopes = np.linalg.lstsq(design * root[:, None], root * (np.log(mean) + y / mean - 1), rcond=1e-10)[0]
        mean = np.exp(design @ slopes)
    return mean, len(y) - np.linalg.matrix_rank(design)


@pytest.mark.parametrize("terms", MODELS, ids=str)
@pytest.mark.parametrize("gaps", ["none", "the diagonal", "an empty pair"])
def test_it_is_a_poisson_regression(rng, terms, gaps):
    counts = rng.poisson(rng.gamma(4, 10, (4, 4, 3))) + 1.0
    if gaps == "the diagonal":
        counts[np.arange(4), np.arange(4)] = np.nan
    if gaps == "an empty pair":
        counts[1, 2] = 0
    fit = log_linear(counts, terms)
    cells = fit.fitted > 0
    mean, degrees_of_freedom = regression(counts, terms, cells)
    assert_allclose(fit.fitted[cells], mean, rtol=1e-7)
    assert fit.degrees_of_freedom == degrees_of_freedom
    y = counts[cells]
    assert fit.deviance == pytest.approx(
        2 * (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mean)).sum(), abs=1e-6
    )

    total = np.zeros(counts.shape)
    for term, effect in fit.effects.items():
        total += np.expand_dims(np.transpose(effect, np.argsort(term)), [k for k in range(3) if k not in term])
        for axis in range(len(term)):
            assert_allclose(np.where(np.isfinite(effect), effect, 0).sum(axis=axis), 0, atol=1e-9)
    assert_allclose(np.exp(total)[~np.isnan(counts)], fit.fitted[~np.isnan(counts)], rtol=1e-8)


def test_independence_is_the_g_test(rng):
    counts = rng.poisson(30, (3, 5))
    expected = stats.chi2_contingency(counts, lambda_="log-likelihood")
    fit = log_linear(counts, [0, 1])
    assert (fit.deviance, fit.p_value, fit.degrees_of_freedom) == pytest.approx(expected[:3])


def test_the_rank_of_a_large_table_is_counted_and_not_found(rng, monkeypatch):
    counts = np.where(np.eye(9)[..., None], np.nan, rng.poisson(40, (9, 9, 4)))
    counts[2, 5] = counts[3, :, 1] = 0
    terms = list(itertools.combinations(range(3), 2))
    exact = log_linear(counts, terms).degrees_of_freedom
    monkeypatch.setattr(_log_linear, "_MOST_FOR_EXACT_RANK", 0)
    assert log_linear(counts, terms).degrees_of_freedom == exact


def test_it_finds_which_component_of_migration_changed(rng):
    zones = list("ABCDEF")
    pattern = xr.DataArray(rng.gamma(3, 100, (6, 6)), {"origin": zones, "destination": zones})
    generation = xr.DataArray(rng.uniform(0.7, 1.3, (4, 6)), {"year": range(4), "origin": zones})
    mean = (generation * pattern).where(pattern.origin != pattern.destination, 0)
    flows = mean.copy(data=rng.poisson(mean))
    level_only = log_linear(flows, [("origin", "destination"), "year"])
    with_generation = log_linear(flows, [("origin", "destination"), ("origin", "year")])
    assert level_only.p_value < 1e-9 < 0.01 < with_generation.p_value
    assert level_only.degrees_of_freedom - with_generation.degrees_of_freedom == 5 * 3
    assert with_generation.effects["origin", "year"].dims == ("origin", "year")
    with pytest.warns(MigcoreWarning, match="no moves within a zone"):
        log_linear(flows, ["origin", "destination"])


def test_quasi_independence_of_finlands_moves():
    flows = io.read_flows(sources.dataset("finland-municipalities") / "flows.csv.gz").sel(year=2018)
    fit = log_linear(flows.where(flows.origin != flows.destination), ["origin", "destination"])
    assert fit.degrees_of_freedom == 310**2 - 311


@pytest.mark.parametrize(
    ("table", "terms", "message"),
    [
        ([[1, 2]], [(0, 2)], "names the axis 2"),
        ([[1, 2]], [(0, 0)], "an axis twice"),
        ([[1, 2]], "origin", "list of tuples"),
        ([[1, -2]], [0], "not negative"),
        ([[0, np.nan]], [0], "no count above 0"),
    ],
)
def test_refusals(table, terms, message):
    with pytest.raises(InputError, match=message):
        log_linear(table, terms)
