"""How far each estimator's unknown lies from its exact posterior, which a grid of Kalman filters gives."""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import mhe
from mhe._base.checks import Array
from mhe.reports.study import Study

x, u, a = (ca.SX.sym(name) for name in "xua")
# The pole and the sensor's gain given a; a's prior mean and sd; the variance of both noises; the input's size.
PROBLEMS: dict[str, Any] = {
    "pole": (lambda a: (a, 1), 0.6, 0.1, 1.0, 0.0),
    "sensor gain": (lambda a: (0.9, a), 1.0, 0.2, 0.25, 0.2),
}
ESTIMATORS: dict[str, Any] = {
    "MHE": mhe.MHE,
    "MHE, joint objective": partial(mhe.MHE, objective="joint"),
    "EKF": mhe.EKF,
    "UKF": mhe.UKF,
}


def exact(parts: Any, grid: Array, logs: Array, noise: float, y: Array, inputs: Array) -> tuple[float, float]:
    """The posterior mean and sd of a, from the `logs` of its prior on the grid. Given a, the model is linear."""
    (pole, gain), mean, variance = parts(grid), 0 * grid, 1 + 0 * grid
    for reading, held in zip(y, inputs, strict=True):
        miss, spread = reading - gain * mean, gain**2 * variance + noise
        logs = logs - (miss**2 / spread + np.log(spread)) / 2
        mean, variance = (
            pole * (mean + variance * gain * miss / spread) + held,
            pole**2 * variance * noise / spread + noise,
        )
    weights = np.exp(logs - logs.max())
    centre = float(np.average(grid, weights=weights))
    return centre, float(np.sqrt(np.average((grid - centre) ** 2, weights=weights)))


def run(quick: bool = False) -> Study:
    study = Study(
        "Against the exact posterior",
        "One state, one unknown constant, and 400 simulated readings. rmse is the distance of the last estimate from "
        "the exact posterior mean, in exact standard deviations, and width is the stated sd over the exact one. "
        "Classical MHE finds the likeliest states and unknown together, which biases the unknown.",
    )
    for label, (parts, value, sd, noise, swing) in list(PROBLEMS.items())[quick:]:
        (pole, gain), inputs = parts(a), swing * np.resize(np.repeat([1.0, -1], 40), 400)
        model, steps = (
            mhe.Model(x=[x], u=[u], p=[a], p0=[value], next=[pole * x + u], y=[gain * x]),
            np.linspace(-4, 4, 401),
        )
        found: dict[str, list[Any]] = {name: [] for name in ESTIMATORS}
        for seed in range(2 if quick else 20):
            rng = np.random.default_rng(seed)
            y = model.simulate([rng.normal()], inputs, p=[rng.normal(value, sd)], Q=noise, R=noise, seed=rng).y[:, 0]
            centre, spread = exact(parts, value + sd * steps, -(steps**2) / 2, noise, y, inputs)
            for name, build in ESTIMATORS.items():
                history = build(model, x0=0, P0=1, Q=noise, R=noise, estimate={"a": mhe.Unknown(sd)}).run(y, inputs)
                found[name].append([(history["a"][-1] - centre) / spread, history.sd("a")[-1] / spread])
        for name, rows in found.items():
            distance, width = np.sqrt(np.mean(np.square(rows), axis=0)).tolist()
            study.metrics[f"{label}: {name}"] = {"rmse": distance, "width": width}
    study.records("estimator", study.metrics)
    return study
