"""The step that fits the coefficients of a gravity model's covariates."""

from dataclasses import dataclass

import numpy as np

from migcore.kernels.flows import calibration, gravity
from migcore.kernels.options import Floats

_FLAT = 1e-10  # A direction with less curvature than this is one that the data leave open.
_LONGEST_STEP = 5.0  # In the logarithm of any one flow.


@dataclass(frozen=True)
class _Curvature:
    """How each β `follows` (group, term, covariate) the coefficients, and the `inverse` of their curvature then."""

    follows: Floats
    inverse: Floats


class CovariateStep:
    """Newton's step in the coefficients, along which each β moves so as to keep its own fit.

    The unknowns are the coefficients times their `units`, with the sign of a β. `levels` are the observed means.
    Set `curvature` to None when the covariances in `moments` have been measured again.
    """

    def __init__(self, model: gravity.Model, flows: Floats) -> None:
        self.model = model
        cells = model.covariates.reshape(len(model.covariates), -1)
        self.levels = cells @ flows.ravel() / flows.sum()
        self.ranges = np.maximum(cells.max(axis=1) - self.levels, self.levels - cells.min(axis=1))
        self.units = np.ones(len(cells))
        size = len(model.terms) + len(cells)
        self.moments = gravity.CovariateMoments(np.zeros((len(flows), size)), np.zeros((len(flows), size, size)))
        self.curvature: _Curvature | None = None

    def set_units(self, shares: Floats) -> None:
        count = len(self.model.terms)
        variances = np.diagonal(self.moments.covariances, axis1=1, axis2=2)[:, count:]
        about_level = variances + (self.moments.means[:, count:] - self.levels) ** 2
        units = np.maximum(np.sqrt(shares @ about_level), 1e-7 * np.abs(self.levels))
        self.units = np.where(units > 0, units, 1.0)

    def propose(self, unknowns: calibration.Unknowns, rows: calibration.Side, groups: int, step: Floats) -> float:
        """Fill in `step`, and add to the step in each β. Return its largest part, before it was clipped."""
        count = len(self.model.terms)
        units = np.concatenate([unknowns.units, self.units])
        means = self.moments.means.copy()
        means[:, :count] += unknowns.levels - self.model.centres
        means[:, count:] -= self.levels
        if self.curvature is None or not rows.constrained:
            self.curvature = self._measure_curvature(rows, groups, means, units)

        if groups > 1:
            gaps = rows.modelled[:, None] * means
            gaps[:, :count] -= rows.observed[:, None] * unknowns.levels
        else:
            gaps = (rows.modelled @ means)[None]
            gaps[:, :count] -= rows.observed @ unknowns.levels
        gaps /= units
        if self.curvature is None or not np.isfinite(gaps.sum()):
            return np.inf

        follows = self.curvature.follows.reshape(groups * count, -1)
        gap = gaps[:, count:].sum(axis=0) - gaps[:, :count].ravel() @ follows
        change = self.curvature.inverse @ gap
        widest = (np.abs(change) * self.ranges / self.units).max()
        step[:] = change / max(1.0, np.sqrt(abs(gap @ change)), widest / _LONGEST_STEP)
        unknowns.step[-groups * count :] -= follows @ step
        return float(np.abs(change).max())

    def _measure_curvature(
        self, rows: calibration.Side, groups: int, means: Floats, units: Floats
    ) -> _Curvature | None:
        """None if a trial has overshot."""
        count = len(self.model.terms)
        slopes = self.moments.covariances
        if not rows.constrained:
            slopes = slopes + means[:, :, None] * means[:, None]
        if groups > 1:
            slopes = slopes * rows.modelled[:, None, None]
        else:  # The rows are pooled.
            slopes = np.tensordot(rows.modelled[None], slopes, 1)
        slopes /= np.outer(units, units)
        if not np.isfinite(slopes.sum()):
            return None

        own, cross = slopes[:, :count, :count], slopes[:, :count, count:]
        ridge = _FLAT * np.trace(slopes, axis1=1, axis2=2) + 1e-100
        follows = np.linalg.solve(own + ridge[:, None, None] * np.eye(count), cross)
        slope = slopes[:, count:, count:].sum(axis=0) - np.einsum("gtk,gtn->kn", cross, follows)
        curvatures, directions = np.linalg.eigh(slope)
        curvatures = np.where(curvatures > _FLAT * 10, curvatures, np.inf)
        return _Curvature(follows, directions / curvatures @ directions.T)
