"""Full information estimation: a window that never slides."""

from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from mhe._base.errors import InputError
from mhe._base.noise import whitener, with_variances
from mhe._base.readings import Record
from mhe._base.results import History, Outcome
from mhe._base.trust import GATE
from mhe.estimator import detached
from mhe.models import gaps
from mhe.models.model import Model
from mhe.moving_horizon import MHE
from mhe.solvers import assessment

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
        guiding = detached(arguments) | {"solver": "sqp", "on_failure": "warn", "horizon": GUESS_HORIZON}
        self._guide = partial(MHE, model, **guiding)

    def smooth(self, y: Any, u: Any = None, t: Any = None, *, R: Any = None) -> History:
        """Solve once over a whole log, in time linear in its length, and return the smoothed trajectory.

        The estimator must be new. A short moving horizon supplies the first guess, and the innovations.
        """
        log = self._checked_log(y, u, t, R)
        if self._started:
            raise InputError("smooth: this FIE has already taken readings; build a new one, or use run() and window()")
        before = self._begin_call()
        try:
            self._guard()
            history, outcome = self._smooth(log)
        except BaseException:
            self._undo(before)
            raise
        if not outcome.ok:
            self._report(f"the solve over the whole log failed: {outcome.note}")
            history.outcomes = [outcome] * len(log.y)
        return history

    def _smooth(self, log: Record) -> tuple[History, Outcome]:
        guess, window, system, y, rows = self._guess(log), self._window, self.system, log.y, len(log.y)
        seen, held = self._drive.of_log(y, log.u, guess.t, system.p)
        left_out = np.abs(guess.innovation) > GATE * np.sqrt(np.diagonal(guess.innovation_cov, 0, 1, 2))
        left_out &= bool(self._watch.screening) & np.array(
            [np.isin(self.model.outputs, names) for names in guess.rejected]
        )
        self._kernel.reserve(rows)
        self._set_clock(float(guess.t[0]))
        for k in range(rows):
            if k:
                self._add_nodes(held[k - 1], gaps.pieces(guess.t[k] - guess.t[k - 1], self.dt), guess.t[k], None)
            window.set_input(-1, seen[k])
            R = system.R if log.R is None else with_variances(system.R, log.R[k])
            window.add_readings(
                -1, np.where(left_out[k], np.nan, y[k]), None if log.R is None else partial(whitener, R)
            )
            if log.sides is not None:
                window.add_limits(-1, y[k], log.sides[k], np.sqrt(R.diagonal()))
            window.seed(-1, guess.mean[k])
            window.set_algebraic(-1, guess.z[k])
            window.expect(-1, y[k] - guess.innovation[k])
        self._started = self._logged = self._input_known = window.marks.read = True
        self._set_clock(float(guess.t[-1]))
        self._u[:], self._held[:], self._epoch = seen[-1], held[-1], log.epoch
        self._kernel.begin()
        if self._kernel.refresh():
            self._kernel.reweight()
            outcome = self._conclude(self._solve())
        else:
            outcome = self._conclude(Outcome(False, self._kernel.reason))
        if not outcome.ok:
            return guess, outcome
        self._watch.doubt = assessment.doubt(window)
        history = self.window()
        for k in np.flatnonzero(left_out.any(axis=1)).tolist():
            history.outcomes[k] = replace(history.outcomes[k], rejected=guess.outcomes[k].rejected)
        history.y = log.numbers
        for k in np.flatnonzero(log.sides.any(axis=1)).tolist() if log.sides is not None else ():
            history.outcomes[k] = replace(history.outcomes[k], log_beyond=guess.outcomes[k].log_beyond)
        return history, outcome

    def _guess(self, log: Record) -> History:
        """The run of a short moving horizon from this estimator's prior, under its present tuning."""
        guide, prior = self._guide(), self._window.prior
        guide._make_room(tuning := self.system.tuning())
        guide._set_tuning(tuning)
        guide._restart(0.0, prior, self._z, guide._u, linearise=not guide._feedthrough)
        return guide._run(log)

    def _length(self, horizon: Any) -> float:
        return inf
