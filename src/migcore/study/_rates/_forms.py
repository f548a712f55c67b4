"""Choosing how to hold a study's migration: in memory or on disk, dense or sparse."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from migcore._checks import is_dataset, is_sparse
from migcore._products import SPARSE_BELOW
from migcore._streams import scratch_matrices
from migcore.cohorts import Factored
from migcore.kernels.options import Floats
from migcore.study._tables._observed import ObservedFlows
from migcore.study._tables._population import Base

Rates = Callable[[Floats, slice], Floats]
"""From some origins' counts (sex, group, origin, destination) to their figures (sex, age, origin, destination)."""

_COPIES = 6  # Of a panel, while its rates are worked out.


def fits(base: Base, memory: int) -> bool:
    """Whether a matrix for each sex and age is within the budget."""
    return 8 * base.population.size * len(base.zones) <= memory


def by_age(base: Base, observed: ObservedFlows, rates: Rates, memory: int, stayers: bool = True) -> Any:
    """A matrix for each sex and age, made a few origins at a time. Those that do not fit go to a temporary file."""
    sex, group, origin, destination = observed.cells.index
    *groups, zones, _ = observed.cells.shape
    column = np.ravel_multi_index((sex, group, destination), (*groups, zones))
    counts = csr_array((observed.people, (origin, column)), (zones, math.prod(groups) * zones))
    shape = (*base.population.shape, zones)
    matrices = np.empty(shape) if fits(base, memory) else scratch_matrices(shape)
    stride = max(memory // (8 * _COPIES * base.population.size * base.age_width), 1)
    for first in range(0, zones, stride):
        origins = slice(first, first + stride)
        panel = rates(counts[origins].toarray().reshape(-1, *groups, zones).transpose(1, 2, 0, 3), origins)
        matrices[:, :, origins] = with_stayers(panel, first) if stayers else panel
    return matrices


def with_stayers(moved: Floats, first: int = 0) -> Floats:
    """`moved` has the rows from `first` on."""
    matrices, rows = np.array(moved), np.arange(moved.shape[-2])
    matrices[..., rows, first + rows] += np.maximum(1 - moved.sum(axis=-1), 0)
    return matrices


def packed(migration: Any) -> Any:
    if isinstance(migration, Factored) and np.count_nonzero(migration.share) < SPARSE_BELOW * migration.share.size:
        return replace(migration, share=csr_array(migration.share))
    return migration


def name_of(migration: Any) -> str:
    if isinstance(migration, Factored):
        return "sparse" if is_sparse(migration.share) else "factored"
    return "streamed" if is_dataset(migration) else "in memory"
