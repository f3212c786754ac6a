"""Keep the linearisation of the older nodes while renewing it would hardly move the estimate.

With s the `staleness` of the window, renewing moves the estimate by about `sway` · s standard deviations. The sway is
measured at every renewal. _engine/staleness.c is the twin of this file.
"""

import numpy as np

from mhe._base.checks import Array
from mhe._window.window import Window
from mhe.solvers.assessment import lag, linear_estimate

# Past this many variables, linearising a second interval at every sample would be a large share of the work.
LARGEST_WATCHED = 40
# The sway is the largest of the recent ones, and fades by this factor a renewal.
SWAY_FADING = 0.7
# A node that has moved by more standard deviations than noise explains may be where the model behaves otherwise.
FARTHEST_KEPT = 5.0
# An unknown counts as learnt from no more windows than the inverse of this.
LEAST_LEARNT = 1e-3


def always_renewed(window: Window) -> int:
    """How many of the newest intervals: the new one, and the one before, which the last readings moved the most.

    What that changes is measured at every sample, and so shows at once where the model starts to bend.
    """
    return 1 if window.problem.system.n > LARGEST_WATCHED else 2


def staleness(window: Window) -> tuple[float, float]:
    """√Σ (m + m²)² and the largest m, where m is how far a node is from its point of linearisation, in deviations.

    The slopes are off in proportion to m, and the values to m².
    """
    variances = np.abs(np.diagonal(window.sweep.cov, 0, 1, 2)) + window.problem.negligible**2
    moves = np.sqrt(((window.x - window.sweep.point) ** 2 / variances).max(axis=1))
    return float(np.sqrt(((moves + moves**2) ** 2).sum())), float(moves.max())


def may_keep(window: Window, tolerance: float, stale: float, farthest: float) -> bool:
    """Whether the older nodes may stay as they are. Each is renewed at least once before it leaves."""
    marks, problem = window.marks, window.problem
    # The estimate by which the sway is measured is that without limits, so it does not feel a constraint's curvature.
    curved_limits = marks.constrained and problem.ng and not problem.system.node.linear
    settled = marks.slid and marks.kept + always_renewed(window) < window.length and not curved_limits
    return bool(settled and farthest < FARTHEST_KEPT and marks.sway * stale < tolerance)


def note_renewal(window: Window, stale: float, before: Array, k: int) -> None:
    """Renewing a window of this staleness has moved node k's `linear_estimate` from `before`.

    An unknown remembers the errors of all the windows that it was learnt from, and they add up as a random walk.
    """
    after, unknowns = linear_estimate(window, k), slice(window.problem.system.first_unknown, None)
    spread = after[1] + window.problem.negligible
    unread = window.sweep.predicted[0].diagonal() + np.diagonal(window.noise[:k], 0, 1, 2).sum(axis=0)
    learnt = np.clip(unread / spread**2 - 1, LEAST_LEARNT, 1)
    lasting = (np.abs(after[0] - before[0]) / spread / np.sqrt(learnt))[unknowns].max(initial=0)
    moved = max(lag(window, before, after), lasting)
    window.marks.sway, window.marks.kept = max(SWAY_FADING * window.marks.sway, moved / max(stale, 1)), 0
