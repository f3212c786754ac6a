"""What `mhe reconcile` writes: the reconciled rows, the periods of trouble, and a report."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mhe._base import plots
from mhe.files.header import counted
from mhe.files.tables import Table
from mhe.files.writing import write_csv
from mhe.reconciliation.periods import Period
from mhe.reconciliation.replay import Replay
from mhe.reports.page import Report

FILES = ("reconciled.csv", "periods.csv", "report.html")
MOST_PANELS = 12
MOST_PERIODS = 100


class Findings:
    """A replay, told in the log's own times."""

    def __init__(self, replay: Replay, log: Table) -> None:
        self.replay, self.log = replay, log
        self.t = log.rows if log.t is None else log.t
        self.times: list[Any] = log.stamps or self.t.tolist()
        self.clock = "row" if log.t is None else "time"

    def summary(self) -> str:
        replay = self.replay
        tested, broken = int((replay.dof > 0).sum()), int(replay.broken.sum())
        if not tested:
            return f"None of the {counted(len(self.t), 'row')} could be tested: no meter is checked by another."
        return (
            f"The balances fail the global test in {broken:,} of {counted(tested, 'tested row')} "
            f"({broken / tested:.1%}; chance alone gives {replay.level:.1%}), "
            f"with {counted(len(replay.breaks), 'lasting period')}."
        )

    def alerts(self) -> list[str]:
        """The faults that last to the end of the log, and the rows that could not be solved."""
        alerts = [
            f"Suspect since {self.clock} {self.times[fault.first]}: {_blame(fault)}."
            + (" The balances cannot tell these apart." if len(fault.names) > 1 else "")
            for fault in self.replay.faults
            if fault.ongoing
        ]
        if not alerts and self.replay.suspects[-1]:
            latest = "; ".join(map(str, self.replay.suspects[-1]))
            alerts.append(f"Suspect in the last row, though not yet for long: {latest}.")
        for k, cause in list(self.replay.failures.items())[:1]:
            failed = counted(len(self.replay.failures), "row")
            alerts.append(f"{failed} could not be reconciled. The first is row {self.log.rows[k]}: {cause}")
        return alerts

    def periods(self) -> tuple[list[str], list[list[Any]]]:
        """A table of the lasting breaks and suspects, oldest first. A suspect that spans a break stands for it."""
        spans = {(fault.first, fault.last) for fault in self.replay.faults}
        breaks = [period for period in self.replay.breaks if (period.first, period.last) not in spans]
        rows = [
            [
                self.times[period.first],
                self.times[period.last],
                period.last - period.first + 1,
                period.alarms,
                "yes" if period.ongoing else "no",
                f"suspect: {_blame(period)}" if period.names else "the balances break",
            ]
            for period in sorted([*breaks, *self.replay.faults], key=lambda period: period.first)
        ]
        return ["from", "to", "rows", "alarms", "ongoing", "finding"], rows

    def write(self, folder: Path, title: str) -> None:
        names = self.replay.sheet.names
        titles = [
            self.clock,
            *(name + end for name in names for end in ("", "_sd")),
            "chi2",
            "dof",
            "status",
            "suspects",
        ]
        write_csv(folder / FILES[0], titles, self._rows())
        write_csv(folder / FILES[1], *self.periods())
        self._report(title).write(folder)

    def _rows(self) -> Iterator[list[Any]]:
        replay = self.replay
        for k, time in enumerate(self.times):
            values = np.column_stack([replay.x[k], replay.sd[k]]).ravel().tolist()
            suspects = "; ".join(map(str, replay.suspects[k]))
            yield [time, *values, float(replay.statistic[k]), int(replay.dof[k]), replay.status(k), suspects]

    def _report(self, title: str) -> Report:
        replay, report = self.replay, Report(title)
        report.text(self.summary())
        for alert in self.alerts():
            report.text(alert, alert=True)
        if replay.dof.any():
            figure, (axis,) = plots.panels(["χ² over its limit"], self.clock)
            self._draw(axis, replay.statistic / replay.critical, color="tab:blue")
            axis.axhline(1, color="black", linestyle="--", linewidth=1)
            axis.set_yscale("symlog", linthresh=1)
            axis.set_ylim(bottom=0)
            self._mark(axis, replay.breaks)
            report.figure(figure, "The global test fails above the dashed line. Lasting breaks are shaded.")
        report.heading("Periods and suspects")
        header, rows = self.periods()
        if rows:
            report.table(header, rows[:MOST_PERIODS])
            report.text(
                "A size is the median of reading minus truth, or of a leak. The balances cannot tell apart suspects "
                "joined by 'or'; a stream that the flowsheet lacks would look the same."
                + (f" {FILES[1]} has all {len(rows)} periods." if len(rows) > MOST_PERIODS else "")
            )
        else:
            report.text(f"No alarm lasts long enough to rule out chance. {FILES[0]} has each row's suspects.")
        report.heading("Variables")
        report.table(["variable", "read, %", "checked, %", "known, %", "median", "median sd"], self._variables())
        report.text("Shares of the rows. A reading is checked where it is redundant, so that a bias in it can be seen.")
        self._trends(report)
        if self.log.notes:
            report.heading("Notes on the log")
            for note in self.log.notes:
                report.text(note)
        return report

    def _variables(self) -> Iterator[list[Any]]:
        replay = self.replay
        for j, name in enumerate(replay.sheet.names):
            known = ~np.isnan(replay.x[:, j])
            shares = (
                100 * float(rows.mean()) for rows in (~np.isnan(replay.readings[:, j]), replay.redundant[:, j], known)
            )
            yield [
                name,
                *shares,
                *(float(np.median(v[known, j])) if known.any() else None for v in (replay.x, replay.sd)),
            ]

    def _trends(self, report: Report) -> None:
        replay, names = self.replay, self.replay.sheet.names
        blamed = {name for fault in replay.faults for name in fault.names}
        drawn = np.flatnonzero(~(np.isnan(replay.x) & np.isnan(replay.readings)).all(axis=0)).tolist()
        shown = sorted(drawn, key=lambda j: names[j] not in blamed)[:MOST_PANELS]
        if not shown:
            return
        figure, axes = plots.panels([names[j] for j in shown], self.clock)
        for axis, j in zip(axes, shown, strict=True):
            self._draw(axis, replay.readings[:, j], color="0.65", label="reading")
            self._draw(axis, replay.x[:, j], color="tab:blue", label="reconciled")
            self._mark(axis, [fault for fault in replay.faults if names[j] in fault.names])
        plots.legend(figure)
        report.figure(figure, f"{len(shown)} of {len(names)} variables, suspects first. Shaded: suspect.")

    def _draw(self, axis: Any, values: Any, **style: Any) -> None:
        rows = plots.thin(len(self.t) // 10)
        axis.plot(self.t[rows], values[rows], linewidth=0.7, marker="." if len(self.t) < 100 else "", **style)

    def _mark(self, axis: Any, periods: list[Period]) -> None:
        """Shade the periods, and label the axis with the log's own stamps."""
        for period in periods:
            axis.axvspan(self.t[period.first], self.t[period.last], color="tab:red", alpha=0.15, linewidth=0)
        if self.log.stamps:
            count = 7 if len(axis.figure.axes) <= 2 else 3
            ticks = np.unique(np.searchsorted(self.t, np.linspace(self.t[0], self.t[-1], count)))
            axis.set_xticks(
                self.t[ticks], [plots.plain(self.times[k]).replace(" ", "\n", 1) for k in ticks], fontsize=8
            )


def _blame(period: Period) -> str:
    return " or ".join(f"{name} ({size:+.4g})" for name, size in zip(period.names, period.sizes, strict=True))
