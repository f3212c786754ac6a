"""Which readings to leave out, and whether to believe an estimate. _engine/trust.c is the twin of `Monitor`."""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from math import log, sqrt
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.kalman import FARTHEST
from mhe._base.results import Outcome

# Each test raises a false alarm about this often, so that all of them together leave over 99 % of samples trusted.
FALSE_ALARMS = 1e-3
# The share that the newest reading has in a sensor's running means, which so span some twenty readings.
NEWEST_SHARE = 0.1
# One reading counts as at most this many standard deviations, so that trust returns soon after the readings agree.
LARGEST_COUNTED = 4.0
# One that a loss rejects counts as this many: a few outliers raise no alarm, but understated noise cannot hide.
REJECTED_COUNTED = 2.5
# A single reading raises the alarm this many standard deviations beyond the level of the running means.
SINGLE_MARGIN = 1.3
# A sensor that was rejected this many times in a row is locked out: outliers at a rate of 5 % do that once in 1e5.
LOCKOUT = 4
# After a restart or a shock, this many updates in a row must lie within this many deviations of their predictions.
SETTLING, AGREEMENT = 4, 3.0
# After a recovery the running means start afresh, and take this many updates to show a misfit that is still there.
SETTLING_AFRESH = 10
# No noise and no linearisation error puts a reading this many standard deviations out, and it could take the model to
# where it cannot be integrated. Nearer ones are taken, as least squares or the loss has it.
GATE = 30.0
# Far readings show a real jump once this many in a row lie on one side, each within this share of the one before.
AGREEING, LIKENESS = 3, 0.5
# One that repeats itself exactly, this many standard deviations out, is a logger's code however often it comes.
CODE_DISTANCE = 300.0
ABSURD = f"a reading is over {FARTHEST:.0e} standard deviations from its prediction, and was not used"


class Doubt(IntEnum):
    NO_DOUBT = 0
    INNOVATIONS = 1
    LOCKED_OUT = 2
    WINDOW_COST = 3
    STILL_MOVING = 4
    UNSETTLED = 5
    LEAPT = 6
    LEFT_OUT = 7
    COLLAPSED = 8


_TEXTS = {
    Doubt.INNOVATIONS: "the innovations of {} are implausible for the stated noise",
    Doubt.LOCKED_OUT: "{} is locked out, as its readings keep being rejected",
    Doubt.WINDOW_COST: "the window's cost is implausible for the stated noise",
    Doubt.STILL_MOVING: "the solver is still far from converged",
    Doubt.LEAPT: "the estimate has leapt between solutions, so the posterior is far from Gaussian",
    Doubt.COLLAPSED: "an error bar has collapsed near a bound, where the posterior may have a long tail",
    Doubt.LEFT_OUT: "the model cannot explain this reading of {}, so it was left out",
    Doubt.UNSETTLED: "the readings have yet to agree with the estimate again",
}


def explain(doubt: int, sensor: str) -> str:
    return _TEXTS[Doubt(doubt)].format(sensor) if doubt else ""


def alarm_level(tests: int) -> float:
    """The standard normal deviate that one of so many tests passes by chance at about the rate of `FALSE_ALARMS`."""
    return sqrt(2 * log(tests / FALSE_ALARMS))


def largest_square(degrees: float, level: float) -> float:
    """χ²/degrees at that normal deviate, by Wilson and Hilferty's cube."""
    spread = 2 / (9 * degrees)
    return (1 - spread + level * sqrt(spread)) ** 3


class Monitor:
    """Follows each sensor's innovation over its standard deviation, which should be a white unit Gaussian.

    `watch` has the members of the structure of that name, which C shares. `means` is (3, ny): the running means of
    that ratio and of its square, and the length of the present run of rejections. `far` (3, ny) has the length of the
    present run of far readings that agree, and the last one's innovation and value.
    """

    def __init__(self, outputs: Sequence[str], watch: Any) -> None:
        self.outputs, self.watch = outputs, watch
        self.means = np.array([np.zeros(len(outputs)), np.ones(len(outputs)), np.zeros(len(outputs))])
        self.far, self.left_out = np.zeros((3, len(outputs))), np.zeros(len(outputs), dtype=np.intc)
        watch.far, watch.left_out = self.far.ctypes.data, self.left_out.ctypes.data
        level, degrees = alarm_level(len(outputs)), (2 - NEWEST_SHARE) / NEWEST_SHARE
        watch.largest_single, watch.largest_mean = level + SINGLE_MARGIN, level / sqrt(degrees)
        watch.largest_square, watch.means = largest_square(degrees, level), self.means.ctypes.data

    def screen(self, y: Array, innovation: Array, innovation_cov: Array) -> Array:
        """y without the readings that the model cannot explain. `left_out` marks them until they are observed."""
        with np.errstate(all="ignore"):
            distance = np.abs(innovation) / np.sqrt(innovation_cov.diagonal())
        self.far[0, distance <= GATE] = 0
        if not (self.watch.screening and (distance > GATE).any()):
            return y
        for i in np.flatnonzero(distance > GATE):
            run, last_error, last_value = self.far[:, i]
            ratio = innovation[i] / last_error if run else 0
            # Once a jump is being followed, its innovations shrink as fast as the estimate moves.
            alike = (0 if run >= AGREEING else 1 - LIKENESS) < ratio <= 1 + LIKENESS
            code = distance[i] > FARTHEST or (distance[i] > CODE_DISTANCE and y[i] == last_value)
            self.far[:, i] = run + 1 if alike and not code else 1, innovation[i], y[i]
            self.left_out[i] = self.far[0, i] < AGREEING
        return np.where(self.left_out, np.nan, y)

    @property
    def jumped(self) -> bool:
        """Whether some sensor's far readings agree on a jump."""
        return bool((self.far[0] >= AGREEING).any())

    def forget_far(self, y: Array) -> None:
        """What `screen` does for readings that are known to lie within the gate."""
        if any(self.far[0].tolist()):
            self.far[0, ~np.isnan(y)] = 0

    def screened(
        self, outcome: Outcome, innovation: Array, innovation_cov: Array, absurd_fails: bool = True
    ) -> Outcome:
        """The outcome, naming what `screen` left out. An absurd reading counts as a failed step."""
        if not self.left_out.any():
            return outcome
        names = tuple(
            name for name, out in zip(self.outputs, self.left_out, strict=True) if out or name in outcome.rejected
        )
        if absurd_fails and (np.abs(innovation) / FARTHEST > np.sqrt(innovation_cov.diagonal())).any():
            outcome = replace(outcome, ok=False, note=ABSURD)
        return replace(outcome, rejected=names)

    def observe(self, innovation: Array, innovation_cov: Array, rejected: Sequence[str]) -> None:
        """Take an update's innovations, and set `watch.doubt`."""
        watch, (means, squares, runs) = self.watch, self.means.tolist()
        watch.doubt, worst = Doubt.NO_DOUBT, -1.0
        pairs = zip(innovation.tolist(), innovation_cov.diagonal().tolist(), strict=True)
        for i, (error, variance) in enumerate(pairs):
            z = 0.0
            if error == error and self.outputs[i] in rejected:
                runs[i] += 1
                squares[i] += 0 if self.left_out[i] else NEWEST_SHARE * (REJECTED_COUNTED**2 - squares[i])
            elif error == error and variance > 0:
                z, runs[i] = error / sqrt(variance), 0
                counted = max(min(z, LARGEST_COUNTED), -LARGEST_COUNTED)
                means[i] += NEWEST_SHARE * (counted - means[i])
                squares[i] += NEWEST_SHARE * (counted * counted - squares[i])
                worst = max(worst, abs(z))
            odd = (
                abs(z) > watch.largest_single or abs(means[i]) > watch.largest_mean or squares[i] > watch.largest_square
            )
            if not watch.doubt and (odd or runs[i] >= LOCKOUT):
                watch.doubt, watch.sensor = Doubt.LOCKED_OUT if runs[i] >= LOCKOUT else Doubt.INNOVATIONS, i
        self.means[:] = means, squares, runs
        if any(left_out := self.left_out.tolist()):
            watch.sensor, self.left_out[:] = left_out.index(1), 0
            watch.doubt = Doubt.LEFT_OUT
        if worst > watch.largest_single:
            self.unsettle()
        if watch.unsettled and worst >= 0:
            watch.unsettled = watch.unsettled - 1 if worst < AGREEMENT else SETTLING
        if watch.unsettled and not watch.doubt:
            watch.doubt = Doubt.UNSETTLED

    def unsettle(self) -> None:
        """Withhold trust until the readings agree again."""
        self.watch.unsettled = SETTLING

    def forget(self) -> None:
        """Start afresh, for an estimate that has nothing to do with the past innovations."""
        self.means[:] = [[0], [1], [0]]
        self.watch.unsettled = SETTLING_AFRESH

    def clear(self) -> None:
        """Start afresh without a doubt, for variables that the user has reset."""
        self.forget()
        self.far[:], self.watch.unsettled, self.watch.doubt = 0, 0, Doubt.NO_DOUBT

    def judged(self, outcome: Outcome) -> Outcome:
        """The outcome with the present doubt, unless it has one."""
        watch = self.watch
        return outcome if outcome.doubt else replace(outcome, doubt=explain(watch.doubt, self.outputs[watch.sensor]))

    def state(self) -> dict[str, Any]:
        return {
            "means": self.means,
            "far": self.far,
            **{name: getattr(self.watch, name) for name in ("doubt", "sensor", "unsettled")},
        }

    def copy(self) -> dict[str, Any]:
        return self.state() | {"means": self.means.copy(), "far": self.far.copy()}

    def load(self, state: dict[str, Any]) -> None:
        self.means[:], self.far[:], self.left_out[:] = state["means"], state["far"], 0
        self.watch.doubt, self.watch.unsettled = Doubt(state["doubt"]), int(state["unsettled"])
        self.watch.sensor = range(len(self.outputs))[state["sensor"]]
