"""Reconcile every row of a log, each on its own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.errors import EstimationError, InputError
from mhe.reconciliation.detection import Suspect
from mhe.reconciliation.flowsheet import Flowsheet
from mhe.reconciliation.interface import pose
from mhe.reconciliation.periods import periods, suspect_periods
from mhe.reconciliation.problem import checked_losses
from mhe.reconciliation.result import Reconciliation


class Replay:
    """The results for `readings` (rows, variables). A row that cannot be solved is NaN, with its cause in `failures`.

    `breaks` are the periods in which the global test keeps failing, and `faults` those in which a suspect recurs.

    `readings` is an array or a data frame. `x`, `sd`, `statistic`, `critical`, `dof` and `suspects` are by row. A
    cumulative sum of log odds finds the periods.
    """

    def __init__(
        self,
        sheet: Flowsheet,
        readings: Any,
        *,
        loss: Any = None,
        level: float = 0.05,
        leaks: bool = False,
        drop_suspects: bool = False,
        progress: Callable[[int], None] = lambda done: None,
    ) -> None:
        if not isinstance(sheet, Flowsheet):
            raise InputError(f"sheet: expected an mhe.Flowsheet, got a {type(sheet).__name__}")
        if hasattr(readings, "columns") and readings.columns.isin(sheet.names).any():
            for name in sorted(set(sheet.meters).difference(readings.columns))[:1]:
                raise InputError(f"readings: no column for the meter {name}; give one of NaN if it is out of use")
        readings = checks.series("readings", readings, sheet.names, missing=True)
        if not len(readings):
            raise InputError("readings: expected at least one row, got none")
        self.sheet, self.readings, self.level = sheet, readings, level
        rows = len(readings)
        self.x, self.sd = np.full((2, *readings.shape), np.nan)
        self.statistic, self.critical = np.full((2, rows), np.nan)
        self.dof, self.redundant = np.zeros(rows, int), np.zeros(readings.shape, bool)
        self.suspects: list[list[Suspect]] = [[] for _ in range(rows)]
        self.failures: dict[int, str] = {}
        # With every meter reading 1, whatever is refused is the flowsheet's fault or an option's, and not a row's.
        typical = pose(sheet, dict.fromkeys(sheet.meters, 1.0), level=level, leaks=leaks)
        if typical.balances.linear:
            Reconciliation(typical)
        losses = checked_losses(loss, sheet.names)
        for k, row in enumerate(readings):
            try:
                result = Reconciliation(replace(pose(sheet, row, level=level, leaks=leaks), losses=losses))
                values = result.cleaned if drop_suspects else result
                self.suspects[k], self.x[k], self.sd[k] = result.suspects, values.x, values.sd
            except (InputError, EstimationError) as error:
                self.failures[k] = str(error)
            else:
                test, self.redundant[k] = result.global_test, result.redundant
                if test.dof:
                    self.statistic[k], self.critical[k], self.dof[k] = test.statistic, test.critical, test.dof
            progress(k + 1)
        if len(self.failures) == rows:
            raise InputError(f"no row could be reconciled; in the first, {self.failures[0]}")
        self.broken = self.statistic > self.critical
        self.breaks = periods(self.broken, self.dof > 0, level)
        self.faults = suspect_periods(self.suspects, self.redundant, level)

    def status(self, k: int) -> str:
        """Of row k: ok, broken (the global test fails), untested (no redundancy), or failed and why."""
        if k in self.failures:
            return f"failed: {self.failures[k]}"
        return "broken" if self.broken[k] else "ok" if self.dof[k] else "untested"
