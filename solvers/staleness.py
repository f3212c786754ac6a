"""Keep the linearisation of the older nodes while renewing it would hardly move the estimate.

With s the `staleness` of the window, renewing moves the estimate by about `sway` · s standard deviations. The sway is
measured at every renewal. _engine/staleness.c is the twin of this file.
"""

from math import ceil

import numpy as np

from mhe._base.checks import Array
from mhe._window.window import Window
from mhe.solvers.assessment import lag, linear_estimate

# Past this many variables, linearising a second interval at every sample would be a large share of the work.
LARGEST_WATCHED = 40
# A narrower prior means factorising the whole window again. Past this many variables, RTI leaves out a narrowing that
# changes no standard deviation by more than its tolerance.
LARGEST_ALWAYS_NARROWED = 40
# The sway is the largest of the recent ones, and fades by this factor a renewal.
SWAY_FADING = 0.7
# A node that has moved by more standard deviations than noise explains may be where the model behaves otherwise.
FARTHEST_KEPT = 5.0
# Often only the newer nodes have moved. The others stay if they use at most this share of the tolerance, and are at
# least this share of the window. That uses the tolerance up at every sample, always in the same way, so each unknown
# must owe at least the last share of what is known of it to the present window.
CALM_SHARE, FEWEST_CALM, FORGETFUL = 0.9, 0.3, 0.5
# Nodes may even leave without a renewal, if that is expected to use under this share of the tolerance; and if renewing
# this share of the window, its newest nodes, confirms it.
QUIET_SHARE, TESTED_SHARE = 0.33, 0.33
# The intervals have hardly changed if their renewal is expected to move the estimate by under so many tolerances.
MILD_TOLERANCES = 5
# An unknown counts as learnt from no more windows than the inverse of this.
LEAST_LEARNT = 1e-3


def always_renewed(window: Window) -> int:
    """How many of the newest intervals: the new one, and the one before, which the last readings moved the most.

    What that changes is measured at every sample, and so shows at once where the model starts to bend.
    """
    return 1 if window.problem.system.n > LARGEST_WATCHED else 2


def staleness(window: Window) -> tuple[Array, float]:
    """√Σ (m + m²)² up to each node, and the largest m. That is how far a node is from its point of linearisation.

    It is in standard deviations. The slopes are off in proportion to m, and the values to m².
    """
    variances = np.abs(np.diagonal(window.sweep.cov, 0, 1, 2)) + window.problem.negligible**2
    moves = np.sqrt(((window.x - window.sweep.point) ** 2 / variances).max(axis=1))
    return np.sqrt(((moves + moves**2) ** 2).cumsum()), float(moves.max())


def due(window: Window) -> bool:
    """Whether a node is about to leave that has had no renewal."""
    return bool(window.marks.kept + always_renewed(window) >= window.length)


def first_renewed(window: Window, tolerance: float) -> tuple[int, float]:
    """The first node to linearise again, and the whole window's staleness."""
    marks, problem, (rising, farthest) = window.marks, window.problem, staleness(window)
    stale, usual = float(rising[-1]), window.count - always_renewed(window)
    # The estimate by which the sway is measured is that without limits, so it does not feel a constraint's curvature.
    curved_limits = marks.constrained and problem.ng and not problem.system.node.linear
    if not (marks.slid and not curved_limits and farthest < FARTHEST_KEPT):
        return 0, stale
    if not due(window) and marks.sway * stale < tolerance:
        return usual, stale
    least = float(_learnt(window, window.count - 1).min(initial=1))
    if due(window):
        quiet = window.count - ceil(TESTED_SHARE * window.count)
        # Errors that are never mended may all have one sign, so an unknown counts W of them, and not √W.
        return quiet if marks.sway * stale < QUIET_SHARE * tolerance * least**0.5 and quiet < usual else 0, stale
    calm = int((marks.sway * rising < CALM_SHARE * tolerance).sum())
    return min(calm, usual) if least >= FORGETFUL and calm >= FEWEST_CALM * window.count else 0, stale


def keep_elements(window: Window, stale: float, tolerance: float) -> None:
    """Spare a large model's intervals a second check of their elements, while they have hardly changed.

    Some one of its many states has always moved far enough for that check, which doubles the work of a renewal.
    """
    mild = window.marks.slid and window.marks.sway * stale < MILD_TOLERANCES * tolerance
    if mild and window.problem.system.n > LARGEST_WATCHED:
        window.keep_elements()


def note_renewal(window: Window, stale: float, before: Array, k: int) -> None:
    """Renewing a window of this staleness has moved node k's `linear_estimate` from `before`.

    An unknown remembers the errors of all the windows that it was learnt from, and they add up as a random walk.
    """
    after, unknowns = linear_estimate(window, k), slice(window.problem.system.first_unknown, None)
    moves = np.abs(after[0] - before[0]) / (after[1] + window.problem.negligible)
    lasting = (moves[unknowns] / np.sqrt(_learnt(window, k))).max(initial=0)
    moved = max(lag(window, before, after), lasting)
    window.marks.sway, window.marks.kept = max(SWAY_FADING * window.marks.sway, moved / max(stale, 1)), 0


def _learnt(window: Window, k: int) -> Array:
    """For each unknown, what the readings up to node k add to what was known without them: about 1/W for W windows."""
    spread = linear_estimate(window, k)[1] + window.problem.negligible
    unread = window.sweep.predicted[0].diagonal() + np.diagonal(window.noise[:k], 0, 1, 2).sum(axis=0)
    return np.clip(unread / spread**2 - 1, LEAST_LEARNT, 1)[window.problem.system.first_unknown :]
