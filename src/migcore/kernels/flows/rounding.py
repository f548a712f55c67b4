"""Unbiased controlled rounding (Cox 1987), by shifting fractions round cycles of rows and columns.

Rows are the nodes from 0, and columns follow them. A cell that is not yet 0 or 1 is an edge between the two.
"""

import numpy as np

from migcore.kernels.options import OK, Floats, Integers, allocating_kernel, ordered_kernel

_WHOLE = 1e-12


@ordered_kernel
def _cell(rows: int, node: int, other: int) -> tuple[int, int]:
    return min(node, other), max(node, other) - rows


@ordered_kernel
def _next_node(parts: Floats, node: int, previous: int, known: Integers) -> int:
    """A neighbour other than `previous`. `known` has each node's first two, which only ever move on."""
    rows = parts.shape[0]
    end = rows + parts.shape[1] if node < rows else rows
    for rank in range(2):
        other = max(known[node, rank], known[node, 0] + rank)
        while other < end and not 0 < parts[_cell(rows, node, other)] < 1:
            other += 1
        known[node, rank] = other
        if other >= end:
            return OK
        if other != previous:
            return int(other)
    return OK


@ordered_kernel
def _shift(parts: Floats, cycle: Integers, uniform: float) -> None:
    """Raise and lower alternate cells until one is whole. The direction is drawn so that the mean change is 0."""
    rows = parts.shape[0]
    up = down = 1.0
    for k in range(cycle.size - 1):
        part = parts[_cell(rows, cycle[k], cycle[k + 1])]
        headroom = part if k % 2 else 1 - part
        up = min(up, headroom)
        down = min(down, 1 - headroom)
    change = up if uniform * (up + down) < down else -down
    for k in range(cycle.size - 1):
        cell = _cell(rows, cycle[k], cycle[k + 1])
        part = parts[cell] + (-change if k % 2 else change)
        if part < _WHOLE:
            part = 0.0
        elif part > 1 - _WHOLE:
            part = 1.0
        parts[cell] = part


@allocating_kernel
def round_parts(parts: Floats, uniforms: Floats) -> None:
    """Make every cell 0 or 1, and keep each row's and column's sum, which must be whole. It needs a uniform each."""
    rows = parts.shape[0]
    nodes = parts.shape[0] + parts.shape[1]
    known = np.zeros((nodes, 2), np.int64)
    for node in range(rows):
        known[node, 0] = rows
    path = np.empty(nodes + 1, np.int64)
    position = np.full(nodes, OK)
    used = 0
    for start in range(rows):
        depth = 0
        path[depth] = start
        position[start] = depth
        while depth >= 0:
            node = path[depth]
            other = _next_node(parts, node, path[depth - 1] if depth else OK, known)
            if other == OK:
                if depth:  # A lone fraction is what is left of errors in the sums.
                    cell = _cell(rows, node, path[depth - 1])
                    parts[cell] = 1.0 if parts[cell] > 0.5 else 0.0
                position[node] = OK
                depth -= 1
            elif position[other] == OK:
                depth += 1
                path[depth] = other
                position[other] = depth
            else:  # The path has met itself.
                path[depth + 1] = other
                _shift(parts, path[position[other] : depth + 2], uniforms[used])
                used += 1
                while depth > position[other]:
                    position[path[depth]] = OK
                    depth -= 1
