"""How close a history came to a known truth."""

from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.results import History
from mhe.models.model import Model


def score(history: History, truth: Array, model: Model, *, skip: int = 0, scale: Any = 1.0) -> dict[str, float]:
    """Figures of merit against the true states `truth` (rows, nx). The first three leave out `skip` rows.

    rmse        over all states, each divided by its `scale`
    nees, nis   squared errors and innovations over their covariances, per degree of freedom: 1 if well calibrated
    violations  samples with a state beyond the model's bounds
    failed      samples whose step failed
    step_ms, update_ms, predict_ms   medians, if the estimator was built with `timing=True`
    """
    errors, P = (history.x - truth)[skip:], history.P[skip:]
    spread = np.sqrt(np.abs(np.diagonal(P, 0, 1, 2))) + 1e-300
    standard, squares = errors / spread, []
    # A few hundred samples fix the mean, and large covariances are slow to invert.
    for k in range(0, len(errors), max(1, len(errors) * len(truth[0]) // 20_000)):
        values, vectors = np.linalg.eigh(np.nan_to_num(P[k] / spread[k] / spread[k][:, None]))
        kept = values > 1e-10
        squares += [np.mean((standard[k] @ vectors[:, kept]) ** 2 / values[kept])] if kept.any() else []
    nis = history.nis[skip:]
    readings = np.isfinite(history.innovation[skip:][np.isfinite(nis)]).sum()
    lower, upper = model.limits(model.states)
    figures = {
        "rmse": float(np.sqrt(np.mean((errors / scale) ** 2))),
        "nees": float(np.mean(squares)) if squares else np.nan,
        "nis": float(np.nansum(nis) / readings) if readings else np.nan,
        "violations": int(((history.x < lower) | (history.x > upper)).any(axis=1).sum()),
        "failed": int((~history.ok).sum()),
    }
    if history.timing:
        update, predict = history.timing["update"], history.timing["predict"]
        phases = {"step_ms": update + predict, "update_ms": update, "predict_ms": predict}
        figures |= {key: 1e3 * float(np.median(seconds)) for key, seconds in phases.items()}
    return figures
