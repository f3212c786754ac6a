"""What an arrival cost can be: the negative log of a Gaussian, or of a mixture of Gaussians."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mhe.checks import Array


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

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.means / self.weights.sum()

    @cached_property
    def cov(self) -> Array:
        shares, offsets = self.weights / self.weights.sum(), self.means - self.mean
        return np.tensordot(shares, self.covs, 1) + (shares * offsets.T) @ offsets

    @cached_property
    def whiteners(self) -> Array:
        """W[j] with W[j]ᵀ W[j] = covs[j]⁻¹."""
        return np.linalg.inv(np.linalg.cholesky(self.covs)).astype(float, copy=False)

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

    def modes(self, most: int = 4) -> Array:
        """Up to `most` distinct peaks (k, n), found by mean shift from components that lie far apart."""
        spread = np.linalg.inv(np.linalg.cholesky(self.cov))
        standard = self.means @ spread.T
        distance = np.where(self.weights > 1e-12 * self.weights.max(), np.inf, -1.0)
        peaks: list[Array] = []
        start = int(np.argmax(self.weights))
        for _ in range(min(2 * most, len(self.weights))):
            peak, width = self._climb(self.means[start])
            if all((peak - other) @ width @ (peak - other) > 1 for other in peaks):
                peaks.append(peak)
            distance = np.minimum(distance, ((standard - standard[start]) ** 2).sum(axis=1))
            start = int(np.argmax(distance))
        return np.array(sorted(peaks, key=self.cost)[:most])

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

    def _climb(self, x: Array) -> tuple[Array, Array]:
        for _ in range(15):
            _, shares, slopes = self._at(x)
            precision = np.tensordot(shares, self._precisions, 1)
            step = np.linalg.solve(precision, shares @ slopes)
            x = x - step
            if step @ precision @ step < 0.01:
                break
        return x, precision
