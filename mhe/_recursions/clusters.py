"""Fit a Gaussian mixture to weighted points (n, count), and use it as a smooth stand-in for them.

scikit-learn's mixtures take no weights, and need tens of milliseconds to choose their size; this runs at every sample.
"""

from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.priors import Mixture

# Clusters are looked for among this many points; all the points then set their moments.
MOST_SEARCHED = 1500
RIDGE = 1e-10


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and covariance."""
    mean = points @ weights
    offsets = points - mean[:, None]
    cov = (offsets * weights) @ offsets.T
    return mean, (cov + cov.T) / 2


def bandwidth(n: int, count: float) -> float:
    """Silverman's rule, in standard deviations."""
    return min(0.9, (4 / ((n + 2) * count)) ** (1 / (n + 4)))


class Frame:
    """Standard coordinates e = `whiten` (x − mean), x = mean + `root` e, of the directions in which cov spreads."""

    def __init__(self, mean: Array, cov: Array) -> None:
        sd = np.sqrt(np.maximum(cov.diagonal(), 0))
        spreads = sd > 1e-13 * np.abs(mean)
        inverse = spreads / np.where(spreads, sd, 1)
        values, vectors = np.linalg.eigh(cov * inverse * inverse[:, None])
        vectors, lengths = vectors[:, values > 1e-13], np.sqrt(values[values > 1e-13])
        self.mean, self.rank = mean[:, None], len(lengths)
        self.root, self.whiten = (spreads * sd)[:, None] * vectors * lengths, (vectors / lengths).T * inverse

    def standard(self, points: Array) -> Array:
        return self.whiten @ (points - self.mean)

    def actual(self, standard: Array) -> Array:
        return self.mean + self.root @ standard


class Clusters:
    """Up to `most` Gaussians for the density of a point plus N(0, `noise`). It has their mean and covariance exactly.

    A cluster is cut in two for as long as that passes the Bayesian information criterion, and expectation-maximisation
    then softens the cuts. `mixture` is in the coordinates of `frame`, so the covariance may be singular.
    """

    def __init__(self, points: Array, weights: Array, noise: Array | None = None, most: int = 4) -> None:
        mean, cov = moments(points, weights)
        noise = np.zeros_like(cov) if noise is None else noise
        self.frame = frame = Frame(mean, cov + noise)
        self.noise = frame.whiten @ noise @ frame.whiten.T + RIDGE * np.eye(frame.rank)
        standard = frame.standard(points)
        some = np.flatnonzero(weights > 1e-9 * weights.max())
        some = some[:: -(-len(some) // MOST_SEARCHED)]
        groups = self._cut(standard[:, some], weights[some], most) if frame.rank else []
        if len(groups) < 2:
            self.mixture = Mixture(np.ones(1), np.zeros((1, frame.rank)), np.eye(frame.rank)[None])
            return
        shares = np.zeros((len(groups), len(some)))
        for share, group in zip(shares, groups, strict=True):
            share[group] = 1
        for _ in range(6):
            self.mixture = self._fit(standard[:, some], shares * weights[some])
            shares = self.mixture.shares(standard[:, some])[1]
        self.mixture = self._fit(standard, self.mixture.shares(standard)[1] * weights)

    def log_density(self, points: Array) -> Array:
        """At each point, up to a constant."""
        return self.mixture.shares(self.frame.standard(points))[0]

    def assign(self, standard: Array, rng: np.random.Generator) -> Any:
        """A cluster for each point, drawn by their shares of the density there."""
        if len(self.mixture.weights) == 1:
            return np.zeros(standard.shape[1], dtype=int)
        return (self.mixture.shares(standard)[1].cumsum(axis=0)[:-1] < rng.random(standard.shape[1])).sum(axis=0)

    def wander(self, points: Array, width: float, rng: np.random.Generator) -> Array:
        """Shake each point by `width` (0 to 1) of its cluster's spread, and draw it inwards just enough to make up.

        This step is reversible under the mixture, so it neither widens a cluster nor blurs two into one.
        """
        standard = self.frame.standard(points)
        labels, steps = self.assign(standard, rng), width * rng.standard_normal(standard.shape)
        for j, (mean, root) in enumerate(zip(self.mixture.means, np.linalg.cholesky(self.mixture.covs), strict=True)):
            own = labels == j
            steps[:, own] = root @ steps[:, own] + (np.sqrt(1 - width**2) - 1) * (standard[:, own] - mean[:, None])
        return points + self.frame.root @ steps

    def _fit(self, standard: Array, weights: Array) -> Mixture:
        totals = weights.sum(axis=1)
        parts = [moments(standard, row / total) for row, total in zip(weights, totals, strict=True) if total > 0]
        means, covs = map(np.array, zip(*parts, strict=True))
        return Mixture(totals[totals > 0] / totals.sum(), means, covs + self.noise)

    def _cut(self, standard: Array, weights: Array, most: int) -> list[Any]:
        groups = [np.arange(len(weights))]
        cuts = [_best_cut(standard, weights, self.noise)] if most > 1 else []
        while len(groups) < most and max(gain for gain, _ in cuts) > 0:
            best = int(np.argmax([gain for gain, _ in cuts]))
            group, side = groups.pop(best), cuts.pop(best)[1]
            groups += [group[side], group[~side]]
            if len(groups) < most:
                cuts += [_best_cut(standard[:, part], weights[part], self.noise) for part in groups[-2:]]
        return groups


def _best_cut(points: Array, weights: Array, noise: Array) -> tuple[float, Any]:
    """The gain in log-likelihood, less its penalty, of the best cut by a plane, and which points lie on one side.

    Each direction is searched by the minimum-error threshold of Kittler and Illingworth. The directions are the axes,
    that of the skew, and the eigenvectors of the fourth moments, among which two clusters stand out.
    """
    weights = weights / weights.sum()
    size, least = 1 / (weights @ weights), len(points) + 4
    if size < 2 * least:
        return 0.0, None
    mean, cov = moments(points, weights)
    whiten = np.linalg.inv(np.linalg.cholesky(cov + noise))
    standard = whiten @ (points - mean[:, None])
    pulled = standard * (weights * (standard**2).sum(axis=0))
    directions = np.vstack([pulled.sum(axis=1), np.linalg.eigh(pulled @ standard.T)[1].T, np.eye(len(points))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    floor = (directions @ whiten @ noise * (directions @ whiten)).sum(axis=1, keepdims=True) + 1e-6
    values = directions @ standard
    order = values.argsort(axis=1)
    values, ranked = np.take_along_axis(values, order, axis=1), weights[order]
    sums = np.cumsum([ranked, ranked * values, ranked * values**2, ranked**2], axis=2)
    gains = 0.5 * np.log(sums[2, :, -1:] + floor)
    with np.errstate(all="ignore"):
        for mass, first, second, square in (sums, sums[:, :, -1:] - sums):
            variance = np.maximum(second / mass - (first / mass) ** 2, 0) + floor
            enough = (mass > 1e-6) & (mass**2 >= least * square)
            gains = gains + np.where(enough, mass * np.log(mass / np.sqrt(variance)), -np.inf)
    row, place = np.unravel_index(np.argmax(gains), gains.shape)
    side = np.zeros(len(weights), dtype=bool)
    side[order[row, : place + 1]] = True
    return float(size * gains[row, place] - (len(points) + 2) * np.log(size)), side
