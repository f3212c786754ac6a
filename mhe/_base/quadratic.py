"""The one method for a quadratic program with limits: the dual active-set method of Goldfarb and Idnani (1983).

A limit that holds a Gaussian's mean back acts as a force on it. _engine/quadratic.c is the twin of this file.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

from mhe._base.checks import Array

# A limit with less than this share of its variance left, given the active ones, depends on them: rounding is 1e-13.
DEPENDENT = 1e-11
# A guess joins only if it is clearly independent, since near-dependent ones give huge forces of either sign.
CLEARLY_INDEPENDENT = 1e-8
# What cannot move may be off by the integration error, 1e4 tolerances; ten times that means the limits contradict.
CONTRADICTION = 1e5
# Each limit enters and leaves a few times at most; only rounding can make the method cycle.
CHANGES_PER_LIMIT = 10


def find_forces(H: Array, shortfall: Array, tolerance: Array, guess: Any) -> Array | None:
    """The forces μ ≥ 0 that minimise ½ μᵀ H μ − μᵀ shortfall. None if the limits cannot all be met.

    `shortfall` (m,) is how far each limited quantity must move, to within `tolerance`. H (m, m) is the covariance of
    those quantities, plus 1/weight on the diagonal for a soft limit; it may be singular. `guess` (m,) marks the limits
    that are expected to be active.
    """
    movable = H.diagonal() > tolerance**2
    scale = np.where(movable, 1 / np.sqrt(np.where(movable, H.diagonal(), 1)), 0)
    dual = _Dual(scale[:, None] * H * scale, scale * shortfall)
    dual.start(np.flatnonzero(guess & movable).tolist())
    waived = ~movable
    for _ in range(CHANGES_PER_LIMIT * len(H) + 1):
        unmet = dual.b - dual.M @ dual.forces - scale * tolerance
        unmet[dual.active] = unmet[waived] = 0
        worst = int(np.argmax(unmet))
        if not unmet[worst] > 0:
            break
        waived[worst] = not dual.impose(worst)
        if waived[worst] and dual.forces[worst]:  # it has taken the place of another, so the rest must be found again
            dual.forces[:] = 0
            dual.start([])
    forces = scale * dual.forces
    allowed = CONTRADICTION * tolerance + np.abs(shortfall) / CONTRADICTION
    return forces if (shortfall - H @ forces <= allowed).all() else None


class _Dual:
    """The problem scaled so that M has a unit diagonal. `L` is the Cholesky factor of M over the `active` limits."""

    def __init__(self, M: Array, b: Array) -> None:
        self.M, self.b, self.forces = M, b, np.zeros(len(b))
        self.active: list[int] = []
        self.L: Array = np.zeros((0, 0))

    def start(self, guess: list[int]) -> None:
        """Meet the guessed limits exactly, leaving out those that would have to pull."""
        for j in guess:
            row, left = self._explained(j)
            if left > CLEARLY_INDEPENDENT:
                self._append(j, row, left)
        while self.active:
            forces = dpotrs(self.L, self.b[self.active], lower=True)[0]
            if not (forces < 0).any():
                self.forces[self.active] = forces
                return
            self._keep(~(forces < 0))

    def impose(self, j: int) -> bool:
        """Raise force j until its limit is met, releasing any whose force falls to zero. False if nothing moves it."""
        unmet = self.b[j] - self.M[j] @ self.forces
        while True:
            row, left = self._explained(j)
            relief = dtrtrs(self.L, row, lower=True, trans=1)[0] if self.active else row
            yielding = relief > np.sqrt(DEPENDENT)
            reach = np.where(yielding, self.forces[self.active] / np.where(yielding, relief, 1), np.inf)
            needed = unmet / left if left > DEPENDENT else np.inf
            rise = min(needed, reach.min(initial=np.inf))
            if not rise < np.inf:
                return False
            self.forces[self.active] = np.maximum(self.forces[self.active] - rise * relief, 0)
            self.forces[j] += rise
            if rise == needed:
                self._append(j, row, left)
                return True
            unmet -= rise * max(left, 0)
            released = int(np.argmin(reach))
            self.forces[self.active[released]] = 0
            self._keep(np.arange(len(reach)) != released)

    def _explained(self, j: int) -> tuple[Array, float]:
        """Limit j's row of L, and the share of its variance that the active limits leave."""
        row = dtrtrs(self.L, self.M[j, self.active], lower=True)[0] if self.active else np.zeros(0)
        return row, 1 - float(row @ row)

    def _append(self, j: int, row: Array, left: float) -> None:
        grown = np.zeros((len(row) + 1,) * 2, order="F")
        grown[:-1, :-1], grown[-1, :-1], grown[-1, -1] = self.L, row, np.sqrt(left)
        self.L, self.active = np.asarray(grown), [*self.active, j]

    def _keep(self, kept: Any) -> None:
        self.active = np.array(self.active)[kept].tolist()
        self.L = dpotrf(self.M[np.ix_(self.active, self.active)], lower=True)[0] if self.active else np.zeros((0, 0))
