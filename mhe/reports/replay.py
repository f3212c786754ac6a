"""The report on a replayed log: what was estimated, how well it fits, and what the user should know."""

from collections.abc import Sequence

import numpy as np

from mhe import diagnostics
from mhe._base.errors import EstimationError
from mhe.diagnostics.sensors import short_way
from mhe.files.config import Config
from mhe.files.header import counted
from mhe.files.replay import Replay, some
from mhe.moving_horizon import MHE
from mhe.reports import wording
from mhe.reports.charts import AMBER, BLUE, GREY, ORANGE, RED, Panel
from mhe.reports.page import Report
from mhe.reports.replay_verdict import RunJudge
from mhe.reports.verdict import Finding, Verdict

MOST_TESTED = 2_000_000
KNOWN = 0.1  # a prior's standard deviation over its mean


class ReplayReport(Report):
    """`alerts` are what the run itself has warned of. `scores` are those against the log's reference columns."""

    verdict: Verdict

    def __init__(self, config: Config, replay: Replay, notes: Sequence[str], alerts: Sequence[Finding]) -> None:
        log = replay.log
        self._replay, self._layout, self._t = replay, replay.last.layout, log.t[: replay.done]
        self._axis, self._recent, self._wanders = wording.time_axis(log), replay.recent(), config.wanders
        self._judge = RunJudge(replay, cautious=bool(config.wanders))
        self.scores = replay.scores()
        observability, unobservable = self._observe()
        verdict = self._judge.verdict([*alerts, *unobservable], self.scores)
        super().__init__(f"Estimates from {wording.sources(log)}", verdict)
        self.text(
            f"{counted(replay.done, 'row')}, from time {self._t[0]:.6g} to {self._t[-1]:.6g}. The model is "
            f"{config.model_name} and the estimator {_described(config, replay)}, as {config.path.name} sets them."
        )
        self._references()
        self._readings()
        self._estimates("States", self._layout.states + self._layout.algebraics)
        self._estimates("Parameters", self._layout.unknowns)
        self._estimates("Derived quantities", log.model.derived)
        self._innovations()
        self.heading("Observability")
        for paragraph in observability:
            self.text(paragraph)
        self._steps()
        self._timing()
        self._log(notes)

    def _observe(self) -> tuple[list[str], list[Finding]]:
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
        modes = [mode for mode in whole.modes if not self._settled(mode.names)]
        # A noise is drawn anew in each interval, so there is nothing to identify.
        passing = {*self._wanders, *replay.estimator.system.names[replay.estimator.system.noises]}
        lasting = dict.fromkeys(n for mode in modes if not mode.decays for n in mode.names if n not in passing)
        findings = []
        for label, names in (
            ("Not identifiable", [n for n in whole.unidentifiable if n in lasting]),
            ("Unobservable, with errors that do not decay", [n for n in lasting if n not in whole.unknowns]),
        ):
            if names:
                advice = "The readings do not settle this. Move the inputs more, add a sensor, or state a known value."
                findings.append(Finding(f"{label} over {span}: {wording.listed(names, 12)}.", advice))
        return paragraphs, findings

    def _settled(self, names: Sequence[str]) -> bool:
        """Whether there are unknowns among `names`, and their priors fix them all, as a tuning's do."""
        system = self._replay.estimator.system
        places = [system.names.index(name) for name in names if name in system.unknowns]
        spread = np.sqrt(np.diag(system.P0) + self._replay.done * np.diag(system.Q))
        return bool(places) and bool((spread < KNOWN * np.abs(system.mean))[places].all())

    def _panel(self, name: str, unit: str | None = None) -> Panel:
        replay, rows = self._replay, slice(self._replay.done)
        panel = Panel(name, replay.log.units.get(name, "") if unit is None else unit)
        panel.mark(self._t, replay.ok[rows] & ~replay.trusted[rows], "untrusted", AMBER)
        return panel.mark(self._t, ~replay.ok[rows], "failed")

    def _estimate(self, name: str) -> Panel:
        t, mean, sd = self._replay.trace(name)
        panel = self._panel(name).line(t, mean, "estimate", sd=sd)
        return panel.mark(self._t, self._replay.bound_rows[name][: len(self._t)], "on a bound", GREY)

    def _references(self) -> None:
        if not self.scores:
            return
        self.heading("Against the reference")
        self.table(wording.SCORE_TITLES, wording.score_rows(self.scores))
        names, panels = list(self.scores), []
        for name in some(names):
            times, values = self._replay.log.reference[name]
            inside = times <= self._t[-1]
            panels.append(self._estimate(name).dots(times[inside], values[inside], "reference", ORANGE))
            t, mean, sd = self._replay.trace(name)
            errors = Panel(f"{name}: reference − estimate", panels[-1].unit).line(t, 0 * t, "estimate", sd=sd)
            missed = short_way(values - np.interp(times, t, mean), self._replay.log.model.periodic.get(name))
            panels.append(errors.dots(times[inside], missed[inside], "error", ORANGE))
        caption = f"Estimates ±2 standard deviations, and values that the estimator never saw.{_part(names)}"
        self.chart(panels, caption, self._axis)

    def _readings(self) -> None:
        replay, log, outputs, rows = self._replay, self._replay.log, self._layout.outputs, slice(self._replay.done)
        self.heading("Readings and estimates")
        panels = []
        for name in some(outputs):
            i, (t, mean, sd) = outputs.index(name), replay.trace(name, output=True)
            panel = self._panel(name).dots(
                self._t, np.where(replay.rejected[rows, i], np.nan, log.y[rows, i]), "reading"
            )
            panel.line(t, mean, "estimate", sd=sd).dots(self._t, log.limit[rows, i], "limit", GREY, style="x")
            for points, label, colour, style in (
                ([(late.t, late.value) for late in replay.used if late.output == i], "late", ORANGE, "diamond"),
                ([(late.t, late.value) for late, _ in replay.unused if late.output == i], "too late", GREY, "square"),
                ([(when, value) for when, output, value in replay.outliers if output == name], "rejected", RED, "x"),
            ):
                times, values = np.reshape(points, (-1, 2)).T
                panel.dots(times, values, label, colour, style=style, leads=label != "rejected")
            panels.append(panel)
        caption = f"Readings, and the model's outputs at the estimate ±2 standard deviations.{_part(outputs)}"
        self.chart(panels, caption, self._axis)
        inputs = log.model.inputs
        panels = [
            Panel(n, log.units.get(n, "")).steps(self._t, log.u[rows, inputs.index(n)], "input") for n in some(inputs)
        ]
        self.chart(panels, f"Inputs.{_part(inputs)}", self._axis)

    def _estimates(self, heading: str, names: Sequence[str]) -> None:
        if not names:
            return
        replay, system = self._replay, self._replay.estimator.system
        self.heading(heading)
        caption = f"Filtered estimates ±2 standard deviations.{_part(names)}"
        self.chart([self._estimate(name) for name in some(names)], caption, self._axis)
        priors = dict(zip(system.names, zip(system.mean, np.sqrt(np.diag(system.P0)), strict=True), strict=False))
        last = {name: (trace.mean[-1], trace.sd[-1]) for name, trace in replay.variables.items()}
        self.table(
            ["name", "unit", "prior", "prior sd", "final", "final sd", "rows at a bound"],
            (
                [name, replay.log.units.get(name), *priors.get(name, (None, None)), *last[name], replay.at_bound[name]]
                for name in names[:50]
            ),
        )
        if len(names) > 50:
            self.text(f"The first 50 of {len(names)} are listed; estimates.csv has them all.")

    def _innovations(self) -> None:
        replay, outputs, judge = self._replay, self._layout.outputs, self._judge
        with np.errstate(all="ignore"):
            standard = replay.innovation[: replay.done] / replay.innovation_sd[: replay.done]
        latest = standard[-max(1, MOST_TESTED // len(outputs)) :]
        tested = (self._recent, None) if len(self._recent) == replay.done else (latest, np.ones(latest.shape))
        size, whiteness = diagnostics.consistency(*tested, names=outputs), diagnostics.whiteness(*tested, names=outputs)
        self.heading("Sensors")
        self.text(
            "An innovation is a reading minus its one-step prediction. With the right model and noise levels they are "
            f"white, and their normalised square (NIS) averages 1. All sensors together: {size}."
            + ("" if len(latest) == replay.done else f" These tests use the last {len(latest):,} rows.")
        )
        rows = []
        for (name, check), count in zip(judge.sensors.items(), np.isfinite(standard).sum(axis=0).tolist(), strict=True):
            said = " ".join(finding.reason for finding in judge.findings[name])
            figures = [count, check.rms, check.repeating, size.outputs[name].nis]
            rows.append(
                [name, *figures, str(whiteness[name]), said or ("fine" if check.judged else "too few readings")]
            )
        self.table(["sensor", "readings", "RMS", "repeating the last", "NIS", "whiteness", "verdict"], rows)
        self.text(
            "Late readings, rejected ones and those of failed steps are left out, and from the RMS the first few."
        )
        panels = [
            self._panel(name, "sd").dots(self._t, standard[:, outputs.index(name)], "innovation", BLUE).guide(-2, 2)
            for name in some(outputs)
        ]
        caption = f"Innovations, in standard deviations; 95 % should lie in the band.{_part(outputs)}"
        self.chart(panels, caption, self._axis)

    def _steps(self) -> None:
        replay = self._replay
        self.heading("Failed and untrusted steps")
        if replay.failed:
            self.text(f"{counted(replay.failed, 'step')} failed. The status column of estimates.csv marks each.")
            self.table(["row", "time", "cause"], ([replay.log.rows[k], self._t[k], why] for k, why in replay.failures))
        else:
            self.text("No step failed.")
        if replay.doubts:
            self.table(["untrusted because", "rows"], replay.doubts.most_common(20))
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


def _described(config: Config, replay: Replay) -> str:
    options = [f"{key} {value}" for key, value in config.stated.items() if not isinstance(value, dict | list)]
    return type(replay.estimator).__name__ + (f" ({', '.join(options)})" if options else "")


def _part(names: Sequence[str]) -> str:
    return f" {len(some(names))} of {len(names)} are shown." if len(some(names)) < len(names) else ""
