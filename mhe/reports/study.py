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
