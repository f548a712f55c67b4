"""Slow, plainly right twins of the kernels. They share no code with migcore."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import xlogy


def ipf(seed, margins, tol=1e-13):
    """Scale the table itself to each margin in turn. Keys are axes in ascending order."""
    table = np.array(seed, float)
    for _ in range(200_000):
        before = table.copy()
        for axes, target in margins.items():
            sums = table.sum(axis=tuple(k for k in range(table.ndim) if k not in axes), keepdims=True)
            table *= np.reshape(target, sums.shape) / np.where(sums > 0, sums, 1)
        if np.allclose(table, before, rtol=tol, atol=0):
            return table
    raise AssertionError("the twin did not converge")


def balance(seed, rows, columns):
    return ipf(seed, {(0,): rows, (1,): columns})


def poisson_regression(design, counts, offset=0.0):
    """Coefficients, their standard errors and the fitted values, by Newton's method on the full design."""
    weights, response = counts + counts.mean(), np.log(counts + counts.mean()) - offset
    for _ in range(100):
        root = np.sqrt(weights)
        coefficients = np.linalg.lstsq(design * root[:, None], response * root, rcond=1e-11)[0]
        weights = np.exp(design @ coefficients + offset)
        response = design @ coefficients + counts / weights - 1
    covariance = np.linalg.pinv(design * np.sqrt(weights)[:, None], rcond=1e-11)
    return coefficients, np.linalg.norm(covariance, axis=1), weights


def gravity(flows, term, cells):
    """β, its standard error and the fitted flows, from a regression with a dummy for every row and column."""
    i, j = np.nonzero(cells)
    design = np.column_stack([-term[i, j], np.eye(len(flows))[i], np.eye(flows.shape[1])[j]])
    coefficients, errors, _ = poisson_regression(design, flows[i, j])
    rows, columns = coefficients[1 : len(flows) + 1], coefficients[len(flows) + 1 :]
    return coefficients[0], errors[0], np.exp(rows[:, None] + columns - coefficients[0] * term)


def any_gravity(flows, terms, cells, constraint, beta, masses, exponents=(None, None)):
    """Estimates by name, each with its standard error, and the fit, from a regression on the full design."""
    zones = np.nonzero(cells)
    dummies = [np.eye(size)[zone] for size, zone in zip(flows.shape, zones, strict=True)]
    groups = {"global": np.ones((len(zones[0]), 1)), "origin": dummies[0], "destination": dummies[1]}[beta]
    blocks = {"beta": (-groups[:, :, None] * np.stack(terms, -1)[zones][:, None]).reshape(len(groups), -1)}
    blocks["constant"], offset = np.ones((len(groups), 1)), 0.0
    for k, side in enumerate(["origin", "destination"]):
        if constraint in ("doubly", side):
            blocks[side] = dummies[k]
        elif exponents[k] is None:
            blocks[f"{side}_exponent"] = np.log(masses[k])[zones[k], None]
        else:
            offset = offset + exponents[k] * np.log(masses[k])[zones[k]]
    design, counts = np.hstack(list(blocks.values())), flows[zones]
    coefficients, errors, fitted = poisson_regression(design, counts, offset)
    cuts = np.cumsum([block.shape[1] for block in blocks.values()])
    found = dict(zip(blocks, zip(np.split(coefficients, cuts), np.split(errors, cuts), strict=True), strict=False))
    freedom = len(counts) - np.linalg.matrix_rank(design)
    deviance = 2 * (xlogy(counts, counts / fitted) - counts + fitted).sum()
    return found | {"fitted": fitted, "misfit": (deviance, freedom, ((counts - fitted) ** 2 / fitted).sum() / freedom)}


def beta_for_mean_cost(flows, cost, cells):
    def gap(beta):
        model = balance(np.where(cells, cost, 1) ** -beta * cells, flows.sum(axis=1), flows.sum(axis=0))
        return ((model - flows) * cost)[cells].sum()

    return brentq(gap, -3, 5, xtol=1e-12)


def stationary(matrix):
    values, vectors = np.linalg.eig(matrix.T)
    vector = vectors[:, np.argmin(np.abs(values - 1))].real
    return vector / vector.sum()


def expand_factored(leave, share, pull):
    weights = share * pull[:, :, None, :]
    matrix = leave[..., None] * weights / weights.sum(axis=-1, keepdims=True)
    return matrix + (1 - leave)[..., None] * np.eye(len(share))


def project(population, rates_at, steps, width=1, sex_ratio=1.05):
    """One step at a time, straight from the formula. `rates_at(step)` gives full arrays."""
    sexes, _, zones = population.shape
    shares = np.array([1, sex_ratio]) / (1 + sex_ratio) if sexes == 2 else np.ones(1)
    names = "births", "deaths", "internal_in", "internal_out", "immigrants", "emigrants"
    result = {"population": [population]} | {name: [] for name in names}
    for step in range(steps):
        rates, now = rates_at(step), result["population"][-1]
        cohorts = np.zeros(now.shape)
        cohorts[:, 1:] = now[:, :-1]
        cohorts[:, -1] += now[:, -1]
        for _ in range(2):  # The first pass gives the mothers, and the second includes their children.
            alive = cohorts * rates["survival"]
            moved = (alive * (1 - rates["emigration"]))[..., None] * rates["migration"]
            then = moved.sum(axis=2) + rates["immigration"]
            births = width * (rates["fertility"] * (now[0] + then[0]) / 2).sum(axis=0)
            cohorts[:, 0] = shares[:, None] * births
        moved *= 1 - np.eye(zones)
        parts = cohorts[:, :1], cohorts - alive, moved.sum(axis=2), moved.sum(axis=3), rates["immigration"]
        for name, part in zip(names, [*parts, alive * rates["emigration"]], strict=True):
            result[name].append(part.sum(axis=1))
        result["population"].append(then)
    return {name: np.array(values) for name, values in result.items()}


def inertia(residents, chances, decay, attractiveness_by_step):
    zones, durations = residents.shape
    path = [residents.sum(axis=1)]
    for attractiveness in attractiveness_by_step:
        following = np.zeros_like(residents)
        for origin, duration in np.ndindex(zones, durations):
            leavers = residents[origin, duration] * chances[duration]
            following[origin, min(duration + 1, durations - 1)] += residents[origin, duration] - leavers
            pull = attractiveness * path[-1] * decay[origin] * (np.arange(zones) != origin)
            following[:, 0] += leavers * pull / pull.sum()
        residents = following
        path.append(residents.sum(axis=1))
    return np.array(path)


def rogers_castro(x, a1, alpha1, a2, alpha2, mu2, lambda2, c):
    return a1 * np.exp(-alpha1 * x) + a2 * np.exp(-alpha2 * (x - mu2) - np.exp(-lambda2 * (x - mu2))) + c


def full_step(people, rates, factors):
    """One step of the engine, as whole arrays. Classes may be more than sexes, and there is one outside stream.

    Every array is (class, cohort, zone), with a stream in front for those on immigration and emigration.
    """
    zones = people.shape[-1]
    cohorts = np.zeros(people.shape)
    cohorts[:, 1:] = people[:, :-1]
    cohorts[:, -1] += people[:, -1]
    by_stream_out = rates["departure_shares"] * factors["emigration"]
    by_stream_in = rates["arrival_shares"] * factors["immigration"]
    emigration, immigration = by_stream_out.sum(axis=0), by_stream_in.sum(axis=0)

    stayed, died, emigrated, moved_out = (rates[fate] * immigration for fate in ("stayed", "died", "gone", "moved_out"))
    arrived = stayed + died + emigrated + moved_out
    others = 1 - np.eye(zones)
    moved_in = rates["moved_in"] * (moved_out @ others) / (rates["moved_out"] @ others)
    moved_in *= moved_out.sum(axis=2, keepdims=True) / moved_in.sum(axis=2, keepdims=True)
    odds = emigrated / (stayed + moved_in) * emigration
    settled = (stayed + moved_in + emigrated) / (1 + odds)

    attracted = rates["moves"] * factors["attractiveness"]
    attracted *= (rates["moves"].sum(axis=3) / attracted.sum(axis=3))[..., None]
    hazards = attracted * factors["inflow"] * factors["intensity"][:, None]
    moving = hazards * (-np.expm1(-hazards.sum(axis=3)) / hazards.sum(axis=3))[..., None]
    for _ in range(2):  # The first pass gives the mothers, and the second includes their children.
        alive = cohorts * np.exp(-rates["dying"] * factors["mortality"])
        remaining = alive * np.exp(-rates["emigrating"] * emigration)
        flows = remaining[..., None] * moving
        end = remaining - flows.sum(axis=3) + flows.sum(axis=2) + settled
        by_mother = (rates["fertility"] * factors["fertility"] * (people + end) / 2).sum(axis=1)
        cohorts[:, 0] = rates["child_classes"].T @ by_mother

    immigrants = arrived * by_stream_in / immigration
    emigrants = (alive - remaining + settled * odds) * by_stream_out / emigration
    return {
        "population": end,
        "births": cohorts * (np.arange(people.shape[1]) == 0)[:, None],
        "deaths": cohorts - alive + died,
        "internal_in": flows.sum(axis=2) + moved_in,
        "internal_out": flows.sum(axis=3) + moved_out,
        "immigrants": immigrants[0],
        "emigrants": emigrants[0],
        "outside_in": immigrants[1],
        "outside_out": emigrants[1],
        "net_migrants": immigrants[1] - emigrants[1],
    }
