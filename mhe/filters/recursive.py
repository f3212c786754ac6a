"""What the filters that move points share: a `Recursion` behind the common calls."""

from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.noise import whitener
from mhe._base.priors import Gaussian
from mhe._base.results import Outcome
from mhe._base.trust import GATE
from mhe._calls.offers import EVERYTHING, Offer
from mhe._recursions.recursion import ABSURD, Recursion
from mhe.estimator import Estimator
from mhe.models.system import System, Tuning


class RecursiveFilter(Estimator):
    """An estimator that runs `recursion`. `options` are those that a checkpoint must share."""

    _offers = EVERYTHING & ~(Offer.BOUNDED_NOISE | Offer.DRIFT_LOSS)

    def __init__(self, recursion: Recursion, options: dict[str, Any], *, on_failure: str, timing: bool) -> None:
        system = recursion.system
        super().__init__(system, on_failure=on_failure, timing=timing)
        self._recursion, self._options, self._note = recursion, options, ""
        self._reader = system.reader(1) if system.nz else None
        self._bounded = recursion.box.bounded
        self._follow_tuning()
        recursion.begin(Gaussian(system.mean, system.P0))

    def _update(self, y: Array, u: Array) -> Outcome:
        recursion = self._recursion
        # The filter itself stops at a far reading, once it has its prediction. It is then screened, and given again.
        usual = recursion.farthest
        recursion.farthest = GATE if self._watch.screening else usual
        try:
            outcome = self._correct(y, u)
        finally:
            recursion.farthest = usual
        self._innovation[:], self._innovation_cov[:] = y - recursion.expected, recursion.expected_cov
        if outcome is ABSURD and self._watch.screening:
            outcome = self._screened(self._correct(self._screen(y), u))
        elif self._watch.screening:
            self._monitor.forget_far(y)
        return self._published(outcome, u)

    def _update_beyond(self, y: Array, u: Array, sides: Array) -> Outcome:
        recursion, ny = self._recursion, len(y)
        if (outcome := recursion.correct(np.zeros(ny), u, np.zeros((ny, ny)))).ok:
            self._innovation_cov[:] = recursion.expected_cov
            taken, R, log = self._screened_readings(y, sides, recursion.expected)
            outcome = self._correct_beyond(np.where(np.isnan(taken), np.nan, y), sides, taken, R, u)
            outcome = self._screened(replace(outcome, log_beyond=log))
        else:
            self._innovation[:] = np.nan
        return self._published(outcome, u)

    def _correct_beyond(self, y: Array, sides: Array, stand_ins: Array, R: Array, u: Array) -> Outcome:
        return self._recursion.correct(np.nan_to_num(stand_ins), u, whitener(R, np.isfinite(y)))

    def _published(self, outcome: Outcome, u: Array) -> Outcome:
        recursion = self._recursion
        self._mean[:], self._cov[:] = recursion.mean, recursion.cov
        if self._note:
            outcome, self._note = replace(outcome, note="; ".join(filter(None, [self._note, outcome.note]))), ""
        if reader := self._reader:
            reader.x[0], reader.z[0], reader.u[:] = self._mean, recursion.z, u
            if not reader.run() and outcome.ok:
                outcome = Outcome(False, "the algebraic equations have no solution at the estimate")
            self._z[:] = recursion.z[:] = reader.z[0]
        return outcome

    def _correct(self, y: Array, u: Array) -> Outcome:
        if isfinite(sum(y.tolist())):
            return self._recursion.correct(y, u, self._whiten)
        return self._recursion.correct(np.nan_to_num(y), u, whitener(self.system.R, np.isfinite(y)))

    def _predict(self, held: Array, dt: float) -> None:
        outcome = self._recursion.move(held, dt)
        if not outcome.ok:
            self._trouble = outcome.note
        elif outcome.note:
            self._note = outcome.note
        if self._recursion.inaccurate:
            self._warn_inaccurate()

    def _belief(self) -> Gaussian:
        return self._recursion.belief()

    def _reset(self, mean: Array, variances: Array) -> None:
        self._recursion.reset(mean, variances)

    def _retuned(self, **changes: Any) -> Tuning:
        if changes.get("bounds") is not None and not self._recursion.bounded:
            raise InputError(f"bounds: this {type(self).__name__} ignores bounds; build it with bounds=True")
        return super()._retuned(**changes)

    def _follow_tuning(self) -> None:
        system = self.system
        self._whiten = whitener(system.R, np.ones(system.ny, dtype=bool))
        self._recursion.set_limits(system.lower, system.upper)
        self._watch.screening = self._screens() or self._recursion.box.bounded

    def _apply_tuning(self, earlier: Tuning) -> None:
        if not np.array_equal(earlier.limits, [self.system.lower, self.system.upper]):
            self._recursion.confine()

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), **self._options, "bounds": self._bounded}

    def _state(self) -> dict[str, Any]:
        return {"note": self._note, **self._recursion.state()}

    def _load(self, state: dict[str, Any]) -> None:
        self._note = str(state["note"])
        self._recursion.load(state)


def bounded_system(model: Any, bounds: Any, **tuning: Any) -> tuple[System, bool]:
    """The system, and whether to keep within its bounds. `bounds` is False, True or a dict of other limits."""
    if not (bounds is None or isinstance(bounds, bool | Mapping)):
        raise InputError(f"bounds: expected True, False or a dict of name: (lower, upper), got {bounds!r:.80}")
    own = bounds if isinstance(bounds, Mapping) else None
    return System(model, bounds=own, guard=True, **tuning), own is not None or bool(bounds)
