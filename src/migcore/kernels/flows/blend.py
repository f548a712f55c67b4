"""The negative binomial likelihood of the blend, and its gradient, in one pass. `flows._blend` has the model."""

import math

from migcore.kernels.arithmetic.elementary import exponentiate, take_logs
from migcore.kernels.options import Floats, inline_kernel, kernel

# Rows of `pairs`
GRAVITY, NEAR_FLOWS, NEAR_GRAVITY, BACK_FLOWS, BACK_GRAVITY, COUNT, WEIGHT = range(7)

# Rows of `workspace`. Those from _GROWTH on are replaced by their logarithms.
_SURPRISE, _MEAN, _BY_K1, _BY_K2, _GROWTH, _EXCESS, _RISE, _TOP, _SHIFTS = range(9)
ROOM = _SHIFTS + 1, 256

_SHIFT = 6  # From here up, Stirling's series is good to 1e-10.
_LEAST_SIZE = 1e-100


@kernel
def add_likelihood(pairs: Floats, first: int, last: int, parameters: Floats, workspace: Floats, out: Floats) -> None:
    """Add to `out` the log likelihood of pairs `first` to `last`, less a constant, and then its gradient."""
    for start in range(first, last, workspace.shape[1]):
        count = min(workspace.shape[1], last - start)
        _fill_means(pairs, start, count, parameters, workspace)
        _add_terms(pairs, start, count, parameters, workspace, out)


@kernel
def _fill_means(pairs: Floats, start: int, count: int, parameters: Floats, workspace: Floats) -> None:
    """M, and the derivatives of its logarithm by log k1, log k2 and the reciprocity."""
    k1 = math.exp(parameters[0])
    k2 = math.exp(parameters[1])
    reciprocity = parameters[2]
    gravity = pairs[GRAVITY, start:]
    back_flows = pairs[BACK_FLOWS, start:]
    back_gravity = pairs[BACK_GRAVITY, start:]
    near_flows = pairs[NEAR_FLOWS, start:]
    near_gravity = pairs[NEAR_GRAVITY, start:]
    surprise = workspace[_SURPRISE, :count]
    mean = workspace[_MEAN]
    echo = workspace[_GROWTH, :count]
    for k in range(count):
        per_near = 1 / (near_gravity[k] + k1)
        local = (near_flows[k] + k1) * per_near
        per_back = 1 / (back_gravity[k] * local + k2)
        surprise[k] = (back_flows[k] + k2) * per_back
        mean[k] = gravity[k] * local
        workspace[_BY_K1, k] = k1 * (1 / (near_flows[k] + k1) - per_near) * (1 - reciprocity * (1 - k2 * per_back))
        workspace[_BY_K2, k] = reciprocity * k2 * (1 / (back_flows[k] + k2) - per_back)
    take_logs(surprise)
    for k in range(count):
        echo[k] = reciprocity * surprise[k]
    exponentiate(echo)
    for k in range(count):
        mean[k] *= echo[k]


@kernel
def _add_terms(pairs: Floats, start: int, count: int, parameters: Floats, workspace: Floats, out: Floats) -> None:
    """With the excess e and the size ``r = M / e``, a count y has ``lgamma(r + y) - lgamma(r)`` in its likelihood.

    The rest is ``y log e - (r + y) log(1 + e)``. Both gamma functions are shifted up to where Stirling's series holds.
    """
    bunching, affinity = math.exp(parameters[3]), math.exp(parameters[4])
    counts, weights = pairs[COUNT, start:], pairs[WEIGHT, start:]
    for k in range(count):
        e = bunching + affinity * workspace[_MEAN, k]
        r = max(workspace[_MEAN, k] / e, _LEAST_SIZE)
        y = counts[k]
        workspace[_GROWTH, k] = 1 + e
        workspace[_EXCESS, k] = e
        workspace[_RISE, k] = 1 + y / (r + _SHIFT)
        workspace[_TOP, k] = r + y + _SHIFT
        workspace[_SHIFTS, k] = _rising(r + y)[0] / _rising(r)[0]
    for row in range(_GROWTH, _SHIFTS + 1):
        take_logs(workspace[row, :count])

    likelihood = by_k1 = by_k2 = by_reciprocity = by_bunching = by_affinity = 0.0
    for k in range(count):
        lasting = affinity * workspace[_MEAN, k]
        e = bunching + lasting
        r = max(workspace[_MEAN, k] / e, _LEAST_SIZE)
        y = counts[k]
        low, low_slope = _stirling(r + _SHIFT)
        high, high_slope = _stirling(r + y + _SHIFT)
        gammas = (
            (r + _SHIFT - 0.5) * workspace[_RISE, k] + y * (workspace[_TOP, k] - 1) + high - low - workspace[_SHIFTS, k]
        )
        digammas = workspace[_RISE, k] + high_slope - low_slope - (_rising(r + y)[1] - _rising(r)[1])
        by_log_size = r * (digammas - workspace[_GROWTH, k])
        by_excess = weights[k] * ((y - workspace[_MEAN, k]) / (1 + e) - by_log_size) / e
        by_log_mean = weights[k] * by_log_size + by_excess * lasting
        likelihood += weights[k] * (gammas + y * workspace[_EXCESS, k] - (r + y) * workspace[_GROWTH, k])
        by_k1 += by_log_mean * workspace[_BY_K1, k]
        by_k2 += by_log_mean * workspace[_BY_K2, k]
        by_reciprocity += by_log_mean * workspace[_SURPRISE, k]
        by_bunching += by_excess * bunching
        by_affinity += by_excess * lasting
    for k, part in enumerate((likelihood, by_k1, by_k2, by_reciprocity, by_bunching, by_affinity)):
        out[k] += part


@inline_kernel
def _rising(x: float) -> tuple[float, float]:
    """``x (x + 1) ... (x + 5)``, and the slope of its logarithm."""
    u = x * (x + 5)
    product = u * (u + 4) * (u + 6)
    return product, (2 * x + 5) * (24 + u * (20 + 3 * u)) / product


@inline_kernel
def _stirling(x: float) -> tuple[float, float]:
    """What ``lgamma(x)`` has beyond ``(x - 1/2) log x - x`` and a constant, and ``digamma(x)`` beyond ``log x``."""
    v = 1 / x
    w = v * v
    beyond_log_gamma = v * (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680))))
    beyond_digamma = -v / 2 - w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240))))
    return beyond_log_gamma, beyond_digamma
