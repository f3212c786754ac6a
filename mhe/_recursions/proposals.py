"""Ways to place particles where the readings point. Each returns them with log(prior density / proposal density)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.priors import Gaussian, Mixture
from mhe._recursions import resampling
from mhe._recursions.clusters import Clusters
from mhe._recursions.distributions import Errors
from mhe._recursions.unscented import SigmaPoints

MOST_STAGES, MOST_SWEEPS = 40, 12
# Towards a reading more standard deviations away than this, `tempered` would lag behind its target.
FARTHEST_TEMPERED = 15


def unscented_slopes(residuals: Callable[[Array], Array], centres: Array, factor: Array) -> tuple[Array, Array, Array]:
    """The regression of the residuals on each particle's noise e, by sigma points: r ≈ mean − slopes e + scatter.

    Returns the means (count, ny), the slopes (count, ny, n) and the scatter's covariances (count, ny, ny).
    """
    (n, count), (unit, (weight, shift)) = centres.shape, SigmaPoints().rule(len(centres))
    points = centres[:, :, None] + (factor @ unit)[:, None, :]
    values = residuals(points.reshape(n, -1)).reshape(-1, count, unit.shape[1]).transpose(1, 0, 2)
    offsets = values[:, :, 1:] - values[:, :, :1]
    bend, slopes = weight * offsets.sum(axis=2, keepdims=True), weight * offsets @ unit[:, 1:].T
    rest = offsets + shift * bend - slopes @ unit[:, 1:]
    return (values[:, :, :1] + bend)[:, :, 0], -slopes, weight * rest @ rest.transpose(0, 2, 1)


def guided(
    misses: Array, slopes: Array, scatter: Array | None, noise: Errors | None, defensive: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each particle's standardised noise e (n, count), drawn given that misses = slopes e + v + scatter.

    `noise` is the true distribution of e, if it is not Gaussian. If `defensive`, about half the draws come from that.
    """
    count, ny, n = slopes.shape
    joined = np.concatenate([slopes, misses[:, :, None]], axis=2)
    # Where the model cannot be linearised, the prior is still a valid proposal.
    usable = (np.abs(joined) < 1e7).all(axis=(1, 2))[:, None, None]
    joined = np.where(usable, joined, 0)
    if scatter is not None:
        scatter = np.where(usable, scatter, 0)
        joined = np.linalg.solve(np.linalg.cholesky(scatter + np.eye(ny) * (1 + 1e-12 * scatter)), joined)
    upper: Any = np.linalg.qr(
        np.concatenate([joined, np.broadcast_to(np.eye(n, n + 1), (count, n, n + 1))], axis=1), mode="r"
    )
    upper, centre = upper[:, :n, :n], upper[:, :n, n:]
    errors = np.linalg.solve(upper, centre + rng.standard_normal(centre.shape))[:, :, 0].T
    if defensive:
        blind = noise.draw(errors.shape, rng) if noise else rng.standard_normal(errors.shape)
        errors = np.where(rng.random(count) < 0.5, blind, errors)
    prior = noise.log_density(errors) if noise else -0.5 * (errors**2).sum(axis=0)
    height = np.log(np.abs(np.diagonal(upper, 0, 1, 2))).sum(axis=1)
    proposal = height - 0.5 * ((upper @ errors.T[:, :, None] - centre) ** 2).sum(axis=(1, 2))
    return errors, prior - (np.logaddexp(prior, proposal) if defensive else proposal)


def centred(
    prediction: Clusters, anchor: Gaussian, share: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw a `share` of the particles around another estimator's solution, a little wider than its covariance.

    The rest come from `prediction`, which bounds the weights and keeps the modes that the solution is not in.
    """
    frame, prior = prediction.frame, prediction.mixture
    cov = (1 + 1 / max(frame.rank, 1)) * frame.whiten @ anchor.cov @ frame.whiten.T
    values, vectors = np.linalg.eigh((cov + cov.T) / 2)
    cov = vectors * np.maximum(values, 1e-13 * values.max(initial=1)) @ vectors.T
    proposal = Mixture(
        np.append((1 - share) * prior.weights, share),
        np.vstack([prior.means, frame.standard(anchor.mean[:, None]).T]),
        np.concatenate([prior.covs, cov[None]]),
    )
    labels = resampling.systematic(proposal.weights, count, rng)
    steps = np.linalg.cholesky(proposal.covs)[labels] @ rng.standard_normal((count, frame.rank, 1))
    standard = (proposal.means[labels] + steps[:, :, 0]).T
    return frame.actual(standard), prior.shares(standard)[0] - proposal.shares(standard)[0]


def tempered(
    prediction: Clusters, points: Array, logs: Array, likelihood: Callable[[Array], Array], rng: np.random.Generator
) -> Array | None:
    """Equally weighted draws from prediction × likelihood, or None if that lies out of reach.

    A sequential Monte Carlo sampler: the likelihood comes in by powers small enough to keep a third of the effective
    size, and Metropolis steps spread the copies out after each. `points` and `logs` stand for the prediction.
    """
    count, power, width = len(logs), 0.0, 0.8
    fits = likelihood(points)
    for _ in range(MOST_STAGES):
        alive = np.isfinite(fits + logs)
        points, fits, logs = points[:, alive], fits[alive], logs[alive]
        if len(logs) < 2:
            return None
        step = _largest_step(logs, fits, 1 - power)
        power, weights = power + step, resampling.normalise(logs + step * fits)
        guide = Clusters(points, weights)
        if guide.frame.rank < prediction.frame.rank and not power > 0.999:
            return None
        # The guide is widened, because the tail that the readings point to is the one that the points miss.
        guide.mixture = replace(guide.mixture, covs=(1 + 1.5 / max(guide.frame.rank, 1)) * guide.mixture.covs)
        chosen = resampling.systematic(weights, count, rng)
        points, fits, logs = points[:, chosen], fits[chosen], np.zeros(count)
        merits = prediction.log_density(points) + power * fits - guide.log_density(points)
        for sweep in range(MOST_SWEEPS):
            before = fits.mean()
            trial = guide.wander(points, width, rng)
            trial_fits = likelihood(trial)
            trial_merits = prediction.log_density(trial) + power * trial_fits - guide.log_density(trial)
            taken = trial_merits - merits > -rng.exponential(size=count)
            points = np.where(taken, trial, points)
            fits, merits = np.where(taken, trial_fits, fits), np.where(taken, trial_merits, merits)
            width = min(1.0, width * np.exp(2 * (taken.mean() - 0.4)))
            if sweep >= 2 and fits.mean() - before < 0.5 * fits.std() / np.sqrt(count):
                break
        if power > 1 - 1e-12:
            return points
    return None


def _largest_step(logs: Array, fits: Array, most: float) -> float:
    def size(step: float) -> float:
        return resampling.Weights(logs + step * fits).size

    wanted = size(0) / 3
    if size(most) >= wanted:
        return most
    low, high = np.log(min(most, 0.1 / np.ptp(fits))), np.log(most)
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if size(np.exp(middle)) >= wanted else (low, middle)
    return float(np.exp(low))
