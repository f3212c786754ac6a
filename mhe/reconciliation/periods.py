"""Lasting faults in a log, told from the alarms that chance raises in a share of all rows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mhe._base.checks import Array
from mhe.reconciliation.detection import Suspect
from mhe.reconciliation.structure import Mask


@dataclass(frozen=True)
class Period:
    """Rows `first` to `last`, with an alarm in `alarms` of them. If `ongoing`, the log ends before it is seen to end.

    For a suspect, `names` is its group and `sizes` their median sizes in the rows with an alarm.
    """

    first: int
    last: int
    alarms: int
    ongoing: bool
    names: tuple[str, ...] = ()
    sizes: tuple[float, ...] = ()


def periods(alarms: Mask, tested: Mask, level: float) -> list[Period]:
    """The stretches in which alarms come in most rows and not at the rate `level`, by a CUSUM of the log odds.

    With independent errors and no fault, the chance of any period in the whole log is below `level`.
    """
    rate = (1 + level) / 2
    odds = np.where(alarms, math.log(rate / level), math.log((1 - rate) / (1 - level))) * tested
    # The log odds from any one start reach h with a chance of at most exp(−h), and there is a start at each row.
    threshold = math.log(max(int(tested.sum()), 1) / level)
    found, first, last, score, peak = [], 0, 0, 0.0, 0.0
    for k, gain in enumerate(odds.tolist()):
        if not peak and gain > 0:
            first = k
        score += gain
        if score > peak:
            last, peak = k, score
        elif score <= max(peak - threshold, 0):
            if peak >= threshold:
                found.append(Period(first, last, int(alarms[first : last + 1].sum()), False))
            score = peak = 0.0
    if peak >= threshold:
        found.append(Period(first, last, int(alarms[first : last + 1].sum()), peak - score < -math.log(level)))
    return found


def suspect_periods(suspects: Sequence[Sequence[Suspect]], testable: Mask, level: float) -> list[Period]:
    """The periods of each group that the rows' `suspects` name, oldest first. `testable` is (rows, variables)."""
    sizes: dict[tuple[str, ...], dict[int, tuple[float, ...]]] = defaultdict(dict)
    named: dict[str, list[int]] = defaultdict(list)
    meters = {}
    for k, row in enumerate(suspects):
        for suspect in row:
            sizes[suspect.names][k], meters[suspect.names] = suspect.sizes, list(suspect.meters)
            for name in suspect.names:
                named[name].append(k)
    found = []
    for names, by_row in sizes.items():
        tested = testable[:, meters[names] or slice(None)].sum(axis=1) > 0
        alarms = np.zeros(len(suspects), bool)
        # Missing readings change the groups. A row that names a member in another group is no evidence against.
        tested[[k for name in names for k in named[name]]] = False
        tested[list(by_row)] = alarms[list(by_row)] = True
        for period in periods(alarms, tested, level):
            inside: Array = np.array([size for k, size in by_row.items() if period.first <= k <= period.last])
            typical = tuple(np.median(inside, axis=0).tolist())
            found.append(Period(period.first, period.last, period.alarms, period.ongoing, names, typical))
    return sorted(found, key=lambda period: period.first)
