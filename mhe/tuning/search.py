"""Maximise the likelihood by Fisher scoring: Newton's method with the information for the Hessian, within bounds."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from mhe._base.checks import Array
from mhe.tuning.likelihood import Evaluation, FilterFailure, Likelihood
from mhe.tuning.quantities import Quantities

NUDGE = 1e-6
# In log-likelihood, where ½ is one standard error. The second applies where kinks in the model halt the search.
CONVERGED, CLOSE_ENOUGH = 1e-3, 0.1
# Scaled to a unit diagonal, information below this is within the error of the finite differences.
FLAT = 1e-9
# A search has stalled if so many passes bring under a tenth of a gain that matters, although their steps were short.
PATIENCE, MATTERS = 12, 2.0


@dataclass(frozen=True)
class Optimum:
    """`gain` is the log-likelihood that one more step promises. `sizes` are the magnitudes of the quantities.

    `stalled` says that the likelihood is too rough for its slope to lead anywhere. That happens where the filter
    amplifies small changes, as near a switch in the model when it follows a sensor very closely.
    """

    best: Evaluation
    sizes: Array
    iterations: int
    gain: float
    stalled: bool

    @property
    def converged(self) -> bool:
        return self.gain < CLOSE_ENOUGH


def maximise(
    likelihood: Likelihood, theta: Array, most: int, progress: Callable[[int, float], None], held: int = -1
) -> Optimum:
    """At most `most` passes over the log after the first. A `FilterFailure` at the start is the caller's to explain.

    The quantity with the index `held` stays as it is.
    """
    quantities, free = likelihood.quantities, np.arange(len(theta)) != held
    sizes = np.where(theta != 0, np.abs(theta), quantities.units)
    smallest = np.where(quantities.noise, 0, 0.01 * np.minimum(sizes, quantities.units))

    def evaluate(theta: Array) -> Evaluation:
        nudges = np.minimum(
            NUDGE * np.max([sizes, np.abs(theta), smallest], axis=0), (quantities.upper - quantities.lower) / 2
        )
        found = likelihood(theta, np.where(theta + nudges > quantities.upper, -nudges, nudges))
        return replace(found, gradient=found.gradient * free, information=found.information * np.outer(free, free))

    best, damping, iteration = evaluate(theta), 1e-4, 0
    secants: list[tuple[Array, Array]] = []
    past: deque[tuple[float, float]] = deque(maxlen=PATIENCE + 1)
    while True:
        progress(iteration, -best.cost)
        alone = 1 / np.sqrt(np.diag(best.information) + 1e-300)
        sizes = np.maximum(
            np.abs(best.theta), np.minimum(alone, np.where(quantities.noise, 1e4 * sizes, quantities.units))
        )
        gain = _step(quantities, best, best.information, sizes, FLAT)[1]
        past.append((best.cost, damping))
        crawls = len(past) > PATIENCE and past[0][0] - best.cost < gain / 10 and max(d for _, d in past) >= 1
        stalled = (crawls and gain > MATTERS) or (damping > 1e4 and gain >= CLOSE_ENOUGH)
        if gain < CONVERGED or iteration == most or damping > 1e4 or stalled:
            return Optimum(best, sizes, iteration, gain, stalled)
        iteration += 1
        step, promised = _step(quantities, best, _corrected(best.information, secants), sizes, damping)
        try:
            trial = evaluate(np.clip(best.theta + step, quantities.lower, quantities.upper))
        except FilterFailure:
            damping, secants = max(30 * damping, 0.01), []
            continue
        achieved = best.cost - trial.cost
        # Far from the optimum the curvature changes too fast for past steps to say anything about it.
        secants = [*secants[-len(theta) :], (step, trial.gradient - best.gradient)] if abs(achieved) < 5 else []
        if achieved > 0:
            best = trial
            damping = max(FLAT, damping * (0.1 if achieved > 0.6 * promised else 1 if achieved > 0.2 * promised else 3))
        else:
            damping = max(10 * damping, 1e-4)


def covariance(optimum: Optimum, pinned: NDArray[np.bool_]) -> Array:
    """The inverse of the information, with `pinned` quantities held. The variance is infinite where it is flat."""
    information = optimum.best.information
    felt = _felt(information, optimum.sizes)
    free = np.flatnonzero(felt & ~pinned)
    scale = np.sqrt(np.diag(information))
    values, vectors = np.linalg.eigh((information / np.outer(scale + ~felt, scale + ~felt))[np.ix_(free, free)])
    sharp, cov = values > FLAT, np.zeros_like(information)
    factor = vectors[:, sharp] / np.sqrt(values[sharp]) / scale[free, None]
    cov[np.ix_(free, free)] = factor @ factor.T
    cov[felt & pinned, felt & pinned] = scale[felt & pinned] ** -2.0
    flat = [*np.flatnonzero(~felt), *free[np.linalg.norm(vectors[:, ~sharp], axis=1) > 0.01]]
    cov[flat, flat] = np.inf
    return cov


def _felt(information: Array, sizes: Array) -> NDArray[np.bool_]:
    """Which quantities move the innovations by more than rounding does."""
    return np.diag(information) * sizes**2 > 1e-14


def _step(quantities: Quantities, at: Evaluation, hessian: Array, sizes: Array, damping: float) -> tuple[Array, float]:
    """The damped Newton step within the bounds, and the gain that it promises."""
    felt, step = _felt(at.information, sizes), np.zeros(len(sizes))
    if not felt.any():
        return step, 0.0
    theta, noise, scale = at.theta[felt], quantities.noise[felt], np.sqrt(np.diag(at.information)[felt])
    # A variance falls by steps, and stops where it is a thousandth of its standard error: that is as good as zero.
    floor = np.where(noise, np.minimum(theta, np.maximum(theta / 30, 1e-3 / scale)), -np.inf)
    # A value moves by its own scale at first, and further once it has come a long way.
    stride = np.where(noise, np.inf, (quantities.units + sizes / 4 + np.abs(at.theta - quantities.start))[felt])
    lower = np.max([quantities.lower[felt], floor, theta - stride], axis=0)
    upper = np.minimum(quantities.upper[felt], theta + stride)
    # What the log hardly knows must not run away: a value is also damped on the scale that the user gave for it.
    leash = np.where(noise, 0, np.minimum(100 * damping, 1) / (scale * np.maximum(quantities.units, sizes)[felt]) ** 2)
    values, vectors = np.linalg.eigh(hessian[np.ix_(felt, felt)] / np.outer(scale, scale) + np.diag(damping + leash))
    roots = np.sqrt(np.maximum(values, FLAT))
    target = -(at.gradient[felt] / scale) @ vectors / roots
    limits = (lower - theta) * scale, (upper - theta) * scale
    step[felt] = lsq_linear((vectors * roots).T, target, limits, method="bvls").x / scale
    return step, float(-at.gradient @ step - step @ hessian @ step / 2)


def _corrected(information: Array, secants: list[tuple[Array, Array]]) -> Array:
    """BFGS updates from the last steps. Where the model is imperfect, the information alone misses the Hessian."""
    hessian = information
    for step, change in secants:
        pushed = hessian @ step
        if 0.02 * (step @ pushed) < step @ change < 50 * (step @ pushed):
            hessian = hessian + np.outer(change, change) / (step @ change) - np.outer(pushed, pushed) / (step @ pushed)
    return hessian
