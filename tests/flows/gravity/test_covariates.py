"""Covariates, several masses and robust errors, beside a Poisson regression with a row for every pair."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InfeasibleError, InputError, calibrate
from migcore.study._calibration import calibrate_table
from tests import sources

ZONES = 12
RANDOM = np.random.default_rng(3)
COST = RANDOM.uniform(1, 9, (ZONES, ZONES))
COVARIATES = {"border": RANDOM.random(COST.shape) < 0.3, "gap": RANDOM.normal(500, 20, COST.shape)}
PEOPLE, JOBS = RANDOM.lognormal(3, 0.5, (2, ZONES))
MEAN = np.outer(PEOPLE, JOBS) / COST * np.exp(0.5 * COVARIATES["border"] - 0.01 * (COVARIATES["gap"] - 500))
FLOWS = RANDOM.poisson(MEAN * RANDOM.gamma(5, 0.2, COST.shape)).astype(float)
MASSES = {"people": PEOPLE, "jobs": JOBS}
APART = ~np.eye(ZONES, dtype=bool)


def regression(decay, constraint, beta, errors):
    """The estimates and their errors: of each β, then the covariates, then any free sides' masses."""
    zones = dict(zip(("origin", "destination"), np.nonzero(APART), strict=True))
    terms = {"power": [np.log(COST)], "exponential": [COST], "tanner": [np.log(COST), COST]}[decay]
    groups = [1] if beta == "global" else [zones[beta] == k for k in range(ZONES)]
    columns = [-term[APART] * group for group in groups for term in terms]
    columns += [values[APART] - values.mean() for values in COVARIATES.values()]
    factors = [np.ones(APART.sum())]
    for side, own in zones.items():
        if constraint in ("doubly", side):
            factors += [own == k for k in range(1, ZONES)]
        else:
            columns += [np.log(mass[own]) for mass in MASSES.values()]
    x, y = np.column_stack(columns + factors), FLOWS[APART]
    estimates = np.linalg.lstsq(x, np.log(y + 1), rcond=None)[0]
    for _ in range(30):
        fitted = np.exp(x @ estimates)
        bread = np.linalg.inv(x.T * fitted @ x)
        estimates += bread @ x.T @ (y - fitted)
    scores = x @ bread * (y - fitted)[:, None]
    variances = {side: ((np.eye(ZONES)[own].T @ scores) ** 2).sum(axis=0) for side, own in zones.items()}
    variances |= {"poisson": np.diagonal(bread), "robust": (scores**2).sum(axis=0)}
    both = variances["origin"] + variances["destination"] - variances["robust"]
    variances["both"] = np.where(both > 0, both, np.maximum(variances["origin"], variances["destination"]))
    return estimates[: len(columns)], np.sqrt(variances[errors][: len(columns)])


@pytest.mark.parametrize("decay", ["power", "exponential", "tanner"])
@pytest.mark.parametrize("constraint", ["doubly", "origin", "destination", "none"])
@pytest.mark.parametrize(
    ("beta", "errors"),
    [
        *(("global", errors) for errors in ("poisson", "robust", "origin", "destination", "both")),
        ("origin", "poisson"),
        ("origin", "destination"),
        ("destination", "robust"),
    ],
)
def test_every_form_agrees_with_a_regression(decay, constraint, beta, errors):
    form = {"decay": decay, "constraint": constraint, "beta": beta, "errors": errors}
    fit = calibrate(FLOWS, COST, covariates=COVARIATES, origin_mass=MASSES, destination_mass=MASSES, **form)
    ours = (
        (fit.beta, fit.coefficients, fit.origin_exponent, fit.destination_exponent),
        (fit.std_error, fit.coefficient_errors, fit.origin_exponent_error, fit.destination_exponent_error),
    )
    for (betas, *named), expected in zip(ours, regression(**form), strict=True):
        found = [*np.ravel(betas), *(value for each in named if each for value in each.values())]
        assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
    sides = ("origin", 1), ("destination", 0)
    totals = (fit.flows.sum(axis=axis) if constraint in ("doubly", side) else None for side, axis in sides)
    assert_allclose(fit.predict(*totals), fit.flows, rtol=1e-6)


def test_predict_takes_new_values():
    fit = calibrate(FLOWS, COST, covariates=COVARIATES, constraint="none", origin_mass=MASSES, destination_mass=JOBS)
    closed = fit.predict(covariates={"border": 0 * COST}, origin_mass={"jobs": 2 * JOBS})
    change = np.exp(-fit.coefficients["border"] * COVARIATES["border"]) * 2 ** fit.origin_exponent["jobs"]
    assert_allclose(closed, fit.flows * change, rtol=1e-7)
    with pytest.raises(InputError, match="'boarder', which the model was not fitted with"):
        fit.predict(covariates={"boarder": COST})


def test_labels_batches_and_the_summary():
    def framed(values):
        return pd.DataFrame(values, list("abcdefghijkl"), list("abcdefghijkl"))

    plain = calibrate(FLOWS, COST, covariates=COVARIATES)
    turned = {name: framed(values).iloc[::-1] for name, values in COVARIATES.items()}
    fit = calibrate([framed(FLOWS), framed(2 * FLOWS)], framed(COST), covariates=turned)
    assert_allclose(fit.to_xarray().coefficients_border, [plain.coefficients["border"]] * 2)
    assert "Coefficient of border" in plain.summary()
    assert "more than Poisson" in plain.summary()


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (PEOPLE[:, None] - PEOPLE, r"\['extra'\] has no estimate: the balancing factors"),
        (np.full(COST.shape, 0.1), r"\['extra'\] has no estimate"),
        (3 * np.log(COST), r"\['extra'\] repeats the cost"),
        (~COVARIATES["border"], r"\['border'\], covariates\['extra'\] repeat one another"),
        (np.eye(ZONES, k=3), r"\['extra'\] separates the zeros"),
    ],
)
@pytest.mark.parametrize("beta", ["global", "origin"])
def test_a_covariate_with_no_estimate_is_named(extra, words, beta):
    with pytest.raises(InfeasibleError, match=words):
        calibrate(FLOWS * (1 - np.eye(ZONES, k=3)), COST, covariates=COVARIATES | {"extra": extra}, beta=beta)


def test_a_pickle_with_only_the_first_releases_fields_still_works():
    fit = calibrate(FLOWS, COST)
    summary = fit.summary()
    for name in "unobserved", "coefficients", "coefficient_errors":
        del vars(fit)[name]
    for name in "unobserved", "sentinels", "covariates":
        del vars(fit._forecaster)[name]
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.summary() == summary
    assert loaded.to_xarray().beta == fit.beta
    assert_allclose(loaded.predict(fit.flows.sum(axis=1), fit.flows.sum(axis=0), COST), fit.flows, rtol=1e-6)


def test_a_missing_value_is_refused():
    with pytest.raises(InputError, match=r"covariates\['gap'\] is (?i:nan)"):
        calibrate(FLOWS, COST, covariates={"gap": np.where(COST > 8, np.nan, COST)})


def test_columns_of_the_table_of_costs(tmp_path):
    origins, destinations = np.nonzero(APART)
    pairs = pd.DataFrame({"origin": origins + 10, "destination": destinations + 10})
    pairs.assign(flow=FLOWS[APART]).to_csv(tmp_path / "flows.csv", index=False)
    pairs.assign(cost=COST[APART], Wage_gap=COVARIATES["gap"][APART] - 500).to_csv(tmp_path / "costs.csv", index=False)
    unused = {"year": None, "by": [], "exclude": [], "classes": False, "out": None, "reading": {}}
    table = calibrate_table(tmp_path, {}, covariates=["Wage_gap"], constraint="doubly", errors="robust", **unused)
    fit = calibrate(FLOWS, COST, covariates={"gap": COVARIATES["gap"]}, errors="robust")
    assert table.estimates.wage_gap_coefficient.item() == pytest.approx(fit.coefficients["gap"])
    assert table.estimates.wage_gap_error.item() == pytest.approx(fit.coefficient_errors["gap"])


def test_england_and_wales():
    flows, km = sources.flows_and_km("england-wales-districts", 2018)
    fit = calibrate(flows, km, covariates=sources.district_covariates(km))
    assert_allclose(
        [fit.beta, *fit.coefficients.values()], [1.615127, 0.187960, 0.299402, -0.025016, 0.232664], atol=1e-6
    )
