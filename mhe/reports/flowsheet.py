"""What `mhe reconcile` writes: the reconciled rows, the periods of trouble, and a report."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import bdtrc

from mhe.files.header import counted
from mhe.files.tables import Table
from mhe.files.writing import write_csv
from mhe.reconciliation.periods import Period
from mhe.reconciliation.replay import Replay
from mhe.reports.charts import GREY, Axis, Panel
from mhe.reports.page import Report
from mhe.reports.verdict import Finding, Verdict
from mhe.reports.wording import listed, share

FILES = ("reconciled.csv", "periods.csv", "report.html")
MOST_PANELS = 12
MOST_PERIODS = 100
# Above this share of rows that fail, or that cannot be solved, the results as a whole are ruled out.
MOST_BROKEN = 0.5


class Findings:
    """A replay, told in the log's own times. `discounted` says that suspect readings were dropped or weighted down."""

    def __init__(self, replay: Replay, log: Table, discounted: bool = False) -> None:
        self.replay, self.log, self.discounted = replay, log, discounted
        self.t = log.rows if log.t is None else log.t
        self.times: list[Any] = log.stamps or self.t.tolist()
        self.clock = "row" if log.t is None else "time"
        self.axis = Axis(self.clock, self.t, log.stamps)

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

    def verdict(self) -> Verdict:
        return Verdict("These reconciled values", [*self._suspects(), *self._balances()], [self.summary()])

    def _suspects(self) -> Iterator[Finding]:
        replay = self.replay
        check = "Check that meter." + ("" if self.discounted else " --drop-suspects computes the values without it.")
        for fault in (ongoing := [fault for fault in replay.faults if fault.ongoing]):
            advice = "The balances cannot tell these apart; check each." if len(fault.names) > 1 else check
            yield Finding(f"Suspect since {self.clock} {self.times[fault.first]}: {_blame(fault)}.", advice)
        # In a long log, the last row fails by chance as often as any other.
        if not ongoing and replay.suspects[-1] and (len(self.t) < 20 or replay.statistic[-1] > 3 * replay.critical[-1]):
            latest = "; ".join(map(str, replay.suspects[-1]))
            yield Finding(f"Suspect in the last row, though not yet for long: {latest}.", "See whether it lasts.")
        if past := [fault for fault in replay.faults if not fault.ongoing]:
            names = listed(list(dict.fromkeys(" or ".join(fault.names) for fault in past)))
            yield Finding(
                f"Suspect for a time, in {counted(len(past), 'period')}: {names}.",
                f"{FILES[1]} says when. Values in those periods are in doubt.",
            )

    def _balances(self) -> Iterator[Finding]:
        replay, rows = self.replay, len(self.t)
        tested, broken = int((replay.dof > 0).sum()), int(replay.broken.sum())
        # A robust loss or a dropped suspect has dealt with a break, if it has a suspect.
        open_breaks = sum(not (self.discounted and replay.suspects[k]) for k in np.flatnonzero(replay.broken))
        if replay.breaks or (broken and bdtrc(broken - 1, tested, replay.level) < 1e-3):
            yield Finding(
                f"The balances do not close in {share(broken, tested, 'tested row')}.",
                "Use only rows whose status is ok. If no meter is at fault, the flowsheet may lack a stream or a "
                "holdup, or state too small an sd.",
                open_breaks > MOST_BROKEN * tested,
            )
        if (untested := rows - tested - len(replay.failures)) > MOST_BROKEN * rows:
            yield Finding(
                f"In {share(untested, rows)} no meter is checked by another, so a faulty one would go unseen.",
                "Add a meter or a balance.",
            )
        if unknown := [name for name, x in zip(replay.sheet.names, replay.x.T, strict=True) if np.isnan(x).all()]:
            yield Finding(f"No row settles {listed(unknown)}.", "Add a meter, or state a value.")
        for k, cause in list(replay.failures.items())[:1]:
            yield Finding(
                f"{counted(len(replay.failures), 'row')} could not be reconciled. The first is row "
                f"{self.log.rows[k]}: {cause}",
                "Check the readings there, and their units.",
                len(replay.failures) > MOST_BROKEN * rows,
            )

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
        replay, report = self.replay, Report(title, self.verdict())
        test = Panel("χ² over its limit").line(self.t, replay.statistic / replay.critical, "global test").guide(1)
        caption = "The global test fails above the dashed line."
        report.chart([self._marked(test, replay.breaks, "lasting break")], caption, self.axis)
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
        panels = []
        for j in shown:
            panel = Panel(names[j]).dots(self.t, replay.readings[:, j], "reading")
            panel.line(self.t, replay.x[:, j], "reconciled", sd=replay.sd[:, j])
            panel.mark(self.t, np.isin(np.arange(len(self.t)), list(replay.failures)), "failed", GREY)
            panels.append(self._marked(panel, [fault for fault in replay.faults if names[j] in fault.names], "suspect"))
        caption = f"{len(shown)} of {len(names)} variables ±2 standard deviations, suspects first."
        report.chart(panels, caption, self.axis)

    def _marked(self, panel: Panel, periods: list[Period], label: str) -> Panel:
        rows = np.zeros(len(self.t), dtype=bool)
        for period in periods:
            rows[period.first : period.last + 1] = True
        return panel.mark(self.t, rows, label)


def _blame(period: Period) -> str:
    return " or ".join(f"{name} ({size:+.4g})" for name, size in zip(period.names, period.sizes, strict=True))
