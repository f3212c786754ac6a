"""What the studies on measured data share: finding the files, and scoring against what no estimator was given."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mhe
from mhe._base import plots
from mhe._base.checks import Array
from mhe.diagnostics.traces import Trace, scored
from mhe.reports.study import Study

Folder = str | os.PathLike[str] | None
ALONE = "model alone"


def find(data: Folder, *names: str) -> list[Path]:
    """The files `names` in the folder `data`, or else in the one that MHE_DATA names."""
    folder, wanted = data or os.environ.get("MHE_DATA"), ", ".join(names)
    if not folder:
        raise mhe.InputError(
            f"this study needs measured data, which do not come with mhe. Name the folder that holds {wanted} "
            "with --data (data= in Python), or in the variable MHE_DATA"
        )
    paths = [Path(folder).expanduser() / name for name in names]
    if missing := [name for name, path in zip(names, paths, strict=True) if not path.is_file()]:
        raise mhe.InputError(f"the data folder {folder} has no {', '.join(missing)}")
    return paths


def contest(tuning: Mapping[str, Any], y: Array, u: Array, t: Array, quick: bool) -> dict[str, mhe.History]:
    """Estimators with the same tuning, and the model without any reading, which shows what the readings add."""
    runs = {
        "MHE": mhe.MHE(**tuning, horizon=10, timing=True).run(y, u, t),
        "EKF": mhe.EKF(**tuning, timing=True).run(y, u, t),
        "UKF": mhe.UKF(**tuning, bounds=True, timing=True).run(y, u, t),
    }
    if not quick:
        # A window of ten samples is short against these processes, so the arrival cost decides much.
        runs["MHE, UKF arrival"] = mhe.MHE(**tuning, horizon=10, arrival="ukf", timing=True).run(y, u, t)
    return runs | {ALONE: mhe.EKF(**tuning).run(np.full_like(y, np.nan), u, t)}


def score(
    study: Study,
    runs: Mapping[str, mhe.History],
    model: mhe.Model,
    name: str,
    t: Array,
    values: Array,
    parts: Mapping[str, NDArray[np.bool_]] | None = None,
) -> None:
    """Add how close each estimate of `name` came to the `values` measured at `t`: all of them, and each of `parts`."""
    figure, (axis, below) = plots.panels([name, "estimate − measured"])
    sparse = len(t) < 100
    lower, upper = model.limits(model.states)
    for label, history in runs.items():
        trace = Trace(history.t, history[name], history.sd(name))
        found = scored(trace, t, values)
        row = study.metrics[label] = {"rmse": found.rmse, "within_2_sd": found.within_2_sd, "scored": found.values}
        for part, chosen in (parts or {}).items():
            if chosen.any():
                found = scored(trace, t[chosen], values[chosen])
                row |= {f"rmse, {part}": found.rmse, f"within_2_sd, {part}": found.within_2_sd}
        row["violations"] = int(((history.x < lower) | (history.x > upper)).any(axis=1).sum())
        row["failed"] = int((~history.ok).sum())
        if history.timing:
            row["step_ms"] = 1e3 * float(np.median(history.timing["update"] + history.timing["predict"]))
        if label == ALONE:
            axis.plot(history.t, history[name], ":", color="grey", label=label)
        else:
            plots.band(axis, history, name, label)
            below.plot(t, np.interp(t, trace.t, trace.mean) - values, "." if sparse else "-", linewidth=1)
    axis.plot(t, values, "k." if sparse else "k--", linewidth=1, label="measured, and withheld")
    below.sharex(axis)
    plots.legend(figure)
    study.records("estimator", study.metrics)
    study.text("Violations are samples with a state beyond a bound. Times are medians, in milliseconds a sample.")
    study.figure(figure, "Estimates, with bands of ±2 standard deviations, against measurements that none was given.")
