"""What `mhe identify` writes: the model, its tables, a configuration and a report."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from mhe._base import disk, plots
from mhe._base.checks import Array
from mhe.files.experiments import Experiment
from mhe.files.format import Format
from mhe.files.writing import write_csv
from mhe.filters.kalman import KF
from mhe.identification.result import Identified, Validation
from mhe.reports.page import Report

FILES = (
    "A.csv", "B.csv", "C.csv", "D.csv", "Y_Simulation.csv", "variance.csv", "hankel.csv", "model.json", "config.toml",
    "report.html",
)  # fmt: skip
_FITS = ["output", "free-run RMSE", "free-run fit (%)", "one-step RMSE", "one-step fit (%)"]
_VARIANCE = ["output", "latent vector", "% of X", "cumulative % of X", "% of Y", "cumulative % of Y", "used"]
_HANKEL = ["state", "Hankel value", "error bound with this many states", "kept"]


class Findings:
    """A model with its predictions of the experiments, whose rows from `splits` on were held out of the fit."""

    def __init__(self, result: Identified, experiments: Sequence[Experiment], splits: Sequence[int]) -> None:
        self.result, self.experiments, self.splits = result, experiments, splits
        self.runs = [self._predicted(each, split) for each, split in zip(experiments, splits, strict=True)]
        self.held_out = any(split < len(each.y) for each, split in zip(experiments, splits, strict=True))

    def fits(self, held_out: bool) -> tuple[list[str], list[list[Any]]]:
        """The titles and rows of the table of errors, on the held-out rows or on the fitted ones."""
        parts = [slice(split, None) if held_out else slice(split) for split in self.splits]
        rows = [
            np.hstack([run.y, run.free_run, run.one_step])[part] for run, part in zip(self.runs, parts, strict=True)
        ]
        joined = Validation(*np.hsplit(np.vstack(rows), 3))
        figures = [table[kind].tolist() for kind in ("free run", "one step") for table in (joined.rmse, joined.fit)]
        return _FITS, [list(row) for row in zip(self.result.outputs, *figures, strict=True)]

    def write(self, folder: Path, format: Format, notes: Sequence[str]) -> None:
        """Write `FILES`. `format` holds the settings that the logs were read with."""
        result = self.result
        for name in "ABCD":
            np.savetxt(text := io.StringIO(), getattr(result, name), fmt="%.17g", delimiter=",")
            disk.write_text(folder / f"{name}.csv", text.getvalue())
        titles = [f"{name}{kind}" for name in result.outputs for kind in ("", "_free_run", "_one_step")]
        write_csv(folder / "Y_Simulation.csv", ["time", *titles, "held_out", "log"], self._simulation())
        write_csv(folder / "variance.csv", _VARIANCE, self._variance())
        write_csv(folder / "hankel.csv", _HANKEL, self._hankel())
        result.save(folder / "model.json")
        disk.write_text(folder / "config.toml", self._configuration(format))
        self._report(notes).write(folder)

    def _predicted(self, experiment: Experiment, split: int) -> Validation:
        """Both predictions of every row. The free run starts afresh at `split`."""
        result, y, u = self.result, experiment.y, experiment.held
        first = KF(result.model, **result.tuning).smooth(y[: min(split, 30)], u[: min(split, 30)]).x[0]
        parts = [result.validate(y[:split], u[:split], 0, x0=first)]
        # The filter has long forgotten rows further back than this.
        lead = max(0, split - 2000)
        parts += [result.validate(y[lead:], u[lead:], split - lead)] if split < len(y) else []
        return Validation(y, np.vstack([part.free_run for part in parts]), np.vstack([part.one_step for part in parts]))

    def _simulation(self) -> Iterator[list[Any]]:
        for i, (experiment, run, split) in enumerate(zip(self.experiments, self.runs, self.splits, strict=True), 1):
            values = np.stack([run.y, run.free_run, run.one_step], axis=-1).reshape(len(run.y), -1)
            for t, k in zip(experiment.t.tolist(), experiment.logged.tolist(), strict=True):
                yield [t, *values[k].tolist(), int(k >= split), i]

    def _variance(self, beyond: int = 10**6) -> Iterator[list[Any]]:
        """The variance table, up to `beyond` latent vectors past those that are used."""
        for (name, shares), used in zip(self.result.variance.items(), self.result.components, strict=True):
            columns = np.stack([shares, shares.cumsum(axis=0)], axis=-1).reshape(-1, 4)
            for count, row in enumerate(columns[: used + beyond].tolist(), 1):
                yield [name, count, *row, "yes" if count <= used else "no"]

    def _hankel(self) -> list[list[Any]]:
        values = self.result.hankel
        return [
            [count, value, 2 * float(values[count:].sum()), "yes" if count <= self.result.states else "no"]
            for count, value in enumerate(values.tolist(), 1)
        ]

    def _configuration(self, format: Format) -> str:
        result, document = self.result, tomlkit.document()
        document.add(tomlkit.comment("Written by `mhe identify`. Run it with: mhe estimate config.toml LOG"))
        document.update(version=1, model="model.json", dt=result.dt, estimator={"method": "mhe", "horizon": 10})
        document["columns"] = self.experiments[0].columns
        if stated := {key: value for key, value in asdict(format).items() if value is not None}:
            document["log"] = stated
        start = tomlkit.inline_table()
        start["x0"] = 0.0
        document["states"] = {"*": start}
        matrices = {name: tomlkit.item(getattr(result, name).tolist()).multiline(True) for name in ("R", "Q", "P0")}
        document["covariances"] = matrices
        return tomlkit.dumps(document)

    def _report(self, notes: Sequence[str]) -> Report:
        result = self.result
        report = Report(f"A model from {', '.join(each.path.name for each in self.experiments)}")
        report.text(
            f"Each output has an ARX model of order {result.order}, fitted by {result.method.upper()} to "
            f"{sum(self.splits):,} rows, {result.dt:g} apart. Together they have {len(result.hankel)} states, "
            f"of which balanced truncation keeps {result.states}."
        )
        for note in result.notes:
            report.text(note, alert=True)
        for note in notes:
            report.text(note)
        report.heading("Fit on held-out data" if self.held_out else "Fit on the fitted data")
        report.text(
            "The free run uses the inputs alone, and is the test of the model. The one-step prediction also uses every "
            "earlier reading, so it looks good for almost any model. A fit of 100 % is exact, and 0 is no better "
            "than the mean of those readings."
        )
        if self.held_out:
            report.table(*self.fits(held_out=True))
            report.text("For comparison, on the rows that were fitted:")
        else:
            report.text("No rows were held out, so these figures flatter the model.", alert=True)
        report.table(*self.fits(held_out=False))
        for experiment, run, split in zip(self.experiments, self.runs, self.splits, strict=True):
            shaded = " The shaded rows were held out; the free run restarts there." if split < len(run.y) else ""
            for label, predicted in (("free run", run.free_run), ("one-step prediction", run.one_step)):
                figure = _figure(experiment, predicted, label, split)
                report.figure(figure, f"The {label} of {experiment.path.name}.{shaded if label == 'free run' else ''}")
        self._describe(report)
        return report

    def _describe(self, report: Report) -> None:
        result = self.result
        report.heading("Gains and poles")
        gains = zip(result.outputs, result.gain.tolist(), strict=True)
        report.table(["steady-state gain of", *(f"per {name}" for name in result.inputs)], ([n, *g] for n, g in gains))
        rows = []
        for pole in result.poles[result.poles.imag >= 0][:20].astype(complex).tolist():
            settles = -(result.dt or 1) / np.log(abs(pole)) if 0 < abs(pole) < 1 else None
            rows.append([f"{pole.real:.5g}" + (f" ± {pole.imag:.4g}i" if pole.imag else ""), abs(pole), settles])
        report.table(["pole", "modulus", "time constant"], rows)
        report.heading("Hankel values")
        figure, (axis,) = plots.panels(["Hankel value"], "state")
        shown = result.hankel[: max(2 * result.states, 20)]
        colours = ["tab:blue" if i < result.states else "lightgrey" for i in range(len(shown))]
        axis.bar(np.arange(1, len(shown) + 1), shown, color=colours, log=True)
        axis.locator_params(axis="x", integer=True)
        report.figure(figure, "Each state's weight in the response of the scaled model. The blue ones are kept.")
        report.table(_HANKEL, self._hankel()[: result.states + 3])
        report.heading("Variance explained by the latent vectors")
        report.text("X is an output's own past and the past inputs; Y is its next reading. variance.csv has every row.")
        report.table(_VARIANCE, self._variance(beyond=2))
        if result.outliers:
            report.heading("Readings left out as outliers")
            listed = []
            for i, row, name in result.outliers[:50]:
                log = self.experiments[i]
                t = log.t[np.searchsorted(log.logged, row)]
                listed.append([log.path.name, f"{t:.10g}", name, log.y[row, result.outputs.index(name)]])
            report.table(["log", "time", "output", "reading"], listed)


def _figure(experiment: Experiment, predicted: Array, label: str, split: int) -> Any:
    figure, axes = plots.panels(experiment.outputs[:12])
    shown = plots.thin(len(experiment.t))
    t, rows = experiment.t[shown], experiment.logged[shown]
    for i, axis in enumerate(axes):
        axis.plot(t, experiment.y[rows, i], color="0.55", linewidth=1.6, label="measured")
        # A run that diverges must not squash the readings.
        low, high = axis.get_ylim()
        drawn = np.clip(predicted[rows, i], 1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)
        drawn[drawn != predicted[rows, i]] = np.nan
        for part in (rows < split, rows >= split):
            axis.plot(
                t[part], drawn[part], color="tab:blue" if label == "free run" else "tab:orange", lw=1, label=label
            )
        if rows[-1] >= split:
            axis.axvspan(t[rows >= split][0], t[-1], color="0.93", zorder=0, label="held out")
    plots.legend(figure)
    return figure
