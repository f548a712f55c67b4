"""Transition matrices, their powers, and the populations that they lead to."""

from typing import Any

import numpy as np

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import (
    AMOUNT,
    ROW_TOLERANCE,
    Index,
    check_range,
    compressed_rows,
    first_true,
    floats,
    number,
    whole_number,
)
from migcore._arrays.keywords import checked
from migcore._arrays.products import SPARSE_BELOW, Multiplier
from migcore.errors import InputError, warn
from migcore.kernels.arithmetic.scans import least_positive
from migcore.kernels.markov.chains import fill_transitions, off_diagonal_sum, renormalise_rows
from migcore.kernels.options import OK, TINY, Flags, Floats

_ROUNDED = "It looks rounded. If so, pass rescale=True, which divides each row by its sum."
_SPARSE_FROM = 600  # Zones.
_MOST_UNTIDIED = 8  # Each squaring doubles the rounding in a row's sum.


def transition_matrix(flows: Any, population: Any) -> Any:
    """The probability that a resident of zone i is in zone j one period later: ``flows[i, j] / population[i]``.

    Args:
        flows: (..., origin, destination): people, not moves. The diagonal is ignored, and the rest stay.
        population: (..., zone) at the start of the period. An empty zone keeps whoever arrives.
    """
    axes = Axes(ONE_SET_OF_ZONES)
    flows = floats(axes.match("flows", flows, PAIR, batch=True))
    if not flows.diagonal(axis1=-2, axis2=-1).min() >= 0:
        flows = floats(np.where(np.eye(flows.shape[-1], dtype=bool), 0.0, flows))
    check_range("flows", flows, AMOUNT, lambda index: axes.place(PAIR, index, flows.shape))
    population = axes.read("population", population, ["zone"], AMOUNT, batch=True)
    return axes.wrap(transitions(axes, flows, population), *PAIR)


def transitions(axes: Axes, flows: Floats, population: Floats) -> Floats:
    matrix = np.empty((*axes.batch_shape, *flows.shape[-2:]))
    for item in np.ndindex(axes.batch_shape):
        moves, residents = member(flows, item, 2), member(population, item, 1)
        if (zone := fill_transitions(moves, residents, matrix[item])) != OK:
            raise InputError(
                f"{number(off_diagonal_sum(moves[zone], zone))} people leave {axes.place(['zone'], (*item, zone))}, "
                f"which has {number(residents[zone])}.",
                "Check that origins are rows, that both are in the same units, and that flows counts people and not "
                "moves.",
            )
    return matrix


def read_chain(axes: Axes, matrix: Any, rescale: bool, argument: str = "matrix") -> tuple[Floats, Flags]:
    """A checked and tidied copy of a batch of transition matrices, and which of them keep everybody."""
    chain = np.array(axes.read(argument, matrix, PAIR, AMOUNT, batch=True))
    sums = chain.sum(axis=-1)

    def sum_of(row: Index) -> str:
        return f"{argument} sums to {number(sums[row])} at {axes.place(['origin'], row, sums.shape)}"

    if rescale:
        if row := first_true(sums == 0):
            raise InputError(f"{sum_of(row)}, so that row cannot be rescaled.", "Put 1 on its diagonal.")
        chain /= sums[..., None]
        sums = np.ones_like(sums)
    if row := first_true(sums > 1 + ROW_TOLERANCE):
        advice = "transition_matrix makes one from counts."
        if _looks_rounded(chain):
            advice = _ROUNDED
        elif (chain[row[:-1]].sum(axis=0) <= 1 + ROW_TOLERANCE).all():
            advice = "Origins must be rows, so transpose it."
        raise InputError(f"{sum_of(row)}, and a row of probabilities cannot exceed 1.", advice)
    conserve = np.asarray((sums >= 1 - ROW_TOLERANCE).all(axis=-1))
    if not conserve.all() and _looks_rounded(chain, most_places=2):
        short = first_true(sums < 1 - ROW_TOLERANCE) or ()
        warn(f"{sum_of(short)}, and the rest is taken to be deaths and emigration. {_ROUNDED}")
    return _renormalise(chain, conserve), conserve


def _looks_rounded(chain: Floats, most_places: int = 4) -> bool:
    """Whether it has few decimal places, and no row is further from 1 than rounding to those could take it."""
    for places in range(1, most_places + 1):
        if np.abs(chain - chain.round(places)).max() < 1e-7:
            reach = 10.0**-places * (np.count_nonzero(chain, axis=-1) / 2 - 0.01)
            return places > 1 and bool((np.abs(chain.sum(axis=-1) - 1) <= reach).all())
    return False


def _renormalise(chain: Floats, conserve: Flags) -> Floats:
    if conserve.all() or not conserve.any():
        renormalise_rows(chain.reshape(-1, chain.shape[-1]), bool(conserve.all()))
    else:
        for item in np.ndindex(conserve.shape):
            renormalise_rows(chain[item], bool(conserve[item]))
    return chain


@checked
def power(matrix: Any, k: int, *, rescale: bool = False) -> Any:
    """The transition matrix over `k` periods, for a `matrix` (..., origin, destination) over one.

    `rescale` divides each row by its sum, for a matrix that was rounded for print.

    Rows may sum to less than 1, the rest having died or emigrated as in Rees (1976), and that loss is kept.
    If all of a matrix's rows sum to 1, within 1e-5, so do those of its power, however high.
    """
    k = whole_number("k", k, least=0)
    axes = Axes(ONE_SET_OF_ZONES)
    return axes.wrap(chain_power(*read_chain(axes, matrix, rescale), k), *PAIR)


def chain_power(chain: Floats, conserve: Any, k: int) -> Floats:
    """A power of what `read_chain` returns. The first is `chain` itself."""
    if k == 0:
        return np.broadcast_to(np.eye(chain.shape[-1]), chain.shape).copy()
    conserve = np.asarray(conserve)
    sparse = chain.ndim == 2 and len(chain) >= _SPARSE_FROM and np.count_nonzero(chain) < SPARSE_BELOW * chain.size
    by_chain = Multiplier(compressed_rows(chain)) if sparse else lambda left, out: np.matmul(left, chain, out=out)
    result, buffers = chain, [np.empty_like(chain), np.empty_like(chain)]
    # A product's positive entries are at least the product of its factors' least, so most need no tidying.
    least = first_least = least_positive(chain.reshape(-1))
    untidied = 0
    for digit in bin(k)[3:]:
        for squaring in (True, False)[: 1 + int(digit)]:
            buffers.reverse()
            if squaring and result is not chain:
                np.matmul(result, result, out=buffers[0])
            else:
                by_chain(result, buffers[0])
            result, least, untidied = buffers[0], least * (least if squaring else first_least), untidied + 1
            if least < TINY or untidied == _MOST_UNTIDIED:
                least, untidied = least_positive(_renormalise(result, conserve).reshape(-1)), 0
    return _renormalise(result, conserve) if untidied else result


@checked
def project(population: Any, matrix: Any, steps: int, *, rescale: bool = False) -> Any:
    """The `population` (..., zone) now and after each of `steps` periods, as (..., steps + 1, zone).

    `rescale` divides each row by its sum, for a matrix that was rounded for print.

    Rows of `matrix` that sum to less than 1 lose the rest.
    """
    steps = whole_number("steps", steps, least=0)
    axes = Axes(ONE_SET_OF_ZONES)
    population = axes.read("population", population, ["zone"], AMOUNT, batch=True)
    chain, _ = read_chain(axes, matrix, rescale)
    path = np.empty((*axes.batch_shape, steps + 1, chain.shape[-1]))
    path[..., 0, :] = population
    for step in range(steps):
        np.matmul(path[..., step : step + 1, :], chain, out=path[..., step + 1 : step + 2, :])
    axes.define("step", np.arange(steps + 1))
    return axes.wrap(path, "step", "zone")
