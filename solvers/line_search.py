"""A line search on an exact penalty function. _engine/line_search.c is the twin of this file."""

from time import perf_counter

import numpy as np

from mhe._base.checks import Array
from mhe._window import objective
from mhe.solvers.kernel import Kernel

# A step must bring this share of the fall that the linearisation promised (Armijo's rule).
SUFFICIENT_FALL = 0.1
# A step that must be cut to less than this leads nowhere.
SHORTEST_STEP = 1e-6
# The penalty is exact once its weights exceed the multipliers; this margin lets those change a little.
PENALTY_MARGIN = 1.5
# What rounding does to the cost, and to a gap in the dynamics, relative to their sizes.
COST_ROUNDING, GAP_ROUNDING = 1e-13, 1e-15


class LineSearch:
    """On cost + Σ ν |violation|, with each ν above its multiplier, so that a Gauss-Newton step leads downhill.

    The noise is carried as Q λ, which needs no inverse of Q; a gap in the dynamics counts as a violation.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, count = kernel, kernel.window.count
        self._gap_weights = np.zeros((count, kernel.problem.system.n))
        self._limit_weights = np.zeros((count, kernel.problem.ng))

    def search(self, deadline: float) -> float | None:
        """Move towards the trial point, and linearise there. Return the relative fall, or None if nothing is better."""
        kernel, window = self._kernel, self._kernel.window
        self._raise_weights()
        x, costate = window.x.copy(), window.costate.copy()
        before = self._merit()
        kernel.accept()
        step, turn = window.x - x, window.costate - costate
        promised = max(before - objective.cost(window, window.x, window.costate), 0)
        rounding = COST_ROUNDING * (1 + abs(before)) + GAP_ROUNDING * (self._gap_weights * np.abs(x)).sum()
        length = 1.0
        while length > SHORTEST_STEP:
            window.set_path(x + length * step, costate + length * turn)
            if (
                kernel.linearise()
                and (after := self._merit()) <= before - SUFFICIENT_FALL * length * promised + rounding
            ):
                return (before - after) / (1 + abs(after))
            if kernel.spent or perf_counter() > deadline:
                break
            length /= 2
        window.set_path(x, costate)
        kernel.linearise()
        return None

    def _raise_weights(self) -> None:
        window, n = self._kernel.window, self._kernel.problem.system.n
        hard = (window.reaction * (window.problem.softness == 0))[:, n:]
        for weights, multipliers in ((self._gap_weights, window.sweep.trial_costate), (self._limit_weights, hard)):
            needed = PENALTY_MARGIN * np.abs(multipliers)
            np.maximum(needed, (weights + needed) / 2, out=weights)

    def _merit(self) -> float:
        window = self._kernel.window
        x, costate, prior = window.x, window.costate, window.prior
        reached: Array = np.empty_like(x)
        reached[0] = x[0] if window.mixture else prior.mean + prior.cov @ costate[0]
        reached[1:] = window.sweep.F[:-1] + objective.times(window.noise[:-1], costate[1:])
        gaps = (self._gap_weights * np.abs(reached - x)).sum()
        violations = (self._limit_weights * objective.excess(window, x)).sum()
        return objective.cost(window, x, costate) + float(gaps + violations)
