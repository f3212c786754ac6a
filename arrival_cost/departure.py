"""Describe the node that leaves a window, and ask an arrival cost for the next prior."""

from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.priors import Gaussian, Mixture
from mhe._base.truncation import DEEPEST_ARRIVAL_CUT, truncate
from mhe._window.objective import equalities
from mhe._window.window import Window
from mhe.arrival_cost.protocol import ArrivalCost, Departure
from mhe.solvers import limits

# A variance this far below the linearised one is no better estimate: the points behind it have collapsed.
COLLAPSED = 1e-3


def next_prior(arrival: ArrivalCost, window: Window) -> Gaussian | Mixture:
    """The prior of the second node of a factorised window."""
    present = window.mixture or Gaussian(window.prior.mean.copy(), window.prior.cov.copy())
    prior: Any = arrival.advance(present, _departure(window))
    n = window.problem.system.n
    if not isinstance(prior, Gaussian | Mixture) or (np.shape(prior.mean), np.shape(prior.cov)) != ((n,), (n, n)):
        raise InputError(f"arrival: `advance` must return a Gaussian or Mixture over {n} variables, got {prior!r:.80}")
    return prior


def collapsed(prior: Gaussian | Mixture, window: Window) -> bool:
    """Whether a prior for the second node is far surer of some variable than the readings so far allow."""
    linearised = window.sweep.predicted[1].diagonal()
    floor = COLLAPSED * np.minimum(linearised, window.problem.vague**2) - window.problem.resolution**2
    return not (np.diagonal(prior.cov) >= floor).all()


def _departure(window: Window) -> Departure:
    system, sweep = window.problem.system, window.sweep
    filtered, filtered_cov = _filtered(window)
    arrays = {
        **{name: getattr(window, name)[0] for name in ("y", "u", "held", "z")},
        **{name: getattr(sweep, name)[0] for name in ("point", "A")},
        "F": sweep.F[0] + window.offset[0],
        "whiten": np.sqrt(window.weight[0, :, None]) * window.whiten[0],
        "weights": window.weight[0],
        "Q": window.noise[0],
        "filtered": filtered,
        "filtered_cov": filtered_cov,
        "smoothed": window.x[0],
        "following": window.x[1],
        "h": sweep.E[0, : system.ny],
        "C": sweep.C[0, : system.ny],
        **dict(zip(("equality_slopes", "equality_misses"), equalities(window, 0), strict=True)),
    }
    return Departure(system, float(window.t[0]), float(window.dt[0]), **{key: a.copy() for key, a in arrays.items()})


def _filtered(window: Window) -> tuple[Array, Array]:
    """The mean and covariance of the first node, given the readings up to it and the limits.

    A vague state whose linear estimate is beyond a bound gets the moments of the Gaussian that the bound cuts off.
    Otherwise the mean moves to the nearest point within the limits, and the covariance stands.
    """
    problem, sweep, n = window.problem, window.sweep, window.problem.system.n
    mean, cov = sweep.point[0] + sweep.shift[0], sweep.cov[0]
    lower, upper = window.lower[0, :n], window.upper[0, :n]
    outside = (mean < lower) | (mean > upper)
    # An unknown would meet the same bound at every node, and a linear model has no linearisation to go wrong.
    vague = (cov.diagonal() > problem.vague**2) & (np.arange(n) < problem.system.nx) & (not problem.linear)
    if (outside & vague).any():
        cuts = np.where(vague, lower, -np.inf), np.where(vague, upper, np.inf)
        mean, cov = truncate(mean, cov, *cuts, DEEPEST_ARRIVAL_CUT)
        return np.clip(mean, lower, upper), cov
    # Later nodes hold a constant to its bounds, so in a linear problem its Gaussian is exact as it stands.
    held_later, own = problem.linear and _constants(window), (lower.copy(), upper.copy())
    window.set_limits(0, np.where(held_later, -np.inf, lower), np.where(held_later, np.inf, upper))
    with window.first_nodes(1):
        sweep.trial[0] = mean
        if limits.violated(window) and limits.impose(window) is not None:
            mean = sweep.trial[0]
    window.set_limits(0, *own)
    return mean, cov


def _constants(window: Window) -> Array:
    """The variables that the first interval leaves as they are."""
    sweep, n = window.sweep, window.problem.system.n
    unmoved = np.abs(sweep.F[0] - sweep.point[0]) <= window.problem.resolution
    return (sweep.A[0] == np.eye(n)).all(axis=1) & unmoved & (window.noise[0].diagonal() == 0)
