"""What `mhe identify` writes: the model, its tables, a configuration and a report."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from mhe._base import disk
from mhe.files.experiments import Experiment
from mhe.files.format import Format
from mhe.files.writing import write_csv
from mhe.filters.kalman import KF
from mhe.identification.result import Identified, Validation
from mhe.reports.charts import BLUE, GREY, ORANGE, Axis, Panel
from mhe.reports.identification_verdict import Errors, Misses, judge
from mhe.reports.page import Report
from mhe.reports.wording import listed

FILES = (
    "A.csv", "B.csv", "C.csv", "D.csv", "Y_Simulation.csv", "variance.csv", "hankel.csv", "model.json", "config.toml",
    "report.html",
)  # fmt: skip
_FITS = ["output", "free-run RMSE", "free-run fit (%)", "one-step RMSE", "one-step fit (%)"]
_NAIVE = ["RMSE of a constant", "RMSE of the last reading"]
_MOST_PANELS = 12
_VARIANCE = ["output", "latent vector", "% of X", "cumulative % of X", "% of Y", "cumulative % of Y", "used"]
_HANKEL = ["state", "Hankel value", "error bound with this many states", "kept"]


class Findings:
    """A model with its predictions of the experiments, whose rows from `splits` on were held out of the fit."""

    def __init__(self, result: Identified, experiments: Sequence[Experiment], splits: Sequence[int]) -> None:
        self.result, self.experiments, self.splits = result, experiments, splits
        self.runs = [self._predicted(each, split) for each, split in zip(experiments, splits, strict=True)]
        self.held_out = any(split < len(each.y) for each, split in zip(experiments, splits, strict=True))
        self.fitted_inputs = np.vstack([each.u[:split] for each, split in zip(experiments, splits, strict=True)])
        later = np.vstack([each.u[split:] for each, split in zip(experiments, splits, strict=True)])
        self.verdict = judge(result, self._scored(self.held_out)[1], self.fitted_inputs, later)

    def fits(self, held_out: bool) -> tuple[list[str], list[list[Any]]]:
        """The titles and rows of the table of errors, on the held-out rows or on the fitted ones."""
        joined, errors = self._scored(held_out)
        figures = [table[kind] for kind in ("free run", "one step") for table in (joined.rmse, joined.fit)]
        rows = np.transpose([*figures, errors.constant, errors.last]).tolist()
        return _FITS + _NAIVE, [[name, *row] for name, row in zip(self.result.outputs, rows, strict=True)]

    def summary(self) -> str:
        """What was fitted, and to how much."""
        result, (fewest, most) = self.result, (min(self.result.rows), max(self.result.rows))
        logged = sum(
            int((each.logged < split).sum()) for each, split in zip(self.experiments, self.splits, strict=True)
        )
        later = sum(len(each.logged) for each in self.experiments) - logged
        how = "as a mean of ridge fits" if result.method == "ridge" else f"by {result.method.upper()}"
        if result.method in ("pls", "pcr"):
            how += f" with {', '.join(map(str, result.components))} latent vectors"
        return (
            f"ARX models of order {result.order}, fitted {how}, and reduced from {len(result.hankel)} states to "
            f"{result.states}. Of {logged + later:,} rows, {result.dt:g} apart, {later:,} were held out, and "
            f"{fewest:,}{f' to {most:,}' * (most > fewest)} of the other {logged:,} had a reading and a complete past "
            "to fit."
        )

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

    def _scored(self, held_out: bool) -> tuple[Validation, Errors]:
        """The model's predictions of the held-out or the fitted rows of all experiments, and all the errors there."""
        parts = []
        for run, split in zip(self.runs, self.splits, strict=True):
            mean = self.result.y_offset
            last = pd.DataFrame(run.y).shift().ffill().fillna(pd.Series(mean)).to_numpy()
            start = last[min(split, len(last) - 1) if held_out else min(1, len(last) - 1)]
            columns = [
                run.y,
                run.free_run,
                run.one_step,
                last,
                *(np.broadcast_to(c, last.shape) for c in (mean, start)),
            ]
            # The first row has no reading before it to repeat.
            parts.append(np.stack(columns)[:, split:] if held_out else np.stack(columns)[:, 1:split])
        y, free_run, one_step, last, mean, start = np.concatenate(parts, axis=1)
        joined, naive = Validation(y, free_run, one_step), [Validation(y, c, last).rmse for c in (mean, start)]
        constant = np.minimum(*(each["free run"] for each in naive))
        rmse, variation = joined.rmse, pd.DataFrame(y).std(ddof=0).to_numpy()
        far, near = Misses(y - free_run, rmse["free run"]), Misses(y - one_step, rmse["one step"])
        return joined, Errors(far, constant, near, naive[0]["one step"], variation)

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

    def _variance(self, beyond: int = 10**6, most: int = 10**6) -> Iterator[list[Any]]:
        """The variance table, up to `beyond` latent vectors past those that are used, and `most` for an output."""
        for (name, shares), used in zip(self.result.variance.items(), self.result.components, strict=True):
            columns = np.stack([shares, shares.cumsum(axis=0)], axis=-1).reshape(-1, 4)
            for count, row in enumerate(columns[: min(used + beyond, most)].tolist(), 1):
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
        report = Report(f"A model from {listed([path.name for each in self.experiments for path in each.paths])}")
        report.verdict = self.verdict
        report.text(self.summary())
        for note in notes:
            report.text(note)
        report.heading("Fit on held-out data" if self.held_out else "Fit on the fitted data")
        report.text(
            "The free run uses the inputs alone, and is the test of the model. The one-step prediction also uses every "
            "earlier reading, so it looks good for almost any model. A fit of 100 % is exact, and 0 is no better "
            "than the mean of those readings. The naive rivals are a constant (the fitted mean or the reading at the "
            "start, whichever does better) and the last reading."
        )
        if self.held_out:
            report.table(*self.fits(held_out=True))
            report.text("For comparison, on the rows that were fitted:")
        report.table(*self.fits(held_out=False))
        for experiment, run, split in zip(self.experiments, self.runs, self.splits, strict=True):
            self._draw(report, experiment, run, split)
        self._describe(report)
        return report

    def _draw(self, report: Report, experiment: Experiment, run: Validation, split: int) -> None:
        t, rows, units = experiment.t, experiment.logged, experiment.units
        label = f"time ({units['time']})" if "time" in units else "time"
        axis = Axis(f"{label} in {experiment.path.name}" if len(self.experiments) > 1 else label)
        outputs, inputs = [], []
        for i, name in enumerate(experiment.outputs[:_MOST_PANELS]):
            panel = Panel(name, units.get(name, "")).dots(t, run.y[rows, i], "reading")
            panel.line(t, run.one_step[rows, i], "one step", ORANGE, leads=False)
            outputs.append(panel.line(t, run.free_run[rows, i], "free run", BLUE, leads=False))
        for i, name in enumerate(experiment.inputs[:_MOST_PANELS]):
            panel, fitted = Panel(name, units.get(name, "")), self.fitted_inputs[:, i]
            inputs.append(panel.steps(t, experiment.u[rows, i], "input").guide(np.nanmin(fitted), np.nanmax(fitted)))
        for panel in outputs + inputs:
            panel.mark(t, rows >= split, "held out", GREY)
        restart = " The free run restarts at the held-out rows." * (split < len(run.y))
        report.chart(outputs, f"Readings and predictions.{restart}", axis)
        report.chart(inputs, "The inputs, with the range that was fitted.", axis)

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
        shown = np.log10(np.maximum(result.hankel[: max(2 * result.states, 20)], 1e-16 * result.hankel[0]))
        states, kept = np.arange(1, len(shown) + 1), result.states
        panel = Panel("log₁₀ of the Hankel value").dots(states[:kept], shown[:kept], "kept", BLUE, style="diamond")
        panel.dots(states[kept:], shown[kept:], "dropped", style="square")
        report.chart([panel], "Each state's weight in the response of the scaled model.", Axis("state"))
        report.table(_HANKEL, self._hankel()[: result.states + 3])
        report.heading("Variance explained by the latent vectors")
        report.text("X is an output's own past and the past inputs; Y is its next reading. variance.csv has every row.")
        if result.method == "ridge":
            report.text("These are the latent vectors of PLS. A ridge uses all of them, and shrinks the weak ones.")
        report.table(_VARIANCE, self._variance(beyond=2, most=5 if result.method == "ridge" else 10**6))
        if result.outliers:
            report.heading("Readings left out as outliers")
            found = []
            for i, row, name in result.outliers[:50]:
                log = self.experiments[i]
                t = log.t[np.searchsorted(log.logged, row)]
                found.append([log.path.name, f"{t:.10g}", name, log.y[row, result.outputs.index(name)]])
            report.table(["log", "time", "output", "reading"], found)
