"""A robust loss ρ(w/σ) on the noise of some variables: its weights, and the search for a jump that they would miss.

Arrays are (count, m): a row for the noise that led to each node, and a column for each variable of `problem.jumping`.
"""

import numpy as np

from mhe._base.checks import Array
from mhe._window import objective
from mhe._window.window import Window

# A weight of 0, as Tukey's loss gives, would make a variance infinite.
LEAST_WEIGHT = 1e-10
# A noise with a weight below this has jumped.
JUMPED_WEIGHT = 0.1
# A jump is sized by reweighting this often, from the size that the readings alone would give it.
SIZING_PASSES = 4


def calm(window: Window) -> Array:
    """σ². NaN where there was no noise, or the prior has absorbed it."""
    system, rows, prior = window.problem.system, window.problem.jumping, window.prior
    lasting, spans = rows >= system.first_unknown, window.dt[:-1, None]
    later = np.where(spans > 0, system.Q[rows, rows] * np.where(lasting, spans / system.dt, 1), np.nan)
    apart = ~lasting & (prior.mean[rows] == 0) & (np.count_nonzero(prior.cov[rows], axis=1) == 1) & (not window.mixture)
    return np.vstack([np.where(apart, system.Q[rows, rows], np.nan), later])


def variances(window: Window) -> Array:
    """Those that the window has now."""
    rows = window.problem.jumping
    return np.vstack([window.prior.cov[rows, rows], window.noise[:-1, rows, rows]])


def reweighted(window: Window, noise: Array, usual: Array) -> Array:
    """The variances σ² r/ρ′(r) under which squares have the loss's slope at `noise`. `usual` is σ²."""
    assert window.problem.drift_losses
    return usual / np.maximum(window.problem.drift_losses.evaluate(_standard(noise, usual))[1], LEAST_WEIGHT)


def trial_noise(window: Window) -> Array:
    path, lasting = (
        window.sweep.trial[:, window.problem.jumping],
        window.problem.jumping >= window.problem.system.first_unknown,
    )
    path[1:] -= lasting * path[:-1].copy()
    return path


def trial_cost(window: Window, usual: Array) -> float:
    """The objective at the trial path, with the loss in place of the squares that stand for it."""
    assert window.problem.drift_losses
    noise, sweep = trial_noise(window), window.sweep
    squares = np.nansum(noise**2 / (variances(window) + 0 * usual)) / 2
    loss = window.problem.drift_losses.evaluate(_standard(noise, usual))[0]
    return float(objective.cost(window, sweep.trial, sweep.trial_costate) - squares + loss)


def with_likeliest_jump(window: Window, usual: Array) -> Array | None:
    """The variances with one more jump, where that would lower the cost the most. None if it would nowhere.

    With the costate λ and its variance Λ, the rest of the window reads a noise of variance v as λ/Λ, with the
    information Λ/(1 − vΛ). Along that one noise the cost is the loss plus that reading's square.
    """
    losses, present = window.problem.drift_losses, variances(window)
    assert losses
    costate, spread = window.sweep.trial_costate[:, window.problem.jumping], _costate_variances(window)
    with np.errstate(all="ignore"):
        read, information = costate / spread, spread / (1 - present * spread)
        jump = read
        for _ in range(SIZING_PASSES):
            found = reweighted(window, jump, usual)
            jump = read * found * information / (1 + found * information)
        now, then = (
            losses.each_cost(_standard(w, usual)) + information * (w - read) ** 2 / 2 for w in (present * costate, jump)
        )
        gains = np.nan_to_num(np.where(found > present / JUMPED_WEIGHT, now - then, 0), posinf=0)
    best = np.unravel_index(gains.argmax(), gains.shape)
    present[best] = found[best]
    return present if gains[best] > 0 else None


def _costate_variances(window: Window) -> Array:
    s, rows, n = window.sweep, window.problem.jumping, window.problem.system.n
    onward, own = s.A @ (np.eye(n) - s.cross.mT @ s.slopes), s.slopes.mT @ s.slopes
    for k in reversed(range(window.count - 1)):
        own[k] += onward[k].T @ own[k + 1] @ onward[k]
    return own[:, rows, rows]


def _standard(noise: Array, usual: Array) -> Array:
    r = noise / np.sqrt(usual)
    return np.where(np.isfinite(r), r, 0)
