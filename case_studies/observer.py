"""An observer's region keeps the error bounded under an arrival cost that is far too confident, or absent."""

from typing import Any

import numpy as np

import mhe
from mhe._base import plots
from mhe._base.checks import Array
from mhe.diagnostics.scoring import score
from mhe.models.plants import cstr
from mhe.reports.study import Study

MODEL = cstr.build()
TUNING: dict[str, Any] = {"dt": 0.05, "x0": [0.8, 322], "P0": mhe.sd(0.1, 4), "Q": mhe.sd(0.002, 0.1), "R": mhe.sd(0.5)}
REACH = np.sqrt(3)  # uniform noise stays within this many standard deviations
POOR: dict[str, dict[str, Any]] = {
    "overconfident": {"horizon": 0, "arrival": mhe.FixedArrival(mhe.sd(1e-4, 1e-2))},
    "absent": {"horizon": 2, "arrival": "none"},
}
SCALE, SKIP = (0.01, 1.0), 20


def simulate(samples: int, seed: int) -> tuple[Array, Array, Array]:
    """States, readings and inputs under uniform noise. The coolant lingers at 303.5 K, just past ignition."""
    rng, state, states = np.random.default_rng(seed), np.array([0.93, 327.0]), []
    coolant = np.resize(np.repeat([300.0, 303.5, 297.0], [30, 120, 50]), (samples, 1))
    for held in coolant:
        states.append(state)
        state = MODEL.simulate(state, [held, held], dt=TUNING["dt"]).x[1]
        state = np.maximum(state + np.sqrt(TUNING["Q"]) * rng.uniform(-REACH, REACH, 2), 0)
    x = np.array(states)
    return x, x[:, 1:] + np.sqrt(TUNING["R"]) * rng.uniform(-REACH, REACH, (samples, 1)), coolant


def run(quick: bool = False) -> Study:
    x, y, u = simulate(160 if quick else 400, seed=0)
    study = Study(
        "Observer-bounded MHE",
        "A stirred tank on the edge of ignition, with simulated, bounded noise. One arrival cost is so confident that "
        "MHE ignores the readings and misses the moment of ignition. The other forgets everything, so MHE follows the "
        "noise. An observer carries the set of states that the noise bounds allow, and the estimate must stay in it.",
    )
    histories = {"MHE, default arrival cost": mhe.MHE(MODEL, timing=True, **TUNING).run(y, u)}
    for label, options in POOR.items():
        histories[f"MHE, {label}"] = mhe.MHE(MODEL, timing=True, **options, **TUNING).run(y, u)
        bounded = mhe.ObserverMHE(MODEL, observer=mhe.SetObserver(REACH), timing=True, **options, **TUNING)
        estimates, regions = zip(*((estimate, bounded.region) for estimate in bounded.replay(y, u)), strict=True)
        histories[f"observer-bounded, {label}"] = mhe.History.of(estimates, y)
    lower, upper = np.array(regions).transpose(1, 0, 2)
    for name, history in histories.items():
        worst = np.abs(history.x - x)[SKIP:].max(axis=0)
        figures = score(history, x, MODEL, skip=SKIP, scale=SCALE)
        study.metrics[name] = {key: figures[key] for key in ("rmse", "failed", "step_ms")}
        study.metrics[name] |= {
            f"worst_{state}": float(error) for state, error in zip(MODEL.states, worst, strict=True)
        }
    figure, axes = plots.panels([f"|error| in {s}, {label}" for label in POOR for s in MODEL.states], "time (min)")
    for axis, (label, i) in zip(axes, [(label, i) for label in POOR for i in range(2)], strict=True):
        for kind in ("MHE", "observer-bounded"):
            history = histories[f"{kind}, {label}"]
            axis.semilogy(history.t, np.abs(history.x - x)[:, i], linewidth=1, label=kind)
        axis.semilogy(history.t, (upper - lower)[:, i], "k--", linewidth=1, label="the region's width")
        axis.set_ylim(bottom=0.05 * SCALE[i])
    plots.legend(figure)
    study.figure(figure, "Errors under the two poor arrival costs. The observer does not depend on the arrival cost.")
    study.records("estimator", study.metrics)
    inside = ((lower <= x) & (x <= upper)).all(axis=1).sum()
    study.text(
        f"The region held the true state at {inside} of {len(x)} samples. The figures leave out the first {SKIP}, "
        "and in the RMSE 0.01 mol/L counts as 1 K. The region is a safety net: a sound arrival cost does far better."
    )
    return study
