"""Fractional powers and logarithms of one transition matrix, before any repair."""

import math
from collections.abc import Callable

import numpy as np

from migcore.kernels.markov.chains import flush_tiny
from migcore.kernels.options import Floats

_STRIDE = 6
_MOST_STRIDES = 40  # Beyond this, a Schur decomposition is quicker.
_ACCURACY = 1e-15
_SHORTENING = 256  # This root of any matrix that is not singular is near the identity.


def principal_power(chain: Floats, exponent: float) -> Floats | None:
    """For an exponent from 0 to 1. It is complex if no real one exists, and None if none does."""

    def binomial(centre: float, count: int) -> Floats:
        k = np.arange(count - 1)
        return np.asarray(centre**exponent * np.cumprod(np.append(1.0, (exponent - k) / (k + 1))))

    from scipy.linalg import fractional_matrix_power

    near = _series(chain, binomial)
    return _if_finite(lambda: fractional_matrix_power(chain, exponent)) if near is None else near


def principal_log(chain: Floats) -> Floats | None:
    """None if no real one exists."""

    def mercator(centre: float, count: int) -> Floats:
        k = np.arange(1, count)
        return np.append(math.log(centre), -((-1.0) ** k) / k)

    near = _series(chain, mercator)
    if near is not None or np.linalg.cond(chain) > 1e14:
        return near
    nearer = principal_power(chain, 1 / _SHORTENING)
    log = None if nearer is None or not np.isrealobj(nearer) else _series(nearer, mercator)
    return None if log is None else log * _SHORTENING


def odd_root(chain: Floats, n: int) -> Floats | None:
    """The root that takes a negative eigenvalue to a negative one, where the principal root would be complex."""

    def decompose() -> Floats:
        values, vectors = np.linalg.eig(chain)
        signs = np.where((values.real < 0) & (values.imag == 0), -1, 1)
        return np.asarray(vectors * (signs * (signs * values + 0j) ** (1 / n)) @ np.linalg.inv(vectors))

    return _if_finite(decompose)


def _if_finite(compute: Callable[[], Floats]) -> Floats | None:
    try:
        with np.errstate(all="ignore"):  # The caller measures how good the answer is.
            result = compute()
    except (np.linalg.LinAlgError, ValueError):
        return None
    if not np.isfinite(result).all():
        return None
    return np.ascontiguousarray(result.real) if np.abs(result.imag).max() < 1e-9 else result


def _series(chain: Floats, coefficients: Callable[[float, int], Floats]) -> Floats | None:
    """Sum a Taylor series in ``Y = chain / centre - I``, whose coefficients are at most 1, if it converges soon.

    The centre is the middle of the range in which the eigenvalues probably lie. By the method of Paterson and
    Stockmeyer, one matrix product adds six terms, and the norm of the sixth power bounds what is left out.
    """
    zones = len(chain)
    centre = (chain.sum(axis=1).max() + chain.diagonal().min()) / 2
    if centre < 1e-6:
        return None
    powers = np.empty((_STRIDE, zones, zones))
    np.divide(chain, centre, out=powers[0])
    powers[0].flat[:: zones + 1] -= 1
    for k in range(1, _STRIDE):
        _flush(np.matmul(powers[k - 1], powers[0], out=powers[k]))
    first, last = (np.abs(powers[k]).sum(axis=1).max() for k in (0, -1))
    if last >= 1:
        return None
    bound = _STRIDE * max(first, 1) ** _STRIDE / (1 - last)
    strides = max(math.ceil(math.log(_ACCURACY / bound) / math.log(max(last, 1e-300))), 1)
    if strides > _MOST_STRIDES:
        return None

    terms = coefficients(centre, strides * _STRIDE + 1)
    total = None
    for block in terms[1:].reshape(strides, _STRIDE)[::-1]:
        part = (block @ powers.reshape(_STRIDE, -1)).reshape(zones, zones)
        total = part if total is None else _flush(np.add(part, total @ powers[-1], out=part))
    assert total is not None
    total.flat[:: zones + 1] += terms[0]
    return np.asarray(total)


def _flush(matrix: Floats) -> Floats:
    flush_tiny(matrix.reshape(-1))
    return matrix
