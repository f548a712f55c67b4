"""Transition matrices, their powers, and the populations that they lead to."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import (
    AMOUNT,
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
from migcore._arrays.types import Array
from migcore.errors import InputError, warn
from migcore.kernels.arithmetic.scans import least_positive
from migcore.kernels.markov.chains import fill_transitions, off_diagonal_sum, renormalise_rows
from migcore.kernels.options import OK, ROW_TOLERANCE, TINY, Flags, Floats

_ROUNDED = "It looks rounded. If so, pass rescale=True, which divides each row by its sum."
_SPARSE_FROM = 600  # Zones.
_PRODUCTS_BEFORE_RENORMALISING = 8  # Each squaring doubles the rounding in a row's sum.


def transition_matrix(flows: ArrayLike, population: ArrayLike) -> Array:
    """Estimate the transition probabilities of a Markov chain from counts of migrants.

    ``P[i, j] = flows[i, j] / population[i]`` for two different zones, and everybody else stays (Rees 1976).

    Parameters
    ----------
    flows : (..., origin, destination) array_like
        People, not moves. The diagonal is ignored, and the rest stay.
    population : (..., zone) array_like
        The people at the start of the period. An empty zone keeps whoever arrives.

    Returns
    -------
    (..., origin, destination) ndarray
        Probabilities, with rows that sum to 1.

    Raises
    ------
    InputError
        If more people leave a zone than live in it, or a value is out of range.

    Examples
    --------
    >>> from migcore.markov import transition_matrix
    >>> population = [1000, 500]
    >>> flows = [[0, 100], [25, 0]]
    >>> transition_matrix(flows, population)
    array([[0.9 , 0.1 ],
           [0.05, 0.95]])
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


def read_chain(
    axes: Axes, matrix: object, rescale: bool, argument: str = "matrix", mends_rounding: bool = False
) -> tuple[Floats, Flags]:
    """A checked and renormalised copy of a batch of transition matrices, and which of them keep everybody.

    A caller whose answer would be ruined by the least loss of people `mends_rounding`.
    """
    chain = np.array(axes.read(argument, matrix, PAIR, AMOUNT, batch=True))
    sums = chain.sum(axis=-1)

    def sum_of(row: Index) -> str:
        return f"{argument} sums to {number(sums[row])} at {axes.place(['origin'], row, sums.shape)}"

    short = first_true(sums < 1 - ROW_TOLERANCE)
    # Deaths take people from every zone, and rounding only from some.
    if mends_rounding and short and not rescale and sums.max() >= 1 - ROW_TOLERANCE and _looks_rounded(chain):
        warn(f"{sum_of(short)}. It looks rounded, so each row is divided by its sum, as rescale=True would do.")
        rescale = True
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
    if short and not conserve.all() and _looks_rounded(chain, most_places=2):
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
def power(matrix: ArrayLike, k: int, *, rescale: bool = False) -> Array:
    """The transition matrix over `k` periods, for a `matrix` (..., origin, destination) over one.

    Rows may sum to less than 1, the rest having died or emigrated as in Rees (1976), and that loss is kept.
    If all of a matrix's rows sum to 1, within 1e-5, so do those of its power, however high.

    Parameters
    ----------
    matrix : (..., origin, destination) array_like
        Transition probabilities, with stayers on the diagonal.
    k : int
        How many periods.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    (..., origin, destination) ndarray
        The matrix to the power k.

    Raises
    ------
    InputError
        If an entry is negative or not finite, or a row sums to more than 1 and there is no `rescale`.

    Examples
    --------
    >>> from migcore.markov import power
    >>> matrix = [[0.9, 0.1], [0.2, 0.8]]
    >>> power(matrix, 2)
    array([[0.83, 0.17],
           [0.34, 0.66]])
    """
    k = whole_number("k", k, least=0)
    axes = Axes(ONE_SET_OF_ZONES)
    return axes.wrap(chain_power(*read_chain(axes, matrix, rescale), k), *PAIR)


def chain_power(chain: Floats, conserve: Flags | bool, k: int) -> Floats:
    """A power of what `read_chain` returns. The first is `chain` itself."""
    if k == 0:
        return np.broadcast_to(np.eye(chain.shape[-1]), chain.shape).copy()
    conserve = np.asarray(conserve)
    sparse = chain.ndim == 2 and len(chain) >= _SPARSE_FROM and np.count_nonzero(chain) < SPARSE_BELOW * chain.size
    by_chain = Multiplier(compressed_rows(chain)) if sparse else lambda left, out: np.matmul(left, chain, out=out)
    result = chain
    buffers = [np.empty_like(chain), np.empty_like(chain)]
    # A product's positive entries are at least the product of its factors' least, so most need no flushing.
    least = first_least = least_positive(chain.reshape(-1))
    unnormalised = 0
    for operation in _operations(k):
        buffers.reverse()
        if operation == "square" and result is not chain:
            np.matmul(result, result, out=buffers[0])
        else:
            by_chain(result, buffers[0])
        result = buffers[0]
        least *= least if operation == "square" else first_least
        unnormalised += 1
        if least < TINY or unnormalised == _PRODUCTS_BEFORE_RENORMALISING:
            least = least_positive(_renormalise(result, conserve).reshape(-1))
            unnormalised = 0
    return _renormalise(result, conserve) if unnormalised else result


def _operations(k: int) -> Iterator[Literal["square", "multiply"]]:
    """Those that raise a matrix to the power k, by its binary digits after the first."""
    for digit in f"{k:b}"[1:]:
        yield "square"
        if digit == "1":
            yield "multiply"


@checked
def project(population: ArrayLike, matrix: ArrayLike, steps: int, *, rescale: bool = False) -> Array:
    """The `population` (..., zone) now and after each of `steps` periods, as (..., steps + 1, zone).

    Rows of `matrix` that sum to less than 1 lose the rest.

    Parameters
    ----------
    population : (..., zone) array_like
        The people at the start.
    matrix : (..., origin, destination) array_like
        Transition probabilities, with stayers on the diagonal.
    steps : int
        How many steps to take.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    (..., steps + 1, zone) ndarray
        The population at the start and after each step.

    Raises
    ------
    InputError
        If a value is negative or not finite, a row sums to more than 1 and there is no `rescale`, or the arguments'
        zones do not match.

    Examples
    --------
    >>> from migcore.markov import project
    >>> matrix = [[0.9, 0.1], [0.2, 0.8]]
    >>> project([1500, 0], matrix, steps=2)
    array([[1500.,    0.],
           [1350.,  150.],
           [1245.,  255.]])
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
