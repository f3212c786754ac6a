"""The report on a replayed log: what was estimated, how well it fits, and what the user should know."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np

from mhe import diagnostics
from mhe._base import plots
from mhe._base.errors import EstimationError
from mhe.files.config import Config
from mhe.files.header import counted
from mhe.files.replay import Replay
from mhe.moving_horizon import MHE
from mhe.reports.page import Report

MOST_PANELS = 12
MOST_TESTED = 2_000_000


class ReplayReport(Report):
    """`findings` are the sentences that head the report, and that the command line prints."""

    def __init__(self, config: Config, replay: Replay, notes: Sequence[str], alerts: Sequence[str]) -> None:
        log = replay.log
        super().__init__(f"Estimates from {log.path.name}")
        self._replay, self._layout, self._t = replay, replay.last.layout, log.t[: replay.done]
        self._xlabel = f"time ({log.time_unit} from {log.stamps[0]})" if log.stamps else "time"
        self._recent = recent = replay.recent()
        standard = replay.standard[: replay.done][-max(1, MOST_TESTED // self._layout.ny) :]
        tested = (recent, None) if len(recent) == replay.done else (standard, np.ones(standard.shape))
        self._whiteness = diagnostics.whiteness(*tested, names=self._layout.outputs)
        self._consistency = diagnostics.consistency(*tested, names=self._layout.outputs)
        self._tested_rows = len(standard)
        self._observability, unobservable = self._observe()
        self.findings = [*alerts, *self._troubles(), *unobservable]
        if self._consistency.readings >= 20 and not self._consistency.passed and not 0.5 < self._consistency.nis < 2:
            self.findings.append(f"The estimator is {self._consistency}. `mhe tune` fits the noise levels to a log.")
        self.text(
            f"{counted(replay.done, 'row')}, from time {self._t[0]:.6g} to {self._t[-1]:.6g}. The model is "
            f"{config.model_name} and the estimator {_described(config, replay)}, as {config.path.name} sets them. "
            f"{counted(replay.failed, 'step') if replay.failed else 'No step'} failed."
        )
        for finding in self.findings:
            self.text(finding, alert=True)
        self._readings()
        self._estimates("States", self._layout.states + self._layout.algebraics)
        self._estimates("Parameters", self._layout.unknowns)
        self._innovations()
        self.heading("Observability")
        for paragraph in self._observability:
            self.text(paragraph)
        self._steps()
        self._timing()
        self._log(notes)

    def _troubles(self) -> list[str]:
        replay, rows, found = self._replay, self._replay.log.rows, []
        if replay.failed:
            k, why = replay.failures[0]
            found.append(
                f"{counted(replay.failed, 'step')} failed, and gave a fallback estimate (first: row {rows[k]}: {why})."
            )
        if replay.unused:
            late, why = replay.unused[0]
            oldest = max(replay.log.t[late.row] - late.t for late, _ in replay.unused)
            advice = f"The longest delay was {oldest:.4g}; the horizon must span that."
            if not isinstance(replay.estimator, MHE):
                why, advice = "a filter cannot go back", "The methods mhe and fie can use them."
            found.append(
                f"{counted(len(replay.unused), 'late reading')} could not be used "
                f"(first: row {rows[late.row]}: {why}). {advice}"
            )
        if replay.rejected:
            counts = ", ".join(f"{name}: {count:,}" for name, count in replay.rejected.most_common(8))
            found.append(f"{counted(replay.rejected.total(), 'reading')} rejected as outlying ({counts}).")
        if replay.beyond:
            counts = ", ".join(f"{name} in {counted(count, 'row')}" for name, count in replay.beyond.most_common(8))
            found.append(f"Estimates lie beyond their bounds ({counts}). The method mhe keeps them inside.")
        if stuck := [name for name in replay.last.at_bound[-1] if name in self._layout.unknowns]:
            found.append(
                f"Ended on a bound: {', '.join(stuck)}. The model, the noise levels or the bound may be wrong."
            )
        return found

    def _observe(self) -> tuple[list[str], list[str]]:
        """The paragraphs of the section, and the findings among them."""
        replay, recent = self._replay, self._recent
        span = "the whole run" if len(recent) == replay.done else f"the last {counted(len(recent), 'row')}"
        try:
            whole = diagnostics.observability(
                replay.estimator, recent, replay.log.u[replay.done - len(recent) : replay.done]
            )
            paragraphs = [f"Over {span}: {' '.join(str(whole).splitlines())}"]
            if isinstance(replay.estimator, MHE) and len(replay.estimator.window()) < len(recent):
                window = " ".join(str(diagnostics.observability(replay.estimator)).splitlines())
                paragraphs.append(f"Over the last window alone, without the arrival cost's memory: {window}")
        except (EstimationError, np.linalg.LinAlgError) as error:
            return [f"Observability could not be judged: {error}."], []
        lasting = dict.fromkeys(name for mode in whole.modes if not mode.decays for name in mode.names)
        findings = []
        for label, names in (
            ("Not identifiable", whole.unidentifiable),
            ("Unobservable, with errors that do not decay", [n for n in lasting if n not in whole.unknowns]),
        ):
            listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
            findings += [f"{label} over {span}: {listed}. The readings do not settle this."] if names else []
        return paragraphs, findings

    def _readings(self) -> None:
        replay, outputs = self._replay, self._layout.outputs
        self.heading("Readings and estimates")
        shown = _some(outputs)
        figure, axes = plots.panels(shown, self._xlabel)
        for axis, name in zip(axes, shown, strict=True):
            i = outputs.index(name)
            self._dots(axis, replay.log.y[: replay.done, i], color="0.45", label="reading", zorder=1)
            for points, style, label in (
                ([(late.t, late.value) for late in replay.used if late.output == i], "C1D", "late reading"),
                ([(late.t, late.value) for late, _ in replay.unused if late.output == i], "ks", "too late"),
                ([(t, value) for t, output, value in replay.outliers if output == name], "C3x", "rejected"),
            ):
                if points:
                    axis.plot(*np.array(points)[plots.thin(len(points))].T, style, markersize=4, label=label)
            plots.band(axis, replay.trace(name, output=True), name, "estimate")
        plots.legend(figure)
        self.figure(
            figure, f"Readings, and the model's outputs at the estimate ±2 standard deviations.{_part(outputs)}"
        )
        if inputs := replay.log.model.inputs:
            figure, axes = plots.panels(_some(inputs), self._xlabel, columns=min(len(inputs), 3))
            figure.set_figheight(0.5 + 1.4 * ceil(len(axes) / 3))
            rows = plots.thin(replay.done)
            for axis, name in zip(axes, _some(inputs), strict=True):
                axis.step(self._t[rows], replay.log.u[: replay.done, inputs.index(name)][rows], "C2", where="post")
            self.figure(figure, f"Inputs.{_part(inputs)}")

    def _estimates(self, heading: str, names: Sequence[str]) -> None:
        if not names:
            return
        replay, system, known = self._replay, self._replay.estimator.system, self._layout.names
        self.heading(heading)
        figure, axes = plots.panels(_some(names), self._xlabel)
        for axis, name in zip(axes, _some(names), strict=True):
            plots.band(axis, replay.trace(name), name)
        self.figure(figure, f"Filtered estimates ±2 standard deviations.{_part(names)}")
        priors = dict(zip(system.names, zip(system.mean, np.sqrt(np.diag(system.P0)), strict=True), strict=True))
        last = {name: (replay.last[name][-1], replay.last.sd(name)[-1] if name in known else None) for name in names}
        self.table(
            ["name", "prior", "prior sd", "final", "final sd", "rows at a bound"],
            ([name, *priors.get(name, (None, None)), *last[name], replay.at_bound[name]] for name in names[:50]),
        )
        if len(names) > 50:
            self.text(f"The first 50 of {len(names)} are listed; estimates.csv has them all.")

    def _innovations(self) -> None:
        replay, outputs = self._replay, self._layout.outputs
        self.heading("Innovations")
        part = "" if self._tested_rows == replay.done else f" The tests use the last {self._tested_rows:,} rows."
        self.text(
            "An innovation is a reading minus its one-step prediction. With the right model and noise levels they are "
            f"white, and their normalised square (NIS) averages 1. All sensors together: {self._consistency}.{part}"
        )
        counts = np.isfinite(replay.standard[: replay.done]).sum(axis=0).tolist()
        rms = [np.sqrt(total / count) if count else None for total, count in zip(replay.squares, counts, strict=True)]
        self.table(
            ["sensor", "readings", "RMS", "size", "whiteness"],
            (
                [name, count, size, str(self._consistency.outputs[name]), str(self._whiteness[name])]
                for name, count, size in zip(outputs, counts, rms, strict=True)
            ),
        )
        if replay.used or replay.rejected or replay.failed:
            self.text("Late readings, rejected ones and those of failed steps are left out here.")
        if tested := [name for name, count in zip(outputs, counts, strict=True) if count]:
            figure, axes = plots.panels(_some(tested), self._xlabel)
            for axis, name in zip(axes, _some(tested), strict=True):
                axis.axhspan(-2, 2, color="C0", alpha=0.12, linewidth=0)
                self._dots(axis, replay.standard[: replay.done, outputs.index(name)], color="C0")
            self.figure(figure, f"Innovations, in standard deviations; 95 % should lie in the band.{_part(tested)}")

    def _steps(self) -> None:
        replay = self._replay
        self.heading("Failed steps")
        if replay.failed:
            self.text(f"{counted(replay.failed, 'step')} failed. The status column of estimates.csv marks each.")
            self.table(["row", "time", "cause"], ([replay.log.rows[k], self._t[k], why] for k, why in replay.failures))
        else:
            self.text("No step failed.")
        if replay.remarks:
            self.table(["remark on a step that succeeded", "rows"], replay.remarks.most_common())

    def _timing(self) -> None:
        self.heading("Timing")
        phases = {
            phase: 1e3 * seconds[: self._replay.done].astype(float) for phase, seconds in self._replay.seconds.items()
        }
        phases["both"] = sum(phases.values(), np.zeros(1))
        self.table(
            ["ms a row", "median", "99 %", "longest"],
            ([phase, *np.percentile(times, [50, 99, 100])] for phase, times in phases.items()),
        )
        self.text("update is the delay from a reading to its estimate; predict can run while the next one is awaited.")

    def _log(self, notes: Sequence[str]) -> None:
        log = self._replay.log
        self.heading("The log")
        self.table(
            ["name", "column", "missing"], ([name, title, log.missing[name]] for name, title in log.titles.items())
        )
        if self._replay.used:
            self.text(f"{counted(len(self._replay.used), 'late reading')} went in at the time of sampling.")
        for note in notes:
            self.text(note)

    def _dots(self, axis: Any, values: Any, **style: Any) -> None:
        """Thinned among the values that are there, so that a slow sensor keeps its few."""
        present = np.flatnonzero(np.isfinite(values))
        present = present[plots.thin(len(present))]
        axis.plot(self._t[present], values[present], ".", markersize=2.5 if len(present) > 200 else 5, **style)


def _described(config: Config, replay: Replay) -> str:
    options = [f"{key} {value}" for key, value in config.stated.items() if not isinstance(value, dict | list)]
    return type(replay.estimator).__name__ + (f" ({', '.join(options)})" if options else "")


def _some(names: Sequence[str]) -> Sequence[str]:
    return names[:: ceil(len(names) / MOST_PANELS)]


def _part(names: Sequence[str]) -> str:
    return f" {len(_some(names))} of {len(names)} are shown." if len(names) > MOST_PANELS else ""
