"""Describe the node that leaves a window, and ask an arrival cost for the next prior."""

from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.priors import Gaussian, Mixture
from mhe._base.truncation import DEEPEST_ARRIVAL_CUT, narrowing, truncate
from mhe._window.objective import equalities, limit_slopes
from mhe._window.window import Window
from mhe.arrival_cost.protocol import ArrivalCost, Departure
from mhe.solvers import limits
from mhe.solvers.staleness import LARGEST_ALWAYS_NARROWED

# A variance this far below the linearised one is no better estimate: the points behind it have collapsed.
COLLAPSED = 1e-3


def next_prior(arrival: ArrivalCost, window: Window, tolerance: float) -> Gaussian | Mixture:
    """The prior of the second node of a factorised window. `tolerance` is RTI's, or else 0."""
    present = window.mixture or Gaussian(window.prior.mean.copy(), window.prior.cov.copy())
    prior: Any = arrival.advance(present, _departure(window, tolerance))
    n = window.problem.system.n
    if not isinstance(prior, Gaussian | Mixture) or (np.shape(prior.mean), np.shape(prior.cov)) != ((n,), (n, n)):
        raise InputError(f"arrival: `advance` must return a Gaussian or Mixture over {n} variables, got {prior!r:.80}")
    return prior


def collapsed(prior: Gaussian | Mixture, window: Window) -> bool:
    """Whether a prior for the second node is far surer of some variable than the readings so far allow."""
    linearised = window.sweep.predicted[1].diagonal()
    floor = COLLAPSED * np.minimum(linearised, window.problem.vague**2) - window.problem.resolution**2
    return not (np.diagonal(prior.cov) >= floor).all()


def _departure(window: Window, tolerance: float) -> Departure:
    system = window.problem.system
    filtered, limited = estimates(window, tolerance)
    slopes, misses = equalities(window, 0)
    # The columns at their full length, with the node at row k: cutting each to the window would take a call.
    at, k, n, ny = window.views | window.sweep.views, window.marks.first, system.n, system.ny
    return Departure(
        system, float(at["t"][k]), float(at["dt"][k]),
        **{name: at[name][k].copy() for name in ("y", "u", "held", "z", "point", "A")},
        whiten=np.sqrt(at["weight"][k, :, None]) * at["whiten"][k], weights=at["weight"][k].copy(),
        F=at["F"][k] + at["offset"][k], Q=at["noise"][k].copy(), h=at["E"][k, :ny].copy(), C=at["C"][k, :ny].copy(),
        filtered=filtered.mean.copy(), filtered_cov=filtered.cov.copy(), limited=limited,
        smoothed=at["x"][k].copy(), following=at["x"][k + 1].copy(), fresh=at["fresh"][k + 1].copy(),
        equality_slopes=slopes, equality_misses=misses,
        bounds=np.array([at["lower"][k : k + 2, :n], at["upper"][k : k + 2, :n]]).swapaxes(0, 1),
    )  # fmt: skip


def estimates(window: Window, tolerance: float = 0.0) -> tuple[Gaussian, Gaussian]:
    """The first node given the readings up to it: within its limits, and as the next prior should have it.

    A vague state whose linear estimate is beyond a bound gets the moments of the Gaussian that the bound cuts off.
    Otherwise the first has its mean moved to the nearest point within the limits, and the second is `_pressed`.
    """
    problem, sweep, n = window.problem, window.sweep, window.problem.system.n
    mean, cov = sweep.point[0] + sweep.shift[0], sweep.cov[0].copy()
    lower, upper = window.lower[0, :n], window.upper[0, :n]
    outside = (mean < lower) | (mean > upper)
    if not (outside.any() or problem.ng or window.marks.constrained):
        return Gaussian(mean, cov), Gaussian(mean, cov)
    constants = _constants(window)
    # An unknown would meet the same bound at every node, and a linear model has no linearisation to go wrong.
    vague = (cov.diagonal() > problem.vague**2) & (np.arange(n) < problem.system.first_unknown) & (not problem.linear)
    if (outside & vague).any():
        cuts = np.where(vague, lower, -np.inf), np.where(vague, upper, np.inf)
        mean, cov = truncate(mean, cov, *cuts, DEEPEST_ARRIVAL_CUT)
        within = Gaussian(np.clip(mean, lower, upper), cov)
        return within, within
    with window.first_nodes(1):
        sweep.trial[0] = mean
        moved = limits.violated(window) and limits.impose(window) is not None
        within = Gaussian(sweep.trial[0].copy() if moved else mean, cov)
    # A poor linearisation could leave a constant so far beyond its bound that no reading brings it back.
    if (outside & constants).any() and not problem.linear:
        return within, within
    return within, _pressed(window, mean, cov, constants, tolerance)


def _pressed(window: Window, mean: Array, cov: Array, constants: Array, tolerance: float) -> Gaussian:
    """Take in the first node's active limits, so that the rest of the window keeps its solution without that node.

    Each reaction stays on as a force, and narrows the covariance as it does an error bar. The bounds of `constants`
    are left out, since later nodes impose them.
    """
    problem, reactions = window.problem, window.reaction[0] * window.marks.constrained
    reactions[problem.equalities] = reactions[np.flatnonzero(constants)] = 0
    rows = np.flatnonzero(reactions)
    slopes = limit_slopes(window, 0, rows)
    mean = mean + cov @ (reactions[rows] @ slopes)
    cuts = [(reactions[row], problem.softness[row], DEEPEST_ARRIVAL_CUT) for row in rows]
    if len(mean) > LARGEST_ALWAYS_NARROWED and not problem.linear:
        taken = sum(narrowing(cov, slope, *cut) ** 2 for slope, cut in zip(slopes, cuts, strict=True))
        if np.all(taken <= 2 * tolerance * cov.diagonal()):
            return Gaussian(mean, cov)
    for slope, cut in zip(slopes, cuts, strict=True):
        lost = narrowing(cov, slope, *cut)
        if lost.any():
            mean = mean + (slope @ lost) / (slope @ cov @ slope) * (slope @ (window.x[0] - mean)) * lost
            cov = cov - np.outer(lost, lost)
    return Gaussian(mean, cov)


def _constants(window: Window) -> Array:
    """The variables that the first interval leaves as they are."""
    sweep, n = window.sweep, window.problem.system.n
    unmoved = np.abs(sweep.F[0] - sweep.point[0]) <= window.problem.resolution
    return (sweep.A[0] == np.eye(n)).all(axis=1) & unmoved & (window.noise[0].diagonal() == 0)
