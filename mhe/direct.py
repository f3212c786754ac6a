"""The shortest way from a plain `update` or `predict` to the engine. The usual way is half of a small sample."""

from typing import Any

from numpy import dtype, ndarray

from mhe._base.results import Estimate
from mhe.changes import ChangingEstimator
from mhe.solvers.engine import Direct
from mhe.solvers.native import DECLINED, DONE

_FLOAT = dtype(float)


class DirectEstimator(ChangingEstimator):
    """With a `_direct`, an array of floats and no option goes straight to C, which checks it.

    C takes such a call whole or not at all, so nothing is kept for an undo. Whatever it does not complete goes the
    usual way, where the engine's verdict still stands.
    """

    _direct: Direct | None = None

    def update(self, y: Any, u: Any = None, t: Any = None, *, R: Any = None) -> Estimate:
        direct = self._direct
        plain = (
            direct and u is t is R is None and type(y) is ndarray and y.dtype is _FLOAT and y.shape == direct.outputs
        )
        if not (direct and plain and self._started) or self._trouble or self._note:
            return super().update(y, u, t, R=R)
        try:
            if direct.update(y.tobytes()) != DONE:
                return super().update(y)
        except BaseException:
            self._finish()
            raise
        if direct.structure.inaccurate:
            self._warn_inaccurate()
        if direct.report != direct.last_report:
            direct.outcome, direct.last_report = direct.outcomes[report := bytes(direct.report)], report
        return Estimate(self._layout, self._t, self._values.copy(), direct.outcome, self._known)

    def predict(self, u: Any = None, dt: Any = None, *, end: Any = None, Q: Any = None) -> None:
        direct, given = self._direct, self._held if u is None and not self._held.size else u
        plain = direct and dt is end is Q is None and type(given) is ndarray and given.dtype is _FLOAT
        if not (direct and plain and given.shape == self._input_shape and self._started) or self.system.varying:
            return super().predict(u, dt, end=end, Q=Q)
        ticks, self._watch.taken = self._ticks + 1, False
        t = self._origin + ticks * self.dt
        try:
            verdict = direct.predict(given.tobytes(), t)
            if verdict != DECLINED:
                self._ticks, self._t, self._input_known, self._logged = ticks, t, True, False
                if verdict != DONE:
                    self._finish()
                return None
        except BaseException:
            if self._watch.taken:
                self._ticks, self._t, self._input_known, self._logged = ticks, t, True, False
                self._finish()
            raise
        return super().predict(u)
