"""Why a seed would not balance: totals that its zeros make impossible, or cells that the totals force to zero.

Both follow from a maximum flow from rows to columns through the seed's positive cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from migcore._arrays.axes import Axes
from migcore._arrays.checks import number
from migcore._arrays.types import Numbers
from migcore.kernels.options import Floats, Integers

_UNITS = 2**29  # SciPy's capacities are 32-bit integers, and an edge adds its reverse's flow to its own.
_ROUNDS = 3
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Bottleneck:
    """Rows whose totals exceed those of all the columns that they reach, or the reverse if not `by_row`."""

    by_row: bool
    members: Integers
    partners: Integers
    need: float
    capacity: float

    def describe(self, axes: Axes, roles: Sequence[str], within: str) -> str:
        verb = "send" if self.by_row else "receive"
        side, other = roles if self.by_row else roles[::-1]
        if self.partners.size:
            reach = f"only at {axes.listing(other, self.partners)}, with room for {number(self.capacity)}"
        else:
            reach = "nowhere that has a positive total"
        return (
            f"The totals are impossible{within}: {axes.listing(side, self.members)} must "
            f"{verb} {number(self.need)}, but the seed is positive {reach}. "
            "Change the totals, or give a small value to seed cells that need not stay zero."
        )


def open_cells(seed: Numbers, row_totals: Floats, col_totals: Floats) -> sparse.csr_array:
    """The cells that can carry a flow, as a sparse boolean array."""
    cells = sparse.coo_array(seed > 0)
    live = (row_totals[cells.row] > 0) & (col_totals[cells.col] > 0)
    return sparse.csr_array((cells.data[live], (cells.row[live], cells.col[live])), shape=seed.shape)


def lone_bottleneck(seed: Numbers, row_totals: Floats, col_totals: Floats, tol: float) -> Bottleneck | None:
    """A single row or column that cannot be met. This is the usual fault, and needs no search."""
    cells = seed > 0
    found = []
    for by_row, links, need, capacity in (
        (True, cells, row_totals, col_totals),
        (False, cells.T, col_totals, row_totals),
    ):
        short = np.flatnonzero(need * (1 - tol) > links @ capacity)
        if short.size:
            found.append(_bottleneck(by_row, links, short[:1], need, capacity))
    return _plainest(found, tol)


def maximum_flow(cells: sparse.csr_array, row_totals: Floats, col_totals: Floats) -> sparse.csr_array:
    """The largest flow through `cells` that stays within the totals.

    SciPy works in whole units, so each round routes what the last one left over, in much smaller units.
    """
    rows, columns = cells.shape
    flow = sparse.csr_array(cells.shape)
    bound = row_totals.sum()
    for _ in range(_ROUNDS):
        supply, demand = row_totals - flow.sum(axis=1), col_totals - flow.sum(axis=0)
        bound = min(bound, np.maximum(supply, 0).sum())
        if bound <= 0:
            break
        unit = 2.0 ** np.ceil(np.log2(bound / _UNITS))
        graph = _network(cells * float(_UNITS), flow.T / unit, supply / unit, demand / unit)
        graph.data = np.clip(graph.data, 0, _UNITS).astype(np.int32)
        routed = csgraph.maximum_flow(graph, rows + columns, rows + columns + 1).flow
        flow = flow + sparse.csr_array(routed[:rows, rows : rows + columns]) * unit
        bound = unit * graph.nnz  # Rounding down costs a cut less than one unit an edge.
    return flow


def bottleneck(
    cells: sparse.csr_array, flow: sparse.csr_array, row_totals: Floats, col_totals: Floats, tol: float
) -> Bottleneck | None:
    """The smallest set of rows or of columns that a maximum `flow` shows to be impossible, if any is."""
    used = _used(flow, row_totals, col_totals)
    found = []
    for by_row, links, back, need, capacity, met in (
        (True, cells, used.T, row_totals, col_totals, flow.sum(axis=1)),
        (False, cells.T, used, col_totals, row_totals, flow.sum(axis=0)),
    ):
        graph = sparse.block_array([[None, links], [back, None]], format="csr")
        unmet = need - met
        for start in np.argsort(-unmet)[:16]:
            if unmet[start] > tol * need[start]:
                reached = csgraph.breadth_first_order(graph, start, return_predecessors=False)
                found.append(_bottleneck(by_row, links, np.sort(reached[reached < len(need)]), need, capacity))
    return _plainest(found, tol)


def forced_zeros(cells: sparse.csr_array, flow: Numbers, row_totals: Floats, col_totals: Floats) -> Integers:
    """The (row, column) of each cell that is zero in every matrix with the margins of `flow`.

    A cell can take some flow only if that flow can be passed round a cycle back to the cell's row.
    """
    graph = sparse.block_array([[None, cells], [_used(flow, row_totals, col_totals).T, None]], format="csr")
    _, component = csgraph.connected_components(graph, connection="strong")
    rows, columns = cells.nonzero()
    apart = component[rows] != component[cells.shape[0] + columns]
    return np.column_stack([rows[apart], columns[apart]]).astype(np.int64)


def _used(flow: Numbers, row_totals: Floats, col_totals: Floats) -> sparse.csr_array:
    """The cells whose flow is more than a rounding error in the totals."""
    flow = sparse.coo_array(flow)
    smaller = np.minimum(row_totals[flow.row], col_totals[flow.col])
    real = flow.data > np.minimum(_ROUNDING * row_totals.sum(), 1e-9 * smaller)
    return sparse.csr_array((real[real], (flow.row[real], flow.col[real])), shape=flow.shape)


def _network(forward: sparse.csr_array, back: sparse.csr_array, supply: Floats, demand: Floats) -> sparse.csr_array:
    """Capacities between the nodes rows, columns, source, sink."""
    from_source = np.zeros((2, len(supply)))
    from_source[0] = supply
    to_sink = np.zeros((len(demand), 2))
    to_sink[:, 1] = demand
    blocks = [
        [None, forward, None],
        [back, None, sparse.coo_array(to_sink)],
        [sparse.coo_array(from_source), None, None],
    ]
    graph = sparse.block_array(blocks, format="csr")
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    return graph


def _bottleneck(by_row: bool, links: Numbers, members: Integers, need: Floats, capacity: Floats) -> Bottleneck:
    partners = np.flatnonzero((links[members].sum(axis=0) > 0) & (capacity > 0))
    return Bottleneck(by_row, members, partners, need[members].sum(), capacity[partners].sum())


def _plainest(candidates: list[Bottleneck], tol: float) -> Bottleneck | None:
    proven = [found for found in candidates if found.need * (1 - tol) > found.capacity]
    return min(proven, key=lambda found: len(found.members) + len(found.partners), default=None)
