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
# The pulls settle only while no weight is off by more than this share of its old and new sum: a factor of 2.
FARTHEST_LEANING = 0.33


class Leaning:
    def __init__(self, window: Window) -> None:
        self._window = window
        # The last two pulls that were used, and what the loss made of the first of them.
        self._earlier = self._used = self._found = np.zeros(1)

    def advance(self) -> float:
        """Find the pulls at the trial path. Returns their largest change; or infinity, if new factors are due."""
        window = self._window
        r = residuals(window, window.sweep.trial)
        extra = window.problem.losses.evaluate(r)[1] - window.weight
        if (np.abs(extra) > FARTHEST_LEANING * (extra + 2 * window.weight)).any():
            self._earlier = self._used = np.zeros(1)
            return inf
        found, used, moved = extra * r, self._used, self._used - self._earlier
        rate = np.clip((found - self._found) / np.where(moved, moved, inf), -FASTEST_RATE, FASTEST_RATE)
        self._earlier, self._used, self._found = used, found + rate / (1 - rate) * (found - used), found
        return float(np.abs(found - used).max())

    def force(self) -> Array:
        window = self._window
        return times(window.sweep.C[:, : window.y.shape[1]].mT, times(window.whiten.mT, self._used))
