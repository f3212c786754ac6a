"""What an arrival cost can be: the negative log of a Gaussian, or of a mixture of Gaussians."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError

MOST_MODES = 6


class Gaussian(NamedTuple):
    """N(mean (n,), cov (n, n)) over the states followed by the unknowns. `cov` may be singular."""

    mean: Array
    cov: Array


@dataclass(frozen=True, eq=False)
class Mixture:
    """Σ weights[j] N(means[j], covs[j]), with shapes (m,), (m, n) and (m, n, n). Each covariance must be regular."""

    weights: Array
    means: Array
    covs: Array
    whiteners: Array = field(init=False, repr=False)  # W[j] with W[j]ᵀ W[j] = covs[j]⁻¹

    def __post_init__(self) -> None:
        weights, means, covs = (checks.numbers(f"Mixture: {name}", value) for name, value in vars(self).items())
        if means.ndim != 2 or (weights.shape, covs.shape) != (means.shape[:1], (*means.shape, means.shape[1])):
            shapes = f"{weights.shape}, {means.shape} and {covs.shape}"
            raise InputError(f"Mixture: expected shapes (m,), (m, n) and (m, n, n), got {shapes}")
        if not (np.isfinite(weights.sum() + means.sum() + covs.sum()) and weights.sum() > 0 and weights.min() >= 0):
            raise InputError("Mixture: expected finite numbers, and weights that are at least 0 and not all 0")
        try:
            whiteners = np.linalg.inv(np.linalg.cholesky(covs))
        except np.linalg.LinAlgError as error:
            raise InputError("Mixture: expected positive definite covs, got one that is not") from error
        # One memory order, so that a mixture from a checkpoint gives the same last digits.
        vars(self).update(weights=weights, means=means.copy(), covs=covs.copy(), whiteners=whiteners)

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.means / self.weights.sum()

    @cached_property
    def cov(self) -> Array:
        shares, offsets = self.weights / self.weights.sum(), self.means - self.mean
        return np.tensordot(shares, self.covs, 1) + (shares * offsets.T) @ offsets

    @cached_property
    def heights(self) -> Array:
        """The log of each component's peak, up to a shared constant."""
        return np.log(np.maximum(self.weights, 1e-300)) + np.log(np.diagonal(self.whiteners, 0, 1, 2)).sum(axis=1)

    def cost(self, x: Array) -> float:
        """−log density at x, up to a constant."""
        return self._at(x)[0]

    def shares(self, points: Array) -> tuple[Array, Array]:
        """At points (n, count): the log density up to the constant of `cost`, and each component's share (m, count)."""
        logs = self.heights[:, None] - 0.5 * ((self.whiteners @ (points - self.means[:, :, None])) ** 2).sum(axis=1)
        top = logs.max(axis=0)
        shares = np.exp(np.maximum(logs - top, -300))
        total = shares.sum(axis=0)
        return top + np.log(total), shares / total

    def local(self, x: Array) -> Gaussian:
        """The Gaussian whose cost has the same slope at x, and the same curvature where that is clearly positive."""
        _, shares, slopes = self._at(x)
        slope = shares @ slopes
        offsets = slopes - slope
        within = np.tensordot(shares, self._precisions, 1)
        curvature = within - (shares * offsets.T) @ offsets
        # Between modes the cost is concave. There, step as if the density were as wide as the whole mixture.
        root = np.linalg.cholesky(self.cov)
        values, vectors = np.linalg.eigh(root.T @ curvature @ root)
        floor = min(0.5, np.linalg.eigvalsh(root.T @ within @ root)[0])
        factor = root @ vectors / np.sqrt(np.maximum(np.abs(values), floor))
        cov = factor @ factor.T
        return Gaussian(x - cov @ slope, cov)

    @cached_property
    def modes(self) -> Array:
        """Up to `MOST_MODES` distinct peaks (k, n), the highest first."""
        standard = self.means @ np.linalg.inv(np.linalg.cholesky(self.cov)).T
        distance = np.where(self.weights > 1e-12 * self.weights.max(), np.inf, -1.0)
        starts = [int(np.argmax(self.weights))]
        while len(starts) < min(2 * MOST_MODES, len(self.weights)):
            distance = np.minimum(distance, ((standard - standard[starts[-1]]) ** 2).sum(axis=1))
            starts.append(int(np.argmax(distance)))
        peaks, precisions = self._climb(self.means[starts])
        kept: list[int] = []
        for i in np.argsort(-self.shares(peaks.T)[0]).tolist():
            if all((peaks[i] - peaks[j]) @ precisions[i] @ (peaks[i] - peaks[j]) > 1 for j in kept):
                kept.append(i)
        return peaks[kept[:MOST_MODES]]

    @cached_property
    def _precisions(self) -> Array:
        return self.whiteners.transpose(0, 2, 1) @ self.whiteners

    def _at(self, x: Array) -> tuple[float, Array, Array]:
        """The cost, each component's share of the density at x, and the slope of each component's cost."""
        offsets = x - self.means
        slopes = np.einsum("jab,jb->ja", self._precisions, offsets)
        logs = self.heights - 0.5 * np.einsum("ja,ja->j", offsets, slopes)
        top = logs.max()
        shares = np.exp(logs - top)
        total = shares.sum()
        return float(-top - np.log(total)), shares / total, slopes

    def _climb(self, points: Array) -> tuple[Array, Array]:
        """Mean shift from points (k, n): where they end, and the precision of the components there."""
        (m, n), origin = self.means.shape, self.mean
        pulls = (self._precisions @ (self.means - origin)[:, :, None])[:, :, 0]
        for _ in range(25):
            shares = self.shares(points.T)[1].T
            precisions = (shares @ self._precisions.reshape(m, -1)).reshape(-1, n, n)
            steps = np.linalg.solve(precisions, (shares @ pulls)[:, :, None]) - (points - origin)[:, :, None]
            points = points + steps[:, :, 0]
            if (steps * (precisions @ steps)).sum(axis=1).max() < 0.01:
                break
        return points, precisions
