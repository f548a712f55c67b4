"""One age group of a multiregional life table. Origins are rows, so a matrix is the transpose of Rogers's."""

import math
from typing import NamedTuple

import numpy as np

from migcore.kernels.markov.chains import project_rows, renormalise_rows
from migcore.kernels.options import Floats
from migcore.markov.intervals._convert import convert_one


class LifeTableStep(NamedTuple):
    """For each zone in which somebody enters the group: where they are at its end, and the years lived in each."""

    probabilities: Floats
    years: Floats
    exponential: bool = False


def from_moves(deaths: Floats, moves: Floats, width: float, linear: bool) -> LifeTableStep:
    """``P = (I + hM/2)^-1 (I - hM/2)`` (Rees 1979, eq. 22), unless the last factor is negative; else ``exp(-hM)``."""
    hazards = _generator(deaths, moves) * width
    identity = np.eye(len(deaths))
    if linear and hazards.diagonal().max() <= 2:
        lived = np.maximum(np.linalg.inv(identity + hazards / 2), 0)
        return LifeTableStep(_renormalise(2 * lived - identity), lived * width)

    # Halve the width until a short series is exact, and then double back. No step needs M to have an inverse.
    halvings = max(int(np.ceil(np.log2(max(hazards.diagonal().max(), 1e-9) * 8))), 0)
    hazards /= 2**halvings
    lived = identity
    norm = 2 * hazards.diagonal().max()
    terms = next(k for k in range(1, 20) if norm**k / math.factorial(k + 1) < 1e-16)
    for k in range(terms, 1, -1):
        lived = identity - hazards @ lived / k
    probabilities = _renormalise(identity - hazards @ lived)
    for _ in range(halvings):
        lived = (lived + probabilities @ lived) / 2
        probabilities = _renormalise(probabilities @ probabilities)
    return LifeTableStep(probabilities, np.maximum(lived, 0) * width, True)


def from_transitions(
    deaths: Floats, matrix: Floats, width: float, linear: bool, interval: float, mobility: Floats | None
) -> tuple[LifeTableStep, float]:
    """From survivors' transitions over `interval`, who face the mortality of each end for half the time.

    Also return the error of converting them to the group's width.
    """
    converted = convert_one(matrix, True, interval, width, mobility)
    hazards = deaths * width
    exponential = not linear or bool(hazards.max() > 2)
    survival = np.exp(-hazards) if exponential else (2 - hazards) / (2 + hazards)
    probabilities = _renormalise(converted.matrix * np.sqrt(np.outer(survival, survival)))
    years = (np.eye(len(deaths)) + probabilities) * (width / 2)
    if exponential:
        lived = np.divide(-np.expm1(-hazards), hazards, np.ones_like(hazards), where=hazards > 0)
        years *= (2 * lived / (1 + survival))[:, None]
    return LifeTableStep(probabilities, years, exponential), converted.error


def open_group(deaths: Floats, moves: Floats) -> LifeTableStep:
    return LifeTableStep(np.zeros_like(moves), np.maximum(np.linalg.inv(_generator(deaths, moves)), 0))


def survivorship(years: Floats, following: Floats) -> Floats:
    """``L(x)^-1 L(x + 1)``, with any slightly negative share moved to 0 and each row's sum kept."""
    shares = np.ascontiguousarray(np.linalg.solve(years, following))
    project_rows(shares, np.maximum(shares.sum(axis=1), 0))
    return shares


def _generator(deaths: Floats, moves: Floats) -> Floats:
    return np.asarray(np.diag(deaths + moves.sum(axis=1)) - moves)


def _renormalise(probabilities: Floats) -> Floats:
    renormalise_rows(probabilities, False)
    return probabilities
