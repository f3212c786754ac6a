"""What a case study returns: a report, and the figures for metrics.json."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mhe._base import disk, plots
from mhe._base.results import History
from mhe.diagnostics.scoring import score
from mhe.models.simulation import Simulation
from mhe.reports.page import Report
from mhe.reports.verdict import Finding, Verdict


class Study(Report):
    """A module in `case_studies` has `run(quick=False)`, which returns one. `quick` asks for a run of a second or two.

    `metrics` maps each estimator's name to its figures, among them "rmse" and "step_ms".
    """

    def __init__(self, title: str, summary: str) -> None:
        super().__init__(title)
        self.metrics: dict[str, dict[str, Any]] = {}
        self.text(summary)

    def compare(
        self,
        truth: Simulation,
        histories: Mapping[str, History],
        show: Sequence[str],
        *,
        skip: int = 0,
        scale: Any = 1.0,
    ) -> None:
        """Score estimators (built with `timing=True`) on one simulated run, and plot the variables in `show`."""
        scores = {
            name: score(history, truth.x, truth.model, skip=skip, scale=scale) for name, history in histories.items()
        }
        self.metrics |= scores
        self.records("estimator", scores)
        self.text(
            f"The RMSE, NEES and NIS leave out the first {skip} samples. NEES and NIS are 1 where the stated "
            "uncertainty is right. Violations are samples beyond a bound. Times are medians, in milliseconds a sample."
        )
        figure, axes = plots.panels(show)
        for axis, variable in zip(axes, show, strict=True):
            # The first is drawn wider, so that it shows where the others lie on top of it.
            for i, (name, history) in enumerate(histories.items()):
                plots.band(axis, history, variable, name, 1.2 if i else 2.6)
            axis.plot(truth.t, truth[variable], "k--", linewidth=1, label="true (simulated)")
        plots.legend(figure)
        self.figure(figure, "Estimates, with bands of ±2 standard deviations, against the simulated truth.")

    def write(self, folder: Path) -> Path:
        """Write report.html and metrics.json."""
        self.verdict = self._judged()
        path = super().write(folder)
        plain = {
            name: {
                key: None if isinstance(value, float) and not math.isfinite(value) else value
                for key, value in figures.items()
            }
            for name, figures in self.metrics.items()
        }
        disk.write_text(path.with_name("metrics.json"), json.dumps(plain, indent=2) + "\n")
        return path

    def _judged(self) -> Verdict | None:
        """On whichever has the lowest RMSE. The faults of the others are evidence."""
        ranked = sorted((row["rmse"], name) for name, row in self.metrics.items() if row.get("rmse", math.nan) >= 0)
        if not ranked:
            return None
        (least, best), (most, worst) = ranked[0], ranked[-1]
        evidence = [f"Its RMSE of {least:.3g} is the lowest in this study; {worst} has {most:.3g}."] * (best != worst)
        evidence += [finding.reason for _, name in ranked[1:] for finding in _faults(name, self.metrics[name])[:1]]
        return Verdict(f"The results of {best}", _faults(best, self.metrics[best]), evidence)


def _faults(name: str, figures: Mapping[str, Any]) -> list[Finding]:
    found = []
    if figures.get("failed"):
        found.append(Finding(f"{name} failed in some steps.", "The status of each estimate says why."))
    if figures.get("violations"):
        found.append(Finding(f"{name} leaves the bounds.", "MHE keeps to them."))
    if figures.get("nees", 1) > 4:
        reason = f"The errors of {name} are {figures['nees'] ** 0.5:.3g} times as large as it states."
        found.append(Finding(reason, "Take its error bars for too narrow."))
    return found
