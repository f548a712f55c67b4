"""Finding the empty cells that a gravity model can fit exactly, by sending some of its parameters to infinity."""

import numpy as np

from migcore.flows._gravity.search import Search
from migcore.kernels.options import Flags

_MOST_CELLS = 150_000  # The linear programme of a larger problem would take minutes.


def separated_cells(search: Search) -> Flags | None:
    """(row, column), or None if the problem is too large to tell. The likelihood has a finite optimum without them.

    They are where some direction of the parameters lowers the logarithm of the fit, while it raises that in no empty
    cell and changes it in no other (Correia, Guimarães and Zylkin 2019).
    """
    from scipy import sparse
    from scipy.optimize import linprog

    problem = search.problem
    rows, columns = np.nonzero(problem.cells & search.rows.live[:, None] & search.columns.live)
    if len(rows) > _MOST_CELLS:
        return None
    separated = np.zeros(problem.cells.shape, np.bool_)
    empty = problem.flows[rows, columns] == 0
    if not empty.any():
        return separated

    def block(values: np.ndarray, groups: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, (np.arange(len(rows)), groups)))

    ones = np.ones(len(rows))
    everywhere = np.zeros(len(rows), np.int64)
    blocks = [block(ones, everywhere)]
    for side, zones in ((search.rows, rows), (search.columns, columns)):
        if side.constrained:
            blocks.append(block(ones, zones))
        elif side.estimated:
            blocks.append(block(side.log_masses[zones], everywhere))
    for term, unit in zip(problem.terms, search.unknowns.units, strict=False):
        blocks.append(block(term[rows, columns] / unit, rows if search.groups > 1 else everywhere))
    if search.covariates:
        for values, unit in zip(problem.covariates, search.covariates.units, strict=True):
            blocks.append(block(values[rows, columns] / unit, everywhere))
    design = sparse.hstack(blocks, format="csr")

    parameters = design.shape[1]
    count = int(empty.sum())
    found = linprog(
        np.concatenate([np.zeros(parameters), -np.ones(count)]),
        A_ub=sparse.hstack([design[empty], sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        A_eq=sparse.hstack([design[~empty], sparse.csr_array((len(rows) - count, count))]),
        b_eq=np.zeros(len(rows) - count),
        bounds=[(None, None)] * parameters + [(0, 1)] * count,
    )
    if not found.success:
        return None
    separated[rows[empty], columns[empty]] = found.x[parameters:] > 0.5
    return separated
