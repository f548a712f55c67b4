"""Small, sparse and oddly grouped studies all give a sound projection, or a clear error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore import InputError
from migcore.kernels.cohorts.steps import COMPONENTS, SIGNS
from tests.studies import long


def odd_study(rng):
    """The tables, and the options to run them with."""
    width = int(rng.choice([1, 2, 5, 10]))
    ages = list(range(0, int(rng.choice([20, 50, 90])) + 1, width))
    zones = [f"Z{k}" for k in range(rng.choice([1, 2, 3, 6, 34]))]
    sexes = {"sex": ["F", "M"]} if rng.random() < 0.7 else {}
    size = rng.choice([0.5, 20, 3000])
    years = [2020] if rng.random() < 0.5 else [int(rng.integers(2008, 2020)), 2020]

    def bands(first=0, last=100):
        if rng.random() < 0.3:
            return [age for age in ages if age >= first] or [first]
        return sorted({first, *rng.integers(first, last, rng.integers(0, 8)).tolist()})

    def counts(name, mean, keys, may_lack_ages=False, **given):
        keys = keys | {"year": [int(rng.integers(2012, 2022))]} | (sexes if rng.random() < 0.5 else {})
        if not may_lack_ages or rng.random() < 0.6:
            keys["age"] = bands(**given)
        cells = len(keys.get("age", [0])) * len(keys.get("sex", [0]))
        return long(
            name, lambda rows: rng.poisson(mean * size * len(ages) / cells * rng.gamma(1, 1, len(rows))), **keys
        )

    def people(rows):
        return rng.poisson(size * rng.gamma(2, 0.5, len(rows))) * ((rows.zone != "Z2") | (rng.random() < 0.7))

    place = {"zone": zones}
    tables = {
        "population": long("population", people, year=years, age=ages, **place, **sexes),
        "deaths": counts("deaths", 0.01, place),
        "births": counts("births", 0.01, place, first=15, last=50),
    }
    options = {"years": 3 * width, "shrink": bool(rng.random() < 0.5)}
    if rng.random() < 0.6:
        rows = counts("immigrants", 0.02, place, may_lack_ages=True)
        tables["international"] = rows.assign(emigrants=rng.permutation(rows.immigrants))
    if len(zones) > 1 and rng.random() < 0.8:
        rows = counts("flow", 0.1 / len(zones), {"origin": zones, "destination": zones}, may_lack_ages=True)
        tables["flows"] = rows[rows.origin != rows.destination]
        options |= {"kind": str(rng.choice(["moves", "transitions"])), "interval": int(rng.choice([1, 1, 5]))}
    if len(zones) > 2 and rng.random() < 0.3:
        rows = counts("internal_out", 0.1, place).eval("internal_out = internal_out + 1")
        tables["migrants_by_age"] = rows.assign(internal_in=rng.permutation(rows.internal_out))
    at_end = {name: {"age_at": "end"} for name in tables if name != "population" and rng.random() < 0.25}
    paths = {name: {"factor": {2030: rng.choice([0, 0.5, 3])}} for name in ("mortality", "emigration", "immigration")}
    paths["migration"] = {"intensity": {2030: rng.choice([0, 2])}}
    options["scenario"] = {"tables": at_end} | {name: path for name, path in paths.items() if rng.random() < 0.2}
    return tables, options


@pytest.mark.parametrize("seed", range(40))
def test_nobody_is_lost_and_nothing_is_negative(result_of, seed):
    tables, options = odd_study(np.random.default_rng(seed))
    try:
        result = result_of(tables, **options)
    except InputError as fault:
        if "who could" in str(fault) or "has nobody in 2020" in str(fault):
            return  # Chance drew more migrants than people.
        raise
    change = sum(sign * result[name] for name, sign in SIGNS.items())
    assert_allclose(result.population.sum("age").diff("year"), change, atol=1e-9 * result.population.max().item())
    assert_allclose(result.internal_in.sum("zone"), result.internal_out.sum("zone"), atol=1e-9)
    assert min(result[name].min() for name in ("population", *COMPONENTS)) >= -1e-9
