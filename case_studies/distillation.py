"""Skogestad's Column A: 82 states and the feed composition from six biased thermometers and a late lab analysis."""

from typing import Any

import numpy as np

import mhe
from mhe._base import plots
from mhe._base.checks import Array
from mhe.case_studies._quick import quick_compiles_little
from mhe.models.plants import column_a
from mhe.models.simulation import Simulation
from mhe.reports.study import Study
from mhe.solvers import SolverName

LAB_PERIOD, LAB_DELAY = 20, 12  # minutes, and so samples
LAB = slice(-2, None)  # the outputs xB and xD
THERMOMETERS = ("T5", "T10", "T15", "T25", "T30", "T35")
NOISE: dict[str, Any] = {
    "dt": 1.0,
    "Q": mhe.sd([1e-4] * 41 + [2e-4] * 41),
    "R": mhe.sd([0.05] * 6 + [2e-3] * 2 + [1e-4] * 2),
}
BIAS, DRIFT = 0.2, 0.002


def simulate(samples: int, seed: int) -> Simulation:
    """The feed's composition wanders, the reflux is stepped, and each thermometer has an offset."""
    rng = np.random.default_rng(seed)
    u = np.tile(column_a.NOMINAL_INPUT, (samples, 1))
    u[:, 0] += np.resize(np.repeat([0, 0.02, -0.02, 0], 50), samples)
    p = {f"{name}_bias": rng.normal(0, BIAS) for name in THERMOMETERS}
    feed = 0.52 + np.cumsum(rng.normal(0, DRIFT, samples))
    model = column_a.build().with_offsets(THERMOMETERS)
    return model.simulate(column_a.nominal_state(), u, p={**p, "zF": feed}, seed=rng, clip=True, **NOISE)


def arguments() -> dict[str, Any]:
    """The model and its tuning, as every estimator takes them."""
    unknowns = {"zF": mhe.Unknown(sd=0.03, drift=DRIFT), **dict.fromkeys(THERMOMETERS, mhe.Bias(sd=BIAS))}
    x0 = column_a.nominal_state()
    spread = np.concatenate([0.05 * x0[:41] * (1 - x0[:41]), np.full(41, 2e-3)])
    return {"model": column_a.build(), "x0": x0, "P0": mhe.sd(spread), "estimate": unknowns, **NOISE}


def logged(truth: Simulation, delay: int | None) -> Array:
    """The readings, with each lab result in the row `delay` samples after its own; None leaves the lab out."""
    y = truth.y.copy()
    y[:, LAB] = np.nan
    if delay is not None:
        y[delay::LAB_PERIOD, LAB] = truth.y[: len(y) - delay : LAB_PERIOD, LAB]
    return y


def replay_late(estimator: mhe.MHE, truth: Simulation) -> mhe.History:
    """Hand over each lab result when it arrives, with the time at which it was taken."""
    estimates = []
    for k, y in enumerate(logged(truth, None)):
        if k % LAB_PERIOD == LAB_DELAY:
            taken = k - LAB_DELAY
            estimator.update(dict(zip(("xB", "xD"), truth.y[taken, LAB], strict=True)), t=truth.t[taken])
        estimates.append(estimator.update(y))
        estimator.predict(truth.u[k])
    return mhe.History.of(estimates)


@quick_compiles_little
def run(quick: bool = False) -> Study:
    study = Study(
        "Column A with a late lab analysis",
        f"Six tray temperatures, each with an unknown offset, and the two end holdups are read every minute. Both "
        f"products are sampled every {LAB_PERIOD} minutes, and the result comes {LAB_DELAY} minutes later. MHE puts it "
        "where it was taken. A filter cannot go back, so it must take the result as new or do without; the EKF with an "
        "instant lab shows the best that could be had. All have the true noise levels, except that mhe.tune widens "
        "the lab's for the EKF that takes results as new. The plant is simulated with "
        "CVODES. Its equations are published; the sensors, noise and moves are our own.",
    )
    samples, seeds, skip = (25, 1, 13) if quick else (200, 3, 40)
    tuning = arguments()
    # A stale result is a noisier one, and a fair EKF knows by how much.
    stale = {**tuning, "R": np.concatenate([NOISE["R"][:-2], mhe.sd(1e-3, 1e-3)])}
    if not quick:
        calibration = simulate(samples, seed=100)
        stale = mhe.tune(y=logged(calibration, LAB_DELAY), u=calibration.u, **stale, fit=["xB.sd", "xD.sd"]).arguments
    truths = [simulate(samples, seed) for seed in range(seeds)]
    solvers: dict[str, SolverName] = {"MHE": "sqp", "MHE, RTI": "rti"}
    runs = {
        name: [replay_late(mhe.MHE(**tuning, horizon=LAB_DELAY, solver=solver, timing=True), truth) for truth in truths]
        for name, solver in solvers.items()
    }
    for name, given, delay in (
        ("EKF", stale, LAB_DELAY),
        ("EKF, no lab", tuning, None),
        ("EKF, instant lab", tuning, 0),
    ):
        runs[name] = [mhe.EKF(**given, timing=True).run(logged(truth, delay), truth.u) for truth in truths]
    study.compare(
        truths[0], {name: found[0] for name, found in runs.items()}, ["x1", "x41", "zF", "T10_bias"], skip=skip
    )

    study.heading(f"Products and unknowns, over {seeds} seeds")
    pooled = {name: over_seeds(truths, found, skip) for name, found in runs.items()}
    study.records("estimator", pooled)
    for name, figures in pooled.items():
        study.metrics[name] |= figures
    study.text(
        "Honest estimates of the unknowns lie within 2 sd of the truth 95 % of the time. MHE's, on the first run:"
    )
    truth, history = truths[0], runs["MHE"][0]
    study.table(
        ["unknown", "true at the end", "estimate", "sd"],
        ([name, truth[name][-1], history[name][-1], history.sd(name)[-1]] for name in history.p),
    )
    figure, (axis,) = plots.panels(["error in the light fraction"], "stage, from the reboiler")
    for name, found in runs.items():
        errors = np.array([(h.x - simulated.x)[skip:, :41] for simulated, h in zip(truths, found, strict=True)])
        axis.semilogy(np.arange(1, 42), np.sqrt(np.mean(errors**2, axis=(0, 1))), label=name)
    plots.legend(figure)
    study.figure(figure, "The RMSE of the composition on each stage, over all seeds.")
    return study


def over_seeds(truths: list[Simulation], histories: list[mhe.History], skip: int) -> dict[str, float]:
    def errors(name: str) -> Any:
        return np.array([(h[name] - truth[name])[skip:] for truth, h in zip(truths, histories, strict=True)])

    within = [np.abs(errors(name)) < [2 * h.sd(name)[skip:] for h in histories] for name in histories[0].p]
    return {
        **{f"{name}_rmse": float(np.sqrt(np.mean(errors(name) ** 2))) for name in ("x1", "x41", "zF")},
        "parameter_within_2_sd": float(np.mean(within)),
        "failed_all_seeds": sum(int((~history.ok).sum()) for history in histories),
    }
