"""When an estimate is in doubt, try another way through the recent past, and keep the likelier.

A window goes wrong when it settles in a false minimum, and the arrival cost then freezes that mistake. A bounded
unscented filter looks at the whole spread, so it often gets through. It replays the nodes that the window remembers, a
few at each sample, and leaves its predictions and their cost in the window's own rows.
_engine/challenge.c is the twin of this file.
"""

from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.noise import unwhitened, whitener
from mhe._base.priors import Gaussian
from mhe._base.trust import largest_square
from mhe._recursions.unscented import SigmaPoints, Unscented
from mhe._window.window import Window
from mhe.solvers.assessment import COST_LEVEL

# A reading this many standard deviations out is taken for an outlier: it is left out, and costs what it would here.
OUTLYING = 5.0
# The challenger must be this much likelier, in natural logarithms: twenty to one.
MARGIN = 3.0
# One with a wider prior must also explain this many of the last nodes. Where the noise is misstated, nothing does.
RECENT = 10
# The wait between attempts doubles up to this many samples, so that a doubt without a cure costs next to nothing.
LONGEST_WAIT = 1024
# This many attempts span some thirty samples of unbroken doubt.
STUBBORN = 8
# It takes a window's nodes a sample. Where samples must stay short, it takes about as many as have this many variables
# between them, within these limits.
CHALLENGE_PACE, HURRIED_VARIABLES, SLOWEST_HURRIED, FASTEST_HURRIED = 25, 60, 2, 10
# A wide filter has one mean, and may find the same false minimum each time. So from this attempt on, every other one
# starts up to so many widths away, with this share of the width's square as its variance.
FIRST_SCATTERED, SCATTER, SCATTERED_SHARE = 4, 1.7, 0.25
# Variable i moves through its range by √(2 + UNEVEN i) turns an attempt, which fills a box evenly and needs no seed.
UNEVEN = 1.137


class Challenger:
    """Its whole state lies in the window, so it survives a checkpoint."""

    def __init__(self, window: Window) -> None:
        self._window, self._filter = window, Unscented(window.problem.system, True, SigmaPoints())
        self._dropped = np.zeros(window.problem.system.ny, dtype=bool)  # at the node that was last taken

    def advance(self, hurried: bool, jumped: bool) -> tuple[Gaussian, Array] | None:
        """Take some nodes. Once it has caught up and won, return the first node's prior and a path."""
        window, marks = self._window, self._window.marks
        count, short = window.count, HURRIED_VARIABLES // window.problem.system.n
        most = min(max(short, SLOWEST_HURRIED), FASTEST_HURRIED) if hurried else CHALLENGE_PACE
        with window.with_past():
            if not window.challenged.any():
                self._begin(window.count - count, jumped)
            todo = np.arange(np.flatnonzero(window.challenged)[-1], window.count)
            usable = all(self._take(k) for k in todo[:most].tolist())
            if usable and len(todo) > most:
                return None
            won = usable and self._likelier()
        # A scattered start is no belief. Where the window still has the user's prior, only the path is taken.
        first = self._scatters and not (marks.slid or marks.past)
        start = window.prior if first else Gaussian(*(part[0] for part in window.rival))
        prior, path = Gaussian(start.mean.copy(), start.cov.copy()), window.rival_mean.copy()
        window.end_challenge(wait=min(2 ** min(marks.attempts // 2, 20), LONGEST_WAIT))
        return (prior, np.vstack([path[:-1], self._filter.mean])) if won else None

    @property
    def _scatters(self) -> bool:
        attempts = self._window.marks.attempts
        return bool(self._window.length < np.inf and attempts >= FIRST_SCATTERED and attempts % 2 == 0)

    def _begin(self, first_in_window: int, jumped: bool) -> None:
        """From the oldest node as it stood, or, one time in three, from the window's first with a wider prior.

        While the start is remembered, a poor prior is the likelier cause. Later a jump is, so that goes first.
        While the readings have visibly `jumped`, only wider and scattered starts are tried.
        """
        window, sweep, early = self._window, self._window.sweep, first_in_window < self._window.memory
        widen = (jumped or window.marks.attempts % 3 == (2 if early else 0)) and window.length < np.inf
        k = first_in_window * (not early if self._scatters else widen)
        mean, cov = sweep.point[k] + sweep.ahead[k], sweep.predicted[k]
        # What was learnt of the unknowns is given up only once the doubt has outlasted every other attempt.
        reached = np.arange(len(mean)) < (
            window.problem.system.first_unknown if window.marks.attempts < STUBBORN else len(mean)
        )
        if self._scatters:
            window.set_rival(k, self._scattered(mean, cov, reached))
        else:
            window.set_rival(k, Gaussian(mean, cov + np.diag(window.problem.widening * reached * widen)))

    def _scattered(self, mean: Array, cov: Array, reached: Any) -> Gaussian:
        """Another start for the variables that are `reached`, or are still vague."""
        system, widening = self._window.problem.system, self._window.problem.widening
        variances = SCATTERED_SHARE * widening
        turns = self._window.marks.attempts * np.sqrt(2 + UNEVEN * np.arange(len(mean)))
        moved = np.clip(mean + SCATTER * (2 * (turns % 1) - 1) * np.sqrt(widening), system.lower, system.upper)
        stays = ~reached & (cov.diagonal() < variances)
        return Gaussian(np.where(stays, mean, moved), cov * np.outer(stays, stays) + np.diag(variances * ~stays))

    def _take(self, k: int) -> bool:
        window, ukf, system = self._window, self._filter, self._window.problem.system
        y, prior = window.y[k], Gaussian(window.rival_mean[k], window.rival_cov[k])
        present, R = ~np.isnan(y), unwhitened(window.whiten[k], system.R)
        ukf.set_limits(system.lower, system.upper)
        for _ in range(2):
            ukf.begin(prior)
            ukf.z[:], T = window.z[k], whitener(R, present)
            outcome = ukf.correct(np.where(present, y, 0), window.u[k], T)
            far = present & (
                np.abs(y - ukf.expected) > OUTLYING * np.sqrt((ukf.expected_cov - system.R + R).diagonal())
            )
            if not far.any():
                break
            present = present & ~far
        if not outcome.ok:
            return False
        self._dropped = ~np.isnan(y) & ~present
        root = np.linalg.cholesky(T @ (ukf.expected_cov - system.R) @ T.T + np.eye(len(y)))
        surprise = np.linalg.solve(root, T @ np.where(present, y - ukf.expected, 0))
        squares = surprise @ surprise + OUTLYING**2 * self._dropped.sum()
        window.score_rival(k, squares, np.log(root.diagonal()).sum())
        if k + 1 < window.count:
            if not window.dt[k]:
                ukf.reset(window.fresh[k + 1], window.noise[k].diagonal())
            elif not ukf.move(window.held[k], float(window.dt[k]), window.noise[k]).ok:
                return False
            window.set_rival(k + 1, Gaussian(ukf.mean, ukf.cov))
        return True

    def _likelier(self) -> bool:
        """Compare minus the logarithms of the two likelihoods of the readings."""
        window, sweep, nodes = self._window, self._window.sweep, np.flatnonzero(self._window.challenged)
        readings = slice(window.problem.system.ny)
        kept = np.where(np.isnan(window.y), 1, np.minimum(window.weight, 1))
        # What a robust loss discounts is put back, up to what an outlier costs the challenger, so that neither gains.
        square = sweep.surprise[:, readings] ** 2
        whole = np.divide((1 + kept) * square, kept, out=np.full_like(square, np.inf), where=kept > 0)
        misfit = kept * square + (1 - kept) * np.minimum(whole, OUTLYING**2)
        own = (misfit + np.log(np.where(np.isnan(window.y), 1, sweep.variances[:, readings])))[nodes].sum(1)
        squares, volumes = window.rival_cost[nodes].T
        lead = (own - squares) / 2 - volumes
        recent = max((~np.isnan(window.y[nodes[-RECENT:]])).sum(), 1)
        plausible = squares[-RECENT:].sum() <= recent * largest_square(recent, COST_LEVEL)
        widened = (
            window.rival_cov[nodes[0]].diagonal() > sweep.predicted[nodes[0]].diagonal() + window.problem.widening / 2
        ).any()
        # Where the noise is understated, chance differences grow with the misfit.
        margin = MARGIN * max(1, squares.sum() / max((~np.isnan(window.y[nodes])).sum(), 1))
        # A path can save on a jump by leaving out all that came after it, but then it misses the newest readings.
        keeps_up = not (self._dropped & (window.weight[-1] >= 0.5)).any()
        return bool((plausible or not (widened or self._scatters)) and keeps_up and not lead.sum() < margin)
