"""Full information estimation: a window that never slides."""

from math import inf
from typing import Any

import numpy as np

from mhe.errors import InputError
from mhe.models.model import Model
from mhe.moving_horizon import MHE
from mhe.results import History

GUESS_HORIZON = 10


class FIE(MHE):
    """The problem of `MHE` over every reading so far. It takes the same arguments, less `horizon` and `arrival`.

    The time of a sample grows with the log. It is the accuracy that an arrival cost tries to reach.
    """

    def __init__(self, model: Model, **arguments: Any) -> None:
        for name in ("horizon", "arrival"):
            if name in arguments:
                raise InputError(f"{name}: FIE keeps every reading, so it has none; use MHE")
        super().__init__(model, **arguments)
        self._guide = lambda: MHE(model, **{**arguments, "solver": "sqp", "on_failure": "warn"}, horizon=GUESS_HORIZON)

    def smooth(self, y: Any, u: Any = None, t: Any = None) -> History:
        """Solve once over a whole log, in time linear in its length, and return the smoothed trajectory.

        The estimator must be new. A short moving horizon supplies the first guess, and the innovations.
        """
        y, u, t = self._checked_log(y, u, t)
        if self._started:
            raise InputError("smooth: this FIE has already taken readings; build a new one, or use run() and window()")
        guess, kernel, rows = self._guide().run(y, u, t), self._kernel, len(y)
        kernel.reserve(rows + 1)
        w = kernel.window
        w.count, w.table[:rows] = rows, w.blank
        w.t[:rows], w.x[:rows], w.filtered[:rows], w.z[:rows] = guess.t, guess.mean, guess.mean, guess.z
        w.u[:rows], w.held[:rows], w.expected[:rows], w.dt[: rows - 1] = u, u, y - guess.innovation, np.diff(guess.t)
        w.noise[:rows] = self.system.Q * (w.dt[:rows, None, None] / self.dt)
        for k in range(rows):
            self._horizon.merge(k, y[k])
        self._started = self._logged = self._input_known = self._read = True
        self._set_clock(float(guess.t[-1]))
        self._u[:] = self._held[:] = u[-1]
        kernel.sweep.start[:rows] = guess.mean
        self._ready = kernel.refresh()
        kernel.reweight(w.x)
        outcome = self._solve()
        if not outcome.ok:
            self._report(f"the solve over the whole log failed: {outcome.note}")
            guess.outcomes = [outcome] * rows
            return guess
        return self.window()

    def _length(self, horizon: Any) -> float:
        return inf
