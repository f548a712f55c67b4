"""Whether a distance decay has a finite estimate."""

import math

import numpy as np

from migcore.kernels.options import OK, Flags, Floats, Integers, allocating_kernel, kernel


@allocating_kernel
def find_exchange(flows: Floats, cells: Flags, term: Floats, sign: float, slack: float) -> int:
    """Return a row on a cycle of exchanges that keeps every total and lowers ``sum(sign * term * flows)``, or OK.

    If there is none, the flows are the cheapest (or dearest) that their totals allow, and β is infinite.
    This is the Bellman-Ford search for a negative cycle, in which flow may be added to any cell and taken
    from any that has some. Gains smaller than `slack` are rounding.
    """
    rows, columns = flows.shape
    distance = np.zeros(rows + columns)
    before = np.full(rows + columns, -1)
    while True:
        changed = False
        for i in range(rows):
            for j in range(columns):
                if cells[i, j]:
                    cost = sign * term[i, j]
                    node = rows + j
                    if distance[i] + cost < distance[node] - slack:
                        distance[node] = distance[i] + cost
                        before[node] = i
                        changed = True
                    elif flows[i, j] > 0 and distance[node] - cost < distance[i] - slack:
                        distance[i] = distance[node] - cost
                        before[i] = node
                        changed = True
        if not changed:
            return OK
        node = _on_cycle(before)
        if node != OK:
            return node if node < rows else int(before[node])


@allocating_kernel
def _on_cycle(before: Integers) -> int:
    """A node that the links to the node `before` lead back to, or OK."""
    visitor = np.full(before.size, -1)
    for start in range(before.size):
        node = start
        while node >= 0 and visitor[node] < 0:
            visitor[node] = start
            node = before[node]
        if node >= 0 and visitor[node] == start:
            return node
    return OK


@kernel
def hold_rows(flows: Floats, cells: Flags, term: Floats, humped: bool, rows: Flags, columns: Flags) -> None:
    """Mark the `rows` whose own β cannot grow without end, given some `columns` whose factors cannot.

    A row is loose if some curve of decay is higher at all its flows than at all those columns: a steep one, or
    a hump or a trough if the curve can be `humped`. Each row that is held holds the columns that it sends to.
    """
    changed = True
    while changed:
        changed = False
        for i in range(rows.size):
            if not rows[i] and _is_held(flows[i], cells[i], term[i], humped, columns):
                rows[i] = True
                changed = True
                for j in range(columns.size):
                    columns[j] |= flows[i, j] > 0


@kernel
def _is_held(flows: Floats, cells: Flags, term: Floats, humped: bool, columns: Flags) -> bool:
    nearest_flow = nearest_held = math.inf
    farthest_flow = farthest_held = -math.inf
    for j in range(term.size):
        if flows[j] > 0:
            nearest_flow = min(nearest_flow, term[j])
            farthest_flow = max(farthest_flow, term[j])
        if cells[j] and columns[j]:
            nearest_held = min(nearest_held, term[j])
            farthest_held = max(farthest_held, term[j])
        if not humped and farthest_flow > nearest_held and nearest_flow < farthest_held:
            return True
    flow_inside = held_inside = False
    for j in range(term.size):
        flow_inside |= flows[j] > 0 and nearest_held < term[j] < farthest_held
        held_inside |= cells[j] and columns[j] and nearest_flow < term[j] < farthest_flow
    return flow_inside and held_inside
