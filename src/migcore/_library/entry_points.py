"""The ways from `migcore.c` into the kernels. Each views a caller's memory as arrays, checks them, and calls a kernel.

Pointers come as integers, with 0 for one that is left out. `migcore.h` says what each argument is. Nothing is written
to a caller's memory until the result is known to be sound.
"""

import math
import sys
from typing import Any

import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic

from migcore.kernels import hosts
from migcore.kernels.arithmetic.anderson import new_history
from migcore.kernels.arithmetic.scans import all_within, first_outside
from migcore.kernels.cohorts import steps
from migcore.kernels.cohorts.advance import advance, plan_one_step
from migcore.kernels.cohorts.moves import multiply
from migcore.kernels.cohorts.products import strips_product
from migcore.kernels.cohorts.steps import TILE_COLUMNS, TILE_ROWS, Matrix, SharedMoves, Workspace
from migcore.kernels.cohorts.subgroups import change_subgroups
from migcore.kernels.cohorts.vectors import copy, total
from migcore.kernels.flows import calibration, gravity
from migcore.kernels.flows.existence import find_exchange
from migcore.kernels.flows.moments import fill_margins
from migcore.kernels.hosts import BAD_SHAPE, BAD_VALUE, DONE, NOT_CONVERGED
from migcore.kernels.markov.chains import renormalise_rows
from migcore.kernels.options import NO_REACH, OK, ROW_TOLERANCE, Flags, Floats, Reals, allocating_kernel, kernel

_NO_MOVES, _POOL, _DENSE, _SPARSE, _BY_AGE, _ONE_MATRIX = range(6)
_POWER, _EXPONENTIAL = range(2)
_COMPONENTS = (*range(7), int(steps.TRANSITIONS_IN), int(steps.TRANSITIONS_OUT))
_LARGEST = sys.float_info.max
_ROWS_IN_CACHE = 12 * TILE_ROWS

_RATES = np.dtype(
    [(name, np.int64) for name in ("classes", "ages", "zones", "form", "fates", "streams", "replaces_open_group")]
    + [("subgroups", np.int64), ("matrices", np.int64), ("step_years", np.float64)]
    + [(name, np.int64) for name in ("child_classes", "fertility", "dying", "emigrating", "immigrants")]
    + [(name, np.int64) for name in ("arrival_shares", "departure_shares", "net_migrants", "transitions")]
    + [(name, np.int64) for name in ("leaving", "pull", "matrix", "row_starts", "columns")]
)
"""`migcore_rates`, field for field."""


@intrinsic  # type: ignore[untyped-decorator]
def _pointer(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), emit


@allocating_kernel
def _view(address: int, shape: Any) -> Any:
    return carray(_pointer(address), shape, np.float64)


@allocating_kernel
def _view_or(address: int, shape: Any, default: float) -> Any:
    """An array that the caller has left out has a `default` in every cell."""
    return _view(address, shape) if address else np.full(shape, default)


# Flows


@allocating_kernel
def _balance(
    rows: int,
    columns: int,
    seed: int,
    row_totals: int,
    col_totals: int,
    row_out: int,
    col_out: int,
    tol: float,
    most: int,
) -> int:
    row_factors, col_factors = np.ones(rows), np.ones(columns)  # The caller's may hold anything.
    totals = _view(row_totals, (rows,)), _view(col_totals, (columns,))
    status = hosts.balance_factors(_view(seed, (rows, columns)), *totals, row_factors, col_factors, tol, most)
    if status in (DONE, NOT_CONVERGED):
        copy(row_factors, _view(row_out, (rows,)))
        copy(col_factors, _view(col_out, (columns,)))
    return status


@allocating_kernel
def _calibrate(zones: int, observed: int, cost: int, decay: int, tol: float, most: int, beta: int, fitted: int) -> int:
    """The doubly constrained model with one β, set up as `flows._gravity.search.Search` sets up any."""
    flows = np.zeros((zones, zones))
    terms = np.zeros((1, zones, zones))
    cells = np.zeros((zones, zones), np.bool_)
    if decay not in (_POWER, _EXPONENTIAL) or not (0 <= tol <= _LARGEST and most >= 0):
        return BAD_VALUE
    if not _read_pairs(_view(observed, flows.shape), _view(cost, flows.shape), decay == _POWER, flows, terms[0], cells):
        return BAD_VALUE
    least = most_term = 0.0
    for term in terms.reshape(-1):
        least, most_term = min(least, term), max(most_term, term)
    for sign in (1.0, -1.0):  # Flows that are as short or as long as their totals allow have no finite β.
        if find_exchange(flows, cells, terms[0], sign, 1e-12 * max(most_term, -least)) == OK:
            return BAD_VALUE

    by_row, by_column, nothing = np.empty((3, zones)), np.empty((2, zones)), np.zeros(zones)
    fill_margins(flows, terms[0], nothing, by_row, by_column)
    rows, columns = _side(by_row[0]), _side(by_column[0])
    mean_term = total(by_row[1]) / total(by_row[0])
    centres, levels, reach = np.empty((zones, 1)), np.empty((zones, 1)), np.empty(zones)
    point, weights = np.zeros(zones + 3), np.ones(zones + 3)
    for k in range(zones):
        centres[k, 0] = by_row[1, k] / by_row[0, k] if rows.live[k] else mean_term
        levels[k, 0] = centres[k, 0] - mean_term
        reach[k] = max(most_term - centres[k, 0], centres[k, 0] - least)
        point[k] = math.log(columns.observed[k]) if columns.live[k] else 0.0
        weights[k] = math.sqrt(columns.observed[k])

    model = gravity.Model(terms, cells, centres, np.zeros((zones, 1)), np.empty(zones), terms[:0], nothing[:0])
    not_yet = np.full((zones, 1), math.nan)  # So every row is weighed in the first sweep.
    anchor = gravity.Anchor(flows, np.zeros(zones), not_yet, np.zeros(zones), np.zeros(zones), reach)
    moments = gravity.Moments(np.zeros(zones), np.zeros((zones, 1)), np.zeros((zones, 1, 1)))
    unknowns = calibration.Unknowns(
        point, np.zeros(zones + 3), weights, np.ones(1), levels, np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1, 1))
    )
    one_row = np.empty(zones)
    first_row = int(np.int64(0))  # A literal would compile `measure` a second time.
    calibration.place(unknowns, columns, model)
    gravity.follow(model, anchor)
    gravity.measure(model, anchor, first_row, zones, rows.modelled, moments, columns.modelled, one_row)
    calibration.pool(rows, levels, moments, unknowns.gaps, unknowns.slopes)
    unknowns.units[0] = math.sqrt(unknowns.slopes[0, 0, 0])
    calibration.iterate(unknowns, rows, columns, model, anchor, moments, new_history(zones + 3), tol, most, one_row)
    if not calibration.propose(unknowns, rows, columns, model, moments)[0] <= tol:
        return NOT_CONVERGED

    _view(beta, (1,))[0] = model.betas[0, 0]
    if fitted:
        gravity.finish(model, anchor, first_row, zones, by_row[0], one_row)
        copy(anchor.weights.reshape(-1), _view(fitted, (zones * zones,)))
    return DONE


@kernel
def _read_pairs(observed: Floats, cost: Floats, is_power: bool, flows: Floats, term: Floats, cells: Flags) -> bool:
    """Fill the last three for pairs of different zones with a finite cost. Return whether the first two are sound."""
    for i in range(len(flows)):
        for j in range(len(flows)):
            if i == j or (cost[i, j] == math.inf and observed[i, j] == 0):
                continue
            if not (0 <= observed[i, j] <= 1e150 and 0 <= cost[i, j] <= 1e150 and (cost[i, j] > 0 or not is_power)):
                return False
            cells[i, j] = True
            flows[i, j] = observed[i, j]
            term[i, j] = math.log(cost[i, j]) if is_power else cost[i, j]
    return True


@allocating_kernel
def _side(totals: Floats) -> calibration.Side:
    side = calibration.Side(
        totals.copy(), totals.copy(), np.empty(totals.size, np.bool_), np.zeros(totals.size), True, False
    )
    grand_total = total(totals)
    for k in range(totals.size):
        side.observed[k] = side.modelled[k] = totals[k] / grand_total
        side.live[k] = totals[k] > 0
    return side


# Markov chains


@allocating_kernel
def _markov_step(zones: int, population: int, matrix: int, out: int) -> int:
    return hosts.step_chain(_view(population, (zones,)), _view(matrix, (zones, zones)), _view(out, (zones,)))


@allocating_kernel
def _markov_power(zones: int, matrix: int, exponent: int, out: int) -> int:
    """By the exponent's binary digits, from the first: square, and at each 1 multiply by the matrix."""
    given = _view(matrix, (zones, zones))
    if exponent < 0 or not all_within(given, _LARGEST):
        return BAD_VALUE
    keeps_everybody = True
    for i in range(zones):
        if total(given[i]) > 1 + ROW_TOLERANCE:
            return BAD_VALUE
        keeps_everybody &= total(given[i]) >= 1 - ROW_TOLERANCE

    padded = math.ceil(zones / TILE_ROWS) * TILE_ROWS, math.ceil(zones / TILE_COLUMNS) * TILE_COLUMNS
    chain, result, spare = np.zeros(padded), np.zeros(padded), np.zeros(padded)
    strips = _new_strips(zones)
    for i in range(zones):
        copy(given[i], chain[i])
        result[i, i] = 1.0
    renormalise_rows(chain[:zones], keeps_everybody)
    if exponent:
        copy(chain.reshape(-1), result.reshape(-1))
    for digit in range(61, -1, -1):
        if exponent >> (digit + 1):
            for factor in range(1 + (exponent >> digit & 1)):
                _cut_into_strips(chain if factor else result, False, strips)
                for first in range(0, zones, _ROWS_IN_CACHE):
                    strips_product(result[first:], min(_ROWS_IN_CACHE, zones - first), strips, spare[first:])
                result, spare = spare, result
                renormalise_rows(result[:zones], keeps_everybody)
    power = _view(out, (zones, zones))
    for i in range(zones):
        copy(result[i, :zones], power[i])
    return DONE


@allocating_kernel
def _new_strips(zones: int) -> Floats:
    return np.empty((math.ceil(zones / TILE_COLUMNS), zones, TILE_COLUMNS))


@kernel
def _cut_into_strips(matrix: Floats, transposed: bool, strips: Any) -> None:
    """As `strips_product` takes a matrix, or its transpose."""
    _, zones, width = strips.shape
    for strip in range(len(strips)):
        for i in range(zones):
            for k in range(width):
                j = min(strip * width + k, zones - 1)
                value = matrix[j, i] if transposed else matrix[i, j]
                strips[strip, i, k] = value if strip * width + k < zones else 0.0


# The step of the cohort-component model


@allocating_kernel
def _step(address: int, population: int, out: int, components: int) -> int:
    """With no `population`, it only makes its arrays, so that `migcore.c` can count their bytes."""
    given = carray(_pointer(address), 1, _RATES)[0]
    classes, ages, zones = given.classes, given.ages, given.zones
    shape = 1, classes, ages, zones
    streams, fates = max(given.streams, 1), max(given.fates, 1)
    is_shared = given.form not in (_BY_AGE, _ONE_MATRIX)
    if not (ages >= 2 and fates in (1, 5) and _NO_MOVES <= given.form <= _ONE_MATRIX):
        return BAD_SHAPE

    rates = _rates_of(given, streams, fates)
    workspace = steps.new_workspace(classes, ages, zones, np.float64)
    moves = _new_moves(given)
    no_array = np.zeros((1, 1, 1, 0))
    ledger = np.zeros((1, classes, 1, steps.FIRST_OUTSIDE + 2 * (streams - 1), zones))
    net_migrants = _view(given.net_migrants, shape) if given.net_migrants else no_array
    ends, shortfall = np.empty(shape), np.empty(net_migrants.shape)
    ones = np.ones((1, 1, 1, 1, 1))
    multipliers = steps.Multipliers(ones[0], ones[0], ones, ones, no_array, no_array[0, 0], no_array)
    immigrants = np.zeros((classes if given.transitions else 0, ages, zones))
    generations = plan_one_step(ages)
    if not population:
        return DONE

    block = steps.Block(_view(population, shape), ends, ledger, net_migrants, shortfall, immigrants)
    if not (_are_sound(block, rates) and 0 < given.step_years <= _LARGEST):
        return BAD_VALUE
    if is_shared and not _fill_moves(given, moves, workspace):
        return BAD_VALUE
    by_age = given.form == _BY_AGE
    matrices = _view(given.matrix, (classes if by_age else 1, ages if by_age else 1, zones, zones))
    dense = _dense_matrices(given)
    classes_each = classes // max(len(dense), 1)
    for k in range(len(generations)):
        for first in range(0, classes, classes_each):
            portion = steps.Portion(first, first + classes_each, 0, ages, 0)
            if len(dense) > 1 or (len(dense) and k == 0):
                _cut_into_strips(dense[first // classes_each], False, moves.forward.strips)
            if is_shared:
                status = advance(block, rates, multipliers, moves, None, generations[k : k + 1], portion, workspace)
            else:
                status = advance(block, rates, multipliers, None, matrices, generations[k : k + 1], portion, workspace)
            if status != OK:
                return BAD_VALUE
        if given.transitions:
            change_subgroups(block, rates, generations[k], 0, len(rates.child_classes), workspace)
    if not all_within(ends, _LARGEST):
        return BAD_VALUE

    copy(ends.reshape(-1), _view(out, (ends.size,)))
    totals = _view(components, (len(_COMPONENTS), classes if components else 0, zones))
    for k, entry in enumerate(_COMPONENTS):
        for own_class in range(totals.shape[1]):
            copy(ledger[0, own_class, 0, entry], totals[k, own_class])
    return DONE


@allocating_kernel
def _dense_matrices(given: Any) -> Any:
    """(subgroup or 1, origin, destination), or none if migration has another form."""
    return _view(given.matrix, (max(given.matrices, 1) if given.form == _DENSE else 0, given.zones, given.zones))


@allocating_kernel
def _rates_of(given: Any, streams: int, fates: int) -> steps.Rates:
    shape = 1, given.classes, given.ages, given.zones
    by_stream = streams, given.classes, given.ages, given.zones
    child_classes = _view(given.child_classes, (given.classes, given.classes)).copy()
    for mother_class in range(given.classes):
        for child_class in range(given.classes):
            child_classes[mother_class, child_class] *= given.step_years
    one_stream = np.ones((1, 1, 1, 1))
    subgroups = given.subgroups if given.transitions else 1
    sexes = given.classes // subgroups if given.transitions else 0
    return steps.Rates(
        _view(given.dying, shape),
        _view_or(given.emigrating, shape, 0.0),
        False,
        not (given.emigrating or given.immigrants),
        not given.replaces_open_group,
        _view(given.fertility, shape),
        (int(np.int64(1)), given.ages),
        child_classes,
        _view_or(given.immigrants, (fates, *shape), 0.0),
        False,
        _view(given.arrival_shares, by_stream) if streams > 1 else one_stream,
        _view(given.departure_shares, by_stream) if streams > 1 else one_stream,
        _view(given.transitions, (sexes, given.ages, subgroups, subgroups, given.zones)),
    )


@kernel
def _are_sound(block: steps.Block, rates: steps.Rates) -> bool:
    _, classes, ages, _ = block.ends.shape
    for own_class in range(classes):
        # What replaces the open group is a ratio to the group below, so more may be there than were in that one.
        least = 0.0 if rates.pools_open_group else -_LARGEST
        if not all_within(rates.dying[0, own_class, : ages - 1], 1.0):
            return False
        if first_outside(rates.dying[0, own_class, ages - 1], least, 1.0) != OK:
            return False
        if not all_within(rates.fertility[0, own_class, 0], 0.0):
            return False
    for row in np.ndindex(rates.transitions.shape[:3]):
        if not _are_shares(rates.transitions[row]):
            return False
    return (
        all_within(block.starts, _LARGEST)
        and all_within(rates.fertility, _LARGEST)
        and all_within(rates.child_classes, _LARGEST)
        and all_within(rates.emigrating, 1.0)
        and all_within(rates.immigrants, _LARGEST)
        and _are_shares(rates.arrival_shares)
        and _are_shares(rates.departure_shares)
        and first_outside(block.net_migrants.reshape(-1), -_LARGEST, _LARGEST) == OK
    )


@kernel
def _are_shares(shares: Reals) -> bool:
    """Whether they are not negative, and sum to 1 over the first axis."""
    by_stream = shares.reshape(len(shares), shares.size // len(shares))
    sound = 0
    for k in range(by_stream.shape[1]):
        whole = 0.0
        for stream in range(len(shares)):
            whole += by_stream[stream, k]
        sound += abs(whole - 1) <= ROW_TOLERANCE
    return sound == by_stream.shape[1] and all_within(shares, 1 + ROW_TOLERANCE)


@allocating_kernel
def _new_moves(given: Any) -> SharedMoves:
    """With memory for what `_fill_moves` works out. A sparse matrix's rows are the columns of its transpose."""
    zones = given.zones
    has_moves = given.form in (_POOL, _DENSE, _SPARSE)
    shape = (given.classes, given.ages, zones) if has_moves else (1, 1, zones)
    starts = carray(_pointer(given.row_starts), zones + 1 if given.form == _SPARSE else 0, np.int64)
    entries = max(starts[-1], 0) if starts.size else 0
    rows = starts, carray(_pointer(given.columns), entries, np.int64)
    columns = np.zeros(starts.size, np.int64), np.empty(entries, np.int64)
    form = steps.POOL if given.form == _POOL else steps.NOBODY_MOVES  # The other forms are known by their parts.
    strips = _new_strips(zones if given.form == _DENSE else 0)
    forward = Matrix(form, np.empty(entries), 0, columns, strips)
    backward = Matrix(form, _view(given.matrix, (entries,)), 0, rows, strips)
    pull = _view_or(given.pull if has_moves else 0, shape, 1.0)
    per_reach = np.zeros(shape)
    return SharedMoves(forward, backward, np.zeros(shape), pull, per_reach, np.zeros(1, np.int64), pull, per_reach)


@allocating_kernel
def _fill_moves(given: Any, moves: SharedMoves, workspace: Workspace) -> bool:
    """Work out each origin's reach, and put a sparse matrix in the kernel's form.

    Return whether the moves are sound.
    """
    if given.form == _NO_MOVES:
        return True
    zones = given.zones
    cohorts = given.classes * given.ages
    leaving = _view(given.leaving, (cohorts, zones))
    dense = _dense_matrices(given)
    if not (all_within(leaving, 1.0) and all_within(moves.pull, _LARGEST) and all_within(dense, _LARGEST)):
        return False
    for subgroup, zone in np.ndindex(dense.shape[:2]):
        if dense[subgroup, zone, zone] != 0:
            return False
    if given.form == _SPARSE and not _transpose(moves.backward, moves.forward):
        return False

    pull = moves.pull.reshape(cohorts, zones)
    per_reach, can_leave = moves.per_reach.reshape(cohorts, zones), moves.leaving.reshape(cohorts, zones)
    count = cohorts // max(len(dense), 1)
    for first in range(0, cohorts, count):
        if len(dense):  # The matrix and its transpose take turns in the same strips.
            _cut_into_strips(dense[first // count], True, moves.backward.strips)
        for row in range(count):
            copy(pull[first + row], workspace.sent[row])
        multiply(workspace.sent, count, moves.backward, zones, workspace.panel[0], workspace.received)
        for row in range(count):
            for z in range(zones):
                reach = workspace.received[row, z]
                per_reach[first + row, z] = 1 / reach if reach >= NO_REACH else 0.0
                can_leave[first + row, z] = leaving[first + row, z] if reach >= NO_REACH else 0.0
    return True


@kernel
def _transpose(matrix: Any, out: Any) -> bool:
    """A counting sort of a sparse matrix's entries. Return whether it is well formed, with none on its diagonal."""
    starts, indices = matrix.compressed_columns
    new_starts, new_indices = out.compressed_columns
    zones = starts.size - 1
    for i in range(zones):
        if not 0 <= starts[i] <= starts[i + 1] <= indices.size:
            return False
        for entry in range(starts[i], starts[i + 1]):
            value = matrix.values[entry]
            if not (0 <= indices[entry] < zones and 0 <= value <= _LARGEST and (indices[entry] != i or value == 0)):
                return False
            new_starts[indices[entry]] += 1
    for j in range(zones):
        new_starts[j + 1] += new_starts[j]  # Each is now where its column ends, and counts down to where it starts.
    for i in range(zones - 1, -1, -1):
        for entry in range(starts[i], starts[i + 1]):
            new_starts[indices[entry]] -= 1
            new_indices[new_starts[indices[entry]]] = i
            out.values[new_starts[indices[entry]]] = matrix.values[entry]
    return True


_INTEGER, _REAL = types.int64, types.float64
ENTRY_POINTS: dict[str, tuple[Any, tuple[Any, ...]]] = {
    "balance": (_balance, (*[_INTEGER] * 7, _REAL, _INTEGER)),
    "calibrate": (_calibrate, (*[_INTEGER] * 4, _REAL, *[_INTEGER] * 3)),
    "markov_step": (_markov_step, (_INTEGER,) * 4),
    "markov_power": (_markov_power, (_INTEGER,) * 4),
    "step": (_step, (_INTEGER,) * 4),
}
"""Each with the types of its arguments, as `migcore.c` declares them."""
