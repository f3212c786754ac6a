"""Noise that is not Gaussian: of one sign, and in rare jumps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import mhe
from mhe._base import plots
from mhe.reports.study import Study

# The mean and the standard deviation of |N(0, 1)|.
MEAN, SD = np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi)
a, b, w, level, feed = (ca.SX.sym(name) for name in ("a", "b", "w", "level", "feed"))
RAO = mhe.Model(x=[a, b], p=[w], p0=[0], next=[0.99 * a + 0.2 * b, -0.1 * a + 0.5 * b / (1 + b**2) + w], y=[a - 3 * b])
TANK = mhe.Model(x=[level], p=[feed], p0=[2], ode=[feed - ca.sqrt(level)], y=[level], bounds={"level": (0, None)})
NOISE: dict[str, Any] = {"dt": 0.5, "Q": mhe.sd(0.01), "R": mhe.sd(0.1)}


def one_sided(seed: int) -> Any:
    rng = np.random.default_rng(seed)
    return RAO.simulate(rng.normal(size=2), samples=100, p={"w": abs(rng.normal(size=100))}, R=0.01, seed=rng)


def stepping(seed: int, samples: int) -> Any:
    rng = np.random.default_rng(seed)
    feeds = rng.uniform(1, 3, samples + 1)[np.cumsum(rng.random(samples) < 0.01)]
    return TANK.simulate([4], samples=samples, p={"feed": feeds}, seed=rng, **NOISE)


def for_jumps(kind: Any, loss: Any, drift: float) -> Any:
    return kind(TANK, x0=4, P0=1, estimate={"feed": mhe.Unknown(1, drift, loss=loss)}, timing=True, **NOISE)


def scored(build: Callable[[], Any], logs: list[Any], name: str) -> dict[str, float]:
    runs = [build().run(log.y) for log in logs]
    errors = np.abs([run[name] - log[name] for run, log in zip(runs, logs, strict=True)])
    each = np.sqrt((errors**2).mean(axis=1))
    return {
        "rmse": each.mean(),
        "standard_error": each.std() / np.sqrt(max(len(logs) - 1, 1)),
        "mean_error": errors.mean(),
        "within_2_sd": np.mean(errors <= 2 * np.array([run.sd(name) for run in runs])),
        "step_ms": 1e3 * np.median(runs[0].timing["update"] + runs[0].timing["predict"]),
    }


def run(quick: bool = False) -> Study:
    seeds, samples = range(1 if quick else 30), 200 if quick else 600
    study = Study(
        "Noise that is not Gaussian",
        "Two simulated plants. In the example of Rao, Rawlings and Mayne (2003) the noise is |N(0, 1)|. In a tank, the "
        "feed steps about once in 100 samples; each estimator has the drift that gave the least RMSE on other seeds.",
    )
    tuning: dict[str, Any] = {"x0": [0, 0], "P0": 1, "Q": 0, "R": 0.01, "timing": True}
    matched = {"model": RAO.replace(p0=[MEAN]), "estimate": {"w": mhe.Noise(SD)}, **tuning}
    logs = [one_sided(seed) for seed in seeds]
    rivals: dict[str, Callable[[], Any]] = {
        "EKF, noise of mean 0": partial(mhe.EKF, RAO, estimate={"w": mhe.Noise(1)}, **tuning),
        "EKF, true mean and sd": partial(mhe.EKF, **matched),
        "UKF, true mean and sd": partial(mhe.UKF, **matched),
        "MHE, noise above 0": partial(mhe.MHE, RAO, estimate={"w": mhe.Noise(1, bounds=(0, None))}, **tuning),
    }
    for label, build in rivals.items():
        study.metrics[f"one sign: {label}"] = scored(build, logs, "a")
    logs = [stepping(seed, samples) for seed in seeds]
    training = [stepping(1000 + seed, samples) for seed in seeds[:5]]
    figure, (axis,) = plots.panels(["feed"])
    for kind, loss in ((mhe.EKF, None), (mhe.UKF, None), (mhe.MHE, mhe.Cauchy(1))):
        drifts = [0.0003, 0.001, 0.003, 0.01, 0.02] if loss else [0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2]
        builds = [partial(for_jumps, kind, loss, drift) for drift in (drifts[2:3] if quick else drifts)]
        best = min(builds, key=lambda build: 0 if quick else scored(build, training, "feed")["rmse"])
        study.metrics[f"jumps: {kind.__name__}"] = scored(best, logs, "feed") | {"drift": best.args[-1]}
        plots.band(axis, best().run(logs[0].y), "feed", kind.__name__, 1.2)
    study.records("estimator", study.metrics)
    axis.plot(logs[0].t, logs[0]["feed"], "k--", linewidth=1, label="true (simulated)")
    plots.legend(figure)
    study.figure(figure, "The tank's feed. A filter must choose between following the steps and resting between them.")
    return study
