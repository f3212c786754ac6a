"""What happens to a window between samples: a new tuning, a reset, and a checkpoint."""

from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.priors import Gaussian
from mhe.arrival_cost import EKFArrival
from mhe.arrival_cost.departure import estimates
from mhe.models.system import Tuning
from mhe.stages import StagedEstimator


class ChangingEstimator(StagedEstimator):
    def _belief(self) -> Gaussian:
        window = self._window
        if window.marks.read or not window.marks.linearised:
            return super()._belief()
        return Gaussian(window.x[-1].copy(), window.sweep.cov[-1].copy())

    def _reset(self, mean: Array, variances: Array) -> None:
        window, kernel = self._window, self._kernel
        super()._reset(mean, variances)
        if self._started and window.marks.linearised:
            kernel.reserve(window.count + 1)
            kernel.kept.clear()
            window.reset(mean, variances)
            self._refresh()
        else:
            self._restart(self._t, super()._belief(), self._z, self._u, linearise=bool(window.marks.linearised))
            window.forget_past()

    def _follow_tuning(self) -> None:
        if self._problem.follow_tuning():
            self._kernel.follow_limits()
            self._watch.screening = self._screens_or_is_limited()
        self._window.follow_tuning()

    def _apply_tuning(self, earlier: Tuning) -> None:
        """New bounds hold from the first node that is still to be read; those of a constant hold at every node."""
        window, system, linearised = self._window, self.system, self._window.marks.linearised
        limits = np.array([system.lower, system.upper])
        if (moved := (limits != earlier.limits).any(axis=0)).any():
            constant = (np.arange(system.n) >= system.first_unknown) & (system.Q.diagonal() == 0)
            new = np.tile(moved & constant, (window.count, 1))
            new[-1] |= moved & (not window.marks.read)
            window.set_limits(
                slice(None), *np.where(new, limits[:, None], [window.lower[:, : system.n], window.upper[:, : system.n]])
            )
            window.set_path(window.x)
            window.forget_past(wait=window.count)  # a challenger knows only the present bounds
        elif self._started or np.array_equal(earlier.p, system.p):
            return
        self._kernel.kept.clear()
        if linearised and self._kernel.refresh() and not window.marks.read:
            self._expect()

    def _set_tuning(self, tuning: Tuning) -> None:
        if not np.array_equal(tuning.p, self.system.p) and not self.system.flexible:
            self._kernel.cache.clear()  # a program has the parameters built in
        super()._set_tuning(tuning)

    def _snapshot(self) -> dict[str, Any]:
        return super()._snapshot() | self._window.state()

    def _resume(self, state: dict[str, Any]) -> None:
        self._kernel.reserve(len(state["window.t"]))
        self._window.load(state)
        super()._resume(state)
        self._kernel.factor()
        if self._window.marks.linearised:
            self._finish_migration(state)

    def _finish_migration(self, state: dict[str, Any]) -> None:
        """Work out what a checkpoint of format 1 lacks, and what needs the factors."""
        window = self._window
        if state.get("sides_only"):
            self._kernel.step()
            if not window.marks.read:  # no solve has reached a predicted node
                window.set_reactions(window.reaction * (window.t < window.t[-1])[:, None])
        if "leaving_mean" in state and type(self._arrival) is EKFArrival:
            offset = window.offset.copy()
            offset[0] = window.sweep.A[0] @ (state["leaving_mean"] - estimates(window)[1].mean)
            window.set_force(window.force, offset)
