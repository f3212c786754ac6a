"""Solve the linearised window without its limits: a Kalman filter forwards, and a Bryson-Frazier smoother backwards.

The cost is linear in the horizon, and no state covariance is inverted. _engine/sweep.c is the twin of this file.
"""

from typing import Any

import numpy as np

from mhe._base import kalman
from mhe._base.checks import Array
from mhe._window.objective import equalities, times
from mhe._window.window import Window


def filter_forwards(window: Window, first: int) -> None:
    """Fill the factors from node `first`'s readings on."""
    s, ny, noise = window.sweep, window.problem.system.ny, window.noise
    point, F, A, ahead, predicted, shift, cov = s.point, s.F, s.A, s.ahead, s.predicted, s.shift, s.cov
    slopes, cross, surprise, variances = s.slopes, s.cross, s.surprise, s.variances
    T, y = np.sqrt(window.weight[first:, :, None]) * window.whiten[first:], window.y[first:]
    whitened = T @ s.C[first:, :ny], times(T, np.where(np.isnan(y), 0, y - s.E[first:, :ny]))
    for k, (c, r) in enumerate(zip(*whitened, strict=True), first):
        ahead[k] = F[k - 1] - point[k] + A[k - 1] @ shift[k - 1] if k else window.prior.mean - point[0]
        if k == 0:
            predicted[0] = window.prior.cov
        elif k > first:
            predicted[k] = kalman.propagate(A[k - 1], cov[k - 1], noise[k - 1])
        if len(window.problem.equalities):
            c, r = map(np.concatenate, zip((c, r), equalities(window, k), strict=True))
        step, cov[k], slopes[k], cross[k], surprise[k], variances[k] = kalman.correct(predicted[k], c, r - c @ ahead[k])
        shift[k] = ahead[k] + step


def smooth_backwards(window: Window) -> None:
    """Fill `trial` and `trial_costate`."""
    s = window.sweep
    moves, s.trial_costate[:] = _backwards(window, s.surprise, np.zeros_like(s.shift))
    s.trial[:] = s.point + s.shift + moves


def respond(window: Window, forces: Array) -> tuple[Array, Array]:
    """How `trial` and its costate move when −Σ forceₖᵀ ξₖ joins the cost. `forces` is (count, n) or (count, m, n)."""
    s = window.sweep
    A, cov, slopes, cross = s.A, s.cov, s.slopes, s.cross
    shifts, surprise = np.zeros_like(forces), np.zeros((*forces.shape[:-1], slopes.shape[1]))
    pushed: Any = forces.reshape(len(forces), -1).any(axis=1)
    for k in range(int(np.argmax(pushed)), len(forces)):
        if k:
            ahead = shifts[k - 1] @ A[k - 1].T
            surprise[k] = -ahead @ slopes[k].T
            shifts[k] = ahead + surprise[k] @ cross[k]
        if pushed[k]:
            shifts[k] += forces[k] @ cov[k]
    moves, costates = _backwards(window, surprise, forces)
    return shifts + moves, costates


def _backwards(window: Window, surprise: Array, forces: Array) -> tuple[Array, Array]:
    """What the later nodes add to each filtered mean, and the costates."""
    s = window.sweep
    A, cov, slopes, cross = s.A, s.cov, s.slopes, s.cross
    moves, costates, pull = np.empty_like(forces), np.empty_like(forces), np.zeros_like(forces[0])
    for k in reversed(range(len(forces))):
        moves[k] = pull @ cov[k]
        pull = pull + forces[k]
        costates[k] = pull + (surprise[k] - pull @ cross[k].T) @ slopes[k]
        if k:
            pull = costates[k] @ A[k - 1]
    return moves, costates
