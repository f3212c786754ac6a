"""Six flow meters round a heat exchanger: reconcile them, and find the one that goes wrong.

The flowsheet and the one set of readings are the example in Kim and Han's overview of gross-error detection and data
reconciliation. The log with a biased meter is simulated.
"""

import time

import numpy as np

import mhe
from mhe._base import plots
from mhe.reconciliation import Replay
from mhe.reports.study import Study

UNITS = {
    "splitter": ("F1", ["F2", "F3"]),
    "exchanger": ("F2", "F4"),
    "bypass": ("F3", "F5"),
    "mixer": (["F4", "F5"], "F6"),
}
TRUE = np.array([100.0, 64, 36, 64, 36, 100])
READINGS = {"F1": 101.91, "F2": 64.45, "F3": 34.65, "F4": 64.20, "F5": 36.44, "F6": 98.88}
# For each set of unmeasured streams, the published values. Table 1.1 misprints F5, which must equal F3.
PUBLISHED: dict[tuple[str, ...], list] = {
    (): [100.22, 64.50, 35.72, 64.50, 34.70, 100.22],
    ("F3", "F4"): [100.49, 64.25, 36.24, 64.25, 36.24, 100.49],
    ("F3", "F4", "F5", "F6"): [101.91, 64.45, 37.46, 64.45, 37.46, 101.91],
    ("F2", "F3", "F4", "F5"): [100.39, None, None, None, None, 100.39],
}
BIAS = 8.0


def run(quick: bool = False) -> Study:
    sheet = mhe.Flowsheet(UNITS, {name: {"sd": 1} for name in READINGS})
    study = Study("Data reconciliation", "A heat exchanger with a bypass has six flow meters and four mass balances.")
    simulated_log(study, sheet, rows=30 if quick else 400)

    study.heading("Kim and Han's tables 1.1 and 1.2")
    for unmeasured, published in PUBLISHED.items():
        result = mhe.reconcile(sheet, {name: value for name, value in READINGS.items() if name not in unmeasured})
        test = result.global_test
        study.text(
            f"Unmeasured: {', '.join(unmeasured) or 'none'}. χ² is {test.statistic:.2f}, with dof = {test.dof}."
            + (
                f" One more meter, on {' or '.join(result.meters_for('F2'))}, would give F2."
                * bool(result.unobservable)
            )
        )
        classes = np.select(
            [result.redundant, ~np.isnan(result.measured), result.observable],
            ["redundant", "not redundant", "observable"],
            "unobservable",
        )
        shown = (
            [None if v is None or np.isnan(v) else f"{v:.2f}" for v in c]
            for c in (result.measured, result.x, published)
        )
        header = ["stream", "reading", "reconciled", "published", "sd", "class"]
        study.table(header, zip(sheet.names, *shown, result.sd, classes, strict=True))
    study.text("The published 34.70 for F5 is a misprint: the bypass's balance makes F5 equal to F3.")
    return study


def simulated_log(study: Study, sheet: mhe.Flowsheet, rows: int) -> None:
    onset = rows // 2
    truth = np.outer(1 + 0.05 * np.sin(np.linspace(0, 2 * np.pi, rows)), TRUE)
    readings = np.random.default_rng(0).normal(truth, 1)
    readings[onset:, 1] += BIAS
    study.metrics["readings"] = {"rmse": float(np.sqrt(np.mean((readings - truth) ** 2))), "step_ms": 0.0}
    methods: dict[str, dict] = {
        "least squares": {},
        "Huber loss": {"loss": mhe.Huber()},
        "serial elimination": {"drop_suspects": True},
    }
    replays = {}
    for name, options in methods.items():
        start = time.perf_counter()
        replays[name] = Replay(sheet, readings, **options)
        step_ms = 1e3 * (time.perf_counter() - start) / rows
        # A row whose suspects cannot be told apart leaves some flows unknown. They are scored at their readings.
        errors = np.where(np.isnan(replays[name].x), readings, replays[name].x) - truth
        study.metrics[name] = {"rmse": float(np.sqrt(np.mean(errors**2))), "step_ms": step_ms}

    study.heading("A simulated log with a biased meter")
    study.text(f"Each meter has a standard deviation of 1. From row {onset}, F2 reads {BIAS:g} too high.")
    plain = replays["least squares"]
    for fault in plain.faults:
        study.text(
            f"Found: {' or '.join(fault.names)}, off by {fault.sizes[0]:+.1f} from row {fault.first}.", alert=True
        )
    figure, (flow, test) = plots.panels(["F2", "χ² of the global test"], "row")
    flow.plot(readings[:, 1], ".", color="0.65", markersize=3, label="reading")
    for name in ("least squares", "serial elimination"):
        flow.plot(replays[name].x[:, 1], linewidth=0.9, label=name)
    flow.plot(truth[:, 1], "k--", linewidth=1, label="true (simulated)")
    test.plot(plain.statistic, color="tab:blue", linewidth=0.9)
    test.plot(plain.critical, color="tab:red", linewidth=1, label="5 % limit")
    plots.legend(figure)
    study.figure(figure, "Least squares spreads the bias over the flows. Serial elimination takes it out.")
    study.records("method", study.metrics)
    study.text("The RMSE is over all six flows and all rows. Times are means, in milliseconds a row, with the tests.")
