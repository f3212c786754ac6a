"""Keep points (n, count) within bounds: by projection, or by drawing them there."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from mhe._base.checks import Array

# A Gaussian has less than 1e-9 of its mass beyond this many standard deviations.
REACH = 6.0


class Box:
    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower[:, None], upper[:, None]
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())

    def holds(self, points: Array) -> Any:
        """Which points are within the bounds. NaN is not."""
        return ((points >= self.lower) & (points <= self.upper)).all(axis=0)

    def clip(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def project(self, points: Array, cov: Array) -> Array:
        """For each point m, the x within the bounds that minimises (x − m)ᵀ cov⁻¹ (x − m).

        Unlike clipping, this moves correlated states along. It pivots on the multipliers λ in x = m + cov λ, for all
        points at once, so cov may be singular. What cov cannot reach is clipped.
        """
        result, pending = points.copy(), np.flatnonzero(~self.holds(points))
        if not pending.size:
            return result
        scale = np.sqrt(np.maximum(cov.diagonal(), 0))[:, None]
        scale[scale == 0] = np.inf
        correlation = cov / scale / scale.T
        sides = (points[:, pending] < self.lower) * 1.0 - (points[:, pending] > self.upper)
        for iteration in range(10 + 4 * len(cov)):
            rows, start = np.flatnonzero(sides.any(axis=1)), points[:, pending]
            held = sides[rows].T != 0
            gaps = np.where(sides > 0, self.lower, np.where(sides < 0, self.upper, start)) - start
            matrices = correlation[np.ix_(rows, rows)] * held[:, :, None] * held[:, None, :] + 1e-12 * np.eye(len(rows))
            forces = np.zeros_like(start)
            forces[rows] = np.linalg.solve(matrices, (gaps / scale)[rows].T[:, :, None])[:, :, 0].T
            result[:, pending] = moved = start + gaps * (sides != 0) + (sides == 0) * (cov @ (forces / scale))
            wanted = np.where(
                sides != 0, sides * (sides * forces >= 0), (moved < self.lower) * 1.0 - (moved > self.upper)
            )
            wrong = wanted != sides
            if iteration > 5:  # changing every wrong side at once is quick but can cycle; the first alone cannot
                wanted = np.where(wrong.cumsum(axis=0) == 1, wanted, sides)
            going = wrong.any(axis=0)
            pending, sides = pending[going], wanted[:, going]
            if not pending.size:
                break
        return self.clip(result)

    def draw(self, centres: Array, factor: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A point within the bounds from N(centre, factor factorᵀ) for each centre, and its log weight.

        `factor` is lower triangular, and each coordinate is drawn from its truncated conditional (the GHK sampler).
        The mean weight is the Gaussian's mass within the bounds. A point that cannot be kept within them has none.
        """
        normal, logs = rng.standard_normal(centres.shape), np.zeros(centres.shape[1])
        points = centres + factor @ normal
        reach = REACH * np.linalg.norm(factor, axis=1, keepdims=True)
        close = (centres < self.lower + reach) | (centres > self.upper - reach) if self.bounded else np.zeros((0, 0))
        if not close.any():
            return points, logs
        near = np.flatnonzero(close.any(axis=0))
        normal, centres = normal[:, near], centres[:, near]
        for i in np.flatnonzero(close.any(axis=1)):
            centre, sd = centres[i] + factor[i, :i] @ normal[:i], factor[i, i]
            if sd > 1e-9 * reach[i, 0]:
                normal[i], mass = _truncated((self.lower[i] - centre) / sd, (self.upper[i] - centre) / sd, rng)
                logs[near] += mass
            else:
                logs[near[(centre < self.lower[i]) | (centre > self.upper[i])]] = -np.inf
        points[:, near] = centres + factor @ normal
        return self.clip(points), logs


def _truncated(low: Array, high: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Standard normal draws between the limits, and the log of the mass there. Accurate far out in either tail."""
    mirror = low > -high
    low, high = np.where(mirror, -high, low), np.where(mirror, -low, high)
    with np.errstate(all="ignore"):
        top = log_ndtr(high)
        share = -np.expm1(log_ndtr(low) - top)
        draws = ndtri_exp(top + np.log1p(-share * rng.random(len(low))))
        # Equal bounds fix the coordinate, and then its density is the weight.
        mass = np.where(low == high, -0.5 * low**2, top + np.log(share))
    draws = np.where(np.isfinite(draws), draws, high)
    return np.where(mirror, -draws, draws), np.where(np.isnan(mass), -np.inf, mass)
