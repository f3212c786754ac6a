"""What `mhe tune` tells of a tuning: its tables, a summary and a report."""

from typing import Any

import numpy as np

from mhe.files.header import counted
from mhe.files.replay import some
from mhe.files.trial import Trial
from mhe.reports import wording
from mhe.reports.charts import BLUE, GREEN, GREY, ORANGE, RED, Axis, Panel
from mhe.reports.page import Report
from mhe.reports.verdict import Verdict
from mhe.tuning import Tuning

TITLES = ("name", "start", "value", "standard_error", "note")
CHECK_TITLES = ("held out", "readings", "RMSE at the start", "tuned", "repeating the last", "tuned within 2 sd (%)")
SCORE_TITLES = ("reference", "values", "RMSE at the start", "tuned", "tuned within 2 sd (%)")


def rows(tuning: Tuning) -> list[list[Any]]:
    return [[name, fitted.start, fitted.value, fitted.error, fitted.note] for name, fitted in tuning.fitted.items()]


def summary(tuning: Tuning) -> str:
    return (
        f"In {counted(tuning.iterations, 'iteration')} the log-likelihood went from {tuning.start_log_likelihood:.1f} "
        f"to {tuning.log_likelihood:.1f}, and the mean NIS a reading from {tuning.start_consistency.nis:.3g} to "
        f"{tuning.consistency.nis:.3g} (1 is right)."
    )


def check_rows(trial: Trial) -> list[list[Any]]:
    return [[name, c.readings, *c.rmse.values(), round(100 * c.within_2_sd, 1)] for name, c in trial.checks.items()]


def score_rows(trial: Trial) -> list[list[Any]]:
    return [[n, b.values, a.rmse, b.rmse, round(100 * b.within_2_sd, 1)] for n, (a, b) in trial.scores.items()]


class TuningReport(Report):
    def __init__(self, tuning: Tuning, trial: Trial, verdict: Verdict) -> None:
        log = trial.log
        super().__init__(f"Tuning on {wording.sources(log)}", verdict)
        self._tuning, self._trial, self._axis = tuning, trial, wording.time_axis(log)
        self._values()
        self._model()
        self._held_out()
        self._estimates()
        self._innovations()
        if log.notes:
            self.heading("The log")
        for note in log.notes:
            self.text(note)

    def _panel(self, name: str) -> Panel:
        return Panel(name, self._trial.log.units.get(name, ""))

    def _read(self, name: str) -> Panel:
        i, t = self._trial.log.model.outputs.index(name), self._trial.t
        y, dropped = self._trial.y[:, i], self._tuning.outliers[:, i]
        panel = self._panel(name).dots(t[~dropped], y[~dropped], "reading")
        return panel.dots(t[dropped], y[dropped], "left out", RED, style="x", leads=False)

    def _values(self) -> None:
        tuning = self._tuning
        self.heading("Fitted values")
        self.text(summary(tuning))
        self.table([title.replace("_", " ") for title in TITLES], rows(tuning))
        self.text("noise, drift and sd are standard deviations. tuned.toml holds these values, ready for mhe estimate.")
        names, correlation = list(tuning.fitted), np.nan_to_num(np.triu(tuning.correlation, 1))
        if pairs := [[names[i], names[j], correlation[i, j]] for i, j in np.argwhere(np.abs(correlation) > 0.9)]:
            self.text("The log tells these pairs apart only poorly.")
            self.table(["name", "name", "correlation of their errors"], pairs[:50])

    def _model(self) -> None:
        free = self._trial.free.outputs
        self.heading("The model against the readings")
        self.chart(
            [self._read(name).line(*free[name][:2], "free run", GREEN, leads=False) for name in some(list(free))],
            "The tuned model run from x0 on the inputs alone. What it misses, the estimator has to take for noise.",
            self._axis,
        )

    def _held_out(self) -> None:
        trial, held = self._trial, self._trial.stretch >= 0
        if not trial.checks:
            return
        self.heading("Forecasts of held-out rows")
        self.text(
            f"The fit was made again without the readings of {trial.stretch.max() + 1} stretches of "
            f"{(trial.stretch == 0).sum()} rows. Each stretch was then forecast from the readings before it. "
            "tuned.toml is fitted to all the rows."
        )
        self.table(CHECK_TITLES, check_rows(trial))
        panels = []
        for name in some(list(trial.checks)):
            check, panel = trial.checks[name], self._read(name).mark(trial.t, held, "held out", GREY)
            panel.line(trial.t, np.where(held, check.start.mean, np.nan), "start", ORANGE, leads=False)
            mean, sd = np.where(held, check.tuned, np.nan)
            panels.append(panel.line(trial.t, mean, "tuned", sd=sd, leads=False))
        self.chart(panels, "Forecasts; the tuned one ±2 standard deviations.", self._axis)

    def _estimates(self) -> None:
        trial = self._trial
        start, tuned = (run.outputs | run.variables for run in (trial.start, trial.tuned))
        if not tuned:
            return
        self.heading("Estimates before and after")
        if trial.scores:
            self.table(SCORE_TITLES, score_rows(trial))
        panels = []
        for name in dict.fromkeys([*some(list(trial.scores)), *some(trial.log.model.states)]):
            times, values = trial.log.reference.get(name, ([], []))
            panel = self._panel(name).dots(times, values, "reference")
            for label, colour, trace in (("start", ORANGE, start[name]), ("tuned", BLUE, tuned[name])):
                panel.line(trace.t, trace.mean, label, colour, sd=trace.sd)
            panels.append(panel)
        self.chart(panels, "The estimates of both configurations, ±2 standard deviations.", self._axis)

    def _innovations(self) -> None:
        tuning, outputs = self._tuning, self._trial.log.model.outputs
        self.heading("Innovations")
        before, after = tuning.start_consistency.outputs, tuning.consistency.outputs
        self.table(
            ["sensor", "readings", "NIS before", "NIS after", "whiteness after"],
            ([n, after[n].readings, before[n].nis, after[n].nis, str(tuning.whiteness[n])] for n in outputs),
        )
        over_time, over_lags = [], []
        for name in some(outputs):
            i, test = outputs.index(name), tuning.whiteness[name]
            standard = tuning.innovation[:, i] / np.sqrt(tuning.innovation_variance[:, i])
            over_time.append(Panel(name, "sd").dots(self._trial.t, standard, "innovation", BLUE).guide(-2, 2))
            lags = np.arange(len(test.autocorrelation)) + 1
            panel = Panel(name).dots(lags, test.autocorrelation, "autocorrelation", BLUE)
            over_lags += [panel.guide(-test.limit, test.limit)] if test.passed is False else []
        self.chart(over_time, "The tuned filter's innovations; 95 % should lie in the band.", self._axis)
        self.chart(over_lags, "White innovations would keep to the band.", Axis("lag, in readings"))
