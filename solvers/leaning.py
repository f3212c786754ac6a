"""Settle a robust loss without factorising again. `lean` in _engine/kernel.c is the twin of this file.

The factors have the weights w₀, and the loss asks for w(r). The difference is a pull (w − w₀) r on each reading.
"""

from math import inf

import numpy as np

from mhe._base.checks import Array
from mhe._window.objective import residuals, times
from mhe._window.window import Window

# A weight settles at the rate of its reading's leverage. A secant's estimate of that is believed up to this.
FASTEST_RATE = 0.7
# The steps that follow from that rate, and from its opposite.
LONGEST_AHEAD, LONGEST_BACK = FASTEST_RATE / (1 - FASTEST_RATE), FASTEST_RATE / (1 + FASTEST_RATE)
# The pulls settle only while no weight is off by more than this share of its old and new sum: a factor of 2.
FARTHEST_LEANING = 0.33


class Leaning:
    _used: Array
    _found: Array
    _miss: Array | None

    def __init__(self, window: Window) -> None:
        self._window = window
        self._start()

    def advance(self) -> float:
        """Find the pulls at the trial path. Returns their largest change; or infinity, if new factors are due."""
        window = self._window
        r = residuals(window, window.sweep.trial)
        extra = window.problem.losses.evaluate(r)[1] - window.weight
        if (np.abs(extra) > FARTHEST_LEANING * (extra + 2 * window.weight)).any():
            self._start()
            return inf
        # Anderson's step: the mix of the last two results whose misses cancel the most.
        found = extra * r
        miss = found - self._used
        change = miss - (miss if self._miss is None else self._miss)
        ahead = np.clip(-(miss * change).sum() / ((change**2).sum() or 1), -LONGEST_BACK, LONGEST_AHEAD)
        self._used, self._found, self._miss = found + ahead * (found - self._found), found, miss
        return float(np.abs(miss).max())

    def _start(self) -> None:
        self._used = self._found = np.zeros(1)
        self._miss = None

    def force(self) -> Array:
        window = self._window
        return times(window.sweep.C[:, : window.y.shape[1]].mT, times(window.whiten.mT, self._used))
