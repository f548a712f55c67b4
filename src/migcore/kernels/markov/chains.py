"""Transition probabilities, their powers and their stationary distribution."""

from migcore.kernels.options import OK, TINY, Floats, kernel


@kernel
def fill_transitions(flows: Floats, population: Floats, out: Floats) -> int:
    """Fill `out` with move probabilities. Return the first zone that loses more people than it has, or OK."""
    for i in range(population.size):
        leavers = off_diagonal_sum(flows[i], i)
        if leavers > population[i] * (1 + 1e-12):
            return i
        residents = max(population[i], leavers) if population[i] > 0 else 1.0
        for j in range(population.size):
            out[i, j] = min(flows[i, j] / residents, 1.0)
        out[i, i] = max(1 - leavers / residents, 0.0)
    return OK


@kernel
def off_diagonal_sum(row: Floats, i: int) -> float:
    """Summed without the diagonal, because subtracting it would lose the digits of a small outflow."""
    total = 0.0
    for j in range(row.size):
        total += row[j] if j != i else 0.0
    return total


@kernel
def renormalise_rows(matrix: Floats, conserve: bool) -> None:
    """Flush tiny entries, and undo the rounding that takes a row's sum above 1, or below it if `conserve`."""
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j]
        scale = 1 / total if conserve or total > 1 else 1.0
        for j in range(matrix.shape[1]):
            matrix[i, j] = matrix[i, j] * scale if matrix[i, j] >= TINY else 0.0


@kernel
def flush_tiny(values: Floats) -> None:
    for j in range(values.size):
        values[j] = values[j] if abs(values[j]) >= TINY else 0.0


@kernel
def project_rows(matrix: Floats, totals: Floats) -> None:
    """Move each row to the nearest one that has no negative entry and sums to its total (Michelot's method)."""
    for i in range(matrix.shape[0]):
        row = matrix[i]
        cut = 0.0
        kept = matrix.shape[1] + 1
        while True:
            total = 0.0
            count = 0
            for j in range(row.size):
                total += row[j] if row[j] > cut else 0.0
                count += row[j] > cut
            if count == 0 or count >= kept:
                break
            cut = (total - totals[i]) / count
            kept = count
            if cut <= 0:  # The positive entries alone never fall short but by rounding.
                cut = 0.0
                break
        for j in range(row.size):
            row[j] = max(row[j] - cut, 0.0)


@kernel
def censor(chain: Floats, first: int, last: int) -> int:
    """Eliminate states `first` to `last` by the method of Grassmann, Taksar and Heyman, which never subtracts.

    The caller then adds ``chain[last:, first:last] @ chain[first:last, last:]`` to ``chain[last:, last:]``.
    Each state's probability of leaving is kept on the diagonal. Return a state whose probability underflowed, or OK.
    """
    for k in range(first, last):
        onward = chain[k, k + 1 :]
        leaving = 0.0
        for j in range(onward.size):
            leaving += onward[j]
        if not leaving > 1e-300:
            return k
        chain[k, k] = leaving
        for j in range(onward.size):
            onward[j] /= leaving
        for i in range(k + 1, last):
            _add_multiple(chain[i, k + 1 :], chain[i, k], onward)
    for i in range(last, chain.shape[0]):
        for k in range(first, last):
            _add_multiple(chain[i, k + 1 : last], chain[i, k], chain[k, k + 1 : last])
    return OK


@kernel
def _add_multiple(target: Floats, multiple: float, source: Floats) -> None:
    for j in range(target.size):
        target[j] += multiple * source[j]


@kernel
def fill_stationary(chain: Floats, shares: Floats) -> None:
    """Fill `shares` with a multiple of the stationary vector, from a chain with all but its last state censored."""
    size = shares.size
    for k in range(size):
        shares[k] = 0.0
    shares[size - 1] = 1.0
    for k in range(size - 1, -1, -1):
        if k < size - 1:
            shares[k] /= chain[k, k]
        if shares[k] > 1:  # Ratios can multiply up past float64 along a chain of one-way moves.
            largest = shares[k]
            for j in range(size):
                shares[j] /= largest
        _add_multiple(shares[:k], shares[k], chain[k, :k])
