"""An unknown input with no prior: the multi-step filter against the one-step one, an augmented filter and MHE.

This is the numerical example of Kil, Xi, Li and Xue, with their table 1, on simulated data.
"""

from typing import Any

import casadi as ca
import numpy as np

import mhe
from mhe._base import plots
from mhe._base.checks import Array
from mhe.diagnostics.scoring import score
from mhe.models.simulation import Simulation
from mhe.reports.study import Study

NAMES, SETTLING = ("d", "x1", "x2", "x3"), 10
TUNING: dict[str, Any] = {"x0": [0, 0, 0], "P0": 1, "Q": 0.01, "R": 0.01, "timing": True}
PUBLISHED = {
    "MSUMV": (0.0464, 0.0912, 0.1036, 0.1450),
    "UMV": (0.0975, 0.1303, 0.1707, 0.1741),
    "Augmented KF": (0.0970, 0.0962, 0.1120, 0.1498),
}


def build() -> mhe.Model:
    x, d = ca.vertcat(*map(ca.SX.sym, NAMES[1:])), ca.SX.sym("d")
    A = ca.DM([[0.1, 0.5, 0.08], [0.6, 0.01, 0.04], [0.1, 0.7, 0.05]])
    return mhe.Model(x=x, p=[d], p0={"d": 0}, next=A @ x + ca.DM([0, 2, 1]) * d, y={"y": x[0] + x[1]})


def errors(history: mhe.History, truth: Simulation) -> Array:
    """A row a sample. A reading at k knows nothing of d(k), so the estimate is set against d(k − 1)."""
    return np.column_stack([history["d"] - np.roll(truth["d"], 1), history.x - truth.x])[SETTLING:]


def run(quick: bool = False) -> Study:
    model, (rows, seeds) = build(), (100, 2) if quick else (300, 20)
    d = 1 + np.sin(0.025 * np.arange(rows))
    logs = [
        model.simulate([1, 1, 1], samples=rows, p={"d": d}, Q=0.01, R=0.01, seed=seed) for seed in range(seeds * 3 // 2)
    ]
    truths, practice = logs[:seeds], logs[seeds:]

    def walk(drift: float) -> dict[str, Any]:
        return {**TUNING, "estimate": {"d": mhe.Unknown(sd=2, drift=drift)}}

    def misfit(drift: float) -> float:
        return float(np.mean([errors(mhe.KF(model, **walk(drift)).run(log.y), log)[:, 0] ** 2 for log in practice]))

    drift = min(np.logspace(-2, -1, 3 if quick else 11).tolist(), key=misfit)
    builders = {
        "MSUMV": lambda: mhe.MSUMV(model, unknown=["d"], steps=5, Qd=0.0156, **TUNING),
        "UMV": lambda: mhe.MSUMV(model, unknown=["d"], steps=1, **TUNING),
        "Augmented KF": lambda: mhe.KF(model, **walk(drift)),
        "MHE": lambda: mhe.MHE(model, horizon=5, **walk(drift)),
    }
    runs = {name: [new().run(truth.y) for truth in truths] for name, new in builders.items()}

    study = Study(
        "Unknown input: several steps are better than one",
        "A linear system with three states and one sensor is driven by an input that nobody measures. The one-step "
        "filter (UMV) assumes nothing of it, and passes all the noise on. The five-step filter (MSUMV) assumes that it "
        "changes slowly. An augmented Kalman filter and MHE model it as a random walk, whose variance a step, "
        f"{drift**2:.2g}, was tuned on separate runs. Tuned, they are as good as MSUMV; the paper's augmented filter, "
        "whose tuning it does not give, was not.",
    )
    figure, axes = plots.panels(NAMES, "sample")
    for axis, variable in zip(axes, NAMES, strict=True):
        true = np.roll(d, 1) if variable == "d" else truths[0][variable]
        for name, colour in (("UMV", "0.78"), ("Augmented KF", "tab:orange"), ("MSUMV", "tab:blue")):
            shown = runs[name][0][variable] - (0 if variable == "d" else true)
            axis.plot(truths[0].t[3:], shown[3:], linewidth=0.9, color=colour, label=name)
        axis.set_ylabel(variable if variable == "d" else f"error in {variable}")
    axes[0].plot(truths[0].t[1:], d[:-1], "k--", linewidth=1, label="true (simulated)")
    plots.legend(figure)
    study.figure(figure, "The input, and the errors in the states, in the first run.")

    table: list[list[Any]] = []
    honesty: list[list[Any]] = []
    for name, histories in runs.items():
        found = np.array([errors(history, truth) for history, truth in zip(histories, truths, strict=True)])
        rmse = np.sqrt(np.mean(found**2, axis=(0, 1)))
        table += [[name, *rmse], *([[f"{name}, published", *PUBLISHED[name]]] if name in PUBLISHED else [])]
        honesty += [[f"{name}, mean error", *found.mean(axis=(0, 1)).round(4)]]
        honesty += [[f"{name}, stated sd / RMSE", *np.array([histories[0].sd(each)[-1] for each in NAMES]) / rmse]]
        study.metrics[name] = {
            **score(histories[0], truths[0].x, model, skip=SETTLING),
            "rmse": float(np.sqrt(np.mean(rmse[1:] ** 2))),
            **{f"rmse_{each}": float(value) for each, value in zip(NAMES, rmse, strict=True)},
        }
    study.heading(f"RMSE over {seeds} runs, beside the paper's table 1")
    study.table(["estimator", *NAMES], table)
    study.heading("Bias, and whether the stated uncertainty is right")
    study.table(["estimator", *NAMES], honesty)
    study.text("The input rises for longer than it falls in these runs, so a filter that lags it errs a little low.")
    study.heading("Cost")
    study.table(["estimator", "ms a sample"], [[name, figures["step_ms"]] for name, figures in study.metrics.items()])
    return study
