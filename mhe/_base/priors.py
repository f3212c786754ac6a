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

    def renewed(self, mean: Array, variances: Array) -> "Gaussian":
        """With an independent prior for some variables. Both arguments (n,) have NaN for those that stay."""
        kept = np.isnan(mean)
        cov = np.where(np.outer(kept, kept), self.cov, np.diag(np.nan_to_num(variances)))
        return Gaussian(np.where(kept, self.mean, mean), cov)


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
        # The kernels of a density estimate come in runs that share a covariance.
        fresh = np.ones(len(covs), dtype=bool)
        fresh[1:] = (covs[1:] != covs[:-1]).any(axis=(1, 2))
        try:
            whiteners = np.linalg.inv(np.linalg.cholesky(covs[fresh])).take(fresh.cumsum() - 1, axis=0)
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
        return self.covs.transpose(1, 2, 0) @ shares + (shares * offsets.T) @ offsets

    @cached_property
    def heights(self) -> Array:
        """The log of each component's peak, up to a shared constant."""
        return np.log(np.maximum(self.weights, 1e-300)) + np.log(self._whiteners.diagonal()).sum(axis=1)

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
        slope = slopes @ shares
        offsets = slopes - slope[:, None]
        within = self._precisions @ shares
        curvature = within - (shares * offsets) @ offsets.T
        # Between modes the cost is concave. There, step as if the density were as wide as the whole mixture.
        root = self._root
        values, vectors = eigen(root.T @ curvature @ root)
        if min(values := np.abs(values)) < 0.5:
            values = np.maximum(values, min(0.5, eigen(root.T @ within @ root)[0][0]))
        factor = root @ vectors / np.sqrt(values)
        cov = factor @ factor.T
        return Gaussian(x - cov @ slope, cov)

    @cached_property
    def modes(self) -> Array:
        """Up to `MOST_MODES` distinct peaks (k, n), the highest first."""
        standard = np.linalg.inv(self._root) @ self._offsets
        distance = np.where(self.weights > 1e-12 * self.weights.max(), np.inf, -1.0)
        starts = [self.weights.argmax()]
        for _ in range(min(2 * MOST_MODES, len(self.weights)) - 1):
            distance = np.minimum(distance, np.add.reduce((standard - standard[:, starts[-1], None]) ** 2))
            starts.append(distance.argmax())
        peaks, precisions = self._climb(self._offsets.T[starts])
        apart = peaks[:, None] - peaks
        distinct = (apart @ precisions * apart).sum(axis=2) > 1
        kept: list[int] = []
        for i in (-self._densities(peaks)[0]).argsort().tolist():
            if all(distinct[i, kept]):
                kept.append(i)
        return self.mean + peaks[kept[:MOST_MODES]]

    # These have the components last, since NumPy is slow over a short last axis. Offsets are from `mean`.

    @cached_property
    def _offsets(self) -> Array:
        return (self.means - self.mean).T.copy()

    @cached_property
    def _whiteners(self) -> Array:
        return self.whiteners.transpose(1, 2, 0).copy()

    @cached_property
    def _standard_offsets(self) -> Array:
        return np.add.reduce(self._whiteners * self._offsets, axis=1)

    @cached_property
    def _precisions(self) -> Array:
        return np.einsum("caj,cbj->abj", self._whiteners, self._whiteners)

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.cov).astype(float, copy=False)

    def _at(self, x: Array) -> tuple[float, Array, Array]:
        """The cost, each component's share of the density at x (m,), and the slope of each component's cost (n, m)."""
        offsets = (x - self.mean)[:, None] - self._offsets
        slopes = np.add.reduce(self._precisions * offsets, axis=1)
        logs = self.heights - 0.5 * np.add.reduce(offsets * slopes)
        top = logs[logs.argmax()]
        shares = np.exp(logs - top)
        total = np.add.reduce(shares)
        return float(-top - np.log(total)), shares / total, slopes

    def _densities(self, offsets: Array) -> tuple[Array, Array]:
        """As `shares`, for a few offsets (k, n) among many components. The shares are (k, m)."""
        errors = offsets @ self._whiteners
        errors -= self._standard_offsets[:, None]
        logs = np.add.reduce(np.square(errors, out=errors))
        logs *= -0.5
        logs += self.heights
        top = np.maximum.reduce(logs, axis=1, keepdims=True)
        logs -= top
        shares = np.exp(np.maximum(logs, -300, out=logs), out=logs)
        total = np.add.reduce(shares, axis=1, keepdims=True)
        shares *= 1 / total
        return (top + np.log(total))[:, 0], shares

    def _climb(self, offsets: Array) -> tuple[Array, Array]:
        """Mean shift from offsets (k, n): where they end, and the precision of the components there."""
        (k, n), pulls = offsets.shape, np.add.reduce(self._precisions * self._offsets, axis=1).T
        each = self._precisions.reshape(n * n, -1).T
        # Under one covariance, as the kernels of one cluster have, a step is a plain mean and needs no solve.
        alike = (each == each[0]).all()
        for _ in range(25):
            shares = self._densities(offsets)[1]
            precisions = (shares @ each).reshape(k, n, n)
            ends = (shares @ (self._offsets.T if alike else pulls))[:, :, None]
            steps = (ends if alike else np.linalg.solve(precisions, ends)) - offsets[:, :, None]
            offsets = offsets + steps[:, :, 0]
            if (steps.mT @ precisions @ steps).max() < 0.01:
                break
        return offsets, precisions


def eigen(symmetric: Array) -> tuple[Array, Array]:
    """As NumPy's `eigh`, whose checks cost more than the work on a few states. NaN where there is no answer."""
    from scipy.linalg.lapack import dsyevd  # not for `import mhe`; every estimator has loaded it by now

    values, vectors, failed = dsyevd(symmetric, lower=True)
    return (np.nan * values, np.nan * vectors) if failed else (values, vectors)
