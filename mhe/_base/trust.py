"""Whether an estimate can be believed, from how its innovations have behaved. _engine/trust.c is the twin of `Monitor`."""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from math import log, sqrt
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.results import Outcome

# Each test raises a false alarm about this often, so that all of them together leave over 99 % of samples trusted.
FALSE_ALARMS = 1e-3
# The share that the newest reading has in a sensor's running means, which so span some twenty readings.
NEWEST_SHARE = 0.1
# One reading counts as at most this many standard deviations, so that trust returns soon after the readings agree.
LARGEST_COUNTED = 4.0
# A single reading raises the alarm this many standard deviations beyond the level of the running means.
SINGLE_MARGIN = 1.3
# A sensor that was rejected this many times in a row is locked out: outliers at a rate of 5 % do that once in 1e5.
LOCKOUT = 4
# After a restart, this many updates in a row must agree with their predictions to within this many deviations.
SETTLING, AGREEMENT = 4, 3.0


class Doubt(IntEnum):
    NO_DOUBT = 0
    INNOVATIONS = 1
    LOCKED_OUT = 2
    WINDOW_COST = 3
    STILL_MOVING = 4
    UNSETTLED = 5
    LEAPT = 6


_TEXTS = {
    Doubt.INNOVATIONS: "the innovations of {} are implausible for the stated noise",
    Doubt.LOCKED_OUT: "{} is locked out, as its readings keep being rejected",
    Doubt.WINDOW_COST: "the window's cost is implausible for the stated noise",
    Doubt.STILL_MOVING: "the real-time iteration is still far from converged",
    Doubt.LEAPT: "the estimate has leapt between solutions, so the posterior is far from Gaussian",
    Doubt.UNSETTLED: "the readings have yet to confirm a fresh start",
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
    that ratio and of its square, and the length of the present run of rejections.
    """

    def __init__(self, outputs: Sequence[str], watch: Any) -> None:
        self.outputs, self.watch = outputs, watch
        self.means = np.array([np.zeros(len(outputs)), np.ones(len(outputs)), np.zeros(len(outputs))])
        level, degrees = alarm_level(len(outputs)), (2 - NEWEST_SHARE) / NEWEST_SHARE
        watch.largest_single, watch.largest_mean = level + SINGLE_MARGIN, level / sqrt(degrees)
        watch.largest_square, watch.means = largest_square(degrees, level), self.means.ctypes.data

    def observe(self, innovation: Array, innovation_cov: Array, rejected: Sequence[str]) -> None:
        """Take an update's innovations, and set `watch.doubt`."""
        watch, (means, squares, runs) = self.watch, self.means.tolist()
        watch.doubt, worst = Doubt.NO_DOUBT, -1.0
        pairs = zip(innovation.tolist(), innovation_cov.diagonal().tolist(), strict=True)
        for i, (error, variance) in enumerate(pairs):
            z = 0.0
            if error == error and self.outputs[i] in rejected:
                runs[i] += 1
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
        self.unsettle()

    def judged(self, outcome: Outcome) -> Outcome:
        """The outcome with the present doubt, unless it has one."""
        watch = self.watch
        return outcome if outcome.doubt else replace(outcome, doubt=explain(watch.doubt, self.outputs[watch.sensor]))

    def state(self) -> dict[str, Any]:
        return {"means": self.means, **{name: getattr(self.watch, name) for name in ("doubt", "sensor", "unsettled")}}

    def load(self, state: dict[str, Any]) -> None:
        self.means[:] = state["means"]
        self.watch.doubt, self.watch.unsettled = Doubt(state["doubt"]), int(state["unsettled"])
        self.watch.sensor = range(len(self.outputs))[state["sensor"]]
